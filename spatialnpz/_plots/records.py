"""What the plots of runs and sweeps need to know of saved records, which may be larger than memory."""

from __future__ import annotations

import math
import tomllib
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

_BLOCK_VALUES = 2**22
_MOST_FIELDS = 12
_DEEP = 1e-6


class Roles:
    """The variables of a dataset by the part that they play. Users may have selected only some."""

    def __init__(self, data: xr.Dataset) -> None:
        model = tomllib.loads(data.attrs.get("run_file", ""))
        timed = [str(name) for name, variable in data.data_vars.items() if "time" in variable.dims]
        self.spectra = [name for name in model.get("stages", {}) if name in timed]
        self.ages = [name for stage in model.get("stages", {}) if (name := f"{stage}_delay") in timed]
        totals = [name for stage in model.get("stages", {}) if (name := f"{stage}_total") in timed]
        fields = [name for name in model.get("fields", {}) if name in timed] + totals
        others = [name for name in timed if name not in self.spectra + self.ages]
        self.delays = [name for name in model.get("delays", {}) if name in timed and fields]
        self.fields = (fields or others)[:_MOST_FIELDS]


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
    return np.where(np.abs(values) < 1e150, values, np.nan)


def spans_decades(values: np.ndarray) -> bool:
    """Whether a crash or a blow-up is so deep that only a logarithmic scale shows it."""
    positive = values[values > 0]
    return bool(positive.size and not (values < 0).any() and positive.min() < _DEEP * positive.max())
