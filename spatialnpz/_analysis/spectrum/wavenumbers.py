"""Stability over all wavenumbers: a bound beyond which every mode decays, and a test of those below it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from spatialnpz._model.domain import Domain

from .characteristic import Characteristic, Vector
from .linearisation import Linearisation
from .rightmost_roots import ZERO_REAL_PART, find_roots
from .root_bounds import height, threshold
from .root_count import count_right

_MAX_MODES = 20_000  # a survey stops once it has passed this many modes, since each needs a count of roots
_CHUNK = 1024  # the modes counted in one batch, and in the whole survey if no wavenumber bounds it
_MAX_GAIN = 1 - 1e-9  # a smaller loop gain is below 1 even allowing for round-off
_MIN_WAVENUMBER = 1e-18  # a smaller bound is the lower end of the search, and stands for 0
_SAFETY_FACTOR = 1.1  # multiplies a maximum that is known only from samples


def stable_beyond(linearisation: Linearisation) -> float:
    """Return a wavenumber beyond which every mode decays by the small-gain theorem, or inf.

    Diffusion only adds damping and shrinks the responses, so the bound holds for all higher wavenumbers.
    """
    immobile = [i for i, diffusivity in enumerate(linearisation.diffusivities) if diffusivity == 0]
    resolvent = _resolvent_bound(linearisation, immobile)
    if resolvent is None:
        return math.inf

    def decays(wavenumbers: np.ndarray) -> np.ndarray:
        return _loop_gain(linearisation, wavenumbers, immobile, resolvent) < _MAX_GAIN

    coarse = float(threshold(decays))
    if coarse < _MIN_WAVENUMBER or math.isinf(coarse):
        return 0.0 if coarse < _MIN_WAVENUMBER else coarse
    finer = coarse * np.linspace(0.7, 1, 301)  # `threshold` is within a factor of √2
    return float(finer[np.argmax(decays(finer))])


def _resolvent_bound(linearisation: Linearisation, immobile: list[int]) -> np.ndarray | None:
    """Return a bound on |Δ⁻¹| over Re σ ≥ 0 for the `immobile` fields alone, or None if they are unstable.

    These fields do not diffuse, so they are all that is left of a high mode. Each entry's bound is its
    maximum over samples on the imaginary axis, times a safety factor.
    """
    if not immobile:
        return np.zeros((0, 0))
    whole = linearisation.mode(1.0, constrained=False)
    index = {old: new for new, old in enumerate(immobile)}

    def restricted(vector: Vector) -> Vector:
        return {index[i]: value for i, value in vector.items() if i in index}

    unshifted = [term for term in whole.terms if term.response.shift == 0]
    terms = [replace(term, column=restricted(term.column), row=restricted(term.row)) for term in unshifted]
    instant = {(index[i], index[j]): a for (i, j), a in whole.instant.items() if i in index and j in index}
    limit = Characteristic((True,) * len(immobile), instant, tuple(terms))
    spectrum = find_roots(limit, wanted=8)
    if not spectrum.stable:
        return None
    top = max(float(height(limit.essential, 0.0)), float(limit.rate_scale))
    samples = top * np.append(np.linspace(0, 4, 4000), np.geomspace(1e-6, 1e3, 900))  # even, and over decades
    frequencies = np.append(spectrum.roots.imag, samples)
    return _SAFETY_FACTOR * np.abs(np.linalg.inv(limit.matrix(1j * frequencies))).max(axis=0)  # type: ignore[no-any-return]


@np.errstate(all="ignore")
def _loop_gain(
    linearisation: Linearisation, wavenumbers: np.ndarray, immobile: list[int], resolvent: np.ndarray
) -> np.ndarray:
    """Bound the spectral radius of |B⁻¹| |Δ - B| for each wavenumber, where B is Δ's diagonal blocks."""
    function, count = linearisation.mode(wavenumbers**2, constrained=False), len(wavenumbers)
    inverse, rest = np.zeros((2, count, function.size, function.size))
    inverse[np.ix_(np.arange(count), np.array(immobile, int), np.array(immobile, int))] = resolvent
    for i in set(range(function.size)) - set(immobile):
        inverse[:, i, i] = 1 / np.maximum(function.diagonal(i, 0.0), 0)
    for (i, j), entry in function.instant.items():
        if i != j and not (i in immobile and j in immobile):
            rest[:, i, j] = np.abs(entry)
    for term in function.terms:
        for (i, j), weight in term.weights.items():
            if np.any(term.response.shift) or not (i in immobile and j in immobile):
                rest[:, i, j] += term.response.bound(0.0)(0.0) * abs(weight)
    gain = inverse @ rest
    finite = np.asarray(np.isfinite(gain).all(axis=(1, 2)))
    eigenvalues = np.linalg.eigvals(np.where(finite[:, None, None], gain, 0))
    return np.where(finite, np.abs(eigenvalues).max(axis=1), np.inf)


@dataclass(frozen=True)
class Survey:
    """Whether the non-uniform modes decay, or None if unknown. Those below `wavenumber` are known to."""

    stable: bool | None
    wavenumber: float = math.nan

    @property
    def doubts(self) -> list[str]:
        known = f"Modes below the wavenumber {self.wavenumber:.6g} decay"
        return [f"{known}, but nothing is proved about the rest."] if self.stable is None else []


def survey(linearisation: Linearisation, domain: Domain, beyond: float) -> Survey:
    """Test every mode but the uniform one for stability, by counting roots, up to the wavenumber `beyond`."""
    done, count = 1, 64
    while True:
        wavenumbers = np.array([wavenumber for wavenumber, _ in domain.lowest_modes(count)])
        for chunk in np.array_split(wavenumbers[done:], 1 + count // _CHUNK):
            chunk = chunk[chunk < beyond]
            if len(chunk):
                function = linearisation.mode(chunk**2, constrained=False)
                rate_scale = linearisation.mode(np.zeros(1), constrained=False).essential.rate_scale
                counts = np.broadcast_to(count_right(function, -ZERO_REAL_PART * rate_scale), chunk.shape)
                if np.any(counts > 0):
                    return Survey(False, float(chunk[np.argmax(counts > 0)]))
                if np.any(counts < 0):
                    return Survey(None, float(chunk[np.argmax(counts < 0)]))
        if wavenumbers[-1] >= beyond:
            return Survey(True)
        if count >= (_MAX_MODES if math.isfinite(beyond) else _CHUNK):
            return Survey(None, float(wavenumbers[-1]))
        done, count = count, 4 * count
