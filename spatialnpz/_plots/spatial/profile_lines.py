"""Values along one axis, as lines. In a water column depth runs down the page."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from spatialnpz._plots.saved_values import drawable, scale_of
from spatialnpz._plots.style import label, panels, resize

from .cell_geometry import is_depth

_MOST_ABREAST = 6
_NEAR_SURFACE = 0.1  # of the depth: a picture that reaches so high shows the surface too


def profile_panels(figure: FigureBase, along: Sequence[xr.DataArray]) -> list[Axes]:
    """One for each of these coordinates: abreast if they are depths, and otherwise above one another."""
    if not all(map(is_depth, along)):
        return panels(figure, len(along))
    rows = -(-len(along) // _MOST_ABREAST)
    columns = -(-len(along) // rows)
    grid = panels(figure, len(along), columns, sharey=True)
    resize(figure, max(6, 2 + 2.3 * columns), 0.6 + 4.4 * rows)
    return grid


def draw_profiles(
    axes: Axes, lines: xr.DataArray, along: xr.DataArray, styles: Sequence[dict[str, Any]]
) -> None:
    """A line for each row. `along` holds the places that they share, or a row for each."""
    values = drawable(lines.values)
    scale = scale_of(lines, values, np.fmax.reduce(values, axis=1))
    for row, places, style in zip(values, np.broadcast_to(along.values, values.shape), styles, strict=True):
        axes.plot(*((row, places) if is_depth(along) else (places, row)), **style)
    if not is_depth(along):
        axes.set(xlabel=label(along), ylabel=label(lines), yscale=scale)
        return
    axes.set(xlabel=label(lines), xscale=scale, ymargin=0)
    axes.yaxis.set_inverted(True)
    if np.nanmin(along.values) < _NEAR_SURFACE * np.nanmax(along.values):
        axes.update_datalim([(1, 0)], updatex=False)
    if (place := axes.get_subplotspec()) and place.is_first_col():
        axes.set_ylabel(label(along))
