"""Pictures of a dispersion relation: the curve, the roots, and the winding of Φ(iR)."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import FigureBase

from .style import CONSTANT_FREQUENCY, label, note, panels, widen

_MOST_WINDINGS = 6  # panels
_AXIS_LINE: dict[str, Any] = {"color": "0.6", "linewidth": 0.8, "zorder": 0}


def _drawing(*needed: str) -> Callable[..., Callable[[xr.Dataset, FigureBase], None]]:
    """Let a picture take one selected mode, and say so where it has nothing to draw."""

    def wrap(draw: Callable[[xr.Dataset, FigureBase], None]) -> Callable[[xr.Dataset, FigureBase], None]:
        def guarded(data: xr.Dataset, figure: FigureBase) -> None:
            if missing := [name for name in ("wavenumber", *needed) if name not in data]:
                note(figure, f"This picture needs {', '.join(missing)}.")
            elif not data["wavenumber"].size:
                note(figure, "No mode was computed.")
            else:
                draw(data if "mode" in data.dims else data.expand_dims("mode"), figure)

        return guarded

    return wrap


@_drawing("growth_rate", "frequency")
def curve(data: xr.Dataset, figure: FigureBase) -> None:
    """Growth rate and frequency against wavenumber. A single mode has no curve, so its roots are drawn."""
    if data.sizes["mode"] == 1 and "root_real" in data:
        roots(data, figure)
        return
    upper, lower = panels(figure, 2, sharex=True)
    for axes, name in ((upper, "growth_rate"), (lower, "frequency")):
        axes.plot(data["wavenumber"], data[name], "o-", markersize=4, label="rightmost root")
        if f"measured_{name}" in data:
            measured = data[f"measured_{name}"]
            axes.plot(data["wavenumber"], measured, "o", markersize=10, fillstyle="none", label="measured")
        axes.set_ylabel(label(data[name], long=True))
    upper.axhline(0, **_AXIS_LINE)
    if "branch_point" in data:
        upper.plot(data["wavenumber"], data["branch_point"], ":", color="0.3", label="branch point")
    beyond = data.attrs.get("stable_beyond_wavenumber", np.inf)
    if 0 < beyond < data["wavenumber"].max():
        upper.axvline(beyond, color="0.3", linestyle="--", linewidth=0.8, label="no growth beyond")
    upper.legend(fontsize="small")
    widen(lower, CONSTANT_FREQUENCY)
    lower.set_xlabel(label(data["wavenumber"], long=True))


@_drawing("root_real", "root_imag")
def roots(data: xr.Dataset, figure: FigureBase) -> None:
    """The leading roots of each mode in the complex plane."""
    [axes] = panels(figure, 1)
    wavenumbers = data["wavenumber"].to_numpy()
    shades = ScalarMappable(Normalize(wavenumbers.min(), wavenumbers.max()), colormaps["viridis"])
    real, imag = data["root_real"].to_numpy(), data["root_imag"].to_numpy()
    for wavenumber, x, y in zip(wavenumbers, real, imag, strict=True):
        colour = shades.to_rgba(wavenumber) if len(wavenumbers) > 1 else "C0"
        axes.plot(np.append(x, x), np.append(y, -y), "o", color=colour, markersize=5)
    _cross(axes)
    if "measured_growth_rate" in data:
        measured = data["measured_growth_rate"], data["measured_frequency"]
        axes.plot(*measured, "o", color="C1", markersize=11, fillstyle="none", label="measured")
        axes.legend(fontsize="small")
    axes.set(xlabel=label(data["root_real"], "Re σ"), ylabel=label(data["root_imag"], "Im σ"))
    if len(wavenumbers) > 1:
        figure.colorbar(shades, ax=axes, label=label(data["wavenumber"], long=True))


@_drawing("curve_real", "curve_imag", "unstable_roots")
def winding(data: xr.Dataset, figure: FigureBase) -> None:
    """Φ(iR) for R from 0, whose turns about the origin count the unstable roots."""
    count = min(data.sizes["mode"], _MOST_WINDINGS)
    for index, axes in enumerate(panels(figure, count, columns=2 if count < 5 else 3)):
        mode = data.isel(mode=index)
        values = mode["curve_real"].to_numpy() + 1j * mode["curve_imag"].to_numpy()
        # The modulus spans many decades. Compressing it keeps every angle, and so the winding.
        sizes = np.abs(values)
        drawn = np.exp(1j * np.angle(values)) * np.arcsinh(sizes / max(sizes.min(), 1e-3 * sizes[0], 1e-300))
        axes.plot(drawn.real, drawn.imag)
        start = drawn.real[0], drawn.imag[0]
        axes.plot(*start, "o", color="C0")
        axes.annotate("R = 0", start, (-6, 5), textcoords="offset points", ha="right")
        axes.plot(0, 0, "+", color="C3", markersize=10)
        _cross(axes)
        axes.set(xlabel="Re Φ(iR), modulus compressed", ylabel="Im Φ(iR)")
        title = f"κ = {float(mode['wavenumber']):.4g}: {int(mode['unstable_roots'])} unstable roots"
        axes.set_title(title, fontsize="medium")


def _cross(axes: Axes) -> None:
    axes.axhline(0, **_AXIS_LINE)
    axes.axvline(0, **_AXIS_LINE)


KINDS = {"curve": curve, "roots": roots, "winding": winding}
