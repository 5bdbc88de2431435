"""Simulation, in memory or to a file."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from . import _limits
from ._errors import ComputationError, InputError
from ._files.paths import Output
from ._model.runfile.setup import Source, problem_of
from ._progress import progress
from ._storage.attributes import global_attributes, warn
from ._storage.run_layout import SAVE_LESS, arranged, final_status, least_bytes

if TYPE_CHECKING:
    import xarray as xr


def run(
    setup: Source, output: Output | None = None, *, force: bool = False, resume: bool = False
) -> xr.Dataset:
    """Simulate from t = 0 to `time.end`.

    Parameters
    ----------
    setup : Setup, or anything that `load` takes
    output : str or path, optional
        A NetCDF-4 file, to which records go as they are computed, with checkpoints. A large result
        then stays on disk until it is used.
    force : bool, default False
        Replace an existing `output`, once the new run is complete.
    resume : bool, default False
        Carry on from the last checkpoint in `output`, or extend a finished run to a later `time.end`.
        Either way the result equals an unbroken run's, bit for bit.

    Returns
    -------
    xarray.Dataset
        Each field, named delay, stage and conserved total at the saved times.

    Raises
    ------
    InputError
        If the setup is wrong, `output` exists or cannot be resumed, or the result would not fit.
    ComputationError
        If the solution blows up, with what was saved before in `partial`; or if `output` cannot be written.

    Warns
    -----
    AccuracyWarning
        If the solver cannot vouch for the result, as on a grid that is too coarse.

    Examples
    --------
    >>> result = run(load("gourley-ruan", {"tau2": 9, "time.end": 500}))
    >>> result.P.sel(time=500)
    """
    if output is not None:
        from ._files.datasets import handed_over

        return handed_over(lambda: run_to_file(setup, output, force=force, resume=resume))
    if resume:
        raise InputError("resume carries on from a file. Give that file as the output.")
    problem = problem_of(setup)
    what, mend = f"{problem.layers.label}: the result", f"Write it to a file instead. {SAVE_LESS}"
    _limits.require_memory(least_bytes(problem), what, mend)
    from ._solver.batch import run_once

    with progress(problem.name) as report:
        result = run_once(problem, report=report)
    layout, values = arranged(result)
    status, times = final_status(result.failure), problem.saved_times()[: result.reached]
    attributes = global_attributes(problem, "run", status, result.doubts, **result.statistics)
    data = layout.dataset(values | {"time": times}, attributes)
    warn(result.doubts)
    if result.failure:
        raise ComputationError(result.failure, data)
    return data


def run_to_file(setup: Source, output: Output, *, force: bool = False, resume: bool = False) -> Path:
    """As `run`, but returns the file's path, so that the command line need not import xarray."""
    from ._storage.streaming import stream_run

    return stream_run(problem_of(setup), output, force, resume)
