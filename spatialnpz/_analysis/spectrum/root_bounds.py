"""Regions of the complex plane in which a characteristic function has no root.

Write Δ = diag(δ)(I - M), with δ the diagonal of σE - A. If N ≥ |M| entry by entry and I - N is an
M-matrix, then Δ is regular (Ostrowski 1937) and |log det(I - M)| ≤ -log det(I - N). The test does not
depend on the units of the fields.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from spatialnpz._numerics.elimination import eliminate

from .characteristic import Characteristic

_MAX_POWER, _FIRST_STRIDE = 128, 4  # the range ±k, and the first stride in k, of a search over 2^(k/2)
_MIN_DETERMINANT = 0.05  # det(I - N) above exp(-π) keeps the phase of det(I - M) within ±π


@np.errstate(all="ignore")
def _comparison_determinant(function: Characteristic, real: Any) -> Callable[[Any], np.ndarray]:
    """Return det(I - N) for Re σ ≥ real, |Im σ| ≥ imag, as a function of `imag`.

    Where it is positive, that region has no root. It is 0 where I - N is not an M-matrix.
    """
    couplings = {key: -np.abs(value) for key, value in function.instant.items() if key[0] != key[1]}
    terms = [(t.response.bound(real), {k: np.abs(w) for k, w in t.weights.items()}) for t in function.terms]
    diagonals = [function.diagonal(i, real) for i in range(function.size)]
    across = [np.maximum(d, 0) ** 2 if function.dynamic[i] else np.abs(d) for i, d in enumerate(diagonals)]

    @np.errstate(all="ignore")
    def determinant(imag: Any) -> np.ndarray:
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

    return determinant


def threshold(holds: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...] = ()) -> np.ndarray:
    """Return the smallest 2^(k/2) at which `holds` is true, or inf. It must stay true above that."""
    low, high = np.full(shape, -_MAX_POWER), np.full(shape, _MAX_POWER)
    # A small batch tries 15 values at once. A large one works outwards from 1, near which most answers lie.
    fractions = np.arange(1, 16).reshape(-1, *[1] * len(shape)) / 16 if np.prod(shape) <= 32 else None
    while (high - low > 1).any():
        if fractions is None:
            stride = np.maximum(np.minimum(np.abs(low), np.abs(high)), _FIRST_STRIDE)
            trials = np.clip((low + high) // 2, high - stride, None)
            trials = np.where(low >= 0, np.minimum((low + high) // 2, low + stride), trials)[None]
        else:
            trials = low + (fractions * (high - low)).astype(int)
        is_true = holds(np.exp2(trials / 2)) & (trials > low)
        high = np.where(is_true, trials, high).min(axis=0)
        low = np.where(trials < high, trials, low).max(axis=0)
    return np.where(high < _MAX_POWER, np.exp2(high / 2), np.inf)


def height(function: Characteristic, abscissa: Any) -> np.ndarray:
    """Return a bound on Im σ of roots right of the abscissa. Above it, det(I - M) has a phase within ±π."""
    shape = np.broadcast_shapes(np.shape(abscissa), function.batch_shape)
    determinant = _comparison_determinant(function, abscissa)
    return threshold(lambda imag: determinant(imag) > _MIN_DETERMINANT, shape)


def right_bound(function: Characteristic, abscissa: float) -> float:
    """Return an upper bound, right of the abscissa, on the real part of every root."""
    distance = threshold(lambda d: _comparison_determinant(function, abscissa + d)(0.0) > _MIN_DETERMINANT)
    return abscissa + float(distance)
