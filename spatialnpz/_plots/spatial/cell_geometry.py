"""What a dataset's coordinates say of its cells."""

from __future__ import annotations

from typing import TYPE_CHECKING

from spatialnpz._files.format import CELL_WIDTH

if TYPE_CHECKING:
    import xarray as xr


def is_depth(coordinate: xr.DataArray) -> bool:
    return bool(coordinate.attrs.get("positive") == "down")


def widths(variable: xr.DataArray) -> xr.Variable | None:
    """Of its cells, if they are uneven."""
    found = (own.variable for own in variable.coords.values() if own.attrs.get("long_name") == CELL_WIDTH)
    return next(found, None)
