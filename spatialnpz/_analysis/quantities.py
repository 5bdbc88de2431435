"""What a dataset reports of a steady state."""

import numpy as np

from spatialnpz._model.runfile.problem import Problem
from spatialnpz._model.units import units_product
from spatialnpz._steady.equations import Parameters, stage_delay, steady_of
from spatialnpz._storage.layout import unused_name


def steady_values(
    problem: Problem, states: np.ndarray, parameters: Parameters | None = None
) -> dict[str, tuple[np.ndarray, dict[str, str]]]:
    """Each field, and each stage's total and delay, with its labels."""
    steady = steady_of(problem)
    values = {f.name: (states[..., i], problem.labels(f.name)) for i, f in enumerate(steady.fields)}
    taken = set(values)
    for stage in problem.equations.stages:
        wanted = [steady.memories[stage.total], stage_delay(stage)]
        total, lag = np.moveaxis(steady.evaluate(wanted, states, parameters or problem.parameters), -1, 0)
        units = units_product(
            problem.labels(stage.name)["units"], problem.labels(stage.maturity.name)["units"]
        )
        labels = {"units": units, "long_name": f"total of {stage.name}"}
        values[unused_name(f"{stage.name}_total", taken)] = total, labels
        labels = {"units": "day", "long_name": f"age at maturity of {stage.name}"}
        values[unused_name(f"{stage.name}_delay", taken)] = np.where(lag > 1e40, np.inf, lag), labels
    return values
