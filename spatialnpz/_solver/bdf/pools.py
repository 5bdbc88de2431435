"""I - γ J for profiles coupled to pools: a bordered matrix, solved by its Schur complement.

A pool depends on whole profiles, so its derivatives are finite differences along the few directions that
are needed. With them the linearised step conserves whatever the equations do.
"""

from collections.abc import Sequence

from spatialnpz._solver.core.evaluation import deliver
from spatialnpz._solver.layout import ToGrid, Workspace
from spatialnpz._solver.runtime.array_loops import accumulate, assign, fill, magnitude
from spatialnpz._solver.runtime.jit import compiled, linked
from spatialnpz._solver.runtime.pointers import Floats, Ints, Rows, call, skip
from spatialnpz._solver.runtime.structs import Struct, viewer

from .bdf_state import FACTOR, SOLVE, Bdf, LinearSolver, bdf_at
from .blocks import factor_blocks, solve_blocks

_PERTURBATION = 1e-7  # of a finite difference, relative to the state that the direction moves most
_MIN_RELATIVE_SIZE = 1e-6  # an empty state is given this fraction of the size of the largest


class Border(Struct):
    inner: int  # the address of the struct of the solver for the cells
    inner_function: int
    count: int
    pools: Ints
    responses: Rows  # (pool, state × entry): how all states respond to a unit change of each pool
    complement: Floats  # the LU factors of the Schur complement
    changes: Floats  # the pools' right-hand side, then their solution
    rates: Floats  # see `_directional_derivative`
    states: Floats  # copies of the states and the channels, kept while they are perturbed
    channels: Floats


_border_at = viewer(Border)


@compiled
def _ask_inner(w: Workspace, bdf: Bdf, border: Border, request: int) -> None:
    own, bdf.solver = bdf.solver, border.inner
    call(border.inner_function, (w, request))
    bdf.solver = own


@compiled
def _directional_derivative(w: Workspace, bdf: Bdf, border: Border, direction: Floats) -> None:
    """Set `border.rates` to γ J times `direction`, by a forward difference."""
    count, largest, longest = w.states * w.stride, 1e-280, 0.0
    for state in range(w.states):
        largest = max(largest, w.size[state])
    for state in range(w.states):
        length = magnitude(skip(direction, state * w.stride), w.entries)
        longest = max(longest, length / max(w.size[state], _MIN_RELATIVE_SIZE * largest))
    if not longest:
        fill(border.rates, 0.0, count)
        return
    assign(border.states, 1.0, w.solution[w.trial], count)
    assign(border.channels, 1.0, w.forcing[0], w.channels * w.stride)
    accumulate(w.solution[w.trial], _PERTURBATION / longest, direction, count)
    deliver(w, w.solution, w.trial)
    call(w.grid_function, (w, ToGrid.EVALUATE))
    for state in range(w.states):
        rates = skip(border.rates, state * w.stride)
        factor = bdf.factored_gamma * w.gain[state] * longest / _PERTURBATION
        perturbed, base = w.forcing[w.channel[state]], skip(border.channels, w.channel[state] * w.stride)
        for i in range(w.entries):
            rates[i] = factor * (perturbed[i] - base[i])
    assign(w.solution[w.trial], 1.0, border.states, count)
    assign(w.forcing[0], 1.0, border.channels, w.channels * w.stride)


@compiled
def _solve_cells(w: Workspace, bdf: Bdf, border: Border) -> None:
    """Solve for the cells in `residual`. Set `changes` to the pools' residual plus the cells' effect."""
    for j in range(border.count):
        own = skip(bdf.residual, border.pools[j] * w.stride)
        border.changes[j] = own[0]
        fill(own, 0.0, w.entries)
    _ask_inner(w, bdf, border, SOLVE)
    _directional_derivative(w, bdf, border, bdf.residual)
    for j in range(border.count):
        border.changes[j] += border.rates[border.pools[j] * w.stride]


def border_request(w: Workspace, request: int) -> None:
    """Solve in place of `bdf.residual` on SOLVE. Otherwise factor the cells and the Schur complement."""
    bdf = bdf_at(w.method)
    border, count = _border_at(bdf.solver), w.states * w.stride
    if request == SOLVE:
        _solve_cells(w, bdf, border)
        solve_blocks(0.0, border.complement, border.changes, border.count, 1)
        for k in range(border.count):
            accumulate(bdf.residual, border.changes[k], border.responses[k], count)
        return
    _ask_inner(w, bdf, border, FACTOR)
    for k in range(border.count):
        response = border.responses[k]
        fill(response, 0.0, count)
        fill(skip(response, border.pools[k] * w.stride), 1.0, w.entries)
        _directional_derivative(w, bdf, border, response)
        assign(bdf.residual, 1.0, border.rates, count)
        _solve_cells(w, bdf, border)
        accumulate(response, 1.0, bdf.residual, count)
        for j in range(border.count):
            border.complement[j * border.count + k] = (j == k) - border.changes[j]
    factor_blocks(0.0, border.complement, border.count, 1)


class BorderedSolver(LinearSolver):
    SAVED = ("responses", "complement")
    goal_factor = 1e-4  # with an old matrix, totals are conserved only as far as Newton's method converges

    def __init__(self, w: Workspace, inner: LinearSolver, pools: Sequence[int]) -> None:
        """Extend `inner`, which solves for the cells, to the states `pools`, each a single number."""
        count = w.states * w.stride
        self.inner = inner
        self.struct = Border(inner=inner.struct.address, inner_function=inner.function)
        self.struct.fill(count=len(pools), pools=pools)
        self.struct.allocate(
            responses=(len(pools), count),
            complement=len(pools) ** 2,
            changes=len(pools),
            rates=count,
            states=count,
            channels=w.channels * w.stride,
        )
        self.function = linked(border_request)
        self.max_age, self.cost = inner.max_age, inner.cost + 1
