"""Many runs over a grid, gathered in one dataset."""

from __future__ import annotations

import math
import pickle
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack
from functools import partial
from itertools import islice
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spatialnpz import _limits
from spatialnpz._errors import ComputationError, InputError
from spatialnpz._files.datasets import LOAD_BELOW_BYTES, handed_over, open_output
from spatialnpz._files.format import COMPLETE, INTERRUPTED, RUNNING
from spatialnpz._files.paths import Output
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._model.runfile.setup import Source, problem_of
from spatialnpz._model.runfile.vary import Vary, read_grid
from spatialnpz._progress import progress
from spatialnpz._resources import usable_cores
from spatialnpz._storage.attributes import warn
from spatialnpz._storage.destination import Destination, destination
from spatialnpz._storage.growing import GrowingFile
from spatialnpz._storage.run_layout import SAVE_LESS, least_bytes
from spatialnpz._storage.stopping import Stop, deferred_stop

from .cluster import cluster_workers
from .held import Held
from .local import local_workers
from .outcomes import Results, Write
from .plan import Plan, Point, check_keys
from .point import LOST, Outcome, Outcomes, Workers

if TYPE_CHECKING:
    import xarray as xr

_POLL_SECONDS = 0.1  # for which Ctrl-C may wait
_CHECKPOINT_SECONDS = 1.0  # at most; a finished point should not have to be run again
_BATCH_BYTES = 2**22  # of results, which a worker sends at once
_WORKER_BYTES = 150e6  # Python with numba and the solver
_SWEEP_LESS = f"Vary fewer values. {SAVE_LESS}"


def sweep(
    setup: Source,
    vary: Vary,
    output: Output | None = None,
    *,
    jobs: int | None = None,
    scheduler: Any = None,
    force: bool = False,
    resume: bool = False,
) -> xr.Dataset:
    """Run every combination of the values in `vary`, in parallel.

    Parameters
    ----------
    setup : Setup, or anything that `load` takes
    vary : dict
        For each parameter, or dotted path of a number, a list of values or a string: "LO:HI:N",
        "LO:HI:N:log" or "A,B,C".
    output : str or path, optional
        A NetCDF-4 file, to which results are written as they arrive.
    jobs : int, optional
        The number of local processes; by default one for each core that this process may use. With a
        `scheduler`, the most runs, or batches of short runs, to have under way.
    scheduler : str or distributed.Client, optional
        A Dask cluster to run on.
    force : bool, default False
        Replace an existing `output`, once the new one is complete.
    resume : bool, default False
        Compute only the points that `output` lacks.

    Returns
    -------
    xarray.Dataset
        The variables of `run`, with one leading dimension for each key of `vary`; and for each run its
        `point_status` and `point_warnings`.

    Raises
    ------
    InputError
        If the setup or the grid is wrong, `output` exists, or the result would not fit.
    ComputationError
        If any run failed, once all have been tried. Its `partial` is the dataset, in which such a run is
        NaN from its failure on.

    Examples
    --------
    >>> result = sweep("gourley-ruan", {"tau2": "6:10:9", "d2": [0.1, 0.2]})
    >>> result.P.sel(tau2=9, d2=0.2)
    """
    compute = partial(compute_sweep, setup, vary, output, jobs, scheduler, force, resume)
    return compute() if output is None else handed_over(compute)


def compute_sweep(
    setup: Source,
    vary: Vary,
    output: Output | None,
    jobs: int | None,
    scheduler: Any,
    force: bool,
    resume: bool,
) -> xr.Dataset:
    """As `sweep`, but a large result reads the output itself, which is all that the command line needs."""
    problem = problem_of(setup)
    grid = read_grid(problem, vary)
    check_keys(grid)
    if jobs is not None and (isinstance(jobs, bool) or not isinstance(jobs, Integral) or jobs < 1):
        raise InputError(f"jobs = {jobs!r}: give a whole number, 1 or more.")
    if resume and output is None:
        raise InputError("resume carries on from a file. Give that file as the output.")
    points = math.prod(map(len, grid.values()))
    run_bytes = least_bytes(problem)
    with ExitStack() as signals, ExitStack() as stack:
        place = None if output is None else stack.enter_context(destination(problem, output, force, resume))
        _require_room(problem, place, points * run_bytes)
        workers = _start_workers(stack, problem, points, run_bytes, jobs, scheduler)
        plan = Plan(problem, grid)
        _require_room(problem, place, plan.layout.nbytes)
        held: Held | None
        if place is None:
            results, path = Results(plan), None
            held = Held(results)
            for _ in _work(results, workers, held.write, Stop()):
                pass
        else:
            results = place.recall(lambda path: Results.read(plan, path)) or Results(plan)
            # Writing small runs one by one, and reading them back, would take a core from the workers.
            small = plan.layout.nbytes < LOAD_BELOW_BYTES and not plan.layout.lists
            held = Held(results) if small and not place.resuming else None
            path = _to_file(results, workers, place, signals.enter_context(deferred_stop()), held)
    data = held.dataset(results.attributes()) if held else open_output(path or "")
    data.encoding = {"source": str(path)} if path else {}
    warn(results.doubts())
    if failure := results.failure():
        raise ComputationError(f"{failure} The results are in {path}." if path else failure, data)
    return data


def _require_room(problem: Problem, place: Destination | None, size: int) -> None:
    if place:
        place.require_room(size, _SWEEP_LESS)
    else:
        what = f"{problem.layers.label}: the sweep's result"
        _limits.require_memory(size, what, f"Write it to a file instead. {_SWEEP_LESS}")


def _start_workers(
    stack: ExitStack, problem: Problem, points: int, run_bytes: int, jobs: int | None, scheduler: Any
) -> Workers:
    if scheduler is not None:
        return stack.enter_context(cluster_workers(pickle.dumps(problem), scheduler, jobs))
    jobs = min(jobs or usable_cores(), points)
    # A run's records are held by its worker, and two for each worker may wait here to be stored.
    _limits.require_memory(
        jobs * (_WORKER_BYTES + 3 * run_bytes),
        f"{problem.layers.label}: a sweep with jobs = {jobs}",
        f"Use fewer jobs. {SAVE_LESS}",
    )
    return stack.enter_context(local_workers(pickle.dumps(problem), jobs))


def _to_file(results: Results, workers: Workers, place: Destination, stop: Stop, held: Held | None) -> Path:
    plan = results.plan
    seconds = min(plan.problem.solver.checkpoint_seconds, _CHECKPOINT_SECONDS)
    with GrowingFile(place, plan.layout, stop, seconds) as growing:
        growing.begin()
        if not place.resuming:
            growing.write(plan.status, (), results.status)
            growing.write(plan.warnings, (), results.warnings)
        for _ in _work(results, workers, held.write if held else growing.write, stop):
            if growing.due:
                if held:
                    held.pass_on(growing.write)
                if growing.has_new_data:
                    growing.checkpoint(results.attributes(RUNNING))
        if held:
            held.pass_on(growing.write)
        missing = bool(results.missing())
        attributes = results.attributes(INTERRUPTED if missing and stop.requested else None)
        return growing.finish(attributes, good=not missing and COMPLETE in results.status)


def _work(results: Results, workers: Workers, write: Write, stop: Stop) -> Iterator[None]:
    """Keep the workers busy and store what they return, yielding at least every poll.

    Each batch is twice as long as what a worker last finished in time, so that long runs go one by one.
    """
    plan, waiting = results.plan, deque(results.missing())
    running: dict[Future[Outcomes], list[Point]] = {}
    suspects: set[Point] = set()  # of a batch that was lost: each goes alone, since one may kill its worker
    size, largest = 1, max(_BATCH_BYTES // plan.run.nbytes, 1)
    with progress(f"{plan.problem.name}, {plan.size} runs") as report:
        while (waiting or running) and not stop.requested:
            try:
                while waiting and len(running) < (capacity := workers.capacity()):
                    count = 1 if suspects else min(size, largest, math.ceil(len(waiting) / capacity))
                    points = list(islice(waiting, count))
                    running[workers.submit(plan.members(points))] = points
                    suspects.difference_update([waiting.popleft() for _ in points])
            except Exception as error:  # the scheduler has gone; keep what there is
                while waiting:
                    results.add(waiting.popleft(), _lost(error), write)
            for future in workers.finished(running, _POLL_SECONDS):
                points = running.pop(future)
                outcomes = _outcomes(future, len(points))
                size = 2 * sum(map(bool, outcomes))
                for point, outcome in zip(points, outcomes, strict=True):
                    if outcome and outcome.status.startswith(LOST) and len(points) > 1:
                        suspects.add(point)
                    if outcome and point not in suspects:
                        results.add(point, outcome, write)
                    else:
                        waiting.appendleft(point)
            report(1 - (len(waiting) + sum(map(len, running.values()))) / plan.size)
            yield


def _outcomes(future: Future[Outcomes], count: int) -> Outcomes:
    try:
        return future.result(timeout=0)
    except Exception as error:  # Dask reports lost workers and schedulers in many ways
        return [_lost(error)] * count


def _lost(error: Exception) -> Outcome:
    return Outcome(f"{LOST}{type(error).__name__}: {' '.join(str(error).split()) or 'the cluster has gone.'}")
