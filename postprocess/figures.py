"""What the notebooks share: finding a paper's datasets, and drawing curves from charts."""

import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr


class Results:
    """The datasets that a script in runs/ wrote."""

    def __init__(self, name):
        self.folder = (
            Path(os.environ.get("SPATIALNPZ_PAPERS", Path(__file__).parent.parent / "output")) / name
        )

    def __getitem__(self, name):
        return xr.load_dataset(self.folder / f"{name}.nc")

    def all(self, prefix):
        """Those whose name starts with the prefix, by the rest of the name, with numbers in order."""
        found = {path.stem[len(prefix) :]: path for path in self.folder.glob(f"{prefix}*.nc")}
        return {name: xr.load_dataset(found[name]) for name in sorted(found, key=_natural)}

    def show(self, figure, name):
        figure.savefig(self.folder / f"{name}.png", dpi=80)
        plt.show()


def _natural(name):
    last = name.split()[-1] if name else ""
    return (name.removesuffix(last), float(last)) if last.replace(".", "", 1).isdigit() else (name, 0)


def panels(count, columns, size=(4, 3), **options):
    rows = -(-max(count, 1) // columns)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1, **options) for index in range(count)]


def curves(axes, chart, kind, x, y, where=True, **style):
    """Each curve of one kind. `x` and `y` are names after "curve_", or values along the chart's points."""
    x, y = (chart[f"curve_{value}"] if isinstance(value, str) else value for value in (x, y))
    for number in np.unique(chart.curve[chart.curve_kind == kind]):
        axes.plot(x, y.where((chart.curve == number) & where), **style)
        style.pop("label", None)


def regions(axes, chart, x, y, title="", **options):
    """Hopf curves, solid unless subcritical; folds in long dashes; thresholds dotted; instability shaded."""
    axes.contourf(chart[x], chart[y], chart.growth_rate.transpose(y, x), [0, 1e9], colors="0.92")
    subcritical = chart.curve_lyapunov > 0
    curves(axes, chart, "hopf", x, y, ~subcritical, color="k", linewidth=1)
    curves(axes, chart, "hopf", x, y, subcritical, color="k", linewidth=1, dashes=(2, 1.5))
    curves(axes, chart, "fold", x, y, color="tab:red", linewidth=1, dashes=(8, 3))
    curves(axes, chart, "transcritical", x, y, color="tab:blue", linestyle=":")
    axes.set(xlabel=x, ylabel=y, title=title, **options)
