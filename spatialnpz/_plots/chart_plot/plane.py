"""Stability charts: the stable region shaded, under the bifurcation curves and their special points."""

from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import FigureBase
from matplotlib.patches import Patch

from spatialnpz._plots.heatmaps import axis_scale
from spatialnpz._plots.marks import BIFURCATIONS, broken_line, legend, mark
from spatialnpz._plots.style import label, note, panels

from .shading import growth_in_pixels

_NEUTRAL = 1e-12  # a growth rate that is 0 but for rounding
_LOG_RATIO = 5  # a geometric axis whose ends differ by a larger factor is logarithmic
_STABLE, _UNDEFINED = "#cfe8d5", "#e4e4e4"


def regions(data: xr.Dataset, figure: FigureBase) -> None:
    axes, growth = _plane(data, figure)
    shades = []
    if growth.isnull().any():
        axes.set_facecolor(_UNDEFINED)
        shades.append(Patch(color=_UNDEFINED, label="no reference equilibrium"))
    if growth.notnull().any():
        top = 1 + float(np.abs(growth).max())
        x, y, fine = _refined(axes, data, growth)
        axes.contourf(x, y, fine.T, levels=[-top, -_NEUTRAL, top], colors=[_STABLE, "white"])
    if (growth < 0).any():
        shades.insert(0, Patch(color=_STABLE, label="stable"))
    _overlay(axes, data)
    legend(figure, [axes], shades)


def _refined(axes: Axes, data: xr.Dataset, growth: xr.DataArray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The places and values to shade by. They are spaced evenly on the page, also on a logarithmic axis."""
    to_page = axes.transScale + axes.transLimits
    x, y = (growth[dim].values for dim in growth.dims)
    across = to_page.transform(np.column_stack([x, np.full(len(x), y[0])]))[:, 0]
    up = to_page.transform(np.column_stack([np.full(len(y), x[0]), y]))[:, 1]
    points = np.column_stack([data[name].values for name in data.attrs["curve_variables"].split()[:2]])
    curves = np.split(to_page.transform(points), 1 + np.flatnonzero(np.diff(data["curve"].values)))
    curves = [curve[np.isfinite(curve).all(axis=1)] for curve in curves]
    fine = growth_in_pixels(across, up, growth.values, [curve for curve in curves if len(curve)])
    places = to_page.inverted().transform(np.linspace((0, 0), (1, 1), len(fine)))
    return places[:, 0], places[:, 1], fine


def growth_rate(data: xr.Dataset, figure: FigureBase) -> None:
    axes, growth = _plane(data, figure)
    values = growth.fillna(0).values
    norm = TwoSlopeNorm(0, min(values.min(), -_NEUTRAL), max(values.max(), _NEUTRAL))
    axes.set_facecolor(_UNDEFINED)
    x, y = (growth[dim].values for dim in growth.dims)
    mesh = axes.pcolormesh(x, y, growth.values.T, cmap="PuOr_r", norm=norm, shading="nearest", alpha=0.8)
    ticks = norm.inverse(np.linspace(0, 1, 5))  # the two signs have scales of their own
    figure.colorbar(mesh, ax=axes, label=label(growth, "growth rate"), ticks=ticks, format="%.2g")
    _overlay(axes, data)
    legend(figure, [axes])


def frequencies(data: xr.Dataset, figure: FigureBase) -> None:
    """Of the Hopf curves, against each parameter."""
    if not (data["curve_kind"].values == "hopf").any():
        note(figure, "The chart has no Hopf curve.")
        return
    both = panels(figure, 2, 2, sharey=True)
    along = data.attrs["curve_variables"].split()
    for axes, dim, name in zip(both, data["growth_rate"].dims, along, strict=False):
        _curves(axes, data, data[name].values, data["curve_frequency"].values, ["hopf"])
        axes.set(xlabel=label(data[dim]), xscale=axis_scale(data[dim].values, _LOG_RATIO))
    both[0].set_ylabel(label(data["curve_frequency"], "angular frequency"))
    legend(figure, both)


def _plane(data: xr.Dataset, figure: FigureBase) -> tuple[Axes, xr.DataArray]:
    [axes] = panels(figure, 1)
    growth = data["growth_rate"].sortby(list(data["growth_rate"].dims))
    x, y = (growth[dim] for dim in growth.dims)
    axes.set(xscale=axis_scale(x.values, _LOG_RATIO), yscale=axis_scale(y.values, _LOG_RATIO))
    axes.set(xlabel=label(x), ylabel=label(y), xlim=x.values[[0, -1]], ylim=y.values[[0, -1]])
    return axes, growth


def _overlay(axes: Axes, data: xr.Dataset) -> None:
    x, y, special_x, special_y = (data[name].values for name in data.attrs["curve_variables"].split())
    _curves(axes, data, x, y, list(BIFURCATIONS))
    for kind in np.unique(data["kind"].values):
        chosen = data["kind"].values == kind
        mark(axes, special_x[chosen], special_y[chosen], kind)


def _curves(axes: Axes, data: xr.Dataset, x: np.ndarray, y: np.ndarray, kinds: list[str]) -> None:
    number, coefficient = data["curve"].values, data["curve_lyapunov"].values
    subcritical, patterned = coefficient[1:] + coefficient[:-1] > 0, data["curve_mode"].values[1:] > 0
    draw = partial(broken_line, axes, x, y)
    for kind in kinds:
        segments = (number[1:] == number[:-1]) & (data["curve_kind"].values[1:] == kind)
        colour = BIFURCATIONS[kind]
        if kind == "hopf":
            draw(segments & subcritical, color=colour, linestyle="--", label="subcritical Hopf")
            draw(segments & patterned, color="tab:orange", linewidth=1, label="Hopf of a higher mode")
            segments = segments & ~subcritical & ~patterned
        draw(segments, color=colour, label=kind.title() if kind in ("hopf", "turing") else kind)
