"""A simulation's records, streamed to a file with checkpoints."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spatialnpz._errors import ComputationError, InputError
from spatialnpz._files.datasets import open_output, stored
from spatialnpz._files.format import COMPLETE, FAILED, INTERRUPTED, RUNNING
from spatialnpz._files.hdf import read_attributes
from spatialnpz._files.paths import Output
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._progress import progress

from .attributes import global_attributes, warn
from .checkpoint import changed, read_state, resumable, write_state
from .dataset_layout import Layout
from .destination import Destination, destination
from .growing import GrowingFile
from .run_layout import SAVE_LESS, RunLayout, final_status, least_bytes
from .stopping import Stop, deferred_stop

if TYPE_CHECKING:
    from spatialnpz._solver.simulation import Simulation


class _Checkpoint(NamedTuple):
    problem: Problem  # to carry on with
    state: dict[str, np.ndarray]
    status: str
    doubts: list[str]
    extended: bool  # whether time.end is now later


def stream_run(problem: Problem, output: Output, force: bool, resume: bool) -> Path:
    """Run or resume a problem into a file, and return its path. Raise if the run fails, after saving."""
    problem.saved_times()  # a missing end is refused before any file is touched
    # Ctrl-C is put off only once there is something to save, and is delivered after the claim ends.
    with ExitStack() as outer, destination(problem, output, force, resume) as dest:
        checkpoint = dest.recall(lambda path: _read_checkpoint(problem, path))
        if checkpoint and not checkpoint.extended and checkpoint.status == COMPLETE:
            path = dest.complete()
            warn(checkpoint.doubts)
            return path
        if checkpoint and checkpoint.status.startswith(FAILED):
            raise _failure(checkpoint.status.removeprefix(FAILED), dest.unfinished)
        problem = checkpoint.problem if checkpoint else problem
        dest.require_room(least_bytes(problem), SAVE_LESS)
        from spatialnpz._solver.simulation import Simulation

        simulation = Simulation(problem, state=checkpoint.state if checkpoint else None)
        del checkpoint
        own = RunLayout(simulation.recorder, simulation.events.times())
        dest.require_room(own.layout.nbytes, SAVE_LESS)
        path = _stream(problem, simulation, own, dest, outer.enter_context(deferred_stop()))
    warn(simulation.doubts())
    if simulation.failure:
        raise _failure(simulation.failure, path)
    return path


def _read_checkpoint(problem: Problem, path: Path) -> _Checkpoint:
    with stored(path) as file:
        problem, earlier = resumable(problem, file, path, "run")
        old, new = (float(each.saved_times()[-1]) for each in (earlier, problem))
        if new < old:
            raise changed(path, "time.end", old, new)
        attributes = read_attributes(file)
        status, doubts = attributes["status"], attributes["warnings"].splitlines()
        return _Checkpoint(problem, read_state(file, path), status, doubts, new > old)


def _failure(reason: str, path: Path) -> ComputationError:
    return ComputationError(f"{reason} What was saved before that is in {path}.", open_output(path))


def _stream(problem: Problem, simulation: Simulation, own: RunLayout, dest: Destination, stop: Stop) -> Path:
    """Append records and make checkpoints until the run ends or is stopped. Return the file's path."""

    def attributes(status: str) -> dict[str, Any]:
        return global_attributes(problem, "run", status, simulation.doubts(), **simulation.statistics())

    layout = own.layout
    with (
        GrowingFile(dest, layout, stop, problem.solver.checkpoint_seconds) as growing,
        progress(problem.name) as report,
    ):
        growing.begin(unlimited="time")
        if len(growing.file["time"]) < simulation.saved:
            raise InputError(f"{dest.unfinished} has lost records, so it cannot be resumed.")
        # An earlier end that lay between two saved times is dropped.
        _resize(growing, layout, simulation.saved)
        while not simulation.done and not stop.requested:
            if growing.due:
                _write_progress(growing, layout, simulation)
                growing.checkpoint(attributes(RUNNING))
            _append(growing, own, simulation)
            report(simulation.share_done)
        _write_progress(growing, layout, simulation)
        status = final_status(simulation.failure) if simulation.done else INTERRUPTED
        return growing.finish(attributes(status), good=status == COMPLETE)


def _write_progress(growing: GrowingFile, layout: Layout, simulation: Simulation) -> None:
    write_state(growing.file, simulation.state())
    for key, times in simulation.events.times().items():
        name = layout.lists[key]
        growing.file[name].resize(len(times), axis=0)  # whole, since a run may have gone back to its start
        growing.write(name, (slice(len(times)),), times)


def _resize(growing: GrowingFile, layout: Layout, count: int) -> None:
    for name in filter(layout.has_time, ("time", *layout.variables)):
        growing.file[name].resize(count, axis=0)


def _append(growing: GrowingFile, own: RunLayout, simulation: Simulation) -> None:
    layout, first = own.layout, simulation.saved
    batch = own.by_class(simulation.advance())
    if simulation.saved < first:  # it has gone back to the start
        _resize(growing, layout, 0)
    elif simulation.saved > first:
        span = slice(first, simulation.saved)
        _resize(growing, layout, simulation.saved)
        for name, values in (batch | {"time": simulation.times[span]}).items():
            if layout.has_time(name):
                growing.write(name, (span,), values)
            elif not first:
                growing.write(name, (), values[0])
