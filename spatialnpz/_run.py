"""Simulation, in memory or to a file."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from ._errors import ComputationError, InputError
from ._files.paths import Output
from ._model.runfile.setup import Source, problem_of
from ._progress import progress
from ._storage import records
from ._storage.attributes import warn

if TYPE_CHECKING:
    import xarray as xr


def run(
    setup: Source, output: Output | None = None, *, force: bool = False, resume: bool = False
) -> xr.Dataset:
    """Simulate from t = 0 to `time.end`, and return each field and named delay at the saved times.

    With `output`, records go to that NetCDF-4 file as they are computed, with checkpoints, and a
    large result is read from it lazily. `force` replaces an existing file once the new run is
    complete. `resume` carries on from the file's last checkpoint, or extends a finished run to a
    later `time.end`; either way the result equals an unbroken run's, bit for bit.

    A blow-up raises `ComputationError`, whose `partial` holds what was saved before it.

    >>> result = run(load("gourley-ruan", {"tau2": 9, "time.end": 500}))
    >>> result.P.sel(time=500)
    """
    if output is not None:
        from ._files.datasets import open_output

        return open_output(run_to_file(setup, output, force=force, resume=resume))
    if resume:
        raise InputError("resume carries on from a file. Give that file as the output.")
    problem = problem_of(setup)
    simulation, layout = records.start_in_memory(problem)
    with progress(problem.name) as report:
        values = records.gather(simulation, layout, report)
    attributes = records.run_attributes(problem, simulation, records.final_status(simulation))
    data = layout.dataset(values, attributes)
    warn(attributes["warnings"].splitlines())
    if simulation.failure:
        raise ComputationError(simulation.failure, data)
    return data


def run_to_file(setup: Source, output: Output, *, force: bool = False, resume: bool = False) -> Path:
    """As `run`, but returns the file's path, so that the command line need not import xarray."""
    from ._storage.streaming import stream_run

    return stream_run(problem_of(setup), output, force, resume)
