"""What the plots of runs and sweeps need to know of saved records, which may be larger than memory."""

from __future__ import annotations

import math
import tomllib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal

import numpy as np

from .choices import CHOSEN, STAND_INS, first_fields, scale

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import FigureBase

_BLOCK_VALUES = 2**22  # read at a time
_DEEP = 1e-6  # the least value over the greatest, below which a linear scale hides too much
_RESOLVED = 6  # saved times from one peak to the next: with fewer, a parabola misses heights by percents
_RIPPLE = 1e-5  # of a record's size: smaller swings may be the solver's error
_HUGE = 1e150  # its square overflows


class Roles:
    """The variables of a dataset by the part that they play. Users may have selected only some."""

    def __init__(self, data: xr.Dataset, figure: FigureBase) -> None:
        model = tomllib.loads(data.attrs.get("run_file", ""))
        timed = [str(name) for name, variable in data.data_vars.items() if "time" in variable.dims]
        chosen = data.attrs.get(CHOSEN, "").split()
        timed = [name for name in chosen if name in timed] or timed
        self.spectra = [name for name in model.get("stages", {}) if name in timed]
        self.ages = [name for stage in model.get("stages", {}) if (name := f"{stage}_delay") in timed]
        totals = [name for stage in model.get("stages", {}) if (name := f"{stage}_total") in timed]
        fields = [name for name in model.get("fields", {}) if name in timed] + totals
        others = [name for name in timed if name not in self.spectra + self.ages]
        delays = [name for name in model.get("delays", {}) if name in timed and fields and not chosen]
        stand_ins = data.attrs.get(STAND_INS, {})
        shown = fields if fields and not chosen else others
        self.spectra += [name for name in shown if name in stand_ins]
        self.delays = [one for name in delays for one in stand_ins.get(name, [name])]
        shown = list(dict.fromkeys(one for name in shown for one in stand_ins.get(name, [name])))
        self.fields = first_fields(figure, shown)
        self.left_out = shown[len(self.fields) :]


def space_dims(variable: xr.DataArray) -> list[str]:
    """Those after time, slowest first: z, y, x."""
    return [str(dim) for dim in variable.dims[variable.dims.index("time") + 1 :]]


def blocks(variable: xr.DataArray) -> Iterator[np.ndarray]:
    """The values, a few leading rows at a time."""
    rows = max(1, _BLOCK_VALUES // max(math.prod(variable.shape[1:]), 1))
    for start in range(0, len(variable), rows):
        yield variable[start : start + rows].values


def statistics(variable: xr.DataArray, kept: int) -> np.ndarray:
    """The least, mean and greatest value over all but the first `kept` dimensions."""
    parts = []
    for block in blocks(variable):
        flat = block.reshape(*block.shape[:kept], -1)
        with np.errstate(all="ignore"):
            parts.append([flat.min(axis=-1), flat.mean(axis=-1), flat.max(axis=-1)])
    return drawable(np.concatenate(parts, axis=1))


def drawable(values: np.ndarray) -> np.ndarray:
    """Without the last values of a blow-up, on which matplotlib's own arithmetic overflows."""
    return np.where(np.abs(values) < _HUGE, values, np.nan)


def scale_of(variable: xr.DataArray, values: np.ndarray) -> Literal["log", "linear"]:
    """Unless the user has chosen, logarithmic if a crash or a blow-up is so deep that only that shows it."""
    positive = values[values > 0]
    is_deep = positive.size and not (values < 0).any() and positive.min() < _DEEP * positive.max()
    return scale(variable, values, bool(is_deep))


def peaks(record: np.ndarray) -> tuple[np.ndarray, bool]:
    """The heights of the local maxima, and whether the record is fine enough to give them.

    A record with none, as of a run that comes to rest, gives its last value.
    """
    before, here, after = record[:-2], record[1:-1], record[2:]
    at = np.flatnonzero((here > before) & (here >= after))
    if not at.size:
        return record[-1:], True
    # The top of the parabola through three values.
    rise, fall = (here - before)[at], (here - after)[at]
    heights = here[at] + (rise - fall) * ((rise - fall) / (8 * (rise + fall)))
    is_steady = np.nanmax(record) - np.nanmin(record) <= _RIPPLE * np.nanmax(np.abs(record))
    return heights, bool(is_steady or len(record) >= _RESOLVED * at.size)
