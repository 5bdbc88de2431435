"""The symbols and broken lines that bifurcation diagrams and charts share."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

_UNDER_LINES = 1.9  # matplotlib draws lines at 2
BIFURCATIONS = {"hopf": "tab:red", "fold": "tab:blue", "transcritical": "dimgray", "turing": "tab:purple"}
# The legend's text, the marker, its edge and its face.
_MARKS = {
    "hopf": ("Hopf", "s", "tab:red", "tab:red"),
    "subcritical hopf": ("subcritical Hopf", "s", "tab:red", "white"),
    "wave": ("Hopf of a higher mode", "D", "tab:orange", "tab:orange"),
    "fold": ("fold", "o", "tab:blue", "tab:blue"),
    "transcritical": ("transcritical", "^", "dimgray", "white"),
    "turing": ("Turing", "D", "tab:purple", "tab:purple"),
    "branch-point": ("branch point", "X", "dimgray", "white"),
    "fold of cycles": ("fold of cycles", "o", "tab:green", "white"),
    "period-doubling": ("period doubling", "v", "black", "tab:green"),
    "torus": ("torus", "P", "black", "tab:green"),
    "double-hopf": ("double Hopf", "o", "black", "white"),
    "bautin": ("Bautin", "s", "black", "gold"),
    "cusp": ("cusp", "^", "black", "tab:blue"),
    "bogdanov-takens": ("Bogdanov–Takens", "D", "black", "tab:green"),
}


def mark(axes: Axes, x: np.ndarray, y: np.ndarray, kind: str) -> None:
    if len(x):
        text, marker, edge, face = _MARKS[kind]
        size = 6 if len(x) < 30 else 3
        axes.plot(x, y, marker, markersize=size, mec=edge, mfc=face, label=text, zorder=3)


def broken_line(axes: Axes, x: np.ndarray, y: np.ndarray, segments: np.ndarray, **style: Any) -> None:
    """Draw the chosen segments between neighbouring points, each run of them as one line."""
    if segments.any():
        kept = np.append(segments, False) | np.append(False, segments)
        gaps = np.flatnonzero(~segments) + 1
        axes.plot(*(np.insert(np.where(kept, values, np.nan), gaps, np.nan) for values in (x, y)), **style)


def dashed_line(axes: Axes, x: np.ndarray, y: np.ndarray, segments: np.ndarray, **style: Any) -> None:
    """The same in dashes. Each run hides those below it, whose dashes would fill its gaps.

    A run also ends where x turns back, since both sides of a fold may have the same y.
    """
    heading = np.where(np.diff(x) < 0, -1, 1) * segments
    walls = np.flatnonzero(np.diff(heading, prepend=0, append=0))
    for start, end in pairwise(walls):
        if segments[start]:
            run = x[start : end + 1], y[start : end + 1]
            axes.plot(
                *run, color=axes.get_facecolor(), linewidth=2, solid_capstyle="butt", zorder=_UNDER_LINES
            )
            axes.plot(*run, linestyle="--", linewidth=1, zorder=_UNDER_LINES, **style)


def legend(figure: FigureBase, panels: Sequence[Axes], extra: Sequence[Any] = ()) -> None:
    """One legend under the figure, with each label once."""
    handles = [*extra, *(handle for axes in panels for handle in axes.get_legend_handles_labels()[0])]
    if entries := {handle.get_label(): handle for handle in handles}:
        root = panels[0].get_figure(root=True)
        place: Any = "outside lower center" if root and root.get_constrained_layout() else "lower center"
        figure.legend(handles=list(entries.values()), loc=place, ncols=4, frameon=False, fontsize="small")
