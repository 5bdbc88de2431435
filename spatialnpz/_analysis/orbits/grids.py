"""Two ways to lay a period on a grid, each giving the same linear operators on functions of time.

`Harmonics` is for periodic functions, and finds orbits. `Steps` is for any function over one period and
the past before it, and carries a perturbation round an orbit.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from spatialnpz._model.kernels import Discrete, Kernel, mean_decay
from spatialnpz._numerics.piecewise import composite_rule, gauss_rule

_BACKWARD_DIFFERENCE = np.array([137 / 60, -5, 5, -10 / 3, 5 / 4, -1 / 5])
_STENCIL = 6
TAIL = 1e-11  # of an endless kernel, which `Steps` drops


def resample(values: np.ndarray, count: int) -> np.ndarray:
    """Periodic rows on `count` points. Both counts are odd, or the highest harmonic is negligible."""
    return np.fft.irfft(np.fft.rfft(values), count) * (count / values.shape[-1])


@lru_cache(maxsize=8)
def _offsets(count: int) -> np.ndarray:
    return (np.arange(count)[:, None] - np.arange(count)) % count


class Harmonics:
    def __init__(self, count: int, period: float) -> None:
        self.count, self.period = count, period
        self.sigma = 2j * np.pi * np.arange(count // 2 + 1) / period
        self.times = period * np.arange(count) / count

    def filtered(self, values: np.ndarray, response: Any) -> np.ndarray:
        return np.fft.irfft(np.fft.rfft(values) * response, self.count)

    def integral(self, values: np.ndarray) -> np.ndarray:
        """The periodic antiderivative of the values less their mean."""
        return self.filtered(values, np.append(0, 1 / self.sigma[1:]))

    def _waves(self, times: np.ndarray) -> np.ndarray:
        return np.exp(times[:, None] * self.sigma)

    def _summed(self, waves: np.ndarray, values: np.ndarray) -> np.ndarray:
        coefficients = np.fft.rfft(values) / self.count
        coefficients[..., 1:] *= 2
        return (coefficients @ waves.T).real

    def earlier(self, values: np.ndarray, ages: np.ndarray) -> np.ndarray:
        """The rows at each grid time less its age."""
        return self._summed(self._waves(self.times - ages), values)

    def _window(self, ages: np.ndarray, decay: float) -> np.ndarray:
        return self._waves(self.times) * ages[:, None] * mean_decay(ages[:, None] * (self.sigma + decay))

    def accumulated(self, values: np.ndarray, ages: np.ndarray, decay: float) -> np.ndarray:
        """∫ exp(-decay s) values(t - s) ds from 0 to each age."""
        return self._summed(self._window(ages, decay), values)

    # The operators, as matrices.

    def on_columns(self, values: np.ndarray) -> np.ndarray:
        return values

    def _circulant(self, response: Any) -> np.ndarray:
        return np.fft.irfft(response, self.count)[_offsets(self.count)]

    def diagonal(self, values: np.ndarray) -> np.ndarray:
        return np.diag(values)

    def derivative(self) -> np.ndarray:
        return self._circulant(self.sigma)

    def convolution(self, kernel: Kernel, decay: float, pending: bool) -> np.ndarray:
        return self._circulant(
            (kernel.survival_transform if pending else kernel.transform)(self.sigma + decay)
        )

    def lagged(self, ages: np.ndarray) -> np.ndarray:
        return np.fft.irfft(self._waves(self.times - ages).conj(), self.count)

    def window(self, ages: np.ndarray, decay: float) -> np.ndarray:
        return np.fft.irfft(self._window(ages, decay).conj(), self.count)


class Steps:
    """Rows are `count` equal steps; columns are `past` points before them, then the steps. Fifth order."""

    def __init__(self, count: int, period: float, reach: float) -> None:
        self.count, self.step = count, period / count
        self.past = math.ceil(reach / self.step) + _STENCIL

    def on_columns(self, values: np.ndarray) -> np.ndarray:
        return values[np.arange(-self.past, self.count) % self.count]

    def _matrix(self, rows: np.ndarray, back: np.ndarray, weights: np.ndarray) -> Any:
        rows, back, weights = (part.ravel() for part in np.broadcast_arrays(rows, back, weights))
        rows, back, weights = (part[weights != 0] for part in (rows, back, weights))
        return sparse.csr_array(
            (weights, (rows, self.past + rows - back)), (self.count, self.past + self.count)
        )

    def _toeplitz(self, weights: np.ndarray) -> Any:
        back = np.flatnonzero(weights)
        return self._matrix(np.arange(self.count)[:, None], back, weights[back])

    def _stencils(self, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each lag, the steps back to the points about it, and their weights in interpolation."""
        place = lags[..., None] / self.step
        back = np.maximum(np.floor(place).astype(int) - _STENCIL // 2 + 1, 0) + np.arange(_STENCIL)
        weights = np.ones(back.shape)
        for shift in range(1, _STENCIL):
            other = np.roll(back, shift, axis=-1)
            weights *= (place - other) / (back - other)
        return back, weights

    def diagonal(self, values: np.ndarray) -> Any:
        return self._matrix(np.arange(self.count), np.zeros(1, int), values)

    def derivative(self) -> Any:
        return self._toeplitz(_BACKWARD_DIFFERENCE / self.step)

    def convolution(self, kernel: Kernel, decay: float, pending: bool) -> Any:
        if isinstance(kernel, Discrete) and not pending:
            lags, weights = np.array([kernel.mean], float), np.ones(1)
        else:
            reach = kernel.reach(TAIL)
            towards_zero = self.step * 0.5 ** np.arange(1, 60)
            edges = np.concatenate(
                [np.arange(0, reach, self.step), towards_zero, [lag for lag, _ in kernel.corners]]
            )
            edges = np.union1d(edges, kernel.mean + kernel.spread * np.arange(-8, 9)).clip(0, reach)
            lags, weights = composite_rule(np.union1d(edges, reach))
            weights = weights * (kernel.survival if pending else kernel.density)(lags)
        back, shares = self._stencils(lags)
        return self._toeplitz(
            np.bincount(back.ravel(), (shares * (weights * np.exp(-decay * lags))[:, None]).ravel())
        )

    def lagged(self, ages: np.ndarray) -> Any:
        return self._matrix(np.arange(self.count)[:, None], *self._stencils(ages))

    def window(self, ages: np.ndarray, decay: float) -> Any:
        nodes, weights = gauss_rule(4)

        def pieces(starts: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            lags = starts[:, None] + widths[:, None] * nodes
            back, shares = self._stencils(lags)
            return back[:, 0], np.einsum(
                "pn,pns->ps", widths[:, None] * weights * np.exp(-decay * lags), shares
            )

        whole = np.floor(ages / self.step).astype(int)
        steps = np.arange(whole.max())
        back, shares = pieces(steps * self.step, np.full(len(steps), self.step))
        totals = np.zeros((len(steps) + 1, self.past))  # of the first so many whole steps
        totals[steps[:, None] + 1, back] = shares
        rows = np.arange(self.count)[:, None]
        return self._matrix(rows, np.arange(self.past), totals.cumsum(axis=0)[whole]) + self._matrix(
            rows, *pieces(whole * self.step, ages - whole * self.step)
        )
