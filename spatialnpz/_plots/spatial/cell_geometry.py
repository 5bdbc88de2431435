"""What a dataset's coordinates say of its cells."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from spatialnpz._files.format import CELL_WIDTH


def is_depth(coordinate: xr.DataArray) -> bool:
    return bool(coordinate.attrs.get("positive") == "down")


def widths(variable: xr.DataArray) -> xr.Variable | None:
    """Of its cells, if they are uneven."""
    found = (own.variable for own in variable.coords.values() if own.attrs.get("long_name") == CELL_WIDTH)
    return next(found, None)


def mean_in_space(variable: xr.DataArray, dims: Sequence[Hashable]) -> np.ndarray:
    own = widths(variable) if dims else None
    return (variable.mean(dims) if own is None else (variable * own).sum(dims) / own.values.sum()).values
