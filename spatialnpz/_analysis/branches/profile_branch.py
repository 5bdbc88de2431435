"""`branch` for a model that has no uniform state: its steady profiles as one parameter varies."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from spatialnpz._analysis.profiles.crossings import Station
from spatialnpz._analysis.profiles.curve import Profiles
from spatialnpz._analysis.profiles.local_equations import refuse_unsteady, require_constant_lags
from spatialnpz._analysis.profiles.profile_network import ProfileNetwork
from spatialnpz._analysis.profiles.profile_variables import add_axes, add_profile, dataset_of
from spatialnpz._analysis.profiles.pseudo_transient import RunSamples, sample_run
from spatialnpz._analysis.results import finished
from spatialnpz._errors import ComputationError, InputError
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._numerics.blas_threads import one_thread
from spatialnpz._numerics.continuation import Point
from spatialnpz._progress import progress

from .branch_table import PROFILES, BranchTable, branch_numbers

_SEEDS = (0.0, 0.5, 1.0)  # fractions of the range at which a steady state is also sought from the start
_MEASURES = {"mean": "mean", "min": "least", "max": "greatest"}


def profile_branch(problem: Problem, freed: Problem, key: str, limits: tuple[float, float]) -> xr.Dataset:
    """Follow the steady profiles over a range of `key`, which is the free parameter of `freed`."""
    [name] = freed.free
    with freed.blame(), progress("Following branches") as report, np.errstate(all="ignore"), one_thread():
        refuse_unsteady(freed)
        require_constant_lags(freed)
        value = float(np.clip(freed.parameters[name], *limits))
        own = freed.overridden({name: value})
        try:
            samples = sample_run(own)
        except ComputationError:  # as beyond a fold, where the run explodes
            samples = sample_run(own, run=False)
        network = ProfileNetwork(Profiles(freed, limits, samples))
        for limit in network.curve.limits:  # a range that is no model at its ends is refused
            network.curve.equations_at(limit)
        for done, seed in enumerate(_seeds(network.curve, samples, value), 1):
            network.explore(seed)
            report(done / (len(_SEEDS) + 1))
        if not network.branches:
            raise InputError(
                f"vary {key}: no steady profile was found from {limits[0]:g} to {limits[1]:g}. Try another "
                "range, or a start that is nearer to one."
            )
        doubts = [*network.doubts, *network.grid_warnings()]
    data, names = _dataset(network)
    starts = f"from its start at {len(_SEEDS)} values of {name}"
    details: dict[str, Any] = {"varied_from": limits[0], "varied": names[0], "fields": " ".join(names[1:])}
    details["searched"] = f"where the run goes, {starts}, and where those meet others"
    return finished(data, problem, "branch", network.stalls, doubts, without=[name], **details)


def _seeds(curve: Profiles, samples: RunSamples, own: float) -> Iterator[Point]:
    """Yield steady profiles found from the run's late mean at `own`, and from its start at other values."""
    low, high = curve.limits
    late = {name: values.mean(axis=0) for name, values in samples.late.items()}
    starts = [(low + part * (high - low), samples.start) for part in _SEEDS]
    for value, fields in [(max(own, low), late), *starts]:
        value = min(value, high)
        with suppress(InputError):
            y = curve.model.find_steady(curve.equations_at(value), fields, samples.span)
            if y is not None:
                curve.restart(x := np.append(y, value))
                if (point := curve.at_value(x)) and curve.pencil(point.x):
                    yield point


def _unstable_roots(branch: list[Station]) -> list[int]:
    """Return each point's count, or -1 if unknown. A bifurcation takes the smaller of its neighbours'."""
    counts = [-1 if one.count.roots is None else one.count.roots for one in branch]
    padded = [-1, *counts, -1]
    near = [[count for count in (padded[i], padded[i + 2]) if count >= 0] for i in range(len(counts))]
    return [min(near[i], default=-1) if one.kind else counts[i] for i, one in enumerate(branch)]


def _dataset(network: ProfileNetwork) -> tuple[xr.Dataset, list[str]]:
    """Return the dataset, and the names that it gives to the parameter and the fields."""
    problem, name, fields = network.curve.problem, network.curve.name, network.curve.model.rows.fields
    branches, table = network.merged_branches(), BranchTable(PROFILES, problem, name)
    stations = [one for branch in branches for one in branch]
    names = [table.add_users(name, "point", [one.x[-1] for one in stations], problem.labels(name))]
    axes, states = add_axes(table, problem, [field.name for field in fields]), network.states(stations)
    for index, field in enumerate(fields):
        names.append(add_profile(table, problem, axes, field.name, ("point",), states[:, index]))
    for index, (field, own) in enumerate(zip(fields, names[1:], strict=True)):
        values = states[:, index]
        measures = problem.domain.mean(values), values.min(axis=1), values.max(axis=1)
        for (suffix, word), measure in zip(_MEASURES.items(), measures, strict=True):
            units = problem.labels(field.name)["units"]
            table.add(f"{own}_{suffix}", "point", measure, float, f"{word} of {field.name}", units)
    first_index = {id(one.x): index for index, one in reversed(list(enumerate(stations))) if one.kind}
    at = sorted(first_index.values())  # branches that meet share one x, which is listed once
    table.add_columns(
        branch=branch_numbers(branches),
        stable=[one.count.roots == 0 for one in stations],
        unstable_roots=[count for branch in branches for count in _unstable_roots(branch)],
        kind=[stations[index].kind for index in at],
        value=[stations[index].x[-1] for index in at],
        frequency=[stations[index].frequency for index in at],
        at_point=at,
    )
    return dataset_of(table), names
