"""A variable in colour over two of its dimensions."""

from typing import Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm, Normalize

from spatialnpz._storage.class_axes import class_dims

from .saved_values import drawable, scale_of
from .spatial.cell_geometry import is_depth, widths
from .style import label

_MOST_PIXELS = 2048  # along one side
_DEEPEST = 1e-100  # of the greatest value, on a logarithmic colour bar
_DEEPEST_CLASS = 1e-6  # classes on their way out would leave the living ones a single colour
_ROUNDING = 1e-12  # relative


def thinned(variable: xr.DataArray) -> xr.DataArray:
    """Loaded, with no more values along a dimension than a picture can show."""
    steps = {dim: slice(None, None, -(-size // _MOST_PIXELS)) for dim, size in variable.sizes.items()}
    kept = variable.isel(steps)
    return kept.copy(data=drawable(kept.values))


def colour_scale(variable: xr.DataArray, values: np.ndarray, crests: np.ndarray | None) -> Normalize:
    finite = values[np.isfinite(values)]
    if scale_of(variable, finite, crests) == "log":
        deepest = _DEEPEST_CLASS if class_dims(variable) else _DEEPEST
        return LogNorm(max(finite[finite > 0].min(), deepest * finite.max()), finite.max(), clip=True)
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
    # Rounding error about a uniform state is no pattern.
    margin = max(_ROUNDING * abs(high) - (high - low), 0) if high or low else 1.0
    return Normalize(low - margin, high + margin)


def paint(axes: Axes, variable: xr.DataArray, scale: Normalize | None = None) -> QuadMesh:
    """The variable's first dimension runs up the picture, and its second across."""
    up, across = (variable[dim] for dim in variable.dims)
    axes.set(xlabel=label(across), ylabel=label(up))
    axes.yaxis.set_inverted(is_depth(up))
    values = variable.values
    crests = np.fmax.reduce(values, axis=0) if across.name == "time" else None
    norm = scale or colour_scale(variable, values, crests)
    return axes.pcolormesh(_edges(across.values), _cell_edges(up), values, norm=norm, rasterized=True)


def paint_with_bar(axes: Axes, variable: xr.DataArray) -> None:
    axes.figure.colorbar(paint(axes, variable), ax=axes, label=label(variable))


def axis_scale(values: np.ndarray, least_ratio: float = 3) -> Literal["log", "linear"]:
    """Return "log" for a geometric sequence whose ends differ by a factor above `least_ratio`."""
    if len(values) < 3 or not 0 < least_ratio * values.min() < values.max():
        return "linear"
    ratios = values[1:] / values[:-1]
    return "log" if np.allclose(ratios, ratios[0], rtol=1e-6) else "linear"


def _cell_edges(coordinate: xr.DataArray) -> np.ndarray:
    """The true ones, unless cells have been left out between them."""
    centres, own = coordinate.values, widths(coordinate)
    if own is None or not np.allclose(2 * np.diff(centres), own.values[1:] + own.values[:-1], atol=0):
        return _edges(centres)
    return np.append(centres - own.values / 2, centres[-1] + own.values[-1] / 2)


def _edges(centres: np.ndarray) -> np.ndarray:
    if np.ptp(centres) == 0:
        return centres[0] + np.linspace(-0.5, 0.5, len(centres) + 1)
    if axis_scale(centres) == "log":
        return np.exp(_edges(np.log(centres)))
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])
