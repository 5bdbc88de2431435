"""Roots of a pencil: those near a place, by Arnoldi's method and Newton's, and the rightmost of all."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .pencil import Pencil
from .pencil_root_count import count_right

_KRYLOV = 24  # vectors
_CANDIDATES = 3  # of the nearest at a place, and of the rightmost
_ROUGH = 1e-2  # the relative residual of a Ritz value that is worth polishing
_MOST_ITERATIONS = 15
_CONVERGED = 1e-9  # relative
_MARGIN = 1e-4  # relative: a root that lies further right by less than this may be missed
_MOST_LINES = 25
NEUTRAL = 10  # resolutions, within which the sign of a real part is not known


@dataclass(frozen=True)
class Root:
    value: complex  # on or above the real axis
    vector: np.ndarray  # in the pencil's scaled unknowns

    @property
    def order(self) -> int:
        """2 with its conjugate."""
        return 2 if self.value.imag else 1


def polished(pencil: Pencil, guess: Root) -> Root | None:
    sigma, vector = guess.value, guess.vector / np.linalg.norm(guess.vector)
    for _ in range(_MOST_ITERATIONS):
        factors = pencil.factored(sigma) or pencil.factored(sigma := sigma + pencil.resolution)
        if not factors or sigma.real <= pencil.floor:
            return None
        better = factors.solve(pencil.slope(sigma) @ vector)
        step = np.vdot(better, vector) / np.vdot(better, better)
        miss = 1 / np.linalg.norm(better)
        sigma, vector = complex(sigma - step), better * miss
        if not np.isfinite(miss):
            return None
        if miss < (blur := _CONVERGED * abs(sigma) + pencil.resolution):
            if abs(sigma.imag) < blur:
                return Root(complex(sigma.real), vector / vector[np.abs(vector).argmax()])
            return Root(sigma, vector) if sigma.imag > 0 else Root(sigma.conjugate(), vector.conj())
    return None


def _ritz(pencil: Pencil, place: complex) -> list[Root]:
    """Guesses from T(place) + (σ - place) T'(place), which is T(σ) itself if nothing is delayed."""
    if not (factors := pencil.factored(place)):
        return []
    slope, count = pencil.slope(place), min(_KRYLOV, pencil.degree)
    basis, small = np.zeros((count + 1, pencil.size), complex), np.zeros((count + 1, count), complex)
    start = factors.solve(slope @ (np.random.default_rng(0).uniform(-0.5, 1, pencil.size) + 0j))
    basis[0] = start / np.linalg.norm(start)
    for k in range(count):
        vector = factors.solve(slope @ basis[k])
        for _ in range(2):
            shares = (basis[: k + 1] @ vector.conj()).conj()
            small[: k + 1, k] += shares
            vector -= shares @ basis[: k + 1]
        small[k + 1, k] = np.linalg.norm(vector)
        basis[k + 1] = vector / (small[k + 1, k] or 1)
    if not count or not np.isfinite(small).all():
        return []
    values, vectors = np.linalg.eig(small[:-1])
    nearest = np.argsort(-np.abs(values))
    settled = nearest[(np.abs(small[-1, -1] * vectors[-1]) < _ROUGH * np.abs(values))[nearest]]
    rightmost = settled[np.argsort((1 / values[settled]).real)]
    chosen = dict.fromkeys([*nearest[:_CANDIDATES], *rightmost[:_CANDIDATES]])
    return [Root(place - 1 / values[k], vectors[:, k] @ basis[:-1]) for k in chosen if values[k]]


def roots_near(pencil: Pencil, line: float, heights: Iterable[float]) -> list[Root]:
    """Some distinct roots near these heights on a line, the rightmost first."""
    found: list[Root] = []

    def is_new(root: Root) -> bool:
        value = complex(root.value.real, abs(root.value.imag))
        return all(abs(value - other.value) > 1e-6 * abs(value) + pencil.resolution for other in found)

    for height in heights:
        # A place too near one root would hide the others in its rounding.
        for guess in _ritz(pencil, complex(line + 1e3 * pencil.resolution, height)):
            if is_new(guess) and (root := polished(pencil, guess)) and is_new(root):
                found.append(root)
    return sorted(found, key=lambda root: -root.value.real)


@np.errstate(all="ignore")
def rightmost(pencil: Pencil) -> tuple[complex, bool]:
    """The rightmost root that was found, or NaN, and whether a count shows that none lies right of it."""

    def beyond(value: complex) -> float:
        return value.real + _MARGIN * abs(value.real) + 1e-7 * value.imag + NEUTRAL * pencil.resolution

    found = roots_near(pencil, 0.0, [0.0, *([1 / pencil.longest] if pencil.longest else [])])
    best = found[0].value if found else complex(math.nan, math.nan)
    line = beyond(best) if found else pencil.resolution
    low, high = pencil.floor, math.inf  # the rightmost root lies between
    stride = abs(best) if found else 1 / (pencil.longest or 1e3 / pencil.pace)
    for _ in range(_MOST_LINES):
        count = count_right(pencil, line)
        if count.roots is None and line < 0 and math.isinf(high):  # long memories swell to the left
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
