"""A periodic orbit over one period, its phase portrait, and its Floquet multipliers."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from .choices import first_fields, scale
from .style import label, note, panels

_RELIABLE = 1e-4  # the error in the multipliers beyond which `cycle` warns


def _fields(data: xr.Dataset, figure: FigureBase) -> list[xr.DataArray]:
    names = [name for name in data.attrs["fields"].split() if name in data]
    return [data[name] for name in first_fields(figure, names)]


def _scale(field: xr.DataArray) -> str:
    return scale(field, field.values, bool(0 < field.min() < 1e-4 * field.max()))


def orbit(data: xr.Dataset, figure: FigureBase) -> None:
    fields, spatial = _fields(data, figure), data.sizes["mode"] > 1
    axes = panels(figure, len(fields) + 1 + spatial, 2)
    for panel, field in zip(axes, fields, strict=False):
        panel.plot(data["phase"] * data["period"], field)
        panel.set(xlabel=label(data["period"], "time"), ylabel=label(field))
        panel.set(yscale=_scale(field), xlim=(0, float(data["period"])))
    _circle(axes[len(fields)], data)
    if spatial:
        axes[-1].plot(data["wavenumber"], data["largest_multiplier"], "o-", **_trust(data))
        axes[-1].axhline(1, color="0.5", linewidth=0.8)
        axes[-1].set(xlabel=label(data["wavenumber"]), ylabel="largest |multiplier|")


def _trust(data: xr.Dataset) -> dict[str, Any]:
    """Multipliers that came with a warning are drawn hollow."""
    reliable = data.attrs.get("multiplier_error", 0) <= _RELIABLE
    return {} if reliable else {"color": "tab:orange", "markerfacecolor": "none"}


def _circle(axes: Axes, data: xr.Dataset) -> None:
    angle = np.linspace(0, 2 * np.pi, 200)
    axes.plot(np.cos(angle), np.sin(angle), color="0.5", linewidth=0.8)
    real, imaginary = data["multiplier_real"].values, data["multiplier_imag"].values
    axes.plot(real[0], imaginary[0], "o", label="uniform", **_trust(data))
    if len(real) > 1:
        axes.plot(real[1:].ravel(), imaginary[1:].ravel(), "x", label="other modes", **_trust(data))
        axes.legend(fontsize="small", loc="upper left")
    if _trust(data):
        axes.set_title("not reliable: see the warning", fontsize="small", color="tab:orange")
    elif np.isnan(real).all():
        axes.text(0, 0, "all too small\nto tell from 0", ha="center", va="center", color="0.3")
    axes.set(xlabel="Re multiplier", ylabel="Im multiplier")
    axes.set_aspect("equal", "datalim")


def multipliers(data: xr.Dataset, figure: FigureBase) -> None:
    _circle(panels(figure, 1)[0], data)


def phase(data: xr.Dataset, figure: FigureBase) -> None:
    first, *others = _fields(data, figure)
    if not others:
        note(figure, "A phase portrait needs two fields.")
        return
    for panel, field in zip(panels(figure, len(others), 2), others, strict=True):
        panel.plot(first, field)
        panel.set(xlabel=label(first), ylabel=label(field), xscale=_scale(first), yscale=_scale(field))


KINDS = {"orbit": orbit, "phase": phase, "multipliers": multipliers}
