"""One branch of equilibria, followed to both its ends."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from spatialnpz._numerics.continuation import Path, Point, advance, reverse

from .communities import ROUNDING, absent_groups, equilibria_through
from .detection import Event
from .family import Family
from .loci import ENDLESS, Equilibria, Invasion
from .traces import Trace, joined

_LOW = 100  # times its floor: a field that may be dying out
_MOVING = 1e-3  # the parameter's share of a step
_FURTHEST = 1e100  # times a field's typical size
_NEAR_LIMIT = 1e-4  # scaled distance from the end of the range
_AHEAD = 0.1  # arclength within which an extinction is sought
_HIGHEST_POWER = 6  # fields that vanish together do so as powers of the distance below this
_BESIDE = 1e-3  # scaled step along a branch, to see whether a field at 0 would stay there


@dataclass(eq=False)
class Branch:
    """`ends` are where it meets a branch with fewer living fields. The trace stops just short of them."""

    trace: Trace
    ends: list[Event]
    events: list[Event] = field(default_factory=list)


def follow_branch(locus: Equilibria, start: Point) -> Branch:
    locus, backward, first = _leg(locus, reverse(start))
    if backward.end == "closed":
        return Branch(joined(locus, backward, Path([start])), [])
    locus, forward, last = _leg(locus, start)
    trace = joined(locus, backward, forward)
    ends = [(first, 0.0), (last, trace.arclength[-1])]
    return Branch(trace, [replace(end, along=along) for end, along in ends if end])


def ends_at_zero(trace: Trace) -> Iterator[str]:
    """Says where a field runs through 0, as opposed to dying out or vanishing with the parameter."""
    family = trace.locus.family
    for end in (trace.points[0], trace.points[-1]):
        spent = trace.locus.living & (end.x[:-1] <= trace.locus.floor.clip(None, 0))
        beside = end.x + np.array([[_BESIDE], [-_BESIDE]]) * end.tangent
        beside[:, :-1] *= np.abs(end.x[:-1]) > _LOW * ROUNDING * trace.locus.typical
        if spent.any() and not _is_at_limit(family, end.x):
            for index in np.flatnonzero(spent & (np.abs(family.residual(beside)) > 0).any(axis=0)):
                name = family.steady.names[index]
                where = family.describe(np.where(np.append(spent, False), 0, end.x))
                yield (
                    f"A branch ends at {where}, because {name} reaches 0. "
                    f"If {name} may be negative, set fields.{name}.signed = true."
                )


def _is_at_limit(family: Family, x: np.ndarray) -> bool:
    return bool(np.any(np.abs(x[family.free] - family.limits) < _NEAR_LIMIT * family.parameter_scale(x)))


def _leg(locus: Equilibria, start: Point) -> tuple[Equilibria, Path, Event | None]:
    """A field that becomes small either dies out, which ends the branch, or is followed on down to 0."""
    path = Path([start])
    while True:
        for _ in advance(locus, path):
            pass
        last = path.points[-1]
        if _outgrows(locus, last):
            locus = replace(locus, reach=locus.reach * ENDLESS)
            continue
        low = locus.living & (last.x[: locus.family.size] <= _LOW * np.abs(locus.floor)) & (locus.floor > 0)
        if path.end == "closed" or not low.any():
            return locus, path, None
        if end := _extinction(locus, last, low):
            return locus, path, end
        if _is_at_limit(locus.family, last.x):
            return locus, path, None  # it vanishes with the parameter, and would be lost in rounding
        locus = replace(locus, floor=np.where(low, -ROUNDING * locus.typical, locus.floor))


def _outgrows(locus: Equilibria, last: Point) -> bool:
    """Whether a field has grown huge while the parameter moves on, as it does not towards a pole."""
    is_huge = np.any(np.abs(last.x[:-1]) >= locus.reach * locus.typical)
    return bool(
        is_huge and locus.reach < _FURTHEST and abs(last.tangent[-1]) > _MOVING * locus.scale(last.x)[-1]
    )


def _extinction(locus: Equilibria, last: Point, low: np.ndarray) -> Event | None:
    """The transcritical point just ahead. Fields may vanish there as different powers of the distance."""
    family = locus.family
    state, rate = last.x[: family.size], last.tangent[: family.size]
    with np.errstate(all="ignore"):
        remaining = np.where(rate < 0, -state / rate, np.inf)
    if not remaining[low].min() < _AHEAD:
        return None
    x = last.x.copy()
    x[: family.size][remaining < _HIGHEST_POWER * remaining[low].min()] = 0
    if not family.steady.is_smooth(x[: family.size], family.parameters(x)):
        return None
    poorer = equilibria_through(family, x, locus.typical)
    for group in absent_groups(family, x, poorer.living)[0]:
        if (group & locus.living).any():
            invasion = poorer.with_condition(Invasion, group=group)
            event = Event(invasion, invasion.solve(x[None])[0], 0.0)
            if event.is_at(x, within=_AHEAD) and event.in_range:
                return event
    return None
