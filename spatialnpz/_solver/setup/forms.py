"""Choosing each delay's *form*: no lag, an integral over the stored past, or auxiliary equations."""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from spatialnpz._errors import BadKey
from spatialnpz._model.equations import Delay
from spatialnpz._model.kernels import Discrete, Gamma, Kernel, make_kernel
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._model.transport import moves, vanishes

from .start import time_symbols

_MAX_CHEAP_LINKS = 64  # beyond this the kernel is so narrow that its integral is cheaper
_MAX_LINKS = 2000
_MIN_WIDTH = 1e-6  # relative to a kernel's mean. The width acts as its square, which is below any tolerance


@dataclass(frozen=True)
class Form:
    """How one delay is computed. Without `links`, it is taken from the stored past.

    A gamma kernel is a chain of `links` equations Q' = d ∇²Q + rate (previous - Q): the linear chain trick
    (MacDonald 1978). The fractional part of its shape is a mixture of exponential kernels, each one more
    such equation fed by the end of the chain.
    """

    delay: Delay
    kernel: Kernel
    diffusivity: float
    links: int = 0
    rate: float = 0.0
    mixture_rates: np.ndarray = field(default_factory=lambda: np.empty(0), compare=False)
    mixture_shares: np.ndarray = field(default_factory=lambda: np.empty(0), compare=False)
    carried: bool = False  # whether finite volumes transport the pending amount

    @cached_property
    def instant(self) -> bool:
        return bool(self.kernel.mean == 0)

    @cached_property
    def rates(self) -> np.ndarray:
        """Return the rate of each auxiliary equation."""
        return np.append(np.full(self.links, self.rate), self.mixture_rates)

    @property
    def feeders(self) -> list[int]:
        """Return for each auxiliary equation the one that feeds it, or -1 for the delay's source."""
        return [min(index, self.links) - 1 for index in range(len(self.rates))]

    @property
    def shares(self) -> np.ndarray:
        """Return the weight of each auxiliary variable in the delay's value."""
        chain = np.zeros(self.links)
        chain[-1:] = not len(self.mixture_shares)
        return np.append(chain, self.mixture_shares)

    @cached_property
    def residences(self) -> np.ndarray:
        """Return the weight of each auxiliary variable in the pending amount."""
        return np.append(np.ones(self.links), self.mixture_shares) / self.rates

    @cached_property
    def name(self) -> str:
        if self.instant:
            return "no delay"
        return "kernel" if not self.links else "exponential sum" if len(self.mixture_rates) else "auxiliary"


@lru_cache(maxsize=64)  # so that equal kernels are one object
def _kernel(kind: str, *numbers: tuple[str, float]) -> Kernel:
    return make_kernel(kind, dict(numbers))


def choose_form(problem: Problem, delay: Delay, constant_past: bool, on_cells: bool = False) -> Form:
    """Return the form that `solver.form` asks for, or the cheapest. `on_cells` means finite volumes."""
    if delay.argument:
        return Form(delay, Discrete(np.inf), 0.0)  # it may reach anywhere
    kernel = delay.measured or _kernel(delay.kind, *delay.kernel_numbers(problem.parameters).items())
    wanted = problem.solver.form
    diffusivity = problem.value(delay.diffusivity) if problem.domain.size > 1 and not on_cells else 0.0
    if kernel.corners and kernel.reach(0) - kernel.onset(0) < _MIN_WIDTH * kernel.mean:
        kernel = Discrete(kernel.mean)  # its width is lost in the rounding of the lags, and has no effect
    if on_cells and kernel.mean and moves(delay, problem.parameters):
        return _carried_form(problem, delay, kernel)
    if kernel.mean == 0 or wanted == "kernel":
        return Form(delay, kernel, diffusivity)
    if wanted == "auto":
        return cheapest_form(delay, kernel, diffusivity, problem.solver.rtol / 10 if constant_past else None)
    shape, whole = _shape(kernel)
    if not whole or shape > _MAX_LINKS:
        raise BadKey(
            "solver.form",
            f"{delay.key} has a {delay.kind} kernel{f' of shape {shape:g}' if shape else ''}, and the "
            f"auxiliary form needs a gamma kernel of whole shape, at most {_MAX_LINKS}. "
            'Use "auto" or "kernel".',
        )
    return Form(delay, kernel, diffusivity, round(shape), shape / kernel.mean)


def _carried_form(problem: Problem, delay: Delay, kernel: Kernel) -> Form:
    """Return the form of a delay that finite volumes transport: a chain, or a single fixed lag."""
    equations, domain = problem.equations, problem.domain
    for name, wall in zip(domain.walls, delay.walls, strict=False):
        if wall.kind == "inflow" or not vanishes(wall.value, problem.parameters):
            raise BadKey(
                f"{delay.key}.{name}",
                'nothing can enter a delay but its source. Use "closed", "open" or { value = 0 }.',
            )
    if isinstance(kernel, Discrete):
        steady = equations.names - {field.name for field in equations.fields} - time_symbols(problem)
        for name, part in (("diffusivity", delay.diffusivity), ("velocity", delay.velocity)):
            is_profile = len(domain.axes) == 1 and part.names <= steady | equations.parameters
            if not (equations.is_constant(part) or is_profile):
                raise BadKey(
                    f"{delay.key}.{name}",
                    "of a discrete delay may vary only in space, along a single axis. Use a gamma kernel of "
                    "high whole shape instead.",
                )
        return Form(delay, kernel, 0.0, carried=True)
    shape, whole = _shape(kernel)
    if not whole or shape > _MAX_LINKS or problem.solver.form == "kernel":
        raise BadKey(
            "solver.form" if whole and shape <= _MAX_LINKS else f"{delay.key}.kernel",
            f"on finite volumes {delay.name}, which moves, needs a discrete kernel, or a gamma kernel of "
            "whole shape in the auxiliary form.",
        )
    return Form(delay, kernel, 0.0, round(shape), shape / kernel.mean, carried=True)


def cheapest_form(delay: Delay, kernel: Kernel, diffusivity: float, tolerance: float | None) -> Form:
    """Return a chain if it is short, else the kernel form. A `tolerance` allows an exponential sum too."""
    shape, whole = _shape(kernel)
    if whole and shape <= _MAX_CHEAP_LINKS:
        return Form(delay, kernel, diffusivity, round(shape), shape / kernel.mean)
    if tolerance and 1 < shape < _MAX_CHEAP_LINKS and (mixture := _mixture(shape, max(tolerance, 1e-13))):
        rate = shape / kernel.mean
        return Form(delay, kernel, diffusivity, int(shape), rate, rate / mixture[0], mixture[1])
    return Form(delay, kernel, diffusivity)


def _shape(kernel: Kernel) -> tuple[float, bool]:
    """Return a gamma kernel's shape, or 0 for another kernel, and whether that is a positive whole number."""
    shape = float(kernel.shape) if isinstance(kernel, Gamma) else 0.0
    return shape, shape > 0.5 and abs(shape - round(shape)) < 1e-13 * shape


@lru_cache(maxsize=256)
def _mixture(shape: float, tolerance: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Return means u and shares w with Σ w / (1 + u z) ≈ (1 + z)^-α, for α the shape's fractional part.

    Exactly, u has the beta distribution (α, 1 - α). A fine quadrature rule for it is reduced by projection
    on a rational Krylov space (Ruhe 1984), which keeps the shares positive and the mass and mean exact. The
    space grows until the whole kernel's Laplace transform is within `tolerance` on the imaginary axis, and
    so to the right of it. Return None if 64 terms are too few.
    """
    links, alpha = int(shape), shape % 1
    spacing, span = 0.25, 45.0
    logit = np.arange(-span, span + spacing / 2, spacing)
    means = 1 / (1 + np.exp(-logit))
    shares = np.exp(alpha * logit) * (1 / (1 + np.exp(logit)))
    shares[0] /= -np.expm1(-alpha * spacing)  # the geometric tails beyond either end
    shares[-1] /= -np.expm1((alpha - 1) * spacing)
    root = np.sqrt(shares / shares.sum())
    z = 1j * np.geomspace(1e-2, 1e14, 200)
    basis = np.linalg.qr(np.column_stack([root, means * root]))[0]
    while basis.shape[1] <= 64:
        nodes, vectors = np.linalg.eigh(basis.T @ (means[:, None] * basis))
        nodes, weights = np.maximum(nodes, 1e-18), vectors[0] ** 2
        transform = (weights / (1 + nodes * z[:, None])).sum(axis=1)
        error = np.abs(transform - (1 + z) ** -alpha) * np.abs(1 + z) ** -links
        if error.max() <= tolerance:
            return nodes, weights / weights.sum()
        direction = basis[:, -1] / (1 + means * abs(z[error.argmax()]))
        for _ in range(2):
            direction -= basis @ (basis.T @ direction)
        basis = np.column_stack([basis, direction / np.linalg.norm(direction)])
    return None
