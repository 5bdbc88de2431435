"""What the plots of runs and sweeps need to know of saved records, which may be larger than memory."""

import math
import re
import tomllib
from collections.abc import Iterator
from itertools import repeat
from typing import Literal

import numpy as np
import xarray as xr
from matplotlib.figure import FigureBase

from spatialnpz._errors import InputError
from spatialnpz._storage.class_axes import class_dims

from .choices import CHOSEN, MOST_FIELDS, STAND_INS, also_saved, first_fields, scale
from .spatial.cell_geometry import widths

_BLOCK_VALUES = 2**22  # read at a time
_DEEP = 1e-6  # the least value over the greatest, below which a linear scale hides too much
_RESOLVED = 6  # saved times from one peak to the next: with fewer, a parabola misses heights by percents
_RIPPLE = 1e-5  # of a record's size: smaller swings may be the solver's error
_INFLOW = re.compile(r"flux of (.+) in through the (\w+) wall")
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
        also = [one for name in also_saved(model) if name in data for one in stand_ins.get(name, [name])]
        also = [name for name in also if name not in shown and not chosen][: MOST_FIELDS - len(self.fields)]
        self.outputs = [name for name in also if name in timed]
        self.timeless = [name for name in also if name not in timed]


def inflows(data: xr.Dataset) -> dict[str, dict[str, str]]:
    """For each field, the variable that holds its flux through each wall."""
    chosen, found = data.attrs.get(CHOSEN, "").split(), dict[str, dict[str, str]]()
    for name, variable in data.data_vars.items():
        match = _INFLOW.fullmatch(variable.attrs.get("long_name", ""))
        if match and variable.dims == ("time",) and (not chosen or name in chosen or match[1] in chosen):
            found.setdefault(match[1], {})[match[2]] = str(name)
    return found


def with_time(data: xr.Dataset) -> xr.Dataset:
    """Make time a dimension, and repeat chosen variables that lack it, so that any picture can show them."""
    if "time" not in data.coords:
        raise InputError("The dataset has no time coordinate. Draw it with xarray's own .plot().")
    if "time" not in data.dims:
        return data.expand_dims("time")
    names = data.attrs.get(CHOSEN, "").split()
    names += [one for name in names for one in data.attrs.get(STAND_INS, {}).get(name, [])]
    names = [name for name in names if "time" not in data[name].dims]
    return data.assign({name: data[name].expand_dims(time=data.sizes["time"]) for name in names})


def space_dims(variable: xr.DataArray) -> list[str]:
    """Those after time, slowest first: z, y, x."""
    return [str(dim) for dim in variable.dims[variable.dims.index("time") + 1 :]]


def blocks(variable: xr.DataArray | xr.Variable) -> Iterator[np.ndarray]:
    """The values, a few leading rows at a time."""
    rows = max(1, _BLOCK_VALUES // max(math.prod(variable.shape[1:]), 1))
    for start in range(0, len(variable), rows):
        yield variable[start : start + rows].values


def statistics(variable: xr.DataArray, kept: int) -> np.ndarray:
    """The least, mean and greatest value over all but the first `kept` dimensions."""
    parts, own = [], widths(variable)
    weights = repeat(None) if own is None else blocks(own.set_dims(dict(variable.sizes)))
    for block, weight in zip(blocks(variable), weights, strict=False):
        flat = block.reshape(*block.shape[:kept], -1)
        with np.errstate(all="ignore"):
            mean = np.average(flat, axis=-1, weights=None if weight is None else weight.reshape(flat.shape))
            parts.append([flat.min(axis=-1), mean, flat.max(axis=-1)])
    return drawable(np.concatenate(parts, axis=1))


def drawable(values: np.ndarray) -> np.ndarray:
    """Without the last values of a blow-up, on which matplotlib's own arithmetic overflows."""
    return np.where(np.abs(values) < _HUGE, values, np.nan)


def scale_of(
    variable: xr.DataArray, values: np.ndarray, crests: np.ndarray | None = None
) -> Literal["log", "linear"]:
    """Unless the user has chosen, logarithmic if a crash or a blow-up is so deep that only that shows it.

    On a domain that is judged by the `crests`, the greatest value of each profile: a layer's or a front's
    tail is no crash.
    """
    judged = values if crests is None or class_dims(variable) else crests
    positive = judged[judged > 0]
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
