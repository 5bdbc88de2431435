"""How a memory answers an input exp(σt), with the bounds that let roots be counted.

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

_NARROWEST_SHAPE = 1e15  # a gamma kernel of no variance, among others that have some
ENDLESS = 1e40  # the delay of a stage that stands still
_FORGOTTEN = 40.0  # exp(-40) is below rounding
_SERIES_BELOW = 0.2  # where differences would cancel, and twelve terms reach rounding
_WHOLE = 1e-14  # relative


def kernel_of(delay: Delay, parameters: Mapping[str, Any]) -> Kernel:
    """The delay's kernel, where only some members of a batch may have no mean or no variance."""
    with np.errstate(all="ignore"):
        kernel = delay.measured or make_kernel(delay.kind, delay.kernel_numbers(parameters))
    if isinstance(kernel, Gamma):
        shape = np.minimum(kernel.shape, _NARROWEST_SHAPE)
        # A shape worked out from a variance may miss a whole number by rounding.
        shape = np.where(np.abs(shape - np.rint(shape)) < _WHOLE * shape, np.rint(shape), shape)
        return replace(kernel, shape=np.where(kernel.mean == 0, 1, shape) if shape.ndim else float(shape))
    if isinstance(kernel, PiecewiseLinear) and np.ndim(kernel.mean):
        return replace(kernel, lags=tuple(np.where(kernel.mean == 0, 0.0, lag) for lag in kernel.lags))
    return kernel


@dataclass(frozen=True, eq=False)
class Response:
    """The delayed value: the kernel's transform at σ + shift."""

    kernel: Kernel
    shift: Any = 0.0

    def __call__(self, sigma: Any) -> Any:
        if not self._chain:
            return self.kernel.transform(sigma + self.shift)
        link = power = np.reciprocal((sigma + self.shift) * (self.kernel.mean / self._chain) + 1)
        for bit in bin(self._chain)[3:]:
            power = power * power * link if bit == "1" else power * power
        return power

    @cached_property
    def _chain(self) -> int:
        """The shape of a gamma kernel that is quicker by multiplication than by logarithms, or else 0."""
        whole = isinstance(self.kernel, Gamma) and np.ndim(self.order) == 0 and self.order % 1 == 0
        return int(self.order) if whole and self.order < 100 else 0

    def bound(self, real: Any) -> Callable[[Any], Any]:
        """As a function of `imag`: at least the modulus, wherever Re σ ≥ real and |Im σ| ≥ imag."""
        kernel, real = self.kernel, real + self.shift
        if isinstance(kernel, Gamma):
            scale = kernel.mean / kernel.shape
            across, power = np.maximum(1 + real * scale, 0) ** 2, -kernel.shape / 2
            return lambda imag: (across + (imag * scale) ** 2) ** power
        level = kernel.transform(real)
        return lambda imag: level

    @cached_property
    def singularity(self) -> Any:
        """The pole or branch point on the real axis, or -inf."""
        with np.errstate(divide="ignore"):
            return -self.kernel.rate - self.shift if isinstance(self.kernel, Gamma) else -math.inf

    @property
    def order(self) -> Any:
        """Of the singularity. Unless it is whole, that is a branch point."""
        return self.kernel.shape if isinstance(self.kernel, Gamma) else 0.0

    @property
    def floor(self) -> Any:
        """The abscissa past which it cannot be continued: a branch point, or that of a delay without end."""
        if isinstance(self.kernel, Gamma):
            return np.where(self.order % 1 == 0, -np.inf, self.singularity)
        return np.where(self.kernel.mean > ENDLESS, -self.shift, -np.inf)

    def turn_rate(self, sigma: Any) -> Any:
        """How fast its phase can turn near σ, in radians per unit of σ."""
        kernel = self.kernel
        if isinstance(kernel, Gamma):
            return np.maximum(kernel.shape, 4) / np.abs(sigma - self.singularity)
        longest = kernel.lags[-1] if isinstance(kernel, PiecewiseLinear) else kernel.mean
        return np.minimum(longest, _FORGOTTEN / np.maximum(np.real(sigma) + self.shift, 1e-300))


class Pending(Response):
    """What has entered and not yet left."""

    def __call__(self, sigma: Any) -> Any:
        if not self._chain:
            return self.kernel.survival_transform(sigma + self.shift)
        # The sum of the chain's links, by doubling.
        stay = self.kernel.mean / self._chain
        link = power = np.reciprocal((sigma + self.shift) * stay + 1)
        total = link * stay
        for place, bit in enumerate(bits := bin(self._chain)[3:], 1):
            total *= power + 1
            if bit == "1":
                power = power * power * link
                total += power * stay
            elif place < len(bits):
                power = power * power
        return total

    def bound(self, real: Any) -> Callable[[Any], Any]:
        z, delayed = real + self.shift, super().bound(real)
        level = np.where(real > self.singularity, self.kernel.survival_transform(z), np.inf)
        across = np.maximum(z, 0) ** 2
        return lambda imag: np.fmin((1 + delayed(imag)) / np.sqrt(across + imag**2), level)


@dataclass(frozen=True, eq=False)
class Exposure(Response):
    """What a stage's total loses to a change in its mortality μ: ∫ exp(-μa) (1 - exp(-σa))/σ da."""

    mortality: Any = 0.0

    def __call__(self, sigma: Any) -> Any:
        # The second divided difference of exp at 0, -a and -b, divided by the wider gap.
        lag = self.kernel.mean
        a, gap = self.mortality * lag, sigma * lag
        b = a + gap
        by_gap = (mean_decay(a) - mean_decay(b)) / gap
        by_b = (mean_decay(a) - np.exp(-a) * mean_decay(gap)) / b
        series, power, total = 0.5, 1.0, 1.0
        for term in range(1, 12):
            power = power * a
            total = total * b + power
            series = series + (-1) ** term * total / math.factorial(term + 2)
        wide = np.where(np.abs(gap) > np.abs(b), by_gap, by_b)
        return lag**2 * np.where(np.abs(a) + np.abs(b) < _SERIES_BELOW, series, wide)

    def bound(self, real: Any) -> Callable[[Any], Any]:
        lag, level = self.kernel.mean, self(real)
        ends = lag * (mean_decay(self.mortality * lag) + mean_decay((self.mortality + real) * lag))
        return lambda imag: np.fmin(level, ends / np.hypot(np.maximum(real, 0), imag))

    def turn_rate(self, sigma: Any) -> Any:
        return super().turn_rate(sigma + self.mortality)
