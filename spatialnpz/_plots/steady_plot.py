"""Steady profiles: one, or those along a branch. Depth runs down the picture."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import FigureBase

from spatialnpz._errors import InputError

from .choices import MOST_FIELDS, scale
from .heatmaps import paint_with_bar, thinned
from .spatial.cell_geometry import is_depth
from .style import label, note, panels

_MOST_PROFILES = 14  # along the branches, in one panel


def _is_depth(profile: xr.DataArray) -> bool:
    return is_depth(profile[profile.dims[-1]])


def _panels(figure: FigureBase, profiles: list[xr.DataArray]) -> list[Axes]:
    """Columns stand side by side."""
    columns = 3 if _is_depth(profiles[0]) else 1 if len(profiles) < 4 else 2
    return panels(figure, len(profiles), 2 if len(profiles) == 4 else columns)


def _line(axes: Axes, profile: xr.DataArray, name: str, every: np.ndarray, **style: Any) -> None:
    """`every` holds all the values that the panel will show."""
    place, kind = profile[profile.dims[-1]], scale(profile, every)
    if _is_depth(profile):
        axes.plot(profile.values, place.values, **style)
        axes.set(xlabel=label(profile, name), ylabel=label(place), xscale=kind)
        axes.yaxis.set_inverted(True)
    else:
        axes.plot(place.values, profile.values, **style)
        axes.set(xlabel=label(place), ylabel=label(profile, name), yscale=kind)


def one_state(data: xr.Dataset, figure: FigureBase) -> None:
    """Solid if the state is stable. A box is cut through its middle, and what is one number is written."""
    fields = [data[name] for name in data.attrs["fields"].split() if name in data]
    numbers = [f"{label(field)} = {float(field):.6g}" for field in fields if not field.ndim]
    fields, stable = [field for field in fields if field.ndim], bool(data.get("stable", True))
    if "growth_rate" in data:
        root = f"{float(data['growth_rate']):.4g}"
        root += f" ± {float(data['frequency']):.4g}i" if data.get("frequency", 0) > 0 else ""
        verdict = f"{'stable' if stable else 'not stable'}, with the rightmost root at {root}"
        numbers.append("of unknown stability" if data["growth_rate"].isnull() else verdict)
    if len(fields) > MOST_FIELDS:
        numbers.append(f"{len(fields) - MOST_FIELDS} more fields are not drawn")
        del fields[MOST_FIELDS:]
    if not fields:
        note(figure, "; ".join(numbers))
        return
    for axes, field in zip(_panels(figure, fields), fields, strict=True):
        if field.ndim == 1:
            _line(axes, field, str(field.name), field.values, linestyle="-" if stable else "--")
        else:
            paint_with_bar(axes, thinned(field.isel({dim: field.sizes[dim] // 2 for dim in field.dims[:-2]})))
    figure.supxlabel("; ".join(numbers), fontsize="small")


def along_branches(data: xr.Dataset, figure: FigureBase) -> None:
    """Some of the profiles or patterns, coloured by the parameter, and dashed where they are not stable."""
    prefix, parameter = "pattern_" * ("pattern_value" in data), data[data.attrs["varied"]]
    names = [name for name in data.attrs["fields"].split() if prefix + name in data]
    names = [name for name in names if data[prefix + name].ndim == 2][:MOST_FIELDS]
    if not names:
        raise InputError('kind = "profiles" needs a branch of profiles or of patterns, on one axis.')
    values, stable = (data["pattern_value"] if prefix else parameter).values, data[f"{prefix}stable"].values
    chosen = np.unique(np.linspace(0, len(values) - 1, _MOST_PROFILES).round().astype(int))
    colours, fields = ScalarMappable(Normalize(values.min(), values.max())), [data[prefix + n] for n in names]
    stack = _panels(figure, fields)
    for axes, name, field in zip(stack, names, fields, strict=True):
        for index in chosen:
            style = {"color": colours.to_rgba(values[index]), "linestyle": "-" if stable[index] else "--"}
            _line(axes, field[index], name, field.values[chosen], linewidth=1.1, **style)
    figure.colorbar(colours, ax=stack, label=label(parameter))
    figure.supxlabel("solid where stable, and dashed where not", fontsize="small")


KINDS = {"profiles": one_state}
