"""Pictures of a run: time series, phase portraits, space-time pictures, maps and size spectra."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from spatialnpz._errors import InputError
from spatialnpz._storage.class_axes import class_dims

from .choices import REMARK, first_fields
from .heatmaps import colour_scale, paint, paint_with_bar, thinned
from .saved_values import Roles, drawable, inflows, scale_of, space_dims, statistics, with_time
from .spatial.budget import draw_budget
from .spatial.profile_lines import draw_profiles, profile_panels
from .style import label, note, panels, plain, resize
from .times import clock_of

_MAP_TIMES = 4
_WIDE, _MOST_STACKS = 0.45, 3  # maps flatter than this stand above one another, if the fields are so few
_PROFILE_TIMES = 6
_PHASE_FIELDS = 4  # which make six pairs
_FEW_CLASSES = 8  # get a line each


def _overview(data: xr.Dataset, roles: Roles, figure: FigureBase) -> None:
    dimensions = max((len(space_dims(data[name])) for name in roles.fields), default=0)
    is_moment = data.sizes["time"] == 1
    if dimensions > 1:
        _maps(data, roles, figure)
    elif is_moment and (dimensions or roles.spectra):
        _profiles(data, roles, figure)
    elif dimensions:
        names = [*roles.fields, *roles.outputs]
        profiles = [name for name in names if space_dims(data[name])]
        _over_time(data, [name for name in names if name not in profiles], profiles + roles.spectra, figure)
    else:
        _over_time(data, [*roles.fields, *roles.ages, *roles.outputs], roles.spectra, figure)


def _series(data: xr.Dataset, roles: Roles, figure: FigureBase) -> None:
    _require(roles.fields or roles.ages, "series", "a field")
    _over_time(data, [*roles.fields, *roles.delays[:4], *roles.ages, *roles.outputs], [], figure)


def _space_time(data: xr.Dataset, roles: Roles, figure: FigureBase) -> None:
    names = [name for name in roles.fields + roles.outputs if space_dims(data[name])]
    _require(names, "space-time", "a [domain]")
    _over_time(data, [], names, figure)


def _spectrum(data: xr.Dataset, roles: Roles, figure: FigureBase) -> None:
    _require(roles.spectra, "spectrum", "a stage or classes")
    _over_time(data, roles.ages, roles.spectra, figure)


def _over_time(data: xr.Dataset, lines: Sequence[str], images: Sequence[str], figure: FigureBase) -> None:
    """Panels above one another, on one time axis."""
    stack = panels(figure, len(lines) + len(images), sharex=True)
    for axes, name in zip(stack, lines, strict=False):
        _draw_line(axes, data[name])
    for axes, name in zip(stack[len(lines) :], images, strict=True):
        cut = _middle(data[name], space_dims(data[name])[:-1])
        if class_dims(cut) and cut.shape[1] <= _FEW_CLASSES:
            _draw_classes(axes, cut)
        else:
            paint_with_bar(axes, thinned(cut).T)
        axes.set(xlabel="")
        axes.set_title(_where(cut, data[name]), fontsize="small")
    stack[-1].set_xlabel(label(data["time"]))
    if data.sizes["time"] > 1:
        stack[-1].set_xlim(*data["time"].values[[0, -1]])


def _draw_classes(axes: Axes, variable: xr.DataArray) -> None:
    [dim], values = class_dims(variable), drawable(variable.values)
    if scale_of(variable, values) == "log":
        axes.set_yscale("log", nonpositive="mask")
    for number, line in zip(variable[dim].values, values.T, strict=True):
        axes.plot(variable["time"].values, line, linewidth=1.2, label=plain(f"{dim} = {number:g}"))
    axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    axes.set_ylabel(label(variable))


def _draw_line(axes: Axes, variable: xr.DataArray) -> None:
    """On a domain, the mean within a band from the least value to the greatest."""
    time, (least, mean, greatest) = variable["time"].values, statistics(variable, 1)
    if scale_of(variable, least if least.min() > 0 else mean, greatest) == "log":
        axes.set_yscale("log", nonpositive="mask")
    axes.plot(time, mean, marker="o" if len(time) < 20 else "", markersize=3, linewidth=1.2)
    if space_dims(variable):
        axes.fill_between(time, least, greatest, alpha=0.25, linewidth=0)
        axes.set_title("mean and range over the domain", fontsize="small", loc="right")
    axes.set_ylabel(label(variable))


def _phase(data: xr.Dataset, roles: Roles, figure: FigureBase) -> None:
    """Each pair of the first fields; a lone field against its delays, as for a scalar delay equation."""
    names = roles.fields if len(roles.fields) > 1 else [*roles.fields, *roles.delays[:2]]
    names = first_fields(figure, [*names, *roles.left_out], min(len(names), _PHASE_FIELDS))
    _require(names[1:], "phase", "two fields, or a field and a named delay")
    means = {name: statistics(data[name], 1)[1] for name in names}
    pairs = list(combinations(names, 2))
    late = slice(3 * data.sizes["time"] // 4, None)
    grid = panels(figure, len(pairs), 3)
    for axes, (across, up) in zip(grid, pairs, strict=True):
        x, y = means[across], means[up]
        axes.set_xscale(scale_of(data[across], x))
        axes.set_yscale(scale_of(data[up], y))
        axes.plot(x, y, color="0.55", linewidth=0.8, label="whole run")
        axes.plot(x[late], y[late], color="C0", linewidth=1.2, label="last quarter")
        axes.plot(x[0], y[0], "o", color="C1", label="start")
        axes.plot(x[-1], y[-1], "s", color="C0", markersize=4, label="end")
        mean = "mean " if space_dims(data[across]) else ""
        axes.set(xlabel=mean + label(data[across]), ylabel=mean + label(data[up]))
    if figure.get_supxlabel():  # which has the place below the panels
        grid[0].legend(fontsize="small")
    else:
        figure.legend(handles=grid[0].lines, loc="outside lower center", ncols=4, frameon=False)


def _profiles(data: xr.Dataset, roles: Roles, figure: FigureBase) -> None:
    data = data.assign({name: data[name].expand_dims(time=data.sizes["time"]) for name in roles.timeless})
    names = [name for name in roles.fields + roles.outputs + roles.timeless if space_dims(data[name])]
    names += roles.spectra
    _require(names, "profiles", "a [domain] or a stage")
    times = _spread(data, _PROFILE_TIMES)
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.85, len(times)))[::-1]
    labels = map(clock_of(data).instant, data["time"].values[times])
    styles = [{"color": colour, "label": text} for colour, text in zip(colours, labels, strict=True)]
    places = [data[space_dims(data[name])[-1]] for name in names]
    stack = profile_panels(figure, places)
    for axes, name, along in zip(stack, names, places, strict=True):
        cut = _middle(data[name], space_dims(data[name])[:-1]).isel(time=times)
        draw_profiles(axes, cut, along, styles)
        axes.set_title(_where(cut, data[name]), fontsize="small")
    corner = max(stack, key=lambda axes: (round(axes.get_position().y1, 3), axes.get_position().x1))
    corner.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _budget(data: xr.Dataset, roles: Roles, figure: FigureBase) -> None:
    _require(found := inflows(data), "budget", "the flux through a wall that is not closed")
    draw_budget(data, found, figure)


def _maps(data: xr.Dataset, roles: Roles, figure: FigureBase) -> None:
    """A row for each field: a rectangle at a few times, or a box's three middle planes at the last."""
    names = [name for name in roles.fields + roles.outputs if len(space_dims(data[name])) > 1]
    _require(names, "map", "a [domain] with two or three lengths")
    rows = [[thinned(cut) for cut in _planes(data, data[name])] for name in names]
    columns = len(rows[0])
    height, width = (np.ptp(rows[0][0][dim].values) or 1.0 for dim in rows[0][0].dims)
    shape = height / width
    if stacked := shape < _WIDE and len(rows) <= _MOST_STACKS:
        resize(figure, 1 + 5 * len(rows), 1.4 + columns * (0.8 + 4.6 * max(shape, 0.15)))
        grid = figure.subplots(columns, len(rows), squeeze=False).T
    else:
        resize(figure, max(3.1 * columns + 1, 6), 0.6 + len(rows) * (0.9 + 2.4 * np.clip(shape, 0.4, 1.4)))
        grid = figure.subplots(len(rows), columns, squeeze=False)
    for name, cuts, row in zip(names, rows, grid, strict=True):
        values = [cut.values.ravel() for cut in cuts]
        scale = colour_scale(data[name], np.concatenate(values), np.array([*map(np.fmax.reduce, values)]))
        for cut, axes in zip(cuts, row, strict=True):
            mesh = paint(axes, cut, scale)
            axes.set_title(_where(cut, data[name]), fontsize="small")
            if 0.1 < np.ptp(axes.get_ylim()) / np.ptp(axes.get_xlim()) < 10:
                axes.set_aspect("equal")
        bar: dict[str, Any] = {"location": "bottom", "aspect": 30, "pad": 0.02} if stacked else {}
        figure.colorbar(mesh, ax=list(row), label=label(data[name]), **bar)


def _planes(data: xr.Dataset, variable: xr.DataArray) -> list[xr.DataArray]:
    dims = space_dims(variable)
    if len(dims) == 2:
        return [variable.isel(time=index) for index in _spread(data, _MAP_TIMES)]
    return [_middle(variable.isel(time=-1), [dim]) for dim in dims]


def _spread(data: xr.Dataset, count: int) -> list[int]:
    """The indices of a few times from the first to the last."""
    return np.unique(np.linspace(0, data.sizes["time"] - 1, count).round().astype(int)).tolist()


def _middle(variable: xr.DataArray, dims: Sequence[str]) -> xr.DataArray:
    return variable.isel({dim: variable.sizes[dim] // 2 for dim in dims})


def _where(cut: xr.DataArray, whole: xr.DataArray) -> str:
    if REMARK in whole.attrs:
        return plain(whole.attrs[REMARK])
    fixed = {dim: cut[dim].item() for dim in whole.dims if dim not in cut.dims}
    texts = (clock_of(cut).instant(at) if dim == "time" else f"{dim} = {at:.6g}" for dim, at in fixed.items())
    return plain(", ".join(texts))


def _require(present: object, kind: str, what: str) -> None:
    if not present:
        raise InputError(f"kind = '{kind}' needs {what}, which this dataset lacks. Choose another kind.")


def _kind(draw: Callable[[xr.Dataset, Roles, FigureBase], None]) -> Callable[[xr.Dataset, FigureBase], None]:
    def checked(data: xr.Dataset, figure: FigureBase) -> None:
        data = with_time(data).transpose("time", ...)
        # One point of a sweep over a length or a maturity has a grid of its own.
        own_grids = {dim: data[f"{dim}_values"].variable for dim in data.dims if f"{dim}_values" in data}
        data = data.assign_coords({dim: grid for dim, grid in own_grids.items() if grid.dims == (dim,)})
        roles = Roles(data, figure)
        if data.sizes["time"] and (roles.fields or roles.spectra or roles.ages):
            draw(data, roles, figure)
        else:
            note(figure, "Nothing has been saved.")

    return checked


KINDS = {
    "overview": _kind(_overview),
    "series": _kind(_series),
    "phase": _kind(_phase),
    "space-time": _kind(_space_time),
    "profiles": _kind(_profiles),
    "budget": _kind(_budget),
    "map": _kind(_maps),
    "spectrum": _kind(_spectrum),
}
