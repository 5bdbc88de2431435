"""A matrix times a vector, for the loops over classes. Both lie in `memory`, as the result does."""

from .array_loops import add
from .jit import compiled, inlined
from .lanes import LANES, Lanes, lanes, load_at, quad, quad_at, store_at, transposed
from .pointers import Floats, skip


@inlined
def _product(zero: Lanes, matrix: Floats, vector: Floats, rows: int, columns: int) -> Lanes:
    """Of the first rows. Two sums, so that neither waits for its last term."""
    even, odd = (
        zero,
        vector[columns - 1] * load_at(zero, matrix, (columns - 1) * rows) if columns % 2 else zero,
    )
    for k in range(0, columns - 1, 2):
        even += vector[k] * load_at(zero, matrix, k * rows)
        odd += vector[k + 1] * load_at(zero, matrix, (k + 1) * rows)
    return even + odd


@compiled
def by_columns(memory: Floats, out: int, matrix: int, vector: int, rows: int, columns: int) -> None:
    factors, whole = skip(memory, vector), rows - rows % LANES
    for row in range(0, whole, LANES):
        store_at(memory, out + row, _product(lanes(0.0), skip(memory, matrix + row), factors, rows, columns))
    for start in range(whole, rows if rows >= 4 else 0, 4):
        row = min(start, rows - 4)  # the last quad may overlap the one before
        store_at(memory, out + row, _product(quad(0.0), skip(memory, matrix + row), factors, rows, columns))
    for row in range(rows if rows < 4 else 0):
        memory[out + row] = _product(0.0, skip(memory, matrix + row), factors, rows, columns)


@compiled
def by_rows(memory: Floats, out: int, matrix: int, vector: int, rows: int, columns: int) -> None:
    """Grazing needs a matrix and its transpose. Stored once, it may stay in the first cache."""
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
        first, total = (whole, memory[out + row]) if row < rows - rows % 4 else (0, 0.0)
        for k in range(first, columns):
            total = add(total, factors[k] * memory[matrix + row * columns + k])
        memory[out + row] = total
