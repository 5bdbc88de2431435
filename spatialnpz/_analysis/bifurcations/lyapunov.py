"""The first Lyapunov coefficient of a Hopf point of the uniform mode, for any kernel.

With Δ(iω) q = 0, |q| = 1, p Δ(iω) = 0 and p Δ'(iω) q = 1 (the normalisation of Kuznetsov 2004),

    c₁ = p [C(q, q, q̄) + B(q̄, h₂₀) + 2 B(q, h₁₁)] / 2,   Δ(2iω) h₂₀ = B(q, q),   Δ(0) h₁₁ = B(q, q̄)

B and C are the exact second and third derivatives of the rates, acting on histories v exp(σt). A
delay multiplies each product of these by its kernel's transform at the sum of their exponents. A
conserved total makes Δ(0) singular, and h₁₁ is then the solution that leaves the total unchanged.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from spatialnpz._analysis.spectrum.responses import batch_kernel
from spatialnpz._model.expressions.calculus import directional_derivative
from spatialnpz._model.expressions.graph import Expr, symbol
from spatialnpz._numerics.differences import solve_each

from .family import Family
from .loci import Hopf

_STEP = 1e-4  # relative step of the fourth-order difference for Δ', whose truncation error is below round-off


@dataclass(frozen=True)
class _Wave:
    """The amplitude of each field and memory in a perturbation exp(σt)."""

    sigma: Any
    amplitudes: dict[str, Any]


@lru_cache(maxsize=64)
def _derivatives(expressions: tuple[Expr, ...], names: tuple[str, ...], order: int) -> tuple[Expr, ...]:
    if not order:
        return expressions
    direction = {name: symbol(f"{name}'{order}") for name in names}
    return tuple(directional_derivative(e, direction) for e in _derivatives(expressions, names, order - 1))


class _Expansion:
    """The Taylor expansion of the rates, then of the conserved totals, about a batch of equilibria."""

    def __init__(self, family: Family, x: np.ndarray) -> None:
        self._steady = steady = family.steady
        self._state, parameters = x[:, : family.size], family.parameters(x)
        self._outputs = (*steady.rates, *steady.totals.values())
        used = {name for output in self._outputs for name in output.names}
        self._delays = [d for d in family.problem.equations.delays if used & {d.name, d.pending}]
        self._kernels = [batch_kernel(delay, parameters) for delay in self._delays]
        self._sources = tuple(delay.source for delay in self._delays)
        self._names = (*steady.names, *(name for d in self._delays for name in (d.name, d.pending)))
        self._values = parameters | steady.memory_values(self._state, parameters)

    def _multilinear(self, expressions: tuple[Expr, ...], *waves: _Wave) -> np.ndarray:
        """Evaluate the multilinear form of order len(waves), with shape (equilibrium, expression)."""
        values = self._values | {
            f"{name}'{order}": wave.amplitudes.get(name, 0.0)
            for order, wave in enumerate(waves, 1)
            for name in self._names
        }
        derivatives = _derivatives(expressions, self._names, len(waves))
        columns = self._steady.columns(derivatives, self._state, values)
        return np.reshape([np.broadcast_to(c, len(self._state)) for c in columns], (-1, len(self._state))).T

    def _delay_response(self, *waves: _Wave) -> _Wave:
        """Return the response of the delays to the product of the waves."""
        sigma, amplitudes = sum(wave.sigma for wave in waves), {}
        sources = self._multilinear(self._sources, *waves).T
        for delay, kernel, source in zip(self._delays, self._kernels, sources, strict=True):
            amplitudes[delay.name] = kernel.transform(sigma) * source
            amplitudes[delay.pending] = kernel.survival_transform(sigma) * source
        return _Wave(sigma, amplitudes)

    def wave(self, sigma: Any, vector: np.ndarray) -> _Wave:
        fields = _Wave(sigma, dict(zip(self._steady.names, vector.T, strict=True)))
        return _Wave(sigma, fields.amplitudes | self._delay_response(fields).amplitudes)

    def first(self, a: _Wave) -> np.ndarray:
        return self._multilinear(self._outputs, a)

    def second(self, a: _Wave, b: _Wave) -> np.ndarray:
        return self._multilinear(self._outputs, a, b) + self.first(self._delay_response(a, b))

    def third(self, a: _Wave, b: _Wave, c: _Wave) -> np.ndarray:
        total = self._multilinear(self._outputs, a, b, c) + self.first(self._delay_response(a, b, c))
        for one, pair in ((a, (b, c)), (b, (a, c)), (c, (a, b))):
            total = total + self._multilinear(self._outputs, one, self._delay_response(*pair))
        return total


def why_unavailable(locus: Hopf) -> str:
    if locus.family.problem.equations.stages:
        return "not available for a model with a stage, whose delay depends on the state"
    if any(delay.argument for delay in locus.family.problem.equations.delays):
        return "not available for a model with a lag that depends on the state"
    return "available for the uniform mode only" if locus.mode else ""


@np.errstate(all="ignore")
def lyapunov(locus: Hopf, x: np.ndarray) -> np.ndarray:
    """Return Re c₁ / ω at each of a batch of Hopf points, or NaN where it is unavailable."""
    if why_unavailable(locus):
        return np.full(len(x), np.nan)
    family, size, root = locus.family, locus.family.size, 1j * x[:, -1]
    matrix, expansion = family.linearised(x).matrix, _Expansion(family, x)
    left, right = _null_vectors(matrix(root), locus.scale(x)[:, :size])
    step = _STEP * root
    central = matrix(root + step) - matrix(root - step)
    slope = (8 * central - matrix(root + 2 * step) + matrix(root - 2 * step)) / 12
    left = left * (step / np.einsum("ki,kij,kj->k", left, slope, right))[:, None]

    q, q_bar = expansion.wave(root, right), expansion.wave(-root, right.conj())
    h20 = expansion.wave(2 * root, solve_each(matrix(2 * root), expansion.second(q, q)[:, :size]))
    units = [expansion.wave(0 * root, unit[None]) for unit in np.eye(size)]
    rows = np.arange(size)
    # In Δ(0), each conserved total replaces one rate. The expansion lists the totals after the rates.
    rows[list(family.steady.replaced.values())] = size + np.arange(len(family.steady.replaced))
    steady = -np.stack([expansion.first(unit)[:, rows] for unit in units], axis=-1)
    h11 = expansion.wave(0 * root, solve_each(steady, expansion.second(q, q_bar)[:, rows]))
    cubic = expansion.third(q, q, q_bar) + expansion.second(q_bar, h20) + 2 * expansion.second(q, h11)
    return np.sum(left * cubic[:, :size], axis=1).real / (2 * x[:, -1])  # type: ignore[no-any-return]


def _null_vectors(matrix: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return left and unit right null vectors, by an SVD in scaled fields, whose units may differ widely."""
    left, _, right = np.linalg.svd(np.nan_to_num(matrix * scale[:, None, :] / scale[:, :, None]))
    vector = right[:, -1].conj() * scale
    return left[:, :, -1].conj() / scale, vector / np.linalg.norm(vector, axis=1, keepdims=True)
