"""Weights of the exponential Adams method on unequal steps.

Over a step of length h a channel is Σ_j φ_j B_j(θ), 0 ≤ θ ≤ 1, with φ_j its modified divided
differences (Shampine and Gordon 1975) and B_j Newton polynomials. A state that decays at rate λ gains

    Σ_j φ_j W_j,    W_j = h ∫ exp(-λ h (1 - θ)) B_j(θ) dθ,

so the decay is exact and sets no limit on h. With λ = 0 this is the ordinary Adams method.
"""

import math

import numpy as np

from .jit import compiled, vectorised
from .layout import MAX_ORDER
from .loops import accumulate, assign
from .structs import Floats, Rows

DECAY_ROW = MAX_ORDER + 1
MOMENT_ROWS = MAX_ORDER + 3
_SWITCH = 3.0  # λh above which the moments' recurrence is stable upwards, and below which downwards
_RECIPROCALS = 1 / np.maximum(np.arange(64.0), 1)


@compiled
def extend_basis(polynomials: Rows, j: int, slope: float, offset: float) -> None:
    """B_j = (slope θ + offset) B_(j-1), by its coefficients."""
    lower, higher = polynomials[j - 1], polynomials[j]
    higher[0] = offset * lower[0]
    for m in range(1, j):
        higher[m] = offset * lower[m] + slope * lower[m - 1]
    higher[j] = slope * lower[j - 1]


@vectorised
def find_moments(moments: Rows, decay: Floats, step: float, order: int, count: int) -> None:
    """moments[m] = ∫ exp(-x (1 - θ)) θ^m dθ for m ≤ order and moments[DECAY_ROW] = exp(-x), x = decay step."""
    exponential, x = moments[DECAY_ROW], moments[DECAY_ROW + 1]
    largest = 0.0
    for i in range(count):
        x[i] = min(decay[i] * step, _SWITCH)
        largest = max(largest, x[i])
    # Start far enough up for a rough first value to be forgotten.
    top, error = order, largest * 1e-2
    while error > 1e-17:
        top += 1
        error *= largest * _RECIPROCALS[top]
    highest = moments[order]
    for i in range(count):
        highest[i] = 1 / (top + 1 + x[i])
    for m in range(top, order, -1):
        for i in range(count):
            highest[i] = (1 - x[i] * highest[i]) * _RECIPROCALS[m]
    for m in range(order, -1, -1):
        upper, lower = moments[m], moments[m - 1] if m else exponential
        for i in range(count):
            lower[i] = (1 - x[i] * upper[i]) * _RECIPROCALS[m]
    if largest < _SWITCH:
        return
    for i in range(count):
        stiff = decay[i] * step
        x[i] = 1 / stiff if stiff > _SWITCH else 0.0
        if stiff > _SWITCH:
            exponential[i] = math.exp(-stiff) if stiff < 700 else 0.0
    for m in range(order + 1):
        upper, lower = moments[m], moments[m - 1] if m else exponential
        factor = float(max(m, 1))
        for i in range(count):
            rising = (1 - factor * lower[i]) * x[i]
            upper[i] = rising if x[i] > 0 else upper[i]


@compiled
def combine_moments(
    weight: Floats, moments: Rows, polynomial: Floats, j: int, step: float, count: int
) -> None:
    assign(weight, step * polynomial[j], moments[j], count)
    for m in range(j):
        accumulate(weight, step * polynomial[m], moments[m], count)
