"""Labels and layout that all plots share. Users' text stays text: none of it is read as mathtext."""

import io
import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import AutoLocator, MaxNLocator

CONSTANT_FREQUENCY = 1e-3  # relative: a measured frequency is no more exact
_ROUNDING = 1e-8  # relative: nothing that is drawn is more exact
_MARGIN = 0.05  # of a constant, on each side of it
_DIGIT, _GAP = 0.64, 0.8  # in font sizes: the width of a digit, and the least between two labels
_ASSUMED_LABEL = 3  # font sizes, in which an axis tells its length
_MOST_DIGITS = 7  # a longer label is shortened by a power of ten or an offset
_POWER = re.compile(r"(?<=[^\W\d_])(?<!\d[eE])\^?(-?\d+)\b")
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def plain(text: object, width: int = 90) -> str:
    """`text` as matplotlib will print it literally, in at most two lines of `width`."""
    printable = "".join(char if char.isprintable() else " " for char in str(text)[: 4 * width])
    lines = textwrap.wrap(printable, width, max_lines=2, placeholder=" …")
    return "\n".join(lines).replace("$", r"\$")


def units(spelling: object) -> str:
    """UDUNITS as it is printed: "mmol m-3" is "mmol m⁻³", and "1" is nothing."""
    text = "" if spelling in (None, "1") else str(spelling)
    return _POWER.sub(lambda power: power[1].translate(_SUPERSCRIPTS), text)


def label(variable: xr.DataArray, name: object = None, *, long: bool = False) -> str:
    """An axis label: "P (mmol m⁻³)", or with `long`, the long_name in place of the name.

    Given a `name`, only the units are the variable's.
    """
    name = name or (variable.attrs.get("long_name", variable.name) if long else variable.name)
    unit = units(variable.attrs.get("units"))
    return plain(f"{name} ({unit})" if unit else name, 45)


class Picture(Figure):
    """A figure without a screen or pyplot, so a notebook shows it once and a loop over many leaks none."""

    def __init__(self) -> None:
        super().__init__(figsize=(7.5, 4.8), layout="constrained")

    def _repr_png_(self) -> bytes:
        """A notebook knows how to show a plain figure only after pyplot has drawn one."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def panels(figure: FigureBase, count: int, columns: int = 1, **options: Any) -> list[Axes]:
    """`count` axes, filled row by row. A figure that `plot` made grows to hold them."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    resize(figure, max(7.5, 4.2 * columns), max(4.8, 0.6 + (2.0 if columns == 1 else 3.0) * rows))
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for spare in axes[count:]:
        spare.remove()
    for lowest in axes[max(count - columns, 0) : count]:
        lowest.tick_params(labelbottom=True)
    return axes[:count]


def resize(figure: FigureBase, width: float, height: float) -> None:
    """Set the size in inches of a figure that `plot` made. A user's own figure keeps its size."""
    if isinstance(figure, Picture):
        figure.set_size_inches(width, height)


def widen(axes: Axes, least_height: float = _ROUNDING) -> None:
    """Draw values that differ by less than a small share of their size as the constant that they are."""
    for is_free, limits, set_limits, least in (
        (axes.get_autoscalex_on(), axes.get_xlim(), axes.set_xlim, _ROUNDING),
        (axes.get_autoscaley_on(), axes.get_ylim(), axes.set_ylim, least_height),
    ):
        middle = sum(limits) / 2
        if is_free and abs(limits[1] - limits[0]) < least * abs(middle):
            set_limits(middle - _MARGIN * abs(middle), middle + _MARGIN * abs(middle))


class _RoomyTicks(AutoLocator):
    """Ticks that do not overlap. matplotlib's own leave room for some four digits, whatever the labels."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        ticks, room = super().tick_values(vmin, vmax), _ASSUMED_LABEL * self.axis.get_tick_space()  # type: ignore[union-attr]
        for bins in range(len(ticks) - 2, 1, -1):
            digits = min(max(len(f"{tick:g}") for tick in np.round(ticks, 12)), _MOST_DIGITS)
            if room * (ticks[1] - ticks[0]) >= (_DIGIT * digits + _GAP) * abs(vmax - vmin):
                break
            ticks = MaxNLocator(bins, steps=[1, 2, 5, 10]).tick_values(vmin, vmax)
        return ticks


def space_ticks(axes: Axes) -> None:
    if type(axes.xaxis.get_major_locator()) is AutoLocator:
        axes.xaxis.set_major_locator(_RoomyTicks())


def note(figure: FigureBase, text: str) -> None:
    """Say why there is nothing to draw."""
    axes = figure.subplots()
    axes.set_axis_off()
    axes.text(0.5, 0.5, plain(text, 60), ha="center", va="center", transform=axes.transAxes)
