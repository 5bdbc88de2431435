"""A dataset in, a figure out."""

import os
import reprlib
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import xarray as xr
from matplotlib.figure import Figure, FigureBase

from spatialnpz._errors import InputError, suggestion
from spatialnpz._files.datasets import open_output

from .choices import with_choices, with_stand_ins
from .style import Picture, plain, space_ticks, widen
from .times import with_clock

_COMMANDS = ("run", "sweep", "dispersion", "equilibria", "steady", "branch", "chart", "cycle")


def plot(
    data: xr.Dataset | str | os.PathLike[str],
    kind: str | None = None,
    *,
    figure: FigureBase | None = None,
    fields: str | Sequence[str] | None = None,
    log: bool | None = None,
) -> Figure:
    """Draw a dataset that this package made, or the file that holds one.

    Parameters
    ----------
    data : xarray.Dataset, str or path
        To draw part of a dataset, select it first.
    kind : str, optional
        Another picture than the usual one for that dataset, such as "phase" for a run.
    figure : matplotlib Figure or SubFigure, optional
        To draw into. Without it the new figure needs no screen.
    fields : str or list of str, optional
        The fields to draw, in order, as "P,Z" or ["P", "Z"]. Of a run or sweep, any saved variable.
        Over classes, "P[3]" is one of them and "sum(P)" their sum.
    log : bool, optional
        Whether the fields have a logarithmic scale. By default, only those that span many decades do.
        A field that goes well below 0 keeps a linear one.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If this package did not make the dataset, or has no such `kind` of picture of it, or no such field.

    Examples
    --------
    >>> plot(result[["P"]].sel(time=slice(400, 500))).savefig("late.png")
    >>> plot(result, fields="P,Z", log=True)
    >>> plot("gourley-ruan.nc", "phase", figure=matplotlib.pyplot.figure())
    """
    if isinstance(data, str | os.PathLike):
        data = open_output(data)
    command = _command(data)
    kinds = import_module(f"{__package__}.{command}_plot").KINDS
    if kind is not None and (not isinstance(kind, str) or kind not in kinds):
        raise InputError(f"kind = {kind!r}: the plots of {command} are {', '.join(kinds)}. Choose one.")
    if figure is not None and not isinstance(figure, FigureBase):
        raise InputError(f"figure must be a matplotlib figure or subfigure, not {reprlib.repr(figure)}.")
    data, fields = with_stand_ins(data, command, kind, fields)
    data = with_choices(data, command, fields, log)
    target = Picture() if figure is None else figure
    root: Any = target.get_figure(root=True)
    earlier = set(root.axes)
    kinds[kind or next(iter(kinds))](with_clock(data), target)
    for axes in set(root.axes) - earlier:
        widen(axes)
        space_ticks(axes)
    if not target.get_suptitle():
        target.suptitle(_heading(data), fontsize="medium")
    return root  # type: ignore[no-any-return]


def _command(data: xr.Dataset) -> str:
    if not hasattr(data, "data_vars"):
        raise InputError(
            f"plot takes a dataset or its file, not a {type(data).__name__}. "
            'For one variable, write plot(data[["P"]]).'
        )
    command = str(data.attrs.get("command", ""))
    if not command:
        raise InputError(
            "The dataset has no `command` attribute: spatialnpz did not make it, or it was lost."
        )
    if command not in _COMMANDS:
        raise InputError(f"command = {command!r}: no such dataset is known. {suggestion(command, _COMMANDS)}")
    if command == "chart" and not set(data.attrs["varied"].split()) <= set(data.dims):
        raise InputError("A chart needs both its parameters. Draw a line of it with data.growth_rate.plot().")
    if command == "sweep" and not set(data.attrs["varied"].split()) & set(data.dims):
        return "run"  # one point of a sweep
    return command


def _heading(data: xr.Dataset) -> str:
    """The title, and the status of an unfinished result, so that its picture is not taken for a whole one."""
    status = data.attrs.get("status", "complete")
    return plain(data.attrs.get("title", ""), 80) + ("" if status == "complete" else f"\n{plain(status, 80)}")
