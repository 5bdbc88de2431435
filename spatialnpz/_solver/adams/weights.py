"""Weights of the exponential Adams method on unequal steps (for equal ones, Cox and Matthews 2002).

Over a step of length h a channel is Σ_j φ_j B_j(θ), 0 ≤ θ ≤ 1, with φ_j its modified divided
differences (Shampine and Gordon 1975) and B_j Newton polynomials. A state that decays at rate λ gains

    Σ_j φ_j W_j,    W_j = h ∫ exp(-λ h (1 - θ)) B_j(θ) dθ,

so the decay is exact and sets no limit on h. With λ = 0 this is the ordinary Adams method.
"""

import math

import numpy as np

from spatialnpz._solver.runtime.elementary import exp
from spatialnpz._solver.runtime.jit import inlined
from spatialnpz._solver.runtime.lanes import (
    LANES,
    Lanes,
    lanes,
    largest,
    load,
    shifted,
    smallest,
    store,
    total,
    where_positive,
    width,
)
from spatialnpz._solver.runtime.pointers import Floats, Rows, skip

from .adams_state import Adams

_UPWARD_FROM = 3.0  # the moments' recurrence is stable upwards above this λh, and downwards below it
_FULL_DECAY = 300.0  # the λh from which exp(-λh) is taken as 0
_FACTORIALS = np.array([float(math.factorial(n)) for n in range(48)])
_INVERSE_FACTORIALS = 1 / _FACTORIALS
_RECIPROCALS = 1 / np.maximum(np.arange(48.0), 1)


@inlined
def find_basis(polynomials: Rows, slopes: Lanes, offsets: Lanes, order: int) -> None:
    """Set row j to the coefficients of B_j = (slopes[j] θ + offsets[j]) B_(j-1). The last two are scratch."""
    slope, offset = polynomials[LANES - 2], polynomials[LANES - 1]
    store(slope, 0, slopes)
    store(offset, 0, offsets)
    basis = lanes(1.0) - shifted(lanes(1.0))
    store(polynomials[0], 0, basis)
    for j in range(1, order + 1):
        basis = offset[j] * basis + slope[j] * shifted(basis)
        store(polynomials[j], 0, basis)


@inlined
def _integrate_powers(moments: Floats, x: Lanes, step: float, order: int) -> Lanes:
    """Set moments[m] = step ∫ exp(-x (1 - θ)) θ^m dθ for m ≤ order, and return exp(-x).

    The integral is m! J_m, where J_(m-1) = 1/m! - x J_m and J_(-1) = exp(-x).
    """
    most, least, stiff = largest(x), smallest(x), x - _UPWARD_FROM
    survival = 0.0 * x
    if least <= _UPWARD_FROM:
        mild = where_positive(stiff, _UPWARD_FROM, x)
        top, error = order, min(most, _UPWARD_FROM) * _RECIPROCALS[order + 2]
        while error > 2e-16:  # start high enough for the first value's error to die out
            top += 1
            error *= min(most, _UPWARD_FROM) * _RECIPROCALS[top + 2]
        survival += _INVERSE_FACTORIALS[top + 1]
        for m in range(top, order, -1):
            survival = _INVERSE_FACTORIALS[m] - mild * survival
        for m in range(order, -1, -1):
            store(moments, m, (step * _FACTORIALS[m]) * survival)
            survival = _INVERSE_FACTORIALS[m] - mild * survival
    if most > _UPWARD_FROM:
        scaled = 0.0 * x
        if least < _FULL_DECAY:
            scaled = where_positive(x - _FULL_DECAY, 0.0, exp(where_positive(x - _FULL_DECAY, 0.0, 0.0 - x)))
        survival = where_positive(stiff, scaled, survival)
        inverse = 1.0 / x
        for m in range(order + 1):
            scaled = (_INVERSE_FACTORIALS[m] - scaled) * inverse
            store(moments, m, where_positive(stiff, (step * _FACTORIALS[m]) * scaled, load(x, moments, m)))
    return survival


@inlined
def find_moments(moments: Floats, decay: Lanes, step: float, order: int) -> None:
    """Set moments[0] = exp(-decay step), and moments[1 + m] to the weight of θ^m for m ≤ order."""
    store(moments, 0, _integrate_powers(skip(moments, width(decay)), decay * step, step, order))


@inlined
def find_weights(
    zero: Lanes, weights: Floats, moments: Floats, polynomials: Rows, order: int, lowest: int
) -> None:
    """Set weights[0] = exp(-decay step), and weights[1 + j] = W_j for j ≤ order. `weights` may be `moments`.

    The polynomials other than B_0 must have no power of θ below `lowest`.
    """
    survival, span = load(zero, moments, 0), load(zero, moments, 1)
    # Downwards, so that each weight can take the place of its moment; two at a time, to hide latency.
    for j in range(order, 0, -2):
        higher, lower = polynomials[j], polynomials[j - 1]
        high, low = higher[j] * load(zero, moments, 1 + j), zero
        for m in range(lowest, j):
            moment = load(zero, moments, 1 + m)
            high += higher[m] * moment
            low += lower[m] * moment
        store(weights, 1 + j, high)
        store(weights, j, low)
    store(weights, 0, survival)
    store(weights, 1, span)


@inlined
def find_scalar_weights(weights: Floats, adams: Adams, decay: float, step: float, order: int) -> None:
    """Set the weights as `find_weights` does, for a single entry. The lanes run across the powers of θ."""
    wide = lanes(0.0)
    weights[0], moments = 1.0, step * load(wide, adams.power_integrals, 0)
    if decay:
        store(adams.scratch[0], 0, wide)
        weights[0] = _integrate_powers(adams.scratch[0], decay * step, step, order)
        moments = load(wide, adams.scratch[0], 0)
    for j in range(order + 1):
        weights[1 + j] = total(moments * load(wide, adams.polynomials[j], 0))
