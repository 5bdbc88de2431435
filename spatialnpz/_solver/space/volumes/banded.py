"""I - γ J on a line of finite volumes, with the states interleaved cell by cell.

Transport is differenced in a few colours, so that the matrix holds the limiter and the walls as they are.
Sums over the column and a diffusivity's dependence on fields are left to the iteration.
"""

import numpy as np

from spatialnpz import _limits
from spatialnpz._solver.bdf.band_lu import WORK, eliminate, entry, substitute
from spatialnpz._solver.bdf.bdf_state import FACTOR, Bdf, bdf_at
from spatialnpz._solver.bdf.blocks import LONGEST_USE
from spatialnpz._solver.bdf.jacobian import find_term
from spatialnpz._solver.bdf.linear import LinearSolver
from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.array_loops import fill
from spatialnpz._solver.runtime.jit import compiled, linked
from spatialnpz._solver.runtime.lanes import quad, store
from spatialnpz._solver.runtime.pointers import Floats, Ints, Rows, call, skip
from spatialnpz._solver.runtime.structs import Struct, viewer

from .cell_checks import crossing_rate
from .volume_structs import GHOSTS, Mover, Volumes, volumes_at
from .walls import values_of

_NUDGE = 1e-7  # of the largest value that a cell's fluxes see
_LEAST_SIZE = 1e-200  # of a state: among empty cells, its nudges stay clear of underflow


class Banded(Struct):
    band: Floats
    band_reach: int
    band_work: Floats
    place: Ints  # of each cell. A ring is folded in two, so that its ends meet within the band
    starts: Ints  # for each state and cell: where its row would have its first column
    colours: Ints  # for a reach of 2, then of 3: cells of one colour share no flux
    work: Rows  # the transport as it is, nudged values, the nudges, then the transport for each colour
    vector: Floats


_banded_at = viewer(Banded)


@compiled
def _add_transport(w: Workspace, bdf: Bdf, banded: Banded, grid: Volumes, mover: Mover) -> None:
    values, near, reach = values_of(w, mover), skip(grid.axes[0].neighbours, GHOSTS), mover.reach
    base, nudged, nudges = banded.work[0], banded.work[1], banded.work[2]
    count, factor = w.entries, -bdf.gamma * w.gain[mover.state]
    colours, starts = (
        skip(banded.colours, (reach - 2) * (count + 1)),
        skip(banded.starts, mover.state * count),
    )
    least = max(_LEAST_SIZE * w.size[mover.state], 1e-280)
    fill(base, 0.0, count)
    call(grid.kernel, (w, mover, values, base))
    padded = grid.scratch[0]  # as the kernel has left it
    for i in range(count):
        nudges[i] = least
    for k in range(GHOSTS - reach, GHOSTS + reach + 1):
        for i in range(count):
            nudges[i] = max(nudges[i], abs(padded[i + k]))
    for i in range(
        0 if grid.periodic else min(4, count)
    ):  # a flux through a wall would drown a smaller nudge
        nudges[i] = max(nudges[i], abs(mover.walls[0].value))
        nudges[count - 1 - i] = max(nudges[count - 1 - i], abs(mover.walls[1].value))
    for i in range(count):
        nudges[i] = (values[i] + _NUDGE * nudges[i]) - values[i]
    for colour in range(colours[count]):
        for i in range(count):
            nudged[i] = values[i] + (nudges[i] if colours[i] == colour else 0.0)
        fill(banded.work[3 + colour], 0.0, count)
        call(grid.kernel, (w, mover, nudged, banded.work[3 + colour]))
    for i in range(count):
        changed, scale = banded.work[3 + colours[i]], factor / nudges[i]
        column = skip(banded.band, 4 * (banded.place[i] * w.states + mover.state))
        first, last = (
            (i - reach, i + reach) if grid.periodic else (max(i - reach, 0), min(i + reach, count - 1))
        )
        for k in range(first, min(last, first + count - 1) + 1):
            column[starts[near[k]]] += scale * (changed[near[k]] - base[near[k]])


@compiled
def _assemble(w: Workspace, bdf: Bdf, banded: Banded) -> None:
    grid, jacobian, states = volumes_at(w.grid), bdf.jacobian, w.states
    reach, fastest = 2, 0.0
    for index in range(grid.mover_count):
        reach = max(reach, grid.movers[index].reach)
        fastest = max(fastest, crossing_rate(w, grid, grid.movers[index]))
    jacobian.stiffness = max(jacobian.stiffness, 4 * fastest)
    reach = banded.band_reach = (reach * states * (1 + grid.periodic) + 3) // 4
    count, matrix = states * w.entries, banded.band
    fill(matrix, 0.0, (count + 3) // 4 * 16 * (2 * reach + 1))
    for row in range(count, (count + 3) // 4 * 4):
        matrix[entry(reach, row, row)] = 1.0
    for state in range(states):
        diagonal = 1 + bdf.gamma * w.decay[w.operator[state]][0]
        for i in range(w.entries):
            row = banded.place[i] * states + state
            banded.starts[state * w.entries + i] = entry(reach, row, 0)
            matrix[entry(reach, row, row)] = diagonal
    for term in range(jacobian.terms):
        find_term(w, jacobian, term)
        starts = skip(banded.starts, jacobian.of_state[term] * w.entries)
        column, gamma = skip(matrix, 4 * jacobian.by_state[term]), bdf.gamma
        for i in range(w.entries):
            column[starts[i] + 4 * states * banded.place[i]] -= gamma * jacobian.values[i]
    for index in range(grid.mover_count):
        _add_transport(w, bdf, banded, grid, grid.movers[index])


def banded_request(w: Workspace, request: int) -> None:
    bdf = bdf_at(w.method)
    banded, states = _banded_at(bdf.solver), w.states
    vector, blocks = banded.vector, (states * w.entries + 3) // 4
    if request == FACTOR:
        _assemble(w, bdf, banded)
        eliminate(banded.band, blocks, banded.band_reach, banded.band_work)
        return
    store(vector, blocks - 1, quad(0.0))
    for state in range(states):
        for i in range(w.entries):
            vector[banded.place[i] * states + state] = bdf.residual[state * w.stride + i]
    substitute(banded.band, vector, blocks, banded.band_reach)
    for state in range(states):
        for i in range(w.entries):
            bdf.residual[state * w.stride + i] = vector[banded.place[i] * states + state]


def _colours(count: int, reach: int, periodic: bool) -> np.ndarray:
    """Each cell's, and then how many there are. On a ring those left over get colours of their own."""
    period, cells = 2 * reach + 1, np.arange(count)
    whole = count - count % period if periodic else count
    colours = np.where(cells < whole, cells % period, cells - whole + period)
    return np.append(colours, colours.max() + 1)


class BandedSolver(LinearSolver):
    SAVED = ("band", "band_reach")

    def __init__(self, w: Workspace, grid: Volumes) -> None:
        cells, blocks = np.arange(w.entries), -(-w.entries * w.states // 4)
        reach = 3 if any(mover.advected for mover in grid.movers) else 2
        size = blocks * 16 * (2 * -(-reach * w.states * (1 + grid.periodic) // 4) + 1)
        _limits.require_memory(8 * size, "An implicit step", "Lower domain.cells.")
        colours = np.array([_colours(w.entries, reach, bool(grid.periodic)) for reach in (2, 3)])
        self.struct = Banded(
            band_work=np.eye(WORK // 4, 4),
            place=np.minimum(2 * cells, 2 * (w.entries - cells) - 1) if grid.periodic else cells,
            colours=colours,
        )
        self.struct.allocate(
            band=size, starts=w.states * w.entries, work=(3 + int(colours.max()), w.stride), vector=4 * blocks
        )
        self.function = linked(banded_request)
        self.max_age = LONGEST_USE
        self.cost = 2.5 + w.states / 4
