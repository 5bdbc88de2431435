"""Variables, units and attributes that the datasets of the analyses share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from spatialnpz._analysis.spectrum.responses import INFINITE_DELAY
from spatialnpz._equilibria.equilibrium_equations import Parameters, stage_delay, steady_of
from spatialnpz._errors import ComputationError
from spatialnpz._files.format import COMPLETE, FAILED
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._model.units import units_product
from spatialnpz._storage.attributes import global_attributes, warn
from spatialnpz._storage.class_axes import gathered
from spatialnpz._storage.dataset_layout import Variables as Variables
from spatialnpz._storage.dataset_layout import unused_name

DURATION, FREQUENCY = "time", "1/time"  # placeholder units, which `labelled` replaces by the run's
LYAPUNOV = "first Lyapunov coefficient, negative where supercritical"
MODE = "rank of the wavenumber, from 0 for the uniform mode"


def steady_quantities(
    problem: Problem, states: np.ndarray, parameters: Parameters | None = None
) -> list[tuple[str, np.ndarray, dict[str, str]]]:
    """Return the name, values and labels of each field, and of each stage's total and delay."""
    steady = steady_of(problem)
    found = [(f.name, states[..., i], problem.labels(f.name)) for i, f in enumerate(steady.fields)]
    taken = {field.name for field in steady.fields}
    for stage in problem.equations.stages:
        name, wanted = stage.name, [steady.memories[stage.total], stage_delay(stage)]
        values = steady.evaluate(wanted, states[..., : len(steady.names)], parameters or problem.parameters)
        total, lag = np.moveaxis(values, -1, 0)
        units = units_product(problem.labels(name)["units"], problem.labels(stage.maturity.name)["units"])
        labels = {"units": units, "long_name": f"total of {name}"}
        found.append((unused_name(f"{name}_total", taken), total, labels))
        labels = {"units": problem.clock.unit, "long_name": f"age at maturity of {name}"}
        lag = np.where(lag > INFINITE_DELAY, np.inf, lag)
        found.append((unused_name(f"{name}_delay", taken), lag, labels))
    return found


def labelled(
    data: xr.Dataset, problem: Problem, command: str, status: str, doubts: Sequence[str], **details: Any
) -> xr.Dataset:
    """Return the dataset with the run's time units, its global attributes, and classes as dimensions."""
    units = {DURATION: problem.clock.unit, FREQUENCY: problem.clock.rate_unit}
    for variable in data.variables.values():
        if variable.attrs.get("units") in units:
            variable.attrs["units"] = units[variable.attrs["units"]]
    data.attrs = global_attributes(problem, command, status, doubts, **details)
    return gathered(data, problem)


def finished(
    data: xr.Dataset, problem: Problem, command: str, stalls: list[str], doubts: list[str], **details: Any
) -> xr.Dataset:
    """Label the dataset, warn of the `doubts`, and return it. Raise if any continuation stalled."""
    stalls, doubts = list(dict.fromkeys(stalls)), list(dict.fromkeys(doubts))
    reason = "; ".join(stalls[:3]) + (f"; and {len(stalls) - 3} more" if len(stalls) > 3 else "")
    data = labelled(data, problem, command, FAILED + reason if stalls else COMPLETE, doubts, **details)
    warn(doubts)
    if stalls:
        raise ComputationError(
            f"{command} is incomplete: {reason}. The model may be singular or not smooth there. "
            "What was found is kept; a narrower range would avoid it.",
            partial=data,
        )
    return data
