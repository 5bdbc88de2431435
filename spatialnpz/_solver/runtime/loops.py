"""The elementary loops of the core."""

import math
from typing import Any

from numba import types
from numba.extending import intrinsic

from .elementary import exp
from .jit import compiled, inlined, vectorised
from .lanes import LANES, Lanes, absolute, lanes, lesser, load_at, quad, smallest, store_at
from .pointers import Floats, skip

_FADED = 40.0  # e-folds; products of smaller factors would underflow, which is slow


@vectorised
def fill(out: Floats, value: float, count: int) -> None:
    for i in range(count):
        out[i] = value


@vectorised
def assign(out: Floats, factor: float, values: Floats, count: int) -> None:
    for i in range(count):
        out[i] = factor * values[i]


@vectorised
def accumulate(out: Floats, factor: float, values: Floats, count: int) -> None:
    for i in range(count):
        out[i] += factor * values[i]


@vectorised
def accumulate_product(out: Floats, factor: float, left: Floats, right: Floats, count: int) -> None:
    for i in range(count):
        out[i] += factor * left[i] * right[i]


@vectorised
def magnitude(values: Floats, count: int) -> float:
    """The sum of absolute values: unlike squares, these do not underflow for a crashed population."""
    total = 0.0
    for i in range(count):
        total += abs(values[i])
    return total


@vectorised
def weighted_magnitude(weights: Floats, values: Floats, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += abs(weights[i] * values[i])
    return total


@inlined
def all_above(values: Floats, least: float, count: int) -> bool:
    """In size, of whole quads."""
    found = quad(math.inf)
    for i in range(0, count, 4):
        found = lesser(found, absolute(load_at(found, values, i)))
    return smallest(found) > least


@compiled
def fade(out: Floats, decay: Floats, duration: float, count: int) -> None:
    for i in range(count):
        folds = decay[i] * duration
        out[i] = exp(-folds) if folds < _FADED else 0.0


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
def multiply(memory: Floats, out: int, matrix: int, vector: int, rows: int, columns: int) -> None:
    """A matrix, stored by columns, times a vector. All three lie in `memory`."""
    factors, whole = skip(memory, vector), rows - rows % LANES
    for row in range(0, whole, LANES):
        store_at(memory, out + row, _product(lanes(0.0), skip(memory, matrix + row), factors, rows, columns))
    for start in range(whole, rows if rows >= 4 else 0, 4):
        row = min(start, rows - 4)  # the last quad may overlap the one before
        store_at(memory, out + row, _product(quad(0.0), skip(memory, matrix + row), factors, rows, columns))
    for row in range(rows if rows < 4 else 0):
        memory[out + row] = _product(0.0, skip(memory, matrix + row), factors, rows, columns)


@intrinsic
def add(context: Any, total: Any, term: Any) -> Any:
    """An addition that may be reordered, so that a sum is vectorised while its terms are left as written."""
    real = types.float64
    return real(real, real), lambda _, builder, __, args: builder.fadd(
        *args, flags=("reassoc", "contract", "nsz")
    )


@compiled
def largest_of(values: Floats, count: int) -> float:
    largest = 0.0
    for i in range(count):
        largest = abs(values[i]) if abs(values[i]) > largest else largest
    return largest
