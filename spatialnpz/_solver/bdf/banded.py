"""I - γ J on a line of finite volumes, with the states interleaved cell by cell.

Transport is differenced in a few colours, so that the matrix holds the limiter and the walls as they are.
Sums over the column and a diffusivity's dependence on fields are left to the iteration.
"""

import numpy as np

from spatialnpz import _limits
from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.jit import compiled, inlined, linked
from spatialnpz._solver.runtime.lanes import load, quad, store
from spatialnpz._solver.runtime.loops import fill
from spatialnpz._solver.runtime.structs import Floats, Ints, Rows, Struct, aligned, call, skip, viewer
from spatialnpz._solver.space.volumes.health import crossing_rate
from spatialnpz._solver.space.volumes.state import GHOSTS, Mover, Volumes, volumes_at
from spatialnpz._solver.space.volumes.walls import values_of

from .blocks import LONGEST_USE
from .jacobian import find_term
from .linear import LinearSolver
from .state import FACTOR, Bdf, bdf_at

_NUDGE = 1e-7  # of the largest value that a cell's fluxes see
_LEAST_SIZE = 1e-200  # of a state: among empty cells, its nudges stay clear of underflow


class Banded(Struct):
    matrix: Floats  # each row holds `width` entries on either side of the diagonal
    width: int  # in whole quads
    place: Ints  # of each cell. A ring is folded in two, so that its ends meet within the band
    colours: Rows  # for a reach of 2 and of 3: cells of one colour share no flux
    work: Rows
    vector: Floats


_banded_at = viewer(Banded)


@compiled
def _add_transport(w: Workspace, bdf: Bdf, banded: Banded, grid: Volumes, mover: Mover) -> None:
    values, near, reach = values_of(w, mover), skip(grid.axes[0].neighbours, GHOSTS), mover.reach
    base, nudged, changed, nudges = banded.work[0], banded.work[1], banded.work[2], banded.work[3]
    count, colours, factor = w.entries, banded.colours[reach - 2], -bdf.gamma * w.gain[mover.state]
    least = max(_LEAST_SIZE * w.size[mover.state], 1e-280)
    fill(base, 0.0, count)
    call(grid.kernel, (w, mover, values, base))
    for i in range(count):
        size = least
        for k in range(-reach, reach + 1):
            size = max(size, abs(values[near[i + k]]))
        nudges[i] = _NUDGE * max(size, _wall_size(mover, grid, i, count))
    for colour in range(int(colours[count])):
        for i in range(count):
            nudged[i] = values[i] + (nudges[i] if colours[i] == colour else 0.0)
        fill(changed, 0.0, count)
        call(grid.kernel, (w, mover, nudged, changed))
        for i in range(count):
            if colours[i] == colour:
                column, scale = banded.place[i] * w.states + mover.state, factor / (nudged[i] - values[i])
                first, last = (
                    (i - reach, i + reach)
                    if grid.periodic
                    else (max(i - reach, 0), min(i + reach, count - 1))
                )
                for k in range(first, min(last, first + count - 1) + 1):
                    row = banded.place[near[k]] * w.states + mover.state
                    banded.matrix[row * 2 * banded.width + banded.width + column] += scale * (
                        changed[near[k]] - base[near[k]]
                    )


@compiled
def _wall_size(mover: Mover, grid: Volumes, cell: int, count: int) -> float:
    """A flux through a wall would drown the nudge of an empty cell beside it."""
    if grid.periodic or 3 < cell < count - 4:
        return 0.0
    return abs(mover.walls[int(2 * cell >= count)].value)


@compiled
def _assemble(w: Workspace, bdf: Bdf, banded: Banded) -> None:
    grid, jacobian, states = volumes_at(w.grid), bdf.jacobian, w.states
    reach, fastest = 2, 0.0
    for index in range(grid.mover_count):
        reach = max(reach, grid.movers[index].reach)
        fastest = max(fastest, crossing_rate(w, grid, grid.movers[index]))
    jacobian.stiffness = max(jacobian.stiffness, 4 * fastest)
    width = banded.width = (reach * states * (1 + grid.periodic) + 3) // 4 * 4
    pitch, matrix = 2 * width + 1, banded.matrix
    fill(matrix, 0.0, (states * w.entries + width) * pitch)
    for state in range(states):
        for i in range(w.entries):
            matrix[(i * states + state) * pitch + width] = 1 + bdf.gamma * w.decay[w.operator[state]][0]
    for term in range(jacobian.terms):
        find_term(w, jacobian, term)
        state, other = jacobian.of_state[term], jacobian.by_state[term]
        for i in range(w.entries):
            matrix[(banded.place[i] * states + state) * pitch + width + other - state] -= (
                bdf.gamma * jacobian.values[i]
            )
    for index in range(grid.mover_count):
        _add_transport(w, bdf, banded, grid, grid.movers[index])


@compiled
def _eliminate(matrix: Floats, count: int, width: int) -> None:
    """Without exchanging rows, as in `blocks.py`. It leaves the reciprocals of the pivots on the diagonal."""
    pitch, zero = 2 * width + 1, quad(0.0)
    for k in range(count):
        pivot = skip(matrix, k * pitch + width)
        inverse = pivot[0] = 1 / pivot[0]
        for below in range(1, width + 1):
            row = skip(pivot, below * (pitch - 1))
            if row[0]:
                factor = row[0] = row[0] * inverse
                for q in range(width // 4):
                    store(
                        skip(row, 1), q, load(zero, skip(row, 1), q) - factor * load(zero, skip(pivot, 1), q)
                    )


@compiled
def _substitute(matrix: Floats, vector: Floats, count: int, width: int) -> None:
    """`vector` has `width` zeros on either side. Each sum ends with its newest terms, so it waits least."""
    pitch = 2 * width + 1
    for k in range(count):
        row, known = skip(matrix, k * pitch), skip(vector, k - width)
        vector[k] -= _dot(row, known, 0, width, 1)
    for k in range(count - 1, -1, -1):
        row = skip(matrix, k * pitch + width)
        vector[k] = (vector[k] - _dot(row, skip(vector, k), width, 0, -1)) * row[0]


@inlined
def _dot(row: Floats, known: Floats, start: int, stop: int, step: int) -> float:
    """In single numbers: a vector that spans a value just stored would stall until that is written."""
    even = odd = 0.0
    for j in range(start, stop, 4 * step):
        even += row[j] * known[j]
        odd += row[j + step] * known[j + step]
        even += row[j + 2 * step] * known[j + 2 * step]
        odd += row[j + 3 * step] * known[j + 3 * step]
    return even + odd


def banded_request(w: Workspace, request: int) -> None:
    bdf = bdf_at(w.method)
    banded, states = _banded_at(bdf.solver), w.states
    if request == FACTOR:
        _assemble(w, bdf, banded)
        _eliminate(banded.matrix, states * w.entries, banded.width)
        return
    vector = skip(banded.vector, banded.width)
    fill(banded.vector, 0.0, banded.width)
    fill(skip(vector, states * w.entries), 0.0, banded.width)
    for state in range(states):
        for i in range(w.entries):
            vector[banded.place[i] * states + state] = bdf.residual[state * w.stride + i]
    _substitute(banded.matrix, vector, states * w.entries, banded.width)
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
    SAVED = ("matrix", "width")

    def __init__(self, w: Workspace, grid: Volumes) -> None:
        cells, count = np.arange(w.entries), w.entries * w.states
        reach = 3 if any(mover.advected for mover in grid.movers) else 2
        width = reach * w.states * (1 + grid.periodic) + 3
        _limits.require_memory(
            8 * (count + width) * (2 * width + 1), "An implicit step", "Lower domain.cells."
        )
        self.struct = Banded(
            matrix=aligned(((count + width) * (2 * width + 1),)),
            place=np.minimum(2 * cells, 2 * (w.entries - cells) - 1) if grid.periodic else cells,
            colours=[_colours(w.entries, reach, bool(grid.periodic)) for reach in (2, 3)],
            work=aligned((4, w.stride)),
            vector=np.zeros(count + 2 * width),
        )
        self.function = linked(banded_request).address
        self.max_age = LONGEST_USE
        self.cost = 2.5 + w.states / 4
