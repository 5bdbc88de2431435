"""The elementary loops of the core."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from .jit import compiled, vectorised
from .structs import Floats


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


@vectorised
def fade(out: Floats, decay: Floats, duration: float, count: int) -> None:
    """exp(-decay * duration) to an absolute 2e-16, in a form that vectorises where `math.exp` does not."""
    for i in range(count):
        x = min(decay[i] * duration, 40.0) * (-1 / 256)
        series = 1 / 5040 + x * (1 / 40320 + x * (1 / 362880 + x * (1 / 3628800)))
        y = x + x * x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x * series)))))
        for _ in range(8):
            y = y * y + 2 * y
        out[i] = 1 + y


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
