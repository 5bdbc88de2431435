"""Stability over all wavenumbers: beyond which none can grow, and whether any of a domain's modes does."""

import math
from dataclasses import dataclass, replace

import numpy as np

from spatialnpz._model.domain import Domain

from .characteristic import Characteristic
from .linearisation import Linearisation
from .rightmost_roots import NEUTRAL, find_roots
from .root_bounds import height, least
from .root_count import count_right

_MOST_MODES = 20_000  # each takes a count of roots
_CHUNK = 1024  # modes at a time, and in all where nothing bounds them
_SURELY_BELOW_ONE = 1 - 1e-9  # a loop gain, allowing for rounding
_NO_WAVENUMBER = 1e-18  # the search for a bound has reached its lower end
_MARGIN = 1.1  # on a maximum that is only sampled


def stable_beyond(linearisation: Linearisation) -> float:
    """A wavenumber beyond which every mode is proved to decay, or inf.

    Diffusion only lowers the diagonal and the responses, so a bound that holds at one holds from there on.
    """
    still = [i for i, diffusivity in enumerate(linearisation.diffusivities) if diffusivity == 0]
    amplification = _amplification(linearisation, still)
    if amplification is None:
        return math.inf

    def cleared(wavenumbers: np.ndarray) -> np.ndarray:
        return _loop_gain(linearisation, wavenumbers, still, amplification) < _SURELY_BELOW_ONE

    rough = float(least(cleared))
    if rough < _NO_WAVENUMBER or math.isinf(rough):
        return 0.0 if rough < _NO_WAVENUMBER else rough
    finer = rough * np.linspace(0.7, 1, 301)
    return float(finer[np.argmax(cleared(finer))])


def _amplification(linearisation: Linearisation, still: list[int]) -> np.ndarray | None:
    """The fields that do not diffuse are all that is left of a high mode.

    This bounds the inverse of their own Δ over Re σ ≥ 0, from samples on the imaginary axis with a
    margin. It is None if they are not stable by themselves.
    """
    if not still:
        return np.zeros((0, 0))
    whole = linearisation.mode(1.0, constrained=False)
    place = {old: new for new, old in enumerate(still)}
    terms = [
        replace(
            term,
            column={place[i]: b for i, b in term.column.items() if i in place},
            row={place[j]: c for j, c in term.row.items() if j in place},
        )
        for term in whole.terms
        if term.response.shift == 0
    ]
    instant = {(place[i], place[j]): a for (i, j), a in whole.instant.items() if i in place and j in place}
    limit = Characteristic((True,) * len(still), instant, tuple(terms))
    spectrum = find_roots(limit, least=8)
    if not spectrum.stable:
        return None
    top = max(float(height(limit.essential, 0.0)), float(limit.pace))
    samples = top * np.append(np.linspace(0, 4, 4000), np.geomspace(1e-6, 1e3, 900))
    frequencies = np.append(spectrum.roots.imag, samples)
    return _MARGIN * np.abs(np.linalg.inv(limit.matrix(1j * frequencies))).max(axis=0)  # type: ignore[no-any-return]


@np.errstate(all="ignore")
def _loop_gain(
    linearisation: Linearisation, wavenumbers: np.ndarray, still: list[int], amplification: np.ndarray
) -> np.ndarray:
    """The spectral radius of (a bound on the inverse of Δ's blocks) times (a bound on the rest)."""
    function, count = linearisation.mode(wavenumbers**2, constrained=False), len(wavenumbers)
    inverse, rest = np.zeros((2, count, function.size, function.size))
    inverse[np.ix_(np.arange(count), np.array(still, int), np.array(still, int))] = amplification
    for i in set(range(function.size)) - set(still):
        inverse[:, i, i] = 1 / np.maximum(function.diagonal(i, 0.0), 0)
    for (i, j), entry in function.instant.items():
        if i != j and not (i in still and j in still):
            rest[:, i, j] = np.abs(entry)
    for term in function.terms:
        for (i, j), weight in term.weights.items():
            if np.any(term.response.shift) or not (i in still and j in still):
                rest[:, i, j] += term.response.bound(0.0)(0.0) * abs(weight)
    gain = inverse @ rest
    finite = np.asarray(np.isfinite(gain).all(axis=(1, 2)))
    eigenvalues = np.linalg.eigvals(np.where(finite[:, None, None], gain, 0))
    return np.where(finite, np.abs(eigenvalues).max(axis=1), np.inf)


@dataclass(frozen=True)
class Survey:
    """`wavenumber` is the first that does not decay or, if `stable` is None, the last known to."""

    stable: bool | None
    wavenumber: float = math.nan

    @property
    def doubts(self) -> list[str]:
        known = f"Modes below the wavenumber {self.wavenumber:.6g} decay"
        return [f"{known}, but nothing is proved about the rest."] if self.stable is None else []


def survey(linearisation: Linearisation, domain: Domain, beyond: float) -> Survey:
    """Count the roots of every mode but the uniform one, up to the wavenumber `beyond`."""
    done, count = 1, 64
    while True:
        wavenumbers = np.array([wavenumber for wavenumber, _ in domain.lowest_modes(count)])
        for chunk in np.array_split(wavenumbers[done:], 1 + count // _CHUNK):
            chunk = chunk[chunk < beyond]
            if len(chunk):
                function = linearisation.mode(chunk**2, constrained=False)
                pace = linearisation.mode(np.zeros(1), constrained=False).essential.pace
                counts = np.broadcast_to(count_right(function, -NEUTRAL * pace), chunk.shape)
                if np.any(counts > 0):
                    return Survey(False, float(chunk[np.argmax(counts > 0)]))
                if np.any(counts < 0):
                    return Survey(None, float(chunk[np.argmax(counts < 0)]))
        if wavenumbers[-1] >= beyond:
            return Survey(True)
        if count >= (_MOST_MODES if math.isfinite(beyond) else _CHUNK):
            return Survey(None, float(wavenumbers[-1]))
        done, count = count, 4 * count
