"""A dataset's time axis as the t of the equations, whether or not xarray has made dates of it."""

import tomllib

import numpy as np
import xarray as xr

from spatialnpz._files.format import DAYS_PER_YEAR
from spatialnpz._model.runfile.clock import TIME_UNITS, Clock, read_clock


def with_clock(data: xr.Dataset) -> xr.Dataset:
    if "time" not in data.coords or data.attrs["command"] not in ("run", "sweep"):
        return data
    time = data["time"].variable
    values, units = time.values, time.attrs.get("units")
    clock = Clock(units) if units in TIME_UNITS else read_clock(tomllib.loads(data.attrs.get("run_file", "")))
    if clock.start and values.dtype.kind in "MO":
        dates = values.astype(str).astype("datetime64[us]")
        elapsed = dates - np.datetime64(clock.start.replace(tzinfo=None))
        values = clock.from_days(elapsed / np.timedelta64(1, "D"))
    elif DAYS_PER_YEAR in time.attrs:  # opened with decode_times=False
        values = clock.from_days(values)
    units = f"{clock.unit}s since {clock.instant(0)}" if clock.start else clock.unit
    return data.assign_coords(time=(time.dims, values, {"units": units, "clock": clock}))


def clock_of(data: xr.Dataset | xr.DataArray) -> Clock:
    return data["time"].attrs.get("clock", Clock())  # type: ignore[no-any-return]
