"""I - γ J on modes, and on finite volumes in two or three dimensions, by GMRES (Saad and Schultz 1986).

The matrix is B + γ D, where B acts within each cell and D is diffusion. Multiplied by the inverse of B it is
1 + B⁻¹ γ D. On modes the mean of B⁻¹ over the cells turns that into a diagonal, which is divided out.
"""

import math

from spatialnpz._solver.layout import INTO_CELLS, INTO_ENTRIES, Workspace
from spatialnpz._solver.runtime.array_loops import accumulate, assign, fill, magnitude
from spatialnpz._solver.runtime.dense import factor_blocks, solve_blocks
from spatialnpz._solver.runtime.jit import compiled, linked
from spatialnpz._solver.runtime.lanes import lanes
from spatialnpz._solver.runtime.pointers import Floats, Rows, call, skip
from spatialnpz._solver.runtime.structs import Struct, viewer

from .bdf_state import FACTOR, Bdf, bdf_at
from .blocks import LONGEST_USE, assemble_blocks
from .linear import LinearSolver

_MOST_VECTORS = 30
_REDUCTION = 1e-3  # of the residual; Newton's next iteration deals with the rest
_USABLE = 0.3
_ALWAYS_NEW = 4  # states, up to which factoring the blocks costs less than an iteration


class Krylov(Struct):
    transport: int  # 0, or the address of a function (w, γ, v, out) that sets `out` to γ D v
    matrix: Floats
    mobility: Floats  # for each state, the mean over the cells of its own entry in B⁻¹
    scales: Floats  # by which each state is divided, so that all count alike
    basis: Rows
    triangle: Rows
    cosines: Floats
    sines: Floats
    remainder: Floats


_krylov_at = viewer(Krylov)


@compiled
def _factor(w: Workspace, bdf: Bdf, krylov: Krylov) -> None:
    assemble_blocks(w, bdf, krylov.matrix)
    factor_blocks(lanes(0.0), krylov.matrix, w.states, w.stride)
    for state in range(w.states):
        unit = krylov.basis[0]
        fill(unit, 0.0, w.states * w.stride)
        fill(skip(unit, state * w.stride), 1.0, w.entries)
        solve_blocks(lanes(0.0), krylov.matrix, unit, w.states, w.stride)
        krylov.mobility[state] = magnitude(skip(unit, state * w.stride), w.entries) / w.entries


@compiled
def _solve_within_cells(w: Workspace, krylov: Krylov, values: Floats) -> None:
    w.operand = values
    call(w.grid_function, (w, INTO_CELLS))
    solve_blocks(lanes(0.0), krylov.matrix, values, w.states, w.stride)
    call(w.grid_function, (w, INTO_ENTRIES))


@compiled
def _precondition(w: Workspace, bdf: Bdf, krylov: Krylov, values: Floats) -> None:
    for state in range(w.states):
        row, decay = skip(values, state * w.stride), w.decay[w.operator[state]]
        spread, own = bdf.factored_gamma * krylov.mobility[state], decay[0]
        for i in range(w.entries):
            row[i] /= 1 + spread * (decay[i] - own)


@compiled
def _multiply(w: Workspace, bdf: Bdf, krylov: Krylov, values: Floats, out: Floats) -> None:
    for state in range(w.states):
        row, decay = skip(values, state * w.stride), w.decay[w.operator[state]]
        product, own = skip(out, state * w.stride), decay[0]
        for i in range(w.entries):
            product[i] = bdf.factored_gamma * (decay[i] - own) * row[i]
    if krylov.transport:
        call(krylov.transport, (w, bdf.factored_gamma, values, out))
    _solve_within_cells(w, krylov, out)
    accumulate(out, 1.0, values, w.states * w.stride)
    _precondition(w, bdf, krylov, out)


@compiled
def _dot(w: Workspace, krylov: Krylov, first: Floats, second: Floats) -> float:
    total = 0.0
    for state in range(w.states):
        left, right = skip(first, state * w.stride), skip(second, state * w.stride)
        scale = krylov.scales[state]
        for i in range(w.entries):
            total += (left[i] * scale) * (right[i] * scale)
    return total


@compiled
def _extend(w: Workspace, bdf: Bdf, krylov: Krylov, size: int) -> None:
    """One step of Arnoldi's process, with the new column rotated into the triangle."""
    new, column, count = krylov.basis[size + 1], krylov.triangle[size], w.states * w.stride
    _multiply(w, bdf, krylov, krylov.basis[size], new)
    for j in range(size + 1):
        column[j] = _dot(w, krylov, new, krylov.basis[j])
        accumulate(new, -column[j], krylov.basis[j], count)
    length = math.sqrt(_dot(w, krylov, new, new))
    assign(new, 1 / length if length else 0.0, new, count)
    for j in range(size):
        cosine, sine, upper, lower = krylov.cosines[j], krylov.sines[j], column[j], column[j + 1]
        column[j], column[j + 1] = cosine * upper + sine * lower, cosine * lower - sine * upper
    radius = math.hypot(column[size], length)
    krylov.cosines[size], krylov.sines[size], column[size] = column[size] / radius, length / radius, radius
    krylov.remainder[size + 1] = -krylov.sines[size] * krylov.remainder[size]
    krylov.remainder[size] *= krylov.cosines[size]


@compiled
def _solve(w: Workspace, bdf: Bdf, krylov: Krylov) -> None:
    values, count, remainder = bdf.residual, w.states * w.stride, krylov.remainder
    _solve_within_cells(w, krylov, values)
    _precondition(w, bdf, krylov, values)
    for state in range(w.states):
        scale = max(w.size[state], magnitude(skip(values, state * w.stride), w.entries), 1e-290)
        krylov.scales[state] = 1 / scale
    first = remainder[0] = math.sqrt(_dot(w, krylov, values, values))
    if not 0 < first < math.inf:
        return
    assign(krylov.basis[0], 1 / first, values, count)
    size = 0
    while size < _MOST_VECTORS and abs(remainder[size]) > _REDUCTION * first:
        _extend(w, bdf, krylov, size)
        size += 1
    bdf.solved = abs(remainder[size]) < _USABLE * first
    fill(values, 0.0, count)
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            remainder[i] -= krylov.triangle[j][i] * remainder[j]
        remainder[i] /= krylov.triangle[i][i]
        accumulate(values, remainder[i], krylov.basis[i], count)


def krylov_request(w: Workspace, request: int) -> None:
    bdf = bdf_at(w.method)
    if request == FACTOR:
        _factor(w, bdf, _krylov_at(bdf.solver))
    else:
        _solve(w, bdf, _krylov_at(bdf.solver))


class KrylovSolver(LinearSolver):
    SAVED = ("matrix", "mobility")

    def __init__(self, w: Workspace, transport: int = 0) -> None:
        self.struct = Krylov(transport=transport)
        self.struct.allocate(
            matrix=w.states**2 * w.stride,
            basis=(_MOST_VECTORS + 1, w.states * w.stride),
            triangle=(_MOST_VECTORS, _MOST_VECTORS),
            **dict.fromkeys(("mobility", "scales"), w.states),
            **dict.fromkeys(("cosines", "sines", "remainder"), _MOST_VECTORS + 1),
        )
        self.function = linked(krylov_request)
        self.max_age = 1 if w.states <= _ALWAYS_NEW else LONGEST_USE
        self.cost = 6.0
