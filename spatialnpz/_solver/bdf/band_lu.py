"""Block LU factorisation of a banded matrix, in blocks of 4 x 4 whose columns each fill a vector register.

It has `count` rows of blocks, and `bandwidth` on either side of the diagonal. No pivoting: see `blocks.py`.
"""

from spatialnpz._solver.runtime.jit import compiled, inlined
from spatialnpz._solver.runtime.lanes import Lanes, load, quad, quad_at, store
from spatialnpz._solver.runtime.pointers import Floats, skip

WORK = 48  # floats of workspace: the 4 x 4 identity, then room for a block and its inverse


@inlined
def entry(bandwidth: int, row: int, column: int) -> int:
    """Return the index of an element in the band's storage."""
    return ((row >> 2) * 2 + 1) * 16 * bandwidth + 4 * column + (row & 3)


@inlined
def _block(matrix: Floats, bandwidth: int, row: int, column: int) -> Floats:
    return skip(matrix, 16 * ((2 * row + 1) * bandwidth + column))


@inlined
def _columns(block: Floats) -> tuple[Lanes, ...]:
    return quad_at(block, 0), quad_at(block, 4), quad_at(block, 8), quad_at(block, 12)


@inlined
def _times(columns: tuple[Lanes, ...], vector: Floats) -> Lanes:
    a, b, c, d = columns
    return (a * vector[0] + b * vector[1]) + (c * vector[2] + d * vector[3])


@inlined
def _invert(block: Floats, work: Floats) -> None:
    """Invert a block in place, by Gauss-Jordan elimination on its columns."""
    zero, left, right = quad(0.0), skip(work, 16), skip(work, 32)
    for k in range(4):
        store(left, k, load(zero, block, k))
        store(right, k, load(zero, work, k))
    for k in range(4):
        scale = 1 / left[5 * k]
        pivot, inverse = scale * load(zero, left, k), scale * load(zero, right, k)
        for other in range(4):
            factor = left[4 * other + k]
            store(left, other, pivot if other == k else load(zero, left, other) - factor * pivot)
            store(right, other, inverse if other == k else load(zero, right, other) - factor * inverse)
    for k in range(4):
        store(block, k, load(zero, right, k))


@compiled
def eliminate(matrix: Floats, count: int, bandwidth: int, work: Floats) -> None:
    """Factor in place. Each diagonal block becomes its inverse, which also multiplies the rest of its row."""
    for k in range(count):
        _invert(_block(matrix, bandwidth, k, k), work)
        inverse, last = _columns(_block(matrix, bandwidth, k, k)), min(k + bandwidth, count - 1)
        for j in range(last, max(k - bandwidth, 0) - 1, -1):
            block = _block(matrix, bandwidth, k, j)
            for column in range(4 if j != k else 0):
                store(block, column, _times(inverse, skip(block, 4 * column)))
        above = _block(matrix, bandwidth, k, k + 1)
        for i in range(k + 1, last + 1):
            factor, row = _columns(_block(matrix, bandwidth, i, k)), _block(matrix, bandwidth, i, k + 1)
            for column in range(4 * (last - k)):
                store(row, column, quad_at(row, 4 * column) - _times(factor, skip(above, 4 * column)))


@compiled
def substitute(matrix: Floats, vector: Floats, count: int, bandwidth: int) -> None:
    """Solve in place by forward and back substitution. Sums take their newest term last, to hide latency."""
    for k in range(count):
        value = _times(_columns(_block(matrix, bandwidth, k, k)), skip(vector, 4 * k))
        for j in range(max(k - bandwidth, 0), k):
            value -= _times(_columns(_block(matrix, bandwidth, k, j)), skip(vector, 4 * j))
        store(vector, k, value)
    for k in range(count - 1, -1, -1):
        value = quad_at(vector, 4 * k)
        for j in range(min(k + bandwidth, count - 1), k, -1):
            value -= _times(_columns(_block(matrix, bandwidth, k, j)), skip(vector, 4 * j))
        store(vector, k, value)
