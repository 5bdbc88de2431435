"""Small dense matrices: LU factors in all cells at once, and a matrix times a vector for classes."""

from .array_loops import add
from .jit import inlined
from .lanes import (
    LANES,
    Lanes,
    absolute,
    lanes,
    load,
    load_at,
    quad,
    quad_at,
    store,
    store_at,
    total,
    transposed,
    width,
)
from .pointers import Floats, skip


@inlined
def factor_blocks(zero: Lanes, matrix: Floats, states: int, stride: int) -> None:
    """Factor a (row, column, cell) matrix in place, by Gaussian elimination without pivoting.

    The diagonal is left holding the reciprocals of the pivots.
    """
    vectors = stride // width(zero)
    for k in range(states):
        pivots = skip(matrix, k * states * stride)
        for v in range(vectors):
            store(pivots, k * vectors + v, 1.0 / load(zero, pivots, k * vectors + v))
        for i in range(k + 1, states):
            row = skip(matrix, i * states * stride)
            for v in range(vectors):
                factor = load(zero, row, k * vectors + v) * load(zero, pivots, k * vectors + v)
                store(row, k * vectors + v, factor)
                if total(absolute(factor)):
                    for j in range((k + 1) * vectors + v, states * vectors, vectors):
                        store(row, j, load(zero, row, j) - factor * load(zero, pivots, j))


@inlined
def solve_blocks(zero: Lanes, matrix: Floats, values: Floats, states: int, stride: int) -> None:
    """Overwrite `values` (row, cell) with the solution, using the LU factors from `factor_blocks`."""
    vectors = stride // width(zero)
    for v in range(vectors):
        for i in range(1, states):
            row, value = skip(matrix, i * states * stride), load(zero, values, i * vectors + v)
            for j in range(i):
                value -= load(zero, row, j * vectors + v) * load(zero, values, j * vectors + v)
            store(values, i * vectors + v, value)
        for i in range(states - 1, -1, -1):
            row, value = skip(matrix, i * states * stride), load(zero, values, i * vectors + v)
            for j in range(i + 1, states):
                value -= load(zero, row, j * vectors + v) * load(zero, values, j * vectors + v)
            store(values, i * vectors + v, value * load(zero, row, i * vectors + v))


@inlined
def _product(zero: Lanes, matrix: Floats, vector: Floats, rows: int, columns: int) -> Lanes:
    """Return the first rows of matrix times vector. Two partial sums hide the latency of addition."""
    even = zero
    odd = vector[columns - 1] * load_at(zero, matrix, (columns - 1) * rows) if columns % 2 else zero
    for k in range(0, columns - 1, 2):
        even += vector[k] * load_at(zero, matrix, k * rows)
        odd += vector[k + 1] * load_at(zero, matrix, (k + 1) * rows)
    return even + odd


@inlined
def by_columns(memory: Floats, rows: int, out: int, matrix: int, vector: int, columns: int) -> None:
    """Multiply a column-major matrix by a vector. `out`, `matrix` and `vector` are places in `memory`."""
    factors, whole = skip(memory, vector), rows - rows % LANES
    for row in range(0, whole, LANES):
        store_at(memory, out + row, _product(lanes(0.0), skip(memory, matrix + row), factors, rows, columns))
    for start in range(whole, rows if rows >= 4 else 0, 4):
        row = min(start, rows - 4)  # the last quad may overlap the one before
        store_at(memory, out + row, _product(quad(0.0), skip(memory, matrix + row), factors, rows, columns))
    for row in range(rows if rows < 4 else 0):
        memory[out + row] = _product(0.0, skip(memory, matrix + row), factors, rows, columns)


@inlined
def by_rows(memory: Floats, rows: int, out: int, matrix: int, vector: int, columns: int) -> None:
    """Do the same for a row-major matrix, so that a grazing matrix and its transpose share the cache."""
    factors, whole = skip(memory, vector), columns - columns % 4
    for row in range(0, rows - rows % 4, 4):
        own, a = skip(memory, matrix + row * columns), quad(0.0)
        b = c = d = a
        for k in range(0, whole, 4):
            factor = quad_at(factors, k)
            a, b = a + factor * quad_at(own, k), b + factor * quad_at(own, columns + k)
            c, d = c + factor * quad_at(own, 2 * columns + k), d + factor * quad_at(own, 3 * columns + k)
        a, b, c, d = transposed((a, b, c, d))
        store_at(memory, out + row, (a + b) + (c + d))
    for row in range(0 if whole < columns else rows - rows % 4, rows):
        first, result = (whole, memory[out + row]) if row < rows - rows % 4 else (0, 0.0)
        for k in range(first, columns):
            result = add(result, factors[k] * memory[matrix + row * columns + k])
        memory[out + row] = result
