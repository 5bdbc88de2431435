"""A picture of a model's equilibria."""

import numpy as np
import xarray as xr
from matplotlib.figure import FigureBase

from .choices import first_fields, scale
from .style import label, note, panels


def values(data: xr.Dataset, figure: FigureBase) -> None:
    """Each field at each equilibrium: filled if that is stable, and open if not."""
    fields = str(data.attrs.get("fields", "")).split()
    names = first_fields(figure, [name for name in fields if name in data])
    if not names or not data[names[0]].size:
        note(figure, "There is no equilibrium to draw.")
        return
    flag = "stable"
    while flag in data and data[flag].dtype.kind == "f":  # a field has the name
        flag += "_"
    dim = next(iter(data[names[0]].coords), "equilibrium")
    numbers = np.atleast_1d(data[dim])
    stable = np.atleast_1d(data[flag]).astype(bool) if flag in data else None
    everything = panels(figure, len(names), columns=1 if len(names) < 5 else 2, sharex=True)
    for axes, name in zip(everything, names, strict=True):
        heights = np.atleast_1d(data[name])
        axes.set_yscale(scale(data[name], heights))
        axes.vlines(numbers, 0, heights, color="0.7", zorder=0)
        if stable is None:
            axes.plot(numbers, heights, "s")
        else:
            axes.plot(numbers[stable], heights[stable], "o", color="C0", label="stable")
            axes.plot(numbers[~stable], heights[~stable], "o", color="C3", mfc="white", label="not stable")
        axes.set(ylabel=label(data[name]), xlim=(numbers.min() - 0.5, numbers.max() + 0.5))
        axes.margins(y=0.12)
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    everything[-1].set_xlabel("equilibrium")
    if stable is not None:
        everything[0].legend(fontsize="small")


KINDS = {"values": values}
