"""Running a problem to the end, once or for many values of its parameters.

A member of a batch gives what an ordinary run with its parameters gives, bit for bit. Members that need the
same workspace are checked together, take turns on that workspace, and are unpacked together, which spares
them most of a small run's cost. Any other member is an ordinary run.
"""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spatialnpz._errors import ComputationError, InputError
from spatialnpz._model.runfile.problem import Problem

from .recorder import Recorder
from .simulation import Simulation

Columns = Mapping[str, np.ndarray]  # for each key, its value in each member
Member = tuple[int, Problem]  # with its index in the batch
_GROUP_SIZE = 512  # members that are checked and unpacked at once


@dataclass(slots=True)
class Run:
    """The result of one run. One whose parameters are refused has only a `failure`."""

    # Each variable as (time, ...), NaN where the run did not get. One that never changes has a single time.
    values: dict[str, np.ndarray] = field(default_factory=dict)
    failure: str | None = None
    doubts: list[str] = field(default_factory=list)
    events: dict[str, np.ndarray] = field(default_factory=dict)  # as `EventLog.times` gives them
    reached: int = 0  # how many of the distinct times
    recorder: Recorder | None = None  # has the variables' dimensions and labels
    statistics: dict[str, Any] = field(default_factory=dict)  # from `run_once` only
    state: dict[str, np.ndarray] | None = None  # likewise, if it was asked for


def run_once(
    problem: Problem,
    times: Any = None,
    state: Mapping[str, np.ndarray] | None = None,
    keep_state: bool = False,
    report: Callable[[float], None] | None = None,
) -> Run:
    """Run from t = 0, or on from a `state`, and return the values at `times`, by default the saved times.

    The times may come in any order, and may repeat. `report` is told the share that is done.
    """
    times, order = _sorted(times)
    simulation = Simulation(problem, times, state)
    run = _result(simulation, simulation.finish(report))
    run.statistics, run.state = simulation.statistics(), simulation.state() if keep_state else None
    simulation.release()
    return _reordered(run, order)


def run_batch(
    problem: Problem, members: Mapping[str, Any], times: Any = None, seconds: float = math.inf
) -> list[Run | None]:
    """Run once for each member, and return the values at `times`, as `run_once` does.

    `members` has an array of values for each parameter or dotted key. A member that is refused or fails
    spoils no other. After about `seconds` no more are begun, and those that are left are None.
    """
    columns = {key: np.asarray(values, float) for key, values in members.items()}
    shapes = {values.shape for values in columns.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1:
        raise InputError("A batch needs one list of values for each parameter, all of the same length.")
    times, order = _sorted(times)
    runs: list[Run | None] = [None] * shape[0]
    deadline = time.perf_counter() + seconds
    for first in range(len(runs)):
        if not runs[first]:
            waiting = [index for index, run in enumerate(runs[first : first + _GROUP_SIZE], first) if not run]
            for index, run in _run_group(problem, columns, waiting, times, deadline).items():
                runs[index] = _reordered(run, order)
            if time.perf_counter() > deadline:
                break
    return runs


def _run_group(base: Problem, columns: Columns, waiting: list[int], times: Any, end: float) -> dict[int, Run]:
    """Run the first waiting member, and then, until the clock shows `end`, those its workspace serves."""
    try:
        problem = base.overridden({key: values[waiting[0]].item() for key, values in columns.items()})
        simulation = Simulation(problem, times)
        runs = {waiting[0]: _result(simulation, simulation.finish())}
    except (InputError, ComputationError) as error:
        return {waiting[0]: Run(failure=str(error))}
    members, records = {}, []
    for index, member in _served(simulation, problem, columns, waiting):
        if time.perf_counter() > end:
            break
        if (raw := simulation.run_again(member)) is None:
            runs[index] = _run_group(base, columns, [index], times, end)[index]
        else:
            runs[index], members[index] = _result(simulation, {}), member
            records.append(raw)
    if members:
        unpacked = simulation.recorder.unpack_each([*members.values()], records, simulation.times)
        for index, values in zip(members, unpacked, strict=True):
            runs[index].values = values
    simulation.release()
    return runs


def _served(first: Simulation, problem: Problem, columns: Columns, waiting: list[int]) -> Iterator[Member]:
    """Yield each later member that the first one's simulation can run."""
    if len(waiting) > 1 and first.can_run_again:
        changed, alike = problem.parameters_of_batch({key: own[waiting] for key, own in columns.items()})
        served = 1 + np.flatnonzero((alike & first.serves(problem.parameters | changed))[1:])
        for k, *row in zip(served.tolist(), *(own[served].tolist() for own in changed.values()), strict=True):
            parameters = problem.parameters | dict(zip(changed, row, strict=True))
            yield waiting[k], problem.replaced(parameters=parameters)


def _result(simulation: Simulation, values: dict[str, np.ndarray]) -> Run:
    doubts, events = simulation.doubts(), simulation.events.times()
    return Run(values, simulation.failure, doubts, events, simulation.saved, simulation.recorder)


def _sorted(times: Any) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return the distinct times in rising order, and where each given one is, or None if they were so."""
    if times is None:
        return None, None
    given = np.asarray(times, float)
    if given.ndim != 1 or not len(given) or not ((given >= 0) & (given < np.inf)).all():
        raise InputError("The times of a run must be a list of finite numbers, none of them below 0.")
    rising, order = np.unique(given, return_inverse=True)
    return rising, None if np.array_equal(rising, given) else order


def _reordered(run: Run, order: np.ndarray | None) -> Run:
    if order is not None and run.recorder:
        run.values |= {name: run.values[name][order] for name in run.values.keys() - run.recorder.timeless}
    return run
