"""Bifurcation diagrams: solid where stable and dashed where not, with marked points and cycle envelopes."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from .choices import first_fields, scale
from .marks import BIFURCATIONS, broken_line, dashed_line, legend, mark
from .shown_bifurcations import telling
from .spatial.cell_geometry import mean_in_space
from .steady_plot import along_branches
from .style import label, note, panels

_DECADES = 300  # the ratio of a range's ends from which its axis is logarithmic
_LONG_PERIODS = 30  # the same for the periods
_CYCLES, _PATTERNS = "tab:green", "tab:purple"
_UNKNOWN: dict[str, Any] = {"color": "tab:orange", "linestyle": ":"}
_EXTREMES = {"color": "0.7", "linewidth": 0.8, "zorder": 1}


def diagram(data: xr.Dataset, figure: FigureBase) -> None:
    if not data.sizes["point"]:
        note(figure, "No branch was followed.")
        return
    parameter, fields = data[data.attrs["varied"]], first_fields(figure, data.attrs["fields"].split())
    has_orbits = bool(data.sizes.get("orbit"))
    count = len(fields) + has_orbits
    axes = panels(figure, count, 1 if count < 4 else 2, sharex=True)
    for panel, name in zip(axes, fields, strict=False):
        if scale(data[name], data[name].values) == "log":
            panel.set_yscale("log", nonpositive="mask")
        if "mode" in data:
            _equilibria(panel, data, parameter.values, data[name].values)
        else:
            _profiles(panel, data, parameter.values, data[name])
        if f"pattern_{name}" in data:
            _patterns(panel, data, data[f"pattern_{name}"])
        if (has_orbits or "pattern_value" in data) and name.endswith(")"):
            what = "cycles" if has_orbits else "patterns"
            panel.set_title(f"{what} are drawn for single classes only", fontsize="small")
        elif has_orbits:
            for extreme in ("min", "max"):
                own = f"{name}_{extreme}"
                _orbits(panel, data, data[own if own in data else f"{name[:-1]}_{extreme}"])
        panel.set_ylabel(label(data[name]))
    if has_orbits:
        _orbits(axes[-1], data, data["orbit_period"])
        axes[-1].set_ylabel(label(data["orbit_period"], "period"))
        if data["orbit_period"].max() > _LONG_PERIODS * data["orbit_period"].min():
            axes[-1].set_yscale("log")
    for panel in axes[-1 if count < 4 else -2 :]:
        panel.set_xlabel(label(parameter))
    # A branch may stop just short of 0, which is no reason for a logarithmic axis.
    lowest = data.attrs.get("varied_from", parameter.min())
    if lowest > 0 and parameter.min() > 0 and parameter.max() > _DECADES * parameter.min():
        axes[0].set_xscale("log")
    if hidden := np.sum(~telling(data)):
        remark = f"not marked: {hidden} bifurcations of higher modes, where the state is unstable already"
        axes[0].set_title(remark, fontsize="small", loc="left")
    legend(figure, axes)


def _by_stability(
    axes: Axes, x: np.ndarray, y: np.ndarray, line: tuple[Any, Any, Any], what: str, color: str
) -> None:
    """`line` has for each point its branch, whether it is stable, and whether that is unknown."""
    branches, stable, unsure = (np.broadcast_to(part, len(x)) for part in line)
    joined, unknown = branches[1:] == branches[:-1], np.logical_or(unsure[1:], unsure[:-1])
    # A bifurcation is itself not stable, so one stable end makes a segment solid.
    solid = np.logical_or(stable[1:], stable[:-1])
    broken_line(axes, x, y, joined & ~unknown & solid, label=f"stable {what}", color=color)
    dashed_line(axes, x, y, joined & ~unknown & ~solid, label=f"unstable {what}", color=color)
    broken_line(axes, x, y, joined & unknown, label=f"{what} of unknown stability", **_UNKNOWN)


def _line_of(data: xr.Dataset) -> tuple[Any, Any, Any]:
    return data["branch"], data["stable"], data.get("unstable_roots", 0) < 0


def _equilibria(axes: Axes, data: xr.Dataset, x: np.ndarray, y: np.ndarray) -> None:
    _by_stability(axes, x, y, _line_of(data), "equilibrium", "black")
    shown = telling(data)
    for kind in BIFURCATIONS:
        chosen = (data["kind"].values == kind) & shown
        subcritical, patterned = data["lyapunov"].values > 0, data["mode"].values > 0
        if kind == "hopf":
            for part, which in (("subcritical hopf", subcritical), ("wave", patterned)):
                at = data["at_point"].values[chosen & which]
                mark(axes, x[at], y[at], part)
            chosen = chosen & ~subcritical & ~patterned
        at = data["at_point"].values[chosen]
        mark(axes, x[at], y[at], kind)


def _profiles(axes: Axes, data: xr.Dataset, x: np.ndarray, profiles: xr.DataArray) -> None:
    """The mean, and in grey the least and the greatest."""
    branches = data["branch"].values
    values, mean = profiles.values.reshape(len(x), -1), mean_in_space(profiles, profiles.dims[1:])
    for y in (values.min(axis=1), values.max(axis=1)) if profiles.ndim > 1 else ():
        broken_line(axes, x, y, branches[1:] == branches[:-1], label="least and greatest", **_EXTREMES)
    _by_stability(axes, x, mean, _line_of(data), "profile (mean)", "black")
    for kind in dict.fromkeys(data["kind"].values):
        at = data["at_point"].values[data["kind"].values == kind]
        mark(axes, x[at], mean[at], kind)


def _patterns(axes: Axes, data: xr.Dataset, profiles: xr.DataArray) -> None:
    """The least and the greatest of each."""
    x, kinds, stable = (data[f"pattern_{name}"].values for name in ("value", "kind", "stable"))
    for y in (profiles.values.min(axis=-1), profiles.values.max(axis=-1)):
        _by_stability(axes, x, y, (data["pattern_branch"], stable, False), "pattern", _PATTERNS)
        for kind in sorted(set(kinds) - {"", "turing"}):
            mark(axes, x[kinds == kind], y[kinds == kind], kind)


def _orbits(axes: Axes, data: xr.Dataset, values: xr.DataArray) -> None:
    x, y, kinds = data["orbit_value"].values, values.values, data["orbit_kind"].values
    line = data["orbit_branch"], data["orbit_stable"], data.get("orbit_unsure", False)
    _by_stability(axes, x, y, line, "cycle", _CYCLES)
    for kind, symbol in (("fold", "fold of cycles"), ("period-doubling",) * 2, ("torus",) * 2):
        mark(axes, x[kinds == kind], y[kinds == kind], symbol)


KINDS = {"diagram": diagram, "profiles": along_branches}
