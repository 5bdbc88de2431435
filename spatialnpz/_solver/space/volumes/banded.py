"""The banded solver for I - γ J on a line of finite volumes, with the states interleaved cell by cell.

Transport's part of J is found by finite differences, perturbing all cells of one colour at once (Curtis,
Powell and Reid 1974), so it includes the limiter and the walls. Integrals over the column and a
diffusivity's dependence on the fields are left out of J, for Newton's iteration to make up.
"""

import numpy as np

from spatialnpz import _limits
from spatialnpz._solver.bdf.band_lu import WORK, eliminate, entry, substitute
from spatialnpz._solver.bdf.bdf_state import FACTOR, Bdf, LinearSolver, bdf_at
from spatialnpz._solver.bdf.blocks import MAX_MATRIX_AGE
from spatialnpz._solver.bdf.jacobian import evaluate_term
from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.array_loops import fill
from spatialnpz._solver.runtime.jit import compiled, linked
from spatialnpz._solver.runtime.lanes import quad, store
from spatialnpz._solver.runtime.pointers import Floats, Ints, Rows, call, skip
from spatialnpz._solver.runtime.structs import Struct, viewer

from .cell_checks import max_crossing_rate
from .volume_structs import GHOSTS, Tracer, Volumes, volumes_at
from .walls import tracer_values

_RELATIVE_DELTA = 1e-7  # a cell's perturbation, as a share of the largest value in its stencil
_MIN_SCALE = 1e-200  # that value is at least this share of the state's size, so no perturbation underflows


class Banded(Struct):
    band: Floats  # the matrix, laid out as in `band_lu.py`
    bandwidth: int  # blocks on either side of the diagonal
    band_work: Floats
    place: Ints  # each cell's position. A ring is folded in two, so that its ends meet within the band
    starts: Ints  # for each state and cell: the index in `band` that column 0 of its row would have
    colours: Ints  # for a stencil radius of 2, then of 3: cells of one colour share no flux
    work: Rows  # the unperturbed transport, perturbed values, perturbations, then each colour's transport
    vector: Floats


_banded_at = viewer(Banded)


@compiled
def _add_transport_jacobian(w: Workspace, bdf: Bdf, banded: Banded, grid: Volumes, tracer: Tracer) -> None:
    """Add -γ times the Jacobian of one tracer's transport to the band."""
    values, near, radius = tracer_values(w, tracer), skip(grid.axes[0].neighbours, GHOSTS), tracer.radius
    base, perturbed, deltas = banded.work[0], banded.work[1], banded.work[2]
    count, factor = w.entries, -bdf.gamma * w.gain[tracer.state]
    colours = skip(banded.colours, (radius - 2) * (count + 1))
    starts = skip(banded.starts, tracer.state * count)
    least = max(_MIN_SCALE * w.size[tracer.state], 1e-280)
    fill(base, 0.0, count)
    call(grid.transport_function, (w, tracer, values, base))
    padded = grid.scratch[0]  # as `add_transport` has left it
    for i in range(count):
        deltas[i] = least
    for k in range(GHOSTS - radius, GHOSTS + radius + 1):
        for i in range(count):
            deltas[i] = max(deltas[i], abs(padded[i + k]))
    for i in range(0 if grid.periodic else min(4, count)):  # a wall's flux would swamp a smaller delta
        deltas[i] = max(deltas[i], abs(tracer.walls[0].value))
        deltas[count - 1 - i] = max(deltas[count - 1 - i], abs(tracer.walls[1].value))
    for i in range(count):
        deltas[i] = (values[i] + _RELATIVE_DELTA * deltas[i]) - values[i]
    for colour in range(colours[count]):
        for i in range(count):
            perturbed[i] = values[i] + (deltas[i] if colours[i] == colour else 0.0)
        fill(banded.work[3 + colour], 0.0, count)
        call(grid.transport_function, (w, tracer, perturbed, banded.work[3 + colour]))
    for i in range(count):
        changed, scale = banded.work[3 + colours[i]], factor / deltas[i]
        column = skip(banded.band, 4 * (banded.place[i] * w.states + tracer.state))
        first = i - radius if grid.periodic else max(i - radius, 0)
        last = i + radius if grid.periodic else min(i + radius, count - 1)
        for k in range(first, min(last, first + count - 1) + 1):
            column[starts[near[k]]] += scale * (changed[near[k]] - base[near[k]])


@compiled
def _assemble(w: Workspace, bdf: Bdf, banded: Banded) -> None:
    """Fill the band with I - γ J, padded with the identity to whole blocks."""
    grid, jacobian, states = volumes_at(w.grid), bdf.jacobian, w.states
    radius, fastest = 2, 0.0
    for index in range(grid.tracer_count):
        radius = max(radius, grid.tracers[index].radius)
        fastest = max(fastest, max_crossing_rate(w, grid, grid.tracers[index]))
    jacobian.stiffness = max(jacobian.stiffness, 4 * fastest)  # diffusion's spectral radius is 4 K / h²
    bandwidth = banded.bandwidth = (radius * states * (1 + grid.periodic) + 3) // 4
    count, matrix = states * w.entries, banded.band
    fill(matrix, 0.0, (count + 3) // 4 * 16 * (2 * bandwidth + 1))
    for row in range(count, (count + 3) // 4 * 4):
        matrix[entry(bandwidth, row, row)] = 1.0
    for state in range(states):
        diagonal = 1 + bdf.gamma * w.decay[w.operator[state]][0]
        for i in range(w.entries):
            row = banded.place[i] * states + state
            banded.starts[state * w.entries + i] = entry(bandwidth, row, 0)
            matrix[entry(bandwidth, row, row)] = diagonal
    for term in range(jacobian.terms):
        evaluate_term(w, jacobian, term)
        starts = skip(banded.starts, jacobian.of_state[term] * w.entries)
        column, gamma = skip(matrix, 4 * jacobian.by_state[term]), bdf.gamma
        for i in range(w.entries):
            column[starts[i] + 4 * states * banded.place[i]] -= gamma * jacobian.values[i]
    for index in range(grid.tracer_count):
        _add_transport_jacobian(w, bdf, banded, grid, grid.tracers[index])


def banded_request(w: Workspace, request: int) -> None:
    """Assemble and factor the matrix on FACTOR. Otherwise solve with it, in place of `bdf.residual`."""
    bdf = bdf_at(w.method)
    banded, states = _banded_at(bdf.solver), w.states
    vector, blocks = banded.vector, (states * w.entries + 3) // 4
    if request == FACTOR:
        _assemble(w, bdf, banded)
        eliminate(banded.band, blocks, banded.bandwidth, banded.band_work)
        return
    store(vector, blocks - 1, quad(0.0))
    for state in range(states):
        for i in range(w.entries):
            vector[banded.place[i] * states + state] = bdf.residual[state * w.stride + i]
    substitute(banded.band, vector, blocks, banded.bandwidth)
    for state in range(states):
        for i in range(w.entries):
            bdf.residual[state * w.stride + i] = vector[banded.place[i] * states + state]


def _colours(count: int, radius: int, periodic: bool) -> np.ndarray:
    """Return each cell's colour, then the number of colours. A ring's leftover cells each get their own."""
    period, cells = 2 * radius + 1, np.arange(count)
    whole = count - count % period if periodic else count
    colours = np.where(cells < whole, cells % period, cells - whole + period)
    return np.append(colours, colours.max() + 1)


class BandedSolver(LinearSolver):
    SAVED = ("band", "bandwidth as band_reach")

    def __init__(self, w: Workspace, grid: Volumes) -> None:
        """Allocate the band for the widest stencil that may be used, and colour the cells."""
        cells, blocks = np.arange(w.entries), -(-w.entries * w.states // 4)
        radius = 3 if any(tracer.advected for tracer in grid.tracers) else 2
        size = blocks * 16 * (2 * -(-radius * w.states * (1 + grid.periodic) // 4) + 1)
        _limits.require_memory(8 * size, "An implicit step", "Lower domain.cells.")
        colours = np.array([_colours(w.entries, radius, bool(grid.periodic)) for radius in (2, 3)])
        self.struct = Banded(
            band_work=np.eye(WORK // 4, 4),
            place=np.minimum(2 * cells, 2 * (w.entries - cells) - 1) if grid.periodic else cells,
            colours=colours,
        )
        self.struct.allocate(
            band=size, starts=w.states * w.entries, work=(3 + int(colours.max()), w.stride), vector=4 * blocks
        )
        self.function = linked(banded_request)
        self.max_age = MAX_MATRIX_AGE
        self.cost = 2.5 + w.states / 4
