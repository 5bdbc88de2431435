"""Roots of det T(σ): those near a shift, by Arnoldi's and Newton's methods, and the rightmost of all."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .pencil import Pencil
from .pencil_root_count import count_right

_KRYLOV_SIZE = 24
_CANDIDATES = 3  # Ritz values that are kept of the nearest, and again of the rightmost
_RITZ_TOLERANCE = 1e-2  # a Ritz value has converged if its relative residual is below this
_MAX_ITERATIONS = 15
_TOLERANCE = 1e-9  # relative tolerance of Newton's method
_MARGIN = 1e-4  # a root that lies further right by less than this fraction may be missed
_MAX_COUNTS = 25
NEUTRAL = 10  # within this many resolutions of 0, the sign of a real part is unknown


@dataclass(frozen=True)
class Root:
    """A root σ of det T, with the null vector of T(σ)."""

    value: complex  # on or above the real axis
    vector: np.ndarray  # in the pencil's scaled unknowns

    @property
    def order(self) -> int:
        """The number of roots that this stands for: 2 for a conjugate pair."""
        return 2 if self.value.imag else 1


def polished(pencil: Pencil, guess: Root) -> Root | None:
    """Refine a root by nonlinear inverse iteration (Ruhe 1973). Return None if that does not converge."""
    sigma, vector = guess.value, guess.vector / np.linalg.norm(guess.vector)
    for _ in range(_MAX_ITERATIONS):
        factors = pencil.factored(sigma) or pencil.factored(sigma := sigma + pencil.resolution)
        if not factors or sigma.real <= pencil.min_real:
            return None
        better = factors.solve(pencil.slope(sigma) @ vector)
        step = np.vdot(better, vector) / np.vdot(better, better)
        residual = 1 / np.linalg.norm(better)
        sigma, vector = complex(sigma - step), better * residual
        if not np.isfinite(residual):
            return None
        if residual < (tolerance := _TOLERANCE * abs(sigma) + pencil.resolution):
            if abs(sigma.imag) < tolerance:
                return Root(complex(sigma.real), vector / vector[np.abs(vector).argmax()])
            return Root(sigma, vector) if sigma.imag > 0 else Root(sigma.conjugate(), vector.conj())
    return None


def _ritz(pencil: Pencil, shift: complex) -> list[Root]:
    """Estimate roots by shift-invert Arnoldi (1951) on T linearised at `shift`, exact without delays."""
    if not (factors := pencil.factored(shift)):
        return []
    slope, count = pencil.slope(shift), min(_KRYLOV_SIZE, pencil.degree)
    basis, hessenberg = np.zeros((count + 1, pencil.size), complex), np.zeros((count + 1, count), complex)
    start = factors.solve(slope @ (np.random.default_rng(0).uniform(-0.5, 1, pencil.size) + 0j))
    basis[0] = start / np.linalg.norm(start)
    for k in range(count):
        vector = factors.solve(slope @ basis[k])
        for _ in range(2):  # Gram–Schmidt twice, to stay orthogonal despite round-off
            shares = (basis[: k + 1] @ vector.conj()).conj()
            hessenberg[: k + 1, k] += shares
            vector -= shares @ basis[: k + 1]
        hessenberg[k + 1, k] = np.linalg.norm(vector)
        basis[k + 1] = vector / (hessenberg[k + 1, k] or 1)
    if not count or not np.isfinite(hessenberg).all():
        return []
    values, vectors = np.linalg.eig(hessenberg[:-1])
    nearest = np.argsort(-np.abs(values))
    residuals = np.abs(hessenberg[-1, -1] * vectors[-1])
    converged = nearest[(residuals < _RITZ_TOLERANCE * np.abs(values))[nearest]]
    rightmost = converged[np.argsort((1 / values[converged]).real)]
    chosen = dict.fromkeys([*nearest[:_CANDIDATES], *rightmost[:_CANDIDATES]])
    return [Root(shift - 1 / values[k], vectors[:, k] @ basis[:-1]) for k in chosen if values[k]]


def roots_near(pencil: Pencil, line: float, heights: Iterable[float]) -> list[Root]:
    """Return some distinct roots near σ = line + i height for each height, the rightmost first."""
    found: list[Root] = []

    def is_new(root: Root) -> bool:
        value = complex(root.value.real, abs(root.value.imag))
        return all(abs(value - other.value) > 1e-6 * abs(value) + pencil.resolution for other in found)

    for height in heights:
        # A shift too near one root would hide the others in round-off.
        for guess in _ritz(pencil, complex(line + 1e3 * pencil.resolution, height)):
            if is_new(guess) and (root := polished(pencil, guess)) and is_new(root):
                found.append(root)
    return sorted(found, key=lambda root: -root.value.real)


@np.errstate(all="ignore")
def rightmost(pencil: Pencil) -> tuple[complex, bool]:
    """Return the rightmost root found or NaN, and whether the argument principle finds none further right."""

    def beyond(value: complex) -> float:
        return value.real + _MARGIN * abs(value.real) + 1e-7 * value.imag + NEUTRAL * pencil.resolution

    found = roots_near(pencil, 0.0, [0.0, *([1 / pencil.longest_mean] if pencil.longest_mean else [])])
    best = found[0].value if found else complex(math.nan, math.nan)
    line = beyond(best) if found else pencil.resolution
    low, high = pencil.min_real, math.inf  # the rightmost root lies between
    stride = abs(best) if found else 1 / (pencil.longest_mean or 1e3 / pencil.fastest_rate)
    for _ in range(_MAX_COUNTS):
        count = count_right(pencil, line)
        if count.roots is None and line < 0 and math.isinf(high):  # long delays blow up to the left
            count = count_right(pencil, line := NEUTRAL * pencil.resolution)
        if count.roots is None:
            break
        if count.roots == 0 and line <= beyond(best):
            return best, True
        low, high = (line, high) if count.roots else (low, line)
        found = roots_near(pencil, line, [0.0, *count.heights])
        if found and not found[0].value.real <= beyond(best):
            best = found[0].value
            if (line := beyond(best)) > low:
                continue
        stride *= 2
        line = low + stride if math.isinf(high) else max(high - stride, (low + high) / 2)
    return best, False
