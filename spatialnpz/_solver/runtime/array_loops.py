"""Elementary compiled loops over arrays."""

import math

from .elementary import exp
from .jit import compiled, inlined, vectorised
from .lanes import Lanes, absolute, lesser, load_at, quad, smallest, store_at
from .pointers import Floats, primitive

_MAX_DECAY = 40.0  # exp(-x) is taken as 0 beyond this: products of such factors would underflow slowly
_REORDERED = ("reassoc", "contract", "nsz")  # LLVM's flags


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
    """Return the sum of absolute values. Unlike squares, these do not underflow for a tiny population."""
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
    """Return whether every |value| exceeds `least`. The count must be a multiple of 4."""
    found = quad(math.inf)
    for i in range(0, count, 4):
        found = lesser(found, absolute(load_at(found, values, i)))
    return smallest(found) > least


@compiled
def decay_factors(out: Floats, decay: Floats, duration: float, count: int) -> None:
    """Set `out` to exp(-decay duration)."""
    for i in range(count):
        exponent = decay[i] * duration
        out[i] = exp(-exponent) if exponent < _MAX_DECAY else 0.0


# Adds two floats, and allows reordering, so that a sum is vectorised while its terms stay as written.
add = primitive(lambda a, b: a, lambda builder, a, b: builder.fadd(a, b, flags=_REORDERED))


@compiled
def max_abs(values: Floats, count: int) -> float:
    largest = 0.0
    for i in range(count):
        largest = abs(values[i]) if abs(values[i]) > largest else largest
    return largest


@inlined
def shift(carry: Lanes, differences: Floats, pitch: int, ratios: Floats, depth: int) -> None:
    """Update modified divided differences, `pitch` floats apart, with a new point whose value is `carry`."""
    for j in range(depth - 1):
        earlier = load_at(carry, differences, j * pitch)
        store_at(differences, j * pitch, carry)
        carry -= ratios[j] * earlier
    store_at(differences, (depth - 1) * pitch, carry)
