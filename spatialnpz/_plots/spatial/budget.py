"""What crosses the walls, beside what the domain gains."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from spatialnpz._plots.saved_values import drawable, space_dims, statistics
from spatialnpz._plots.style import label, panels

from .cell_geometry import widths

_SPIKE = 5  # times all later fluxes: a start that differs from a wall's value has no finite flux


def draw_budget(data: xr.Dataset, inflows: dict[str, dict[str, str]], figure: FigureBase) -> None:
    """A panel for each field. `inflows` names its variable at each wall."""
    stack, time = panels(figure, len(inflows), sharex=True), data["time"].values
    for axes, (field, walls) in zip(stack, inflows.items(), strict=True):
        fluxes = drawable(np.array([data[name].values for name in walls.values()]))
        if len(time) > 2 and np.abs(fluxes[:, 0]).max() > _SPIKE * np.abs(fluxes[:, 1:]).max() > 0:
            fluxes[:, 0] = np.nan
        axes.axhline(0, color="0.7", linewidth=0.6)
        for wall, flux in zip(walls, fluxes, strict=True):
            colour = "C0" if wall in ("top", "left") else "C1"
            axes.plot(time, flux, color=colour, marker="o" * (len(time) < 20), label=f"in at the {wall}")
        if field in data and space_dims(data[field]) and len(time) > 1:
            _draw_gain(axes, data[field])
        axes.set_ylabel(label(data[next(iter(walls.values()))], f"flux of {field}").replace(" (", "\n(", 1))
        axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    stack[0].set_title("What the walls do not account for, the rate has made or used", fontsize="small")
    stack[-1].set(xlabel=label(data["time"]), xmargin=0)


def _draw_gain(axes: Axes, variable: xr.DataArray) -> None:
    """The mean from each saved time to the next, which is exact however few were saved."""
    time, [dim] = variable["time"].values, space_dims(variable)
    own, places = widths(variable), variable[dim].values
    extent = own.values.sum() if own is not None else np.ptp(places) * len(places) / max(len(places) - 1, 1)
    gain = np.diff(statistics(variable, 1)[1]) * extent / np.diff(time)
    axes.stairs(gain, time, baseline=None, color="k", linewidth=0.8, label="gain of the stock")
