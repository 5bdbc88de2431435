"""A small dense matrix times a vector, for sums over classes."""

from .array_loops import add
from .jit import inlined
from .lanes import LANES, Lanes, lanes, load_at, quad, quad_at, store_at, transposed
from .pointers import Floats, skip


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
    """Multiply a column-major matrix by a vector. `out`, `matrix` and `vector` index `memory`."""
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
