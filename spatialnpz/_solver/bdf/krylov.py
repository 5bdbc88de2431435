"""Preconditioned GMRES (Saad and Schultz 1986) for I - γ J, on modes and on finite volumes in a box.

The matrix is B + γ D, where B acts within each cell and D is diffusion. Preconditioning by B⁻¹ gives
I + B⁻¹ γ D. On modes, the mean of B⁻¹ over the cells approximates that by a diagonal, which is divided out.
"""

import math

from spatialnpz._solver.layout import ToGrid, Workspace
from spatialnpz._solver.runtime.array_loops import accumulate, assign, fill, magnitude
from spatialnpz._solver.runtime.jit import compiled, linked
from spatialnpz._solver.runtime.lanes import lanes
from spatialnpz._solver.runtime.pointers import Floats, Rows, call, skip
from spatialnpz._solver.runtime.structs import Struct, viewer

from .bdf_state import FACTOR, Bdf, LinearSolver, bdf_at
from .blocks import MAX_MATRIX_AGE, assemble_blocks, factor_blocks, solve_blocks

_MAX_ITERATIONS = 30
_TARGET_REDUCTION = 1e-3  # of the residual; the next Newton iteration removes the rest
_USABLE_REDUCTION = 0.3  # a solve that leaves more of the residual than this has failed
_ALWAYS_REFACTOR_UP_TO = 4  # states: factoring such small blocks costs less than an iteration


class Krylov(Struct):
    transport: int  # 0, or the address of a function (w, γ, v, out) that sets `out` to γ D v
    matrix: Floats  # the LU factors of B
    mobility: Floats  # for each state, the mean over the cells of its diagonal element of B⁻¹
    scales: Floats  # 1 / each state's size, so that all count alike in the inner product
    basis: Rows
    triangle: Rows  # the columns of the Hessenberg matrix, made triangular by Givens rotations
    cosines: Floats
    sines: Floats
    rhs: Floats  # of the least-squares problem, rotated too; its last element is the norm of the residual


_krylov_at = viewer(Krylov)


@compiled
def _factor(w: Workspace, bdf: Bdf, krylov: Krylov) -> None:
    """Factor B in every cell, and set `mobility`."""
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
    call(w.grid_function, (w, ToGrid.INTO_CELLS))
    solve_blocks(lanes(0.0), krylov.matrix, values, w.states, w.stride)
    call(w.grid_function, (w, ToGrid.INTO_ENTRIES))


@compiled
def _divide_by_diagonal(w: Workspace, bdf: Bdf, krylov: Krylov, values: Floats) -> None:
    for state in range(w.states):
        row, decay = skip(values, state * w.stride), w.decay[w.operator[state]]
        spread, own = bdf.factored_gamma * krylov.mobility[state], decay[0]
        for i in range(w.entries):
            row[i] /= 1 + spread * (decay[i] - own)


@compiled
def _apply_matrix(w: Workspace, bdf: Bdf, krylov: Krylov, values: Floats, out: Floats) -> None:
    """Set `out` to the preconditioned matrix times `values`."""
    for state in range(w.states):
        row, decay = skip(values, state * w.stride), w.decay[w.operator[state]]
        product, own = skip(out, state * w.stride), decay[0]
        for i in range(w.entries):
            product[i] = bdf.factored_gamma * (decay[i] - own) * row[i]
    if krylov.transport:
        call(krylov.transport, (w, bdf.factored_gamma, values, out))
    _solve_within_cells(w, krylov, out)
    accumulate(out, 1.0, values, w.states * w.stride)
    _divide_by_diagonal(w, bdf, krylov, out)


@compiled
def _scaled_dot(w: Workspace, krylov: Krylov, first: Floats, second: Floats) -> float:
    total = 0.0
    for state in range(w.states):
        left, right = skip(first, state * w.stride), skip(second, state * w.stride)
        scale = krylov.scales[state]
        for i in range(w.entries):
            total += (left[i] * scale) * (right[i] * scale)
    return total


@compiled
def _arnoldi_step(w: Workspace, bdf: Bdf, krylov: Krylov, size: int) -> None:
    """Add a basis vector by modified Gram-Schmidt, and rotate the new column into `triangle`."""
    new, column, count = krylov.basis[size + 1], krylov.triangle[size], w.states * w.stride
    _apply_matrix(w, bdf, krylov, krylov.basis[size], new)
    for j in range(size + 1):
        column[j] = _scaled_dot(w, krylov, new, krylov.basis[j])
        accumulate(new, -column[j], krylov.basis[j], count)
    length = math.sqrt(_scaled_dot(w, krylov, new, new))
    assign(new, 1 / length if length else 0.0, new, count)
    for j in range(size):
        cosine, sine, upper, lower = krylov.cosines[j], krylov.sines[j], column[j], column[j + 1]
        column[j], column[j + 1] = cosine * upper + sine * lower, cosine * lower - sine * upper
    radius = math.hypot(column[size], length)
    krylov.cosines[size], krylov.sines[size], column[size] = column[size] / radius, length / radius, radius
    krylov.rhs[size + 1] = -krylov.sines[size] * krylov.rhs[size]
    krylov.rhs[size] *= krylov.cosines[size]


@compiled
def _gmres(w: Workspace, bdf: Bdf, krylov: Krylov) -> None:
    """Solve in place of `bdf.residual`, without restarts. Clear `bdf.solved` if that falls short."""
    values, count, rhs = bdf.residual, w.states * w.stride, krylov.rhs
    _solve_within_cells(w, krylov, values)
    _divide_by_diagonal(w, bdf, krylov, values)
    for state in range(w.states):
        scale = max(w.size[state], magnitude(skip(values, state * w.stride), w.entries), 1e-290)
        krylov.scales[state] = 1 / scale
    first = rhs[0] = math.sqrt(_scaled_dot(w, krylov, values, values))
    if not 0 < first < math.inf:
        return
    assign(krylov.basis[0], 1 / first, values, count)
    size = 0
    while size < _MAX_ITERATIONS and abs(rhs[size]) > _TARGET_REDUCTION * first:
        _arnoldi_step(w, bdf, krylov, size)
        size += 1
    bdf.solved = abs(rhs[size]) < _USABLE_REDUCTION * first
    fill(values, 0.0, count)
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            rhs[i] -= krylov.triangle[j][i] * rhs[j]
        rhs[i] /= krylov.triangle[i][i]
        accumulate(values, rhs[i], krylov.basis[i], count)


def krylov_request(w: Workspace, request: int) -> None:
    bdf = bdf_at(w.method)
    if request == FACTOR:
        _factor(w, bdf, _krylov_at(bdf.solver))
    else:
        _gmres(w, bdf, _krylov_at(bdf.solver))


class KrylovSolver(LinearSolver):
    SAVED = ("matrix", "mobility")

    def __init__(self, w: Workspace, transport: int = 0) -> None:
        self.struct = Krylov(transport=transport)
        self.struct.allocate(
            matrix=w.states**2 * w.stride,
            basis=(_MAX_ITERATIONS + 1, w.states * w.stride),
            triangle=(_MAX_ITERATIONS, _MAX_ITERATIONS),
            **dict.fromkeys(("mobility", "scales"), w.states),
            **dict.fromkeys(("cosines", "sines", "rhs"), _MAX_ITERATIONS + 1),
        )
        self.function = linked(krylov_request)
        self.max_age = 1 if w.states <= _ALWAYS_REFACTOR_UP_TO else MAX_MATRIX_AGE
        self.cost = 6.0
