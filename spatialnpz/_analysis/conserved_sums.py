"""Finding the weighted sums that a model conserves, as the null space of its rates at random states."""

import numpy as np
from scipy.linalg import null_space, qr

ROUNDOFF = 1e-12  # a sum's rate counts as 0 below this fraction of the terms that cancel in it


class ConservedSums:
    """The sums of parts, such as fields and pending amounts, whose rate is 0 in every trial.

    `rates` holds each part's rate (trial x part), and `scales` the size of the terms in that rate.
    """

    def __init__(self, rates: np.ndarray, scales: np.ndarray) -> None:
        finite = np.isfinite(rates + scales).all(axis=1)
        self._rates, self._scales = rates, scales = rates[finite], scales[finite]
        self._units, self._basis = np.ones(rates.shape[1]), rates[:0]
        if len(rates) > rates.shape[1]:
            self._units = units = np.where((median := np.median(scales, axis=0)) == 0, 1.0, median)
            padded = np.pad(rates / units / ((scales / units).max(axis=1, keepdims=True) + 1e-300), (0, 1))
            padded[-1, -1] = 1  # sets the scale of the singular values, in case all the rest is round-off
            basis = null_space(padded, ROUNDOFF).T[:, :-1]
            self._basis = np.where(np.abs(basis) > ROUNDOFF, basis, 0)
        self.count = len(self._basis)

    def pivots(self, eligible: np.ndarray, sizes: np.ndarray | None = None) -> np.ndarray:
        """Choose one eligible part for each sum by pivoted QR, favouring large `sizes` or else rates."""
        basis = (self._basis if sizes is None else self._basis / self._units * sizes) * eligible
        return qr(basis, pivoting=True)[2][: self.count] if self.count else np.zeros(0, int)

    def weights(self, pivots: np.ndarray) -> np.ndarray:
        """Return the weights (sum x part) that are 1 on a sum's own pivot and 0 on the other pivots."""
        weights = self._basis / self._units
        return np.linalg.solve(weights[:, pivots], weights)

    def verified_weights(self, eligible: np.ndarray) -> np.ndarray:
        """Return weights with their round-off set to 0, for the sums that then still hold in every trial."""
        if not self.count or np.linalg.matrix_rank(self._basis * eligible, 1e-9) < self.count:
            return self._basis[:0]
        basis = np.linalg.solve(self._basis[:, np.sort(self.pivots(eligible))], self._basis)
        weights = np.where(np.abs(basis) > 100 * ROUNDOFF, basis, 0) / self._units
        holds = np.abs(weights @ self._rates.T) <= 100 * ROUNDOFF * np.abs(weights) @ self._scales.T
        return weights[holds.all(axis=1)]
