"""Regions of the complex plane in which a characteristic function has no root.

Write Δ = diag(δ)(I - M), with δ the diagonal of σE - A. If N ≥ |M| entry by entry and I - N is an
M-matrix, then Δ is regular and |log det(I - M)| ≤ -log det(I - N). No choice of units changes this.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from spatialnpz._numerics.elimination import eliminate

from .characteristic import Characteristic

_STEPS, _FIRST_STRIDE = 128, 4  # half powers of 2, on either side of 1
_CLEAR = 0.05  # above exp(-π), which keeps the phase of det(I - M) within ±π


@np.errstate(all="ignore")
def clearance(function: Characteristic, real: Any) -> Callable[[Any], np.ndarray]:
    """As a function of `imag`: det(I - N) over Re σ ≥ real, |Im σ| ≥ imag. Above 0, no root lies there."""
    couplings = {key: -np.abs(value) for key, value in function.instant.items() if key[0] != key[1]}
    terms = [(t.response.bound(real), {k: np.abs(w) for k, w in t.weights.items()}) for t in function.terms]
    diagonals = [function.diagonal(i, real) for i in range(function.size)]
    across = [np.maximum(d, 0) ** 2 if function.dynamic[i] else np.abs(d) for i, d in enumerate(diagonals)]

    @np.errstate(all="ignore")
    def above(imag: Any) -> np.ndarray:
        shape = np.broadcast_shapes(np.shape(real), np.shape(imag), function.batch_shape)
        matrix = np.zeros((function.size, function.size, *shape))
        distances = np.empty((function.size, *shape))
        for i, dynamic in enumerate(function.dynamic):
            matrix[i, i] = distances[i] = np.sqrt(across[i] + imag**2) if dynamic else across[i]
        for key, coupling in couplings.items():
            matrix[key] = coupling
        for bound, weights in terms:
            response = bound(imag)
            for key, weight in weights.items():
                matrix[key] -= response * weight
        pivots = eliminate(matrix) / distances
        return np.where((pivots > 0).all(axis=0), pivots.prod(axis=0), 0.0)

    return above


def least(holds: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...] = ()) -> np.ndarray:
    """The least half power of 2 at which a condition holds that stays true from there on, or inf."""
    low, high = np.full(shape, -_STEPS), np.full(shape, _STEPS)
    # A small batch tries many at once. A large one works outwards from 1, near which most answers lie.
    shares = np.arange(1, 16).reshape(-1, *[1] * len(shape)) / 16 if np.prod(shape) <= 32 else None
    while (high - low > 1).any():
        if shares is None:
            reach = np.maximum(np.minimum(np.abs(low), np.abs(high)), _FIRST_STRIDE)
            trials = np.clip((low + high) // 2, high - reach, None)
            trials = np.where(low >= 0, np.minimum((low + high) // 2, low + reach), trials)[None]
        else:
            trials = low + (shares * (high - low)).astype(int)
        held = holds(np.exp2(trials / 2)) & (trials > low)
        high = np.where(held, trials, high).min(axis=0)
        low = np.where(trials < high, trials, low).max(axis=0)
    return np.where(high < _STEPS, np.exp2(high / 2), np.inf)


def height(function: Characteristic, abscissa: Any) -> np.ndarray:
    """Right of the abscissa and above this, there is no root, and det(I - M) has a phase within ±π."""
    shape = np.broadcast_shapes(np.shape(abscissa), function.batch_shape)
    above = clearance(function, abscissa)
    return least(lambda imag: above(imag) > _CLEAR, shape)


def right_bound(function: Characteristic, abscissa: float) -> float:
    """A real part above the abscissa that no root reaches."""
    return abscissa + float(least(lambda beyond: clearance(function, abscissa + beyond)(0.0) > _CLEAR))
