"""Writing a whole dataset, and reading any output, also one that is still being written."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from spatialnpz._errors import ComputationError, InputError

from .claims import claimed, try_lock
from .format import DAYS_PER_YEAR, FORMAT_VERSION, IN_YEARS, RUNNING, drop_nominal_date, stored_time_labels
from .hdf import DraftFile, PinnedFile, read_attributes
from .paths import Output, check_output, draft_path, output_path, replace
from .years import read_times

if TYPE_CHECKING:
    import xarray as xr

LOAD_BELOW_BYTES = 2**23  # so small a result is not worth an open file


def write_dataset(data: xr.Dataset, output: Output, force: bool = False) -> Path:
    """Write NetCDF-4, whatever the suffix. The file appears whole or not at all."""
    path = check_output(output, force)
    # CF allows no missing values in a coordinate.
    encoding = {name: {"_FillValue": None} for name in data.indexes if data[name].dtype.kind == "f"}
    labelled = data.copy()
    if "time" in data.coords:
        labelled["time"].attrs = stored_time_labels(data["time"].attrs)
    try:
        with claimed(path):
            check_output(output, force)
            draft = DraftFile(draft_path(path), path)
            try:
                labelled.to_netcdf(draft, engine="h5netcdf", encoding=encoding)
                draft.seal()
                replace(draft.path, path)
            finally:
                draft.discard()
    except OSError as error:
        raise ComputationError(f"{output} could not be written: {error.strerror or error}.", data) from None
    return path


def _checked_reader(output: Output) -> PinnedFile:
    path = output_path(output)
    if not os.path.isfile(path):
        raise InputError(f"{output}: there is no such file.")
    try:
        reader = PinnedFile(path)
    except OSError as error:
        raise InputError(f"{output} cannot be read: {error.strerror}.") from None
    try:
        with h5py.File(reader, "r") as file:
            attributes = read_attributes(file)
    except (OSError, KeyError, RuntimeError, ValueError, OverflowError):
        raise InputError(f"{output} is damaged, or is not a NetCDF-4 file that spatialnpz wrote.") from None
    version = attributes.get("format_version")
    if not isinstance(version, int) or "spatialnpz_version" not in attributes:
        raise InputError(f"{output} has no format_version of spatialnpz, so spatialnpz did not write it.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{output} has format_version = {version}, and this spatialnpz reads up to {FORMAT_VERSION}. "
            f"Upgrade to spatialnpz {attributes['spatialnpz_version']} or later."
        )
    if attributes.get("status") == RUNNING:
        try_lock(reader.fileno(), shared=True)  # tells the writer not to reuse this copy
    reader.seek(0)
    return reader


@contextmanager
def stored(output: Output) -> Iterator[h5py.File]:
    """An output of a known format version, through h5py."""
    with _checked_reader(output) as reader, h5py.File(reader, "r") as file:
        yield file


def open_output(output: Output, *, private: bool = False) -> xr.Dataset:
    """The dataset as it stands now. A large one is read lazily.

    One that is handed to the user is `private`, and reads a copy. They may write over the file, even
    with this very dataset, and `to_netcdf` empties its target before it reads its source.
    """
    import xarray as xr

    path, reader = output_path(output), _checked_reader(output)
    # Time stays the t of the equations, as in a result that never was a file.
    with h5py.File(reader, "r") as file:
        times = [n for n in file if n.rstrip("_").endswith("time") and "calendar" in file[n].attrs]
        years = {name: read_times(file[name]) for name in times if DAYS_PER_YEAR in file[name].attrs}
    reader.seek(0)
    undecoded: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    data = xr.open_dataset(reader, engine="h5netcdf", mask_and_scale=dict.fromkeys(times, False), **undecoded)
    for name, values in years.items():
        data[name] = data[name].dims, values, data[name].attrs
        data[name].attrs["scale_factor"] = data[name].attrs.pop(DAYS_PER_YEAR)
    if "time" in times and "scale_factor" in data["time"].attrs:
        data["time"].attrs["long_name"] = IN_YEARS
    if data.nbytes < LOAD_BELOW_BYTES:
        data.load().close()
        data.set_close(None)
        reader.close()
    elif private:
        try:
            reader.detach(path.parent)
        except OSError as error:
            warnings.warn(
                f"{path} is whole, but could not be copied ({error.strerror}), so the result reads that file "
                "itself. Call .load() on the result before you write over the file.",
                stacklevel=5,
            )
    # Chunk sizes of this file would not suit a selection from it. Older xarrays' `drop_encoding` loads all.
    for variable in data.variables.values():
        variable.encoding = {}
        variable.attrs.pop("_FillValue", None)  # of an event's times; it is NaN
    data.encoding = {"source": str(path)}
    return drop_nominal_date(data)


def handed_over(compute: Callable[[], Path | xr.Dataset]) -> xr.Dataset:
    """The output that `compute` writes or has opened, for the user to keep; likewise a failure's part."""
    try:
        return _private(compute())
    except ComputationError as error:
        if error.partial is not None:
            error.partial = _private(error.partial)
        raise


def _private(result: Path | xr.Dataset) -> xr.Dataset:
    if not isinstance(result, Path) and result.nbytes < LOAD_BELOW_BYTES:  # it is in memory already
        return result
    return open_output(result if isinstance(result, Path) else result.encoding["source"], private=True)


@dataclass(frozen=True)
class Summary:
    """What can be said of a run's file without loading its fields, or xarray."""

    attributes: dict[str, Any]
    times: np.ndarray
    labels: dict[str, dict[str, Any]]  # of each variable
    events: dict[str, np.ndarray]  # each event's times, by its variable
    last: dict[str, np.ndarray]  # each variable at the last saved time
    series: dict[str, np.ndarray]  # the variables that depend on time alone, such as conserved totals


def summarise_run(output: Output) -> Summary:
    with stored(output) as file:
        variables = {
            name: item for name, item in file.items() if isinstance(item, h5py.Dataset) and not item.is_scale
        }
        timed = {name: item for name, item in variables.items() if _first_dimension(item) == "/time"}
        last = {name: np.asarray(item[-1]) for name, item in timed.items() if len(item)}
        # Besides time, only an event's dimension can grow.
        lists = [name for name, item in variables.items() if item.maxshape == (None,) and name not in timed]
        events = {name: read_times(variables.pop(name)) for name in lists}
        events = {name: times for name, times in events.items() if name.rstrip("_").endswith("_time")}
        return Summary(
            read_attributes(file),
            read_times(file["time"]),
            {name: read_attributes(item) for name, item in variables.items()},
            events,
            last | {name: np.asarray(item[()]) for name, item in variables.items() if name not in timed},
            {name: item[:] for name, item in timed.items() if item.ndim == 1},
        )


def _first_dimension(variable: h5py.Dataset) -> str:
    return str(variable.dims[0][0].name) if variable.ndim else ""
