"""The transfer function h(σ) of each kind of memory, with the bounds on it that counting roots needs.

Every number may be an array over a batch of problems. σ broadcasts against it.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from spatialnpz._model.equations import Delay
from spatialnpz._model.kernels import Gamma, Kernel, PiecewiseLinear, make_kernel, mean_decay

_MAX_SHAPE = 1e15  # the shape given to a gamma kernel of zero variance, in a batch where others have some
INFINITE_DELAY = 1e40  # a longer delay counts as infinite: it belongs to a stage whose speed is 0
_MAX_EXPONENT = 40.0  # a lag τ with Re σ τ above this is negligible: exp(-40) is below round-off
_SERIES_BELOW = 0.2  # for smaller arguments differences cancel, and twelve Taylor terms reach round-off
_INTEGER_RTOL = 1e-14  # a gamma shape this close to an integer is rounded to it


def batch_kernel(delay: Delay, parameters: Mapping[str, Any]) -> Kernel:
    """Return the delay's kernel for a batch, in which some problems may have zero mean or zero variance."""
    with np.errstate(all="ignore"):
        kernel = delay.measured or make_kernel(delay.kind, delay.kernel_numbers(parameters))
    if isinstance(kernel, Gamma):
        shape = np.minimum(kernel.shape, _MAX_SHAPE)
        # A shape worked out from a variance may miss a whole number by rounding.
        shape = np.where(np.abs(shape - np.rint(shape)) < _INTEGER_RTOL * shape, np.rint(shape), shape)
        return replace(kernel, shape=np.where(kernel.mean == 0, 1, shape) if shape.ndim else float(shape))
    if isinstance(kernel, PiecewiseLinear) and np.ndim(kernel.mean):
        return replace(kernel, lags=tuple(np.where(kernel.mean == 0, 0.0, lag) for lag in kernel.lags))
    return kernel


@dataclass(frozen=True, eq=False)
class Response:
    """The transfer function of a delayed value: the kernel's Laplace transform at σ + shift."""

    kernel: Kernel
    shift: Any = 0.0

    def __call__(self, sigma: Any) -> Any:
        if not self._links:
            return self.kernel.transform(sigma + self.shift)
        link = power = np.reciprocal((sigma + self.shift) * (self.kernel.mean / self._links) + 1)
        for bit in bin(self._links)[3:]:  # link ** shape by squaring, for each binary digit after the first
            power = power * power * link if bit == "1" else power * power
        return power

    @cached_property
    def _links(self) -> int:
        """A gamma kernel's shape if it is a small integer, else 0. Products are then quicker than logs."""
        whole = isinstance(self.kernel, Gamma) and np.ndim(self.order) == 0 and self.order % 1 == 0
        return int(self.order) if whole and self.order < 100 else 0

    def bound(self, real: Any) -> Callable[[Any], Any]:
        """Return a function of `imag` that bounds |h(σ)| over Re σ ≥ real, |Im σ| ≥ imag."""
        kernel, real = self.kernel, real + self.shift
        if isinstance(kernel, Gamma):
            scale = kernel.mean / kernel.shape
            real_squared, power = np.maximum(1 + real * scale, 0) ** 2, -kernel.shape / 2
            return lambda imag: (real_squared + (imag * scale) ** 2) ** power
        on_axis = kernel.transform(real)
        return lambda imag: on_axis

    @cached_property
    def singularity(self) -> Any:
        """The pole or branch point on the real axis, or -inf."""
        with np.errstate(divide="ignore"):
            return -self.kernel.rate - self.shift if isinstance(self.kernel, Gamma) else -math.inf

    @property
    def order(self) -> Any:
        """The order of the singularity, which is a pole if this is an integer and else a branch point."""
        return self.kernel.shape if isinstance(self.kernel, Gamma) else 0.0

    @property
    def min_real(self) -> Any:
        """The abscissa past which h cannot be continued, set by a branch point or an infinite delay."""
        if isinstance(self.kernel, Gamma):
            return np.where(self.order % 1 == 0, -np.inf, self.singularity)
        return np.where(self.kernel.mean > INFINITE_DELAY, -self.shift, -np.inf)

    def phase_rate(self, sigma: Any) -> Any:
        """Estimate the fastest that the phase of h can change near σ, in radians per unit of σ."""
        kernel = self.kernel
        if isinstance(kernel, Gamma):
            return np.maximum(kernel.shape, 4) / np.abs(sigma - self.singularity)
        longest = kernel.lags[-1] if isinstance(kernel, PiecewiseLinear) else kernel.mean
        return np.minimum(longest, _MAX_EXPONENT / np.maximum(np.real(sigma) + self.shift, 1e-300))


class Pending(Response):
    """The transfer function of what has entered a delay and not yet left: (1 - f̄(z))/z at z = σ + shift."""

    def __call__(self, sigma: Any) -> Any:
        """Return h(σ). For a gamma kernel of whole shape it is stay (link + link² + ... + link ** shape)."""
        if not self._links:
            return self.kernel.survival_transform(sigma + self.shift)
        stay = self.kernel.mean / self._links
        link = power = np.reciprocal((sigma + self.shift) * stay + 1)
        total = link * stay
        for digit, bit in enumerate(bits := bin(self._links)[3:], 1):  # each doubles the terms summed
            total *= power + 1
            if bit == "1":
                power = power * power * link
                total += power * stay
            elif digit < len(bits):
                power = power * power
        return total

    def bound(self, real: Any) -> Callable[[Any], Any]:
        z, delayed = real + self.shift, super().bound(real)
        on_axis = np.where(real > self.singularity, self.kernel.survival_transform(z), np.inf)
        real_squared = np.maximum(z, 0) ** 2
        return lambda imag: np.fmin((1 + delayed(imag)) / np.sqrt(real_squared + imag**2), on_axis)


@dataclass(frozen=True, eq=False)
class Exposure(Response):
    """A stage total's loss per change in its mortality μ: ∫ exp(-μa) (1 - exp(-σa))/σ da over its ages."""

    mortality: Any = 0.0

    def __call__(self, sigma: Any) -> Any:
        # lag² times the second divided difference of exp at 0, -a and -b. Divide by the wider gap.
        lag = self.kernel.mean
        a, gap = self.mortality * lag, sigma * lag
        b = a + gap
        by_gap = (mean_decay(a) - mean_decay(b)) / gap
        by_b = (mean_decay(a) - np.exp(-a) * mean_decay(gap)) / b
        series, power, total = 0.5, 1.0, 1.0
        for term in range(1, 12):  # its Taylor series, for small arguments
            power = power * a
            total = total * b + power
            series = series + (-1) ** term * total / math.factorial(term + 2)
        wide = np.where(np.abs(gap) > np.abs(b), by_gap, by_b)
        return lag**2 * np.where(np.abs(a) + np.abs(b) < _SERIES_BELOW, series, wide)

    def bound(self, real: Any) -> Callable[[Any], Any]:
        lag, on_axis = self.kernel.mean, self(real)
        ends = lag * (mean_decay(self.mortality * lag) + mean_decay((self.mortality + real) * lag))
        return lambda imag: np.fmin(on_axis, ends / np.hypot(np.maximum(real, 0), imag))

    def phase_rate(self, sigma: Any) -> Any:
        return super().phase_rate(sigma + self.mortality)
