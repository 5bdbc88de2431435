"""Simulation, spectra and bifurcations of plankton models with delays, space and size structure.

>>> import spatialnpz as npz
>>> setup = npz.load("gourley-ruan", {"tau2": 9, "time.end": 500})
>>> result = npz.run(setup)
>>> modes = npz.dispersion(setup, modes=8)
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._errors import AccuracyWarning, ComputationError, InputError
from ._version import __version__

if TYPE_CHECKING:
    from ._analysis.branches.branch import branch
    from ._analysis.charts.chart import chart
    from ._analysis.orbits.cycle import cycle
    from ._analysis.profiles.steady import steady
    from ._analysis.stability.dispersion import dispersion
    from ._analysis.stability.equilibria import equilibria
    from ._model.catalog import models
    from ._model.runfile.setup import Setup, load
    from ._plots.dispatch import plot
    from ._run import run
    from ._sweep.sweep import sweep

# Imported on first use, since numba, xarray and matplotlib each take about half a second.
_HOMES = {
    "Setup": "._model.runfile.setup",
    "branch": "._analysis.branches.branch",
    "chart": "._analysis.charts.chart",
    "cycle": "._analysis.orbits.cycle",
    "dispersion": "._analysis.stability.dispersion",
    "equilibria": "._analysis.stability.equilibria",
    "load": "._model.runfile.setup",
    "models": "._model.catalog",
    "plot": "._plots.dispatch",
    "run": "._run",
    "steady": "._analysis.profiles.steady",
    "sweep": "._sweep.sweep",
}

__all__ = [
    "AccuracyWarning",
    "ComputationError",
    "InputError",
    "Setup",
    "__version__",
    "branch",
    "chart",
    "cycle",
    "dispersion",
    "equilibria",
    "load",
    "models",
    "plot",
    "run",
    "steady",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(_HOMES[name], __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
