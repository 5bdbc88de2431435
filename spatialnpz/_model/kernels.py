"""Delay kernels: probability densities f(s) of the lag s, each given by its mean.

A kernel's numbers may be arrays that broadcast, in `transform` and `survival_transform`, so that a
chart evaluates a whole grid of kernels at once.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

# For each kernel, the keys of which it needs exactly one besides its mean.
WIDTH_KEYS: dict[str, tuple[str, ...]] = {
    "discrete": (),
    "weak": (),
    "strong": (),
    "gamma": ("shape", "variance"),
    "uniform": ("half_width", "variance"),
    "tent": ("half_width", "variance"),
    "table": (),
}
_SERIES_TERMS = 20


class Kernel(ABC):
    mean: Any

    @abstractmethod
    def transform(self, sigma: Any) -> Any:
        """The Laplace transform ∫ f(s) exp(-sigma s) ds, for complex sigma."""

    @abstractmethod
    def survival_transform(self, sigma: Any) -> Any:
        """(1 - transform) / sigma, the response of `pending`, without cancellation. At 0 it is the mean."""

    @abstractmethod
    def reach(self, tolerance: float) -> float:
        """The lag beyond which less than `tolerance` of the weight lies."""

    @abstractmethod
    def onset(self, tolerance: float) -> float:
        """A lag below which less than `tolerance` of the weight lies."""

    @abstractmethod
    def density(self, lag: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def survival(self, lag: np.ndarray) -> np.ndarray:
        """The weight beyond each lag."""

    @property
    def corners(self) -> list[tuple[float, int]]:
        """Each lag at which the kernel is not smooth, and by how many orders it smooths a jump."""
        return []

    @property
    def spread(self) -> float:
        """The length over which the density changes between corners, or 0 if it is straight there."""
        return 0.0

    def core_width(self, tolerance: float) -> float:
        """If the density is singular at 0, a lag below which its shape does not matter."""
        return math.inf


def mean_decay(z: Any) -> Any:
    """(1 - exp(-z)) / z, the mean of exp(-z s) over [0, 1]."""
    tiny = np.abs(z) < 1e-100
    safe = np.where(tiny, 1.0, z)
    return np.where(tiny, 1.0, -np.expm1(-safe) / safe)


@dataclass(frozen=True)
class Discrete(Kernel):
    mean: Any

    def transform(self, sigma: Any) -> Any:
        return np.exp(-sigma * self.mean)

    def survival_transform(self, sigma: Any) -> Any:
        return self.mean * mean_decay(sigma * self.mean)

    def reach(self, tolerance: float) -> float:
        return float(self.mean)

    def onset(self, tolerance: float) -> float:
        return float(self.mean)

    def density(self, lag: np.ndarray) -> np.ndarray:
        return np.where(lag == self.mean, np.inf, 0.0)

    def survival(self, lag: np.ndarray) -> np.ndarray:
        return np.where(lag < self.mean, 1.0, 0.0)

    @property
    def corners(self) -> list[tuple[float, int]]:
        return [(float(self.mean), 0)]


@dataclass(frozen=True)
class Gamma(Kernel):
    """Its transform has a pole (whole shape) or a branch point at sigma = -rate."""

    mean: Any
    shape: Any

    @property
    def rate(self) -> Any:
        return self.shape / self.mean

    def _log_ratio(self, sigma: Any) -> Any:
        """log(1 + z) / z at z = sigma / rate. Dividing by the rounded z keeps small z accurate."""
        shifted = 1 + sigma * self.mean / self.shape
        safe = np.where(shifted == 1, 2.0, shifted)
        return np.where(shifted == 1, 1.0, np.log(safe) / (safe - 1))

    def transform(self, sigma: Any) -> Any:
        return np.exp(-sigma * self.mean * self._log_ratio(sigma))

    def survival_transform(self, sigma: Any) -> Any:
        lag = self.mean * self._log_ratio(sigma)
        return lag * mean_decay(sigma * lag)

    def reach(self, tolerance: float) -> float:
        from scipy.special import gammainccinv

        return float(gammainccinv(self.shape, tolerance) / self.rate)

    def onset(self, tolerance: float) -> float:
        from scipy.special import gammaincinv

        return float(gammaincinv(self.shape, tolerance) / self.rate) if self.shape > 12 else 0.0

    def density(self, lag: np.ndarray) -> np.ndarray:
        """Written about the mean, where the large terms of a narrow kernel would otherwise cancel."""
        p = self.shape
        if p < 30:
            at_mean = (p - 1) * math.log(p) - p - math.lgamma(p)
        else:  # Stirling's series
            series = (1 / 12 - (1 / 360 - (1 / 1260 - p**-2 / 1680) / p**2) / p**2) / p
            at_mean = -math.log(2 * math.pi * p) / 2 - series
        ratio = np.maximum(lag / self.mean, 1e-300)
        return self.rate * np.exp(at_mean + (p - 1) * np.log(ratio) - p * (ratio - 1))

    def survival(self, lag: np.ndarray) -> np.ndarray:
        from scipy.special import gammaincc

        return gammaincc(self.shape, self.rate * lag)

    @property
    def spread(self) -> float:
        return float(self.mean / math.sqrt(self.shape))

    def core_width(self, tolerance: float) -> float:
        if self.shape == round(self.shape):
            return math.inf
        return float(min(self.mean, 1.0) * (1e-2 * tolerance) ** (1 / (self.shape + 1)))


@dataclass(frozen=True, eq=False)
class PiecewiseLinear(Kernel):
    """Uniform, tent and table kernels.

    Piece i runs from lags[i] to lags[i + 1] and holds the weight masses[i]; its density is that of a
    flat piece times 1 + tilts[i] ξ, with ξ from -1 to 1. A piece may have no width.
    """

    mean: Any
    lags: tuple[Any, ...]
    masses: tuple[float, ...]
    tilts: tuple[float, ...]

    @classmethod
    def through(cls, lags: np.ndarray, weights: np.ndarray) -> Self:
        """The normalised density through the given points."""
        sums = weights[1:] + weights[:-1]
        masses = sums * np.diff(lags) / np.sum(sums * np.diff(lags))
        tilts = np.diff(weights) / np.where(sums > 0, sums, 1)
        mean = np.sum(masses * (lags[:-1] + np.diff(lags) * (0.5 + tilts / 6)))
        return cls(float(mean), tuple(lags.tolist()), tuple(masses.tolist()), tuple(tilts.tolist()))

    def transform(self, sigma: Any) -> Any:
        total: Any = 0.0
        for start, end, mass, tilt in zip(self.lags, self.lags[1:], self.masses, self.tilts, strict=False):
            z = sigma * (end - start)
            total = total + mass * np.exp(-sigma * start) * ((1 + tilt) * _phi(1, z) - 2 * tilt * _phi(2, z))
        return total

    def survival_transform(self, sigma: Any) -> Any:
        total: Any = 0.0
        for start, end, mass, tilt in zip(self.lags, self.lags[1:], self.masses, self.tilts, strict=False):
            z = sigma * (end - start)
            inside = (end - start) * ((1 + tilt) * _phi(2, z) - 2 * tilt * _phi(3, z))
            total = total + mass * (start * mean_decay(sigma * start) + np.exp(-sigma * start) * inside)
        return total

    def reach(self, tolerance: float) -> float:
        return float(self.lags[-1])

    def onset(self, tolerance: float) -> float:
        return max(float(self.lags[0]), 0.0)

    def _locate(self, lag: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The piece of each lag, and the fraction of that piece below it."""
        lags = np.array(self.lags)
        piece = np.clip(np.searchsorted(lags, lag, side="right") - 1, 0, len(self.masses) - 1)
        return piece, (lag - lags[piece]) / np.diff(lags)[piece]

    def density(self, lag: np.ndarray) -> np.ndarray:
        piece, part = self._locate(lag)
        flat = np.take(self.masses, piece) / np.diff(self.lags)[piece]
        tilted = flat * (1 + np.take(self.tilts, piece) * (2 * part - 1))
        return np.where((part >= 0) & (part <= 1), tilted, 0.0)

    def survival(self, lag: np.ndarray) -> np.ndarray:
        piece, part = self._locate(lag)
        part = np.clip(part, 0, 1)
        later = np.append(np.cumsum(self.masses[::-1])[::-1], 0)[piece + 1]
        return later + np.take(self.masses, piece) * (1 - part) * (1 + np.take(self.tilts, piece) * part)

    @property
    def corners(self) -> list[tuple[float, int]]:
        jumps = (self.tilts[0] != 1, *(np.diff(self.lags[1:]) == 0), self.tilts[-1] != -1)
        return [(float(lag), 1 if jump else 2) for lag, jump in zip(self.lags, jumps, strict=True)]


def _phi(order: int, z: Any) -> Any:
    """Σ (-z)^n / (n + order)!"""
    if order == 1:
        return mean_decay(z)
    small = np.abs(z) < 1
    near, far = np.where(small, z, 0.0), np.where(small, 1.0, z)
    series: Any = 0.0
    for term in reversed(range(_SERIES_TERMS)):
        series = 1 / math.factorial(term + order) - near * series
    return np.where(small, series, (1 / math.factorial(order - 1) - _phi(order - 1, far)) / far)


def make_kernel(kind: str, numbers: Mapping[str, Any]) -> Kernel:
    """The kernel of a run file's keys. A mean of 0 gives `Discrete(0)`, which is no delay."""
    mean = numbers["mean"]
    if kind == "discrete" or not np.count_nonzero(mean) or not np.count_nonzero(numbers.get("variance", 1)):
        return Discrete(mean)
    if kind in ("weak", "strong"):
        return Gamma(mean, 1.0 if kind == "weak" else 2.0)
    if kind == "gamma":
        return Gamma(mean, numbers["shape"] if "shape" in numbers else mean**2 / numbers["variance"])
    width = half_width(kind, numbers)
    if not np.any(width):
        return Discrete(mean)
    if kind == "uniform":
        return PiecewiseLinear(mean, (mean - width, mean + width), (1.0,), (0.0,))
    return PiecewiseLinear(mean, (mean - width, mean, mean + width), (0.5, 0.5), (1.0, -1.0))


def half_width(kind: str, numbers: Mapping[str, Any]) -> Any:
    if "half_width" in numbers:
        return numbers["half_width"]
    return np.sqrt(numbers["variance"] * (3 if kind == "uniform" else 6))
