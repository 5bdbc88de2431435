"""The unstable modes of a branch, and their bifurcations. A place is a vector (unknowns, parameters)."""

import math
from collections.abc import Iterator

import numpy as np

from spatialnpz._analysis.spectrum.root_bounds import height
from spatialnpz._analysis.spectrum.root_count import MIN_HEIGHT, ON_THE_LINE, count_right
from spatialnpz._analysis.spectrum.wavenumbers import stable_beyond

from .detection import Event, hopf_events, turing_events
from .family import Family
from .traces import Trace

_MAX_MODES = 2048  # limits the time, since each mode takes a search of the whole branch
_MODES_WITHOUT_A_BOUND = 128  # modes examined where no wavenumber is known beyond which all decay
_BATCH_SIZE = 64  # modes in one batch, to bound memory
_SAFETY_FACTOR = 1.25  # on the cutoff wavenumber, which is sampled at some places only
_AXIS_OFFSET = 1e-10  # times the typical rate: roots are counted right of this if one lies on the axis


def modes_to_examine(family: Family, places: np.ndarray, least: int = 1) -> tuple[int, list[str]]:
    """Return how many of the lowest modes can grow at any of the places, and a warning if any is omitted."""
    family, places = family.clipped_to_resolved(places)
    cutoffs = [
        _SAFETY_FACTOR * stable_beyond(family.linearised(x)) * family.stretch(family.parameters(x))
        for x in places
        if family.diffusion(x)
    ]
    if not cutoffs:
        return 1, []
    # As the last diffusivity falls to 0, ever higher modes behave like the uniform one.
    bounded = len(cutoffs) == len(places) and math.isfinite(max(cutoffs))
    cutoff = max(filter(math.isfinite, cutoffs), default=0.0)
    count = least if bounded else _MODES_WITHOUT_A_BOUND
    while count < _MAX_MODES and family.wavenumbers(count + 1)[-1] < cutoff:
        count *= 2
    wavenumbers = family.wavenumbers(count + 1)
    if bounded and wavenumbers[-1] >= cutoff:
        return max(least, int(np.sum(wavenumbers < cutoff))), []
    return count, [
        f"Only the {count} lowest modes were examined, and higher ones are not proved to decay. "
        "A smaller domain, or a range with larger diffusivities and slower rates, would settle it."
    ]


def _batches(modes: int) -> Iterator[range]:
    """Yield the modes in batches. The uniform one is alone, since conserved totals change its matrix."""
    yield range(1)
    yield from (range(start, min(start + _BATCH_SIZE, modes)) for start in range(1, modes, _BATCH_SIZE))


def _highest_frequency(family: Family, places: np.ndarray, mode: int) -> float:
    """Return a bound on the frequency of any imaginary root of this mode, and so of all higher ones."""
    function = family.linearised(places).mode(family.squared_wavenumber(places, mode)).essential
    heights = np.maximum(height(function, 0.0), MIN_HEIGHT * function.rate_scale)
    return 2 * float(np.max(heights, where=np.isfinite(heights), initial=1e-30))


def mode_events(trace: Trace) -> tuple[list[Event], int, list[str]]:
    """Return the Hopf and Turing points of a branch, the number of modes searched, and warnings."""
    family, places = trace.locus.family, trace.places
    if not trace.is_smooth:
        return [], 0, [f"The rates have no derivative on {trace.name}, so its stability is unknown."]
    modes, doubts = modes_to_examine(family, np.vstack([places[:-1:3], places[-1:]]))
    events = []
    for batch in _batches(modes):
        events += hopf_events(trace, batch, _highest_frequency(family, places, batch[0]))
        events += turing_events(trace, batch) if batch[0] else []
    return events, modes, doubts + trace.doubts


def missed_hopfs(trace: Trace, s: np.ndarray, gaps: list[tuple[int, int]]) -> list[Event]:
    """Search the steps in `gaps` again for Hopf points, which long delays put very close together."""
    events = []
    for mode in {mode for _, mode in gaps}:
        intervals = np.array([s[point - 1 : point + 1] for point, own in gaps if own == mode])
        highest = _highest_frequency(trace.locus.family, trace.places, mode)
        events += hopf_events(trace, range(mode, mode + 1), highest, intervals)
    return events


def count_unstable(family: Family, places: np.ndarray, modes: int) -> tuple[np.ndarray, np.ndarray]:
    """Count the unstable roots by the argument principle.

    Return two arrays (place, mode): the count, negative if unknown, and whether a root lies on the axis.
    """
    counts = np.hstack([_count(family, places, batch, 0.0) for batch in _batches(modes)])
    # Without diffusion every mode is the uniform one, but for a conserved total's root at exactly 0.
    counts = np.where(family.diffusion(places)[:, None] != 0, counts, counts[:, :1])
    neutral = counts == ON_THE_LINE
    if (again := neutral.any(axis=1)).any():
        beside = np.hstack([_count(family, places[again], batch, _AXIS_OFFSET) for batch in _batches(modes)])
        counts[again] = np.where(neutral[again], beside, counts[again])
    return counts, neutral


def _count(family: Family, places: np.ndarray, modes: range, offset: float) -> np.ndarray:
    x = np.repeat(places, len(modes), axis=0)
    function = family.linearised(x).mode(family.squared_wavenumber(x, np.tile(modes, len(places))))
    counts = count_right(function, offset * function.rate_scale if offset else 0.0)
    return np.broadcast_to(counts, len(x)).reshape(len(places), len(modes))


def unexplained_changes(s: np.ndarray, counts: np.ndarray, events: list[Event]) -> list[tuple[int, int]]:
    """Return each (point, mode) whose count changed by more than the events in the step before allow."""
    crossing = np.zeros((len(s) + 1, counts.shape[1]), int)
    for event in events:
        roots = event.multiplicity * (2 if event.frequency else 1)
        crossing[np.searchsorted(s, event.arclength), event.mode] += roots
    known = (counts[1:] >= 0) & (counts[:-1] >= 0)
    wrong = known & (np.abs(np.diff(counts, axis=0)) > crossing[1:-1])
    return [(int(point) + 1, int(mode)) for point, mode in np.argwhere(wrong)]
