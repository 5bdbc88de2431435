"""Exponentials without calls or branches, for floats or lanes, so that loops over cells are vectorised.

Each is within a few units in the last place, and treats infinities, NaN and underflow as the C library does.
"""

import math

from .jit import inlined
from .lanes import Lanes, clamp, nearest_whole, power_of_two, where_positive

_LOG2_E = 1 / math.log(2)
_LN2_HEAD, _LN2_TAIL = 0.6931471803691238, 1.9082149292705877e-10  # multiples of the head are exact
_SERIES = tuple(1 / math.factorial(n) for n in range(14))


@inlined
def _reduced(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return a whole k and a small p with exp(x) = 2^k (1 + p), by the reduction of Cody and Waite (1980).

    The Taylor series is summed in pairs, as by Estrin (1960), to hide latency.
    """
    k, c = nearest_whole(x * _LOG2_E), _SERIES
    r = (x - k * _LN2_HEAD) - k * _LN2_TAIL
    r2 = r * r
    r4 = r2 * r2
    low = (c[2] + c[3] * r) + (c[4] + c[5] * r) * r2
    middle = (c[6] + c[7] * r) + (c[8] + c[9] * r) * r2
    high = (c[10] + c[11] * r) + (c[12] + c[13] * r) * r2
    return k, r + r2 * (low + r4 * (middle + r4 * high))


@inlined
def exp(x: Lanes) -> Lanes:
    k, p = _reduced(clamp(x, -746.0, 710.0))
    half = nearest_whole(0.5 * k)  # 2^k itself may be out of range
    return (1.0 + p) * power_of_two(half) * power_of_two(k - half)


@inlined
def expm1(x: Lanes) -> Lanes:
    k, p = _reduced(clamp(x, -40.0, 710.0))
    double = where_positive(k - 1000.0, 2.0, 1.0)  # likewise
    scale = power_of_two(k + (1.0 - double))
    return double * (scale * p + (scale - 1.0))


@inlined
def tanh(x: Lanes) -> Lanes:
    excess = expm1(2.0 * clamp(x, -20.0, 20.0))
    return excess / (excess + 2.0)
