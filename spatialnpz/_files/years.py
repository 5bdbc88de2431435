"""Times in years from a date, which a file holds as days, since no reader makes dates of years."""

import h5py
import numpy as np

from .format import DAYS_PER_YEAR

# Dividing the days can miss t by a rounding, which `sel(time=...)` would notice, so t is kept as well.
# It shares the checkpoint's group, since a second group would crash the IOOS Compliance Checker 6.1.
_EXACT = "_checkpoint/years_of_"


def store_as_days(variable: h5py.Dataset) -> None:
    """Turn the years that a variable holds into days. Until then, as in format 2, it has a `scale_factor`."""
    if "scale_factor" in variable.attrs:
        variable.attrs[DAYS_PER_YEAR] = variable.attrs.pop("scale_factor")
        if variable.name == "/time":
            variable.attrs["long_name"] = "time"
    years, file, name = variable[()], variable.file, _EXACT + variable.name[1:]
    if name not in file:
        file.create_dataset(name, (0,), float, maxshape=(None,)).make_scale()  # NetCDF needs a dimension
    file[name].resize((years.size,))
    file[name][:], variable[...] = years.ravel(), years * variable.attrs[DAYS_PER_YEAR]


def read_times(variable: h5py.Dataset) -> np.ndarray:
    """Return the times as t, in the run's unit, also from a copy that another program has cut or edited."""
    if DAYS_PER_YEAR not in variable.attrs:
        return variable[()]
    days, days_per_year = variable[()], variable.attrs[DAYS_PER_YEAR]
    years = np.resize(variable.file.get(_EXACT + variable.name[1:], np.nan), days.shape)
    return np.where(years * days_per_year == days, years, days / days_per_year)
