"""One branch of equilibria, followed to both its ends. A place is a vector (unknowns, parameter)."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from spatialnpz._numerics.continuation import Path, Point, advance, reverse

from .communities import ROUNDING, absent_groups, equilibria_through
from .detection import Event
from .family import Family
from .loci import UNBOUNDED, Equilibria, Invasion
from .traces import Trace, joined

_SMALL = 100  # a field below this multiple of its lower bound may be dying out
_MIN_PARAMETER_RATE = 1e-3  # scaled change per unit arclength above which the parameter is still changing
_MAX_RATIO = 1e100  # no field is followed beyond this multiple of its typical size
_LIMIT_DISTANCE = 1e-4  # scaled distance within which a place is at an end of the range
_LOOK_AHEAD = 0.1  # arclength within which an extinction is sought
_MAX_POWER = 6  # fields that vanish together do so as powers of the distance below this one
_PROBE_STEP = 1e-3  # scaled step along a branch, to test whether a field at 0 would stay there


@dataclass(eq=False)
class Branch:
    """A branch of equilibria. Its trace stops just short of `ends`, where it meets one with fewer species."""

    trace: Trace
    ends: list[Event]
    events: list[Event] = field(default_factory=list)


def follow_branch(locus: Equilibria, start: Point) -> Branch:
    locus, backward, first = _follow_one_way(locus, reverse(start))
    if backward.end == "closed":
        return Branch(joined(locus, backward, Path([start])), [])
    locus, forward, last = _follow_one_way(locus, start)
    trace = joined(locus, backward, forward)
    ends = [(first, 0.0), (last, trace.arclength[-1])]
    return Branch(trace, [replace(end, arclength=s) for end, s in ends if end])


def zero_crossing_warnings(trace: Trace) -> Iterator[str]:
    """Yield a warning for each field that crosses 0 at an end, unless it dies out or ends with the range."""
    family = trace.locus.family
    for end in (trace.points[0], trace.points[-1]):
        at_zero = trace.locus.living & (end.x[:-1] <= trace.locus.lower.clip(None, 0))
        beside = end.x + np.array([[_PROBE_STEP], [-_PROBE_STEP]]) * end.tangent
        beside[:, :-1] *= np.abs(end.x[:-1]) > _SMALL * ROUNDING * trace.locus.typical
        if at_zero.any() and not _is_at_limit(family, end.x):
            for index in np.flatnonzero(at_zero & (np.abs(family.residual(beside)) > 0).any(axis=0)):
                name = family.steady.names[index]
                where = family.describe(np.where(np.append(at_zero, False), 0, end.x))
                yield (
                    f"A branch ends at {where}, because {name} reaches 0. "
                    f"If {name} may be negative, set fields.{name}.signed = true."
                )


def _is_at_limit(family: Family, x: np.ndarray) -> bool:
    return bool(np.any(np.abs(x[family.free] - family.limits) < _LIMIT_DISTANCE * family.parameter_scale(x)))


def _follow_one_way(locus: Equilibria, start: Point) -> tuple[Equilibria, Path, Event | None]:
    """Follow a branch along the tangent. Return the equations, the path, and any extinction that ends it."""
    path = Path([start])
    while True:
        for _ in advance(locus, path):
            pass
        last = path.points[-1]
        if _should_raise_bound(locus, last):
            locus = replace(locus, max_ratio=locus.max_ratio * UNBOUNDED)
            continue
        low = locus.living & (last.x[: locus.family.size] <= _SMALL * np.abs(locus.lower)) & (locus.lower > 0)
        if path.end == "closed" or not low.any():
            return locus, path, None
        # A small field either dies out, which ends the branch, or is followed on down to 0.
        if end := _extinction(locus, last, low):
            return locus, path, end
        if _is_at_limit(locus.family, last.x):
            return locus, path, None  # it vanishes with the parameter, and would be lost in round-off
        locus = replace(locus, lower=np.where(low, -ROUNDING * locus.typical, locus.lower))


def _should_raise_bound(locus: Equilibria, last: Point) -> bool:
    """Return whether a field is at its upper bound with the parameter still changing, unlike at a pole."""
    is_huge = np.any(np.abs(last.x[:-1]) >= locus.max_ratio * locus.typical)
    is_changing = abs(last.tangent[-1]) > _MIN_PARAMETER_RATE * locus.scale(last.x)[-1]
    return bool(is_huge and is_changing and locus.max_ratio < _MAX_RATIO)


def _extinction(locus: Equilibria, last: Point, low: np.ndarray) -> Event | None:
    """Locate the transcritical point just ahead, where fields vanish as various powers of the distance."""
    family = locus.family
    state, rate = last.x[: family.size], last.tangent[: family.size]
    with np.errstate(all="ignore"):
        remaining = np.where(rate < 0, -state / rate, np.inf)
    if not remaining[low].min() < _LOOK_AHEAD:
        return None
    x = last.x.copy()
    x[: family.size][remaining < _MAX_POWER * remaining[low].min()] = 0
    if not family.steady.is_smooth(x[: family.size], family.parameters(x)):
        return None
    reduced = equilibria_through(family, x, locus.typical)
    for group in absent_groups(family, x, reduced.living)[0]:
        if (group & locus.living).any():
            invasion = reduced.with_condition(Invasion, group=group)
            event = Event(invasion, invasion.solve(x[None])[0], 0.0)
            if event.is_at(x, within=_LOOK_AHEAD) and event.in_range:
                return event
    return None
