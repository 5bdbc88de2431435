"""Pictures of a sweep: where each run ends up, its peaks, and the runs themselves."""

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import FigureBase

from spatialnpz._errors import InputError

from .heatmaps import axis_scale, paint_with_bar
from .saved_values import Roles, peaks, scale_of, space_dims, statistics, with_time
from .spatial.profile_lines import draw_profiles, profile_panels
from .style import label, panels, plain
from .times import clock_of

_MOST_LINES = 40  # that can be told apart
_ROW_WIDTH = 250  # in points, of one dot for each value, side by side


def _narrowed(
    data: xr.Dataset, figure: FigureBase, most: int
) -> tuple[xr.Dataset, list[str], list[str], str]:
    """The dataset over at most `most` varied keys; those keys; its fields; and the other keys' values."""
    varied = [name for name in data.attrs["varied"].split() if name in data.dims]
    shown = sorted(varied, key=lambda name: data.sizes[name] == 1)[:most]
    shown = [name for name in shown if data.sizes[name] > 1] or shown[:1]
    held = {name: data.sizes[name] // 2 for name in varied if name not in shown}
    data = with_time(data.isel(held).sortby(shown)).transpose(*shown, "time", ...)
    roles = Roles(data, figure)
    names = (roles.fields + roles.ages + roles.outputs) or roles.spectra
    if not names or not data.sizes["time"]:
        raise InputError("The selection holds no records. Select at least one field and one time.")
    return data, shown, names, "".join(f", {name} = {data[name].item():g}" for name in held)


def _late(data: xr.Dataset, figure: FigureBase, most: int) -> tuple[xr.Dataset, list[str], list[str], str]:
    """As `_narrowed`, for the second half of each run, when its start is mostly forgotten."""
    data, varied, names, held = _narrowed(data, figure, most)
    late = data.isel(time=slice(data.sizes["time"] // 2, None))
    first, last = map(clock_of(data).instant, late["time"].values[[0, -1]])
    return late, varied, names, plain(f"{first} to {last}{held}")


def _outcome(data: xr.Dataset, figure: FigureBase) -> None:
    late, varied, names, span = _late(data, figure, 2)
    if len(varied) == 1:
        _envelopes(late, varied[0], names, span, figure)
    else:
        _planes(late, varied, names, span, figure)


def _envelopes(late: xr.Dataset, key: str, names: list[str], span: str, figure: FigureBase) -> None:
    values, stack = late[key].values, panels(figure, len(names), sharex=True)
    for axes, name in zip(stack, names, strict=True):
        least, mean, greatest = found = statistics(late[name], 1)
        axes.set_yscale(scale_of(late[name], found, greatest if space_dims(late[name]) else None))
        axes.fill_between(values, least, greatest, alpha=0.15, linewidth=0)
        axes.plot(values, greatest, ".-", color="C0", linewidth=0.8, label="least and greatest")
        axes.plot(values, least, ".-", color="C0", linewidth=0.8)
        axes.plot(values, mean, ".--", color="k", linewidth=0.8, markersize=3, label="mean")
        axes.set_ylabel(label(late[name]))
    _finish(stack, late, key, span)


def _peaks(data: xr.Dataset, figure: FigureBase) -> None:
    """An orbit diagram: each local maximum against the first key. On a domain, those of the mean."""
    late, [key], names, span = _late(data, figure, 1)
    values, stack, is_resolved = late[key].values, panels(figure, len(names), sharex=True), True
    for axes, name in zip(stack, names, strict=True):
        heights, fine = zip(*map(peaks, statistics(late[name], 2)[1]), strict=True)
        is_resolved &= all(fine)
        x, y = np.repeat(values, list(map(len, heights))), np.concatenate(heights)
        axes.set_yscale(scale_of(late[name], y))
        size = np.clip(_ROW_WIDTH / len(values), 1, 5)
        axes.plot(x, y, "o", color="k", markersize=size, markeredgewidth=0, rasterized=True)
        axes.set_ylabel(f"peaks of {'mean ' * (late[name].ndim > 2)}{label(late[name])}")
    if not is_resolved:
        span += "\nToo few times were saved for exact peaks. Lower time.save_every."
    _finish(stack, late, key, span)


def _finish(stack: list[Axes], late: xr.Dataset, key: str, title: str) -> None:
    """What the pictures over one key share."""
    values = late[key].values
    missing = values[_unfinished(late, [key])]
    for axes in stack if missing.size else ():
        bottom = axes.get_xaxis_transform()
        axes.plot(missing, np.full(missing.size, 0.04), "x", color="C3", transform=bottom, label="unfinished")
    stack[0].set_title(title, fontsize="small")
    if stack[0].get_legend_handles_labels()[0]:
        stack[0].legend(fontsize="small")
    stack[-1].set(xlabel=label(late[key]), xscale=axis_scale(values))


def _planes(late: xr.Dataset, varied: list[str], names: list[str], span: str, figure: FigureBase) -> None:
    grid = iter(panels(figure, 2 * len(names), 2))
    across, up = (late[key] for key in varied)
    columns, rows = np.nonzero(_unfinished(late, varied))
    for name in names:
        least, mean, greatest = statistics(late[name], 2)
        for what, values in (("mean", mean), ("range", greatest - least)):
            axes, labels = next(grid), late[name].attrs
            paint_with_bar(axes, xr.DataArray(values, [across, up], name=f"{what} of {name}", attrs=labels).T)
            axes.set(xscale=axis_scale(across.values), yscale=axis_scale(up.values))
            axes.plot(across.values[columns], up.values[rows], "x", color="C3")
            axes.set_title(span if name == names[0] else "", fontsize="small")


def _unfinished(data: xr.Dataset, varied: list[str]) -> np.ndarray:
    status = data.get(data.attrs.get("status_variable"))
    if status is None:
        return np.zeros([data.sizes[key] for key in varied], bool)
    return status.values != "complete"


def _series(data: xr.Dataset, figure: FigureBase) -> None:
    """A line for each value of the first key; on a domain, the mean."""
    data, [key], names, held = _narrowed(data, figure, 1)
    data, colours = _coloured(data, key)
    stack = panels(figure, len(names), sharex=True)
    for axes, name in zip(stack, names, strict=True):
        means = statistics(data[name], 2)[1]
        axes.set_yscale(scale_of(data[name], means))
        for value, mean in zip(data[key].values, means, strict=True):
            axes.plot(data["time"].values, mean, color=colours.to_rgba(value), linewidth=0.9)
        axes.set_ylabel(("mean " if data[name].ndim > 2 else "") + label(data[name]))
    stack[0].set_title(plain(held.removeprefix(", ")), fontsize="small")
    stack[-1].set_xlabel(label(data["time"]))
    figure.colorbar(colours, ax=stack, label=label(data[key]))


def _profiles(data: xr.Dataset, figure: FigureBase) -> None:
    """The last profile for each value of the first key."""
    data, [key], names, held = _narrowed(data, figure, 1)
    names = [name for name in names if len(space_dims(data[name])) == 1]
    if not names:
        raise InputError(
            "kind = 'profiles' needs values along one axis. Select a line, or choose another kind."
        )
    data, colours = _coloured(data, key)
    styles = [{"color": colours.to_rgba(value), "linewidth": 1.2} for value in data[key].values]
    # A sweep over a depth or a length has a grid for each run.
    dims = [space_dims(data[name])[0] for name in names]
    places = [data.get(f"{dim}_values", data[dim]).rename(dim) for dim in dims]
    stack = profile_panels(figure, places)
    for axes, name, along in zip(stack, names, places, strict=True):
        draw_profiles(axes, data[name].isel(time=-1), along, styles)
    stack[0].set_title(plain(clock_of(data).instant(data["time"].values[-1]) + held), fontsize="small")
    figure.colorbar(colours, ax=stack, label=label(data[key]))


def _coloured(data: xr.Dataset, key: str) -> tuple[xr.Dataset, ScalarMappable]:
    """As many of the runs as can be told apart, and the colour of each value."""
    values = data[key].values
    scale = (LogNorm if axis_scale(values) == "log" else Normalize)(values.min(), values.max())
    few = data.isel({key: slice(None, None, -(-len(values) // _MOST_LINES))})
    return few, ScalarMappable(scale, matplotlib.colormaps["viridis"])


KINDS = {"outcome": _outcome, "series": _series, "peaks": _peaks, "profiles": _profiles}
