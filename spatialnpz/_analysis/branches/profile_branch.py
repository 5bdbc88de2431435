"""`branch` for a model that has no uniform state: its steady profiles as one parameter varies."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from spatialnpz._analysis.profiles.crossings import Station
from spatialnpz._analysis.profiles.curve import Profiles
from spatialnpz._analysis.profiles.local_equations import refuse_unsteady, require_constant_lags
from spatialnpz._analysis.profiles.profile_network import Network
from spatialnpz._analysis.profiles.profile_variables import add_axes, add_profile, dataset_of
from spatialnpz._analysis.profiles.pseudo_transient import Course, course_of
from spatialnpz._analysis.results import FREQUENCY, Variables, finished
from spatialnpz._errors import ComputationError, InputError
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._numerics.blas_threads import one_thread
from spatialnpz._numerics.continuation import Point
from spatialnpz._progress import progress

if TYPE_CHECKING:
    import xarray as xr

_SEEDS = (0.0, 0.5, 1.0)  # of the range: where the start is also left to settle
_MEASURES = {"mean": "mean", "min": "least", "max": "greatest"}


def profile_branch(
    problem: Problem, freed: Problem, key: str, limits: tuple[float, float], fixed: tuple[str, ...]
) -> xr.Dataset:
    """In `freed` the key is a free parameter. `fixed` are the names that the dataset keeps for itself."""
    [name] = freed.free
    with freed.blame(), progress("Following branches") as report, np.errstate(all="ignore"), one_thread():
        refuse_unsteady(freed)
        require_constant_lags(freed)
        value = float(np.clip(freed.parameters[name], *limits))
        own = freed.overridden({name: value})
        try:
            course = course_of(own)
        except ComputationError:  # as beyond a fold, where the run explodes
            course = course_of(own, run=False)
        network = Network(Profiles(freed, limits, course))
        for limit in network.curve.limits:  # a range that is no model at its ends is refused
            network.curve.balance(limit)
        for done, seed in enumerate(_seeds(network.curve, course, value), 1):
            network.explore(seed)
            report(done / (len(_SEEDS) + 1))
        if not network.branches:
            raise InputError(
                f"vary {key}: no steady profile was found from {limits[0]:g} to {limits[1]:g}. Try another "
                "range, or a start that is nearer to one."
            )
        doubts = [*network.doubts, *network.coarse()]
    data, names = _dataset(network, fixed)
    searched = (
        f"where the run goes, from its start at {len(_SEEDS)} values of {name}, and where those meet others"
    )
    details = {"varied": names[0], "fields": " ".join(names[1:]), "searched": searched}
    return finished(
        data, problem, "branch", network.stalls, doubts, without=[name], varied_from=limits[0], **details
    )


def _seeds(curve: Profiles, course: Course, own: float) -> Iterator[Point]:
    low, high = curve.limits
    late = {name: values.mean(axis=0) for name, values in course.late.items()}
    for value, fields in [
        (max(own, low), late),
        *((low + part * (high - low), course.start) for part in _SEEDS),
    ]:
        value = min(value, high)
        with suppress(InputError):
            y = curve.model.settled(curve.balance(value), fields, course.span)
            if y is not None:
                curve.restart(x := np.append(y, value))
                if (point := curve.at_value(x)) and curve.pencil(point.x):
                    yield point


def _unstable_roots(branch: list[Station]) -> list[int]:
    """At a bifurcation, the fewer of its neighbours'."""
    counts = [-1 if one.count.roots is None else one.count.roots for one in branch]
    near = [
        [counts[k] for k in (i - 1, i + 1) if 0 <= k < len(counts) and counts[k] >= 0]
        for i in range(len(counts))
    ]
    return [min(near[i], default=-1) if one.kind else counts[i] for i, one in enumerate(branch)]


def _dataset(network: Network, fixed: tuple[str, ...]) -> tuple[xr.Dataset, list[str]]:
    """The dataset, and its names for the parameter and the fields."""
    curve, branches, table = network.curve, network.joined(), Variables(fixed)
    problem, name, fields = curve.problem, curve.name, curve.model.rows.fields
    stations = [one for branch in branches for one in branch]
    labels, states = problem.labels(name), network.states(stations)
    names = [table.add_users(name, "point", [one.x[-1] for one in stations], labels)]
    axes = add_axes(table, problem, [field.name for field in fields])
    names += [
        add_profile(table, problem, axes, f.name, ("point",), states[:, i]) for i, f in enumerate(fields)
    ]
    for index, (field, own) in enumerate(zip(fields, names[1:], strict=True)):
        values = states[:, index]
        measures = problem.domain.mean(values), values.min(axis=1), values.max(axis=1)
        for (suffix, word), measure in zip(_MEASURES.items(), measures, strict=True):
            units = problem.labels(field.name)["units"]
            table.add(f"{own}_{suffix}", "point", measure, float, f"{word} of {field.name}", units)
    numbers = [number for number, branch in enumerate(branches) for _ in branch]
    table.add("branch", "point", numbers, int, "number of the branch")
    stable = [one.count.roots == 0 for one in stations]
    table.add("stable", "point", stable, bool, "whether every small perturbation decays")
    roots = [count for branch in branches for count in _unstable_roots(branch)]
    table.add("unstable_roots", "point", roots, int, "roots with a positive real part")

    places = {id(one.x): index for index, one in reversed(list(enumerate(stations))) if one.kind}
    at = sorted(places.values())
    events = [stations[index] for index in at]
    for variable, found, kind, long_name, units in (
        ("kind", [one.kind for one in events], str, "kind of bifurcation", "1"),
        ("value", [one.x[-1] for one in events], float, f"{name} at the bifurcation", labels["units"]),
        ("frequency", [one.frequency for one in events], float, "angular frequency", FREQUENCY),
        ("at_point", at, int, "index of the bifurcation along point", "1"),
    ):
        table.add(variable, "bifurcation", found, kind, long_name, units)
    return dataset_of(table), names
