"""The version of the file format, the words of the `status` attribute, and how time is labelled."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 3
CELL_WIDTH = "width of the cell"  # the long name by which that coordinate of an uneven grid is known
DAYS_PER_YEAR = "days_per_year"  # the attribute of a variable whose days stand for a t in years
IN_YEARS = "time in years (× 365.25 for days)"  # the long name of t, where its units have to say days
COMPLETE = "complete"
RUNNING = "running"
INTERRUPTED = "interrupted"
FAILED = "failed: "  # followed by the reason

# CF wants a time axis to count from a date, so a run that has none is given a nominal one. UDUNITS and
# cftime read the word in either case. xarray turns times into dates only if it is in lower case, and so
# leaves these as the plain numbers that they are.
_NOMINAL_DATE = " SINCE 0001-01-01"
TIME_AXIS = {
    "standard_name": "time",
    "calendar": "proleptic_gregorian",
    "units_metadata": "leap_seconds: none",
}


def stored_time_labels(labels: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes that the coordinate `time` has in a file."""
    if labels.get("units") not in ("second", "minute", "hour", "day", "year"):
        return dict(labels)
    if labels["units"] == "year":  # cftime and cf-units count only years that all have the same length
        return {**labels, **TIME_AXIS, "units": "common_year" + _NOMINAL_DATE, "calendar": "365_day"}
    return {**labels, **TIME_AXIS, "units": labels["units"] + _NOMINAL_DATE}


def drop_nominal_date(data: "xr.Dataset") -> "xr.Dataset":
    """The dataset with `time` labelled as it was before `stored_time_labels`."""
    if "time" in data.coords and str(data["time"].attrs.get("units")).endswith(_NOMINAL_DATE):
        data = data.copy()
        labels = {name: value for name, value in data["time"].attrs.items() if name not in TIME_AXIS}
        labels["units"] = labels["units"].removesuffix(_NOMINAL_DATE).removeprefix("common_")
        data["time"].attrs = labels
    return data
