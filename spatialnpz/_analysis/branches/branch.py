"""Equilibria and their bifurcations as one parameter varies. A place is a vector (unknowns, parameter)."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from spatialnpz._analysis.bifurcations.branch_network import find_branches
from spatialnpz._analysis.bifurcations.branch_stability import (
    count_unstable,
    missed_hopfs,
    mode_events,
    unexplained_changes,
)
from spatialnpz._analysis.bifurcations.detection import Event, distinct
from spatialnpz._analysis.bifurcations.family import Family, free_family
from spatialnpz._analysis.bifurcations.following import Branch
from spatialnpz._analysis.bifurcations.loci import Hopf
from spatialnpz._analysis.bifurcations.lyapunov import lyapunov, why_unavailable
from spatialnpz._analysis.bifurcations.repeated_roots import repeated_crossing
from spatialnpz._analysis.bifurcations.traces import Trace
from spatialnpz._analysis.results import finished, steady_quantities
from spatialnpz._analysis.uniform import has_uniform_state
from spatialnpz._equilibria.constant_lags import refuse_events, refuse_moving_lags
from spatialnpz._errors import InputError
from spatialnpz._model.runfile.setup import Source, problem_of
from spatialnpz._model.runfile.vary import Vary, read_interval
from spatialnpz._progress import progress

from .branch_table import EQUILIBRIA, BranchTable, branch_numbers

_MIN_POINTS = 60  # points on a branch, so that it is drawn smoothly
_MAX_GAPS = 64  # steps of one branch that are searched again: more mean a degenerate model
_MAX_SEARCHES = 3  # repeated searches for missed Hopf points: each may split a step and reveal another
_SAME_CROSSING = 1e-6  # scaled accuracy to which the crossing of a repeated root is located
_MIN_SEPARATION = 1e-9  # arclength between two bifurcations that leaves room for a point
_CLEARANCE = 1e-7  # arclength from a bifurcation within which round-off would decide a count of roots


@dataclass(frozen=True)
class _Rows:
    """The points of one branch, with its bifurcations among them."""

    places: np.ndarray
    stable: np.ndarray
    unstable_roots: np.ndarray
    events: list[Event]
    doubts: list[str]


def branch(setup: Source, vary: Vary, *, cycles: bool = False, patterns: bool = False) -> xr.Dataset:
    """Follow every branch of equilibria as a parameter varies, and locate their bifurcations.

    The whole range is searched, so a branch need not be joined to the setup's own equilibrium. Only a
    field that has `signed = true`, or starts below 0, is followed on both sides of 0. A model with no
    uniform state has its steady profiles followed, from where its run goes.

    Parameters
    ----------
    setup : Setup, str, path, dict or Dataset
        Anything that `load` takes.
    vary : str or dict
        A parameter, or the dotted path of a number, and its range: `"d=0.5:2.2"` or `{"d": (0.5, 2.2)}`.
    cycles : bool, default False
        Also follow the periodic orbits born at Hopf points of the uniform mode.
    patterns : bool, default False
        Also follow the stripes that leave Turing points, on a domain with one axis.

    Returns
    -------
    xarray.Dataset
        Along `point`, the parameter, each field, `branch` and `stable`. Along `bifurcation`, `kind`
        (hopf, fold, transcritical, turing), `value`, `mode`, `frequency` and `lyapunov`. A field P that
        is a profile also has `P_mean`, `P_min` and `P_max`. Along `pattern`, `pattern_value`, `pattern_kind`,
        `pattern_branch`, `pattern_mode`, `pattern_stable` and profiles such as `pattern_P`.

    Raises
    ------
    InputError
        If an argument is at fault, the model is forced, or no equilibrium is found in the range.
    ComputationError
        If a continuation stalls. The rest is its `partial`.

    Examples
    --------
    >>> branch("edwards-npzd-2", "d=0.5:2.2")[["kind", "value"]].to_dataframe()
    """
    problem = problem_of(setup)
    refuse_events(problem)
    if cycles:
        refuse_moving_lags(problem)
    key, low, high = read_interval(problem, vary)
    if not has_uniform_state(freed := problem.freed([key])[0]):
        from .profile_branch import profile_branch

        if cycles or patterns:
            raise InputError(
                f"{problem.layers.label}: {'cycles' if cycles else 'patterns'} start from a uniform state, "
                "and this model has none. Without that option, branch follows its steady profiles."
            )
        return profile_branch(problem, freed, key, (low, high))
    if patterns:
        from .patterns import pattern_branches, require_line

        require_line(problem)
    family = free_family(problem, {key: (low, high)})
    with progress("Following branches") as report, np.errstate(all="ignore"):
        (network, searched), rows = find_branches(family), []
        for one in network.branches:
            rows.append(_analyse_branch(one))
            report(len(rows) / len(network.branches))
    events = distinct([event for row in rows for event in row.events if event.listed])
    data, names = _dataset(family, rows, events)
    stalls, doubts = network.stalls, network.doubts + [doubt for row in rows for doubt in row.doubts]
    if cycles:
        from .cycle_branch import cycle_branches

        data = _merged(data, cycle_branches(family, events, doubts, stalls))
    if patterns:
        data = _merged(data, pattern_branches(family, events, list(map(str, data.variables)), doubts, stalls))
    fields = " ".join(names[1 : len(family.steady.fields) + 1])
    details = {"varied_from": low, "varied": names[0], "fields": fields, "searched": searched}
    return finished(data, problem, "branch", stalls, doubts, without=family.ranges, **details)


def _merged(data: xr.Dataset, extra: xr.Dataset) -> xr.Dataset:
    """Merge two datasets. A name in `extra` that is already taken gets a trailing underscore."""
    return data.merge(extra.rename({name: f"{name}_" for name in extra.variables if name in data}))


def _analyse_branch(one: Branch) -> _Rows:
    """Locate a branch's bifurcations, check them against counts of unstable roots, and tabulate both."""
    trace, family = one.trace, one.trace.locus.family
    found, modes, doubts = mode_events(trace)
    events = [*one.events, *found]
    if not trace.is_smooth:
        _, places = _regular_points(trace, events)
        return _Rows(places, np.zeros(len(places), bool), np.full(len(places), -1), [], doubts)
    s, places, counts, neutral = _counted_points(trace, events, modes)
    # Where the events do not explain a change in the count, look for Hopf points, then for repeated roots.
    for _ in range(_MAX_SEARCHES):
        missed = missed_hopfs(trace, s, unexplained_changes(s, counts, events)[:_MAX_GAPS])
        missed = [event for event in missed if not any(map(event.repeats, events))]
        if not missed:
            break
        events += missed
        s, places, counts, neutral = _counted_points(trace, events, modes)
    gaps = unexplained_changes(s, counts, events)[:_MAX_GAPS]
    repeated = [repeated_crossing(trace, mode, s[point - 1], s[point]) for point, mode in gaps]
    for event in filter(None, repeated):
        size = len(event.x)
        events = [e for e in events if e.mode != event.mode or not event.is_at(e.x[:size], _SAME_CROSSING)]
        events.append(event)
    if any(repeated):
        s, places, counts, neutral = _counted_points(trace, events, modes)
    doubts += [
        f"The number of unstable roots of mode {mode} changes near {family.describe(places[point])}, where "
        "no bifurcation was located. Roots may be repeated, or the model not smooth."
        for point, mode in unexplained_changes(s, counts, events)[:3]
    ]
    unknown = (counts < 0).any(axis=1)
    if unknown.any():
        doubts.append(f"The roots could not be counted at {family.describe(places[np.argmax(unknown)])}.")
    roots = np.where(unknown, -1, counts.sum(axis=1))
    stable = (roots == 0) & ~neutral.any(axis=1)

    # Insert the bifurcations among the points, each with the smaller of its neighbours' counts.
    ends = [replace(end, arclength=np.inf if end.arclength else -np.inf) for end in one.ends]  # last or first
    events = [event for event in (*events, *ends) if event.listed]
    events.sort(key=lambda event: event.arclength)
    slots = np.searchsorted(s, [event.arclength for event in events]).astype(int)
    fewer = np.minimum(roots[np.maximum(slots - 1, 0)], roots[np.minimum(slots, len(roots) - 1)])
    special = np.reshape([event.place for event in events], (-1, places.shape[1]))
    places = np.insert(places, slots, special, axis=0)
    places[:, :-1] = places[:, :-1].clip(np.where(np.isfinite(trace.locus.lower), 0, -np.inf))
    return _Rows(places, np.insert(stable, slots, False), np.insert(roots, slots, fewer), events, doubts)


def _counted_points(trace: Trace, events: list[Event], modes: int) -> tuple[np.ndarray, ...]:
    """Return the two arrays of `_regular_points`, then the two of `count_unstable` at those points."""
    s, places = _regular_points(trace, events)
    inside = places.copy()
    if trace.locus.has_corners and len(s):  # on a corner at an end, the derivatives may be the next piece's
        inside[[0, -1]] = trace.at(s[[0, -1]].clip(_CLEARANCE, trace.arclength[-1] - _CLEARANCE))
    return s, places, *count_unstable(trace.locus.family, inside, modes)


def _regular_points(trace: Trace, events: list[Event]) -> tuple[np.ndarray, np.ndarray]:
    """Return arclengths and places for a smooth line, with one between any two events and none on one."""
    steps, at_events = trace.arclength, np.sort([event.arclength for event in events])
    parts = max(2, -(-_MIN_POINTS // len(steps)))
    s = np.interp(np.arange(parts * (len(steps) - 1) + 1) / parts, np.arange(len(steps)), steps)
    gaps = np.abs(s[:, None] - at_events).min(axis=1, initial=np.inf)
    middles = ((at_events[1:] + at_events[:-1]) / 2)[np.diff(at_events) > _MIN_SEPARATION]
    s = np.union1d(s[gaps > _CLEARANCE], middles)
    places = trace.at(s)
    for end in (0, -1):  # exactly, so that a branch ends on the bounds of the range
        places[s == steps[end]] = trace.places[end]
        # An end has no derivative if a half-saturation is 0 there and its species is extinct.
        if trace.is_smooth and not trace.is_smooth_at(trace.places[end]):
            s, places = s[s != steps[end]], places[s != steps[end]]
    return s, places


def _criticality(event: Event) -> tuple[float, str]:
    """Return the first Lyapunov coefficient, and the reason if it is NaN."""
    if not isinstance(event.locus, Hopf):
        return np.nan, "not a Hopf point"
    if event.multiplicity > 1:
        return np.nan, "several pairs of roots with one frequency cross together"
    [value] = lyapunov(event.locus, event.x[None])
    if np.isfinite(value):
        return value, ""
    degenerate = "the equilibrium is degenerate, or the rates are not smooth"
    return np.nan, why_unavailable(event.locus) or degenerate


def _dataset(family: Family, rows: list[_Rows], events: list[Event]) -> tuple[xr.Dataset, list[str]]:
    """Return the dataset, and the names that it gives to the parameter and the fields."""
    [name] = family.ranges
    table = BranchTable(EQUILIBRIA, family.problem, name)
    places = np.vstack([np.empty((0, family.size + 1)), *(row.places for row in rows)])
    names = [table.add_users(name, "point", places[:, -1], family.problem.labels(name))]
    quantities = steady_quantities(family.problem, places, family.parameters(places))
    names += [table.add_users(own, "point", values, attrs) for own, values, attrs in quantities]
    criticality = [_criticality(event) for event in events]
    distances = (np.abs((places - e.place) / e.locus.scale(e.x)[: len(e.place)]).max(axis=1) for e in events)
    table.add_columns(
        branch=branch_numbers(row.places for row in rows),
        stable=[stable for row in rows for stable in row.stable],
        unstable_roots=[count for row in rows for count in row.unstable_roots],
        kind=[event.locus.kind for event in events],
        value=[event.place[-1] for event in events],
        mode=[event.mode for event in events],
        wavenumber=[np.sqrt(family.squared_wavenumber(event.x, event.mode)) for event in events],
        frequency=[event.frequency for event in events],
        lyapunov=[value for value, _ in criticality],
        lyapunov_note=[note for _, note in criticality],
        at_point=[distance.argmin() for distance in distances],
    )
    return table.dataset(), names
