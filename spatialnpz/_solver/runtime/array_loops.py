"""The elementary loops of the core."""

import math
from typing import Any

from numba import types
from numba.extending import intrinsic

from .elementary import exp
from .jit import compiled, inlined, vectorised
from .lanes import absolute, lesser, load_at, quad, smallest
from .pointers import Floats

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
