"""A simulation's records, gathered in memory."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from spatialnpz import _limits
from spatialnpz._files.format import COMPLETE, FAILED
from spatialnpz._model.runfile.problem import Problem

from .attributes import global_attributes
from .dataset_layout import Layout

if TYPE_CHECKING:
    from spatialnpz._solver.simulation import Simulation

SAVE_LESS = "Raise time.save_every or time.save_from, or lower domain.cells."


def least_bytes(problem: Problem, records: int) -> int:
    """The size of the fields and named delays, known without building a solver."""
    equations = problem.equations
    variables = len(equations.fields) + sum(delay.named for delay in equations.delays)
    return 8 * records * variables * problem.domain.size


def start(problem: Problem, times: np.ndarray, state: dict[str, np.ndarray] | None = None) -> Simulation:
    """A simulation with all its code compiled: by one process, and while Ctrl-C is not put off."""
    from spatialnpz._solver.simulation import Simulation

    from .by_class import SimulationByClass

    return (SimulationByClass if problem.classes.indices else Simulation)(problem, times, state)


def start_in_memory(problem: Problem) -> tuple[Simulation, Layout]:
    times = problem.saved_times()
    what, mend = f"{problem.layers.label}: the result", f"Write it to a file instead. {SAVE_LESS}"
    _limits.require_memory(least_bytes(problem, len(times)), what, mend)
    simulation = start(problem, times)
    layout = simulation.remember("layout", lambda: Layout.of_run(simulation, problem.clock))
    _limits.require_memory(layout.nbytes, what, mend)
    return simulation, layout


def is_over(simulation: Simulation) -> bool:
    return bool(simulation.done or simulation.failure)


def fraction_done(simulation: Simulation) -> float:
    return float(simulation.time / simulation.times[-1]) if simulation.times[-1] else 1.0


def gather(simulation: Simulation, layout: Layout, report: Callable[[float], None]) -> dict[str, np.ndarray]:
    """Run to the end or to a failure, and return each variable's records with their times."""
    values = {
        name: np.full(shape, np.nan) if name in simulation.timeless else np.empty(shape)
        for name, shape in layout.shapes.items()
    }
    timed = values.keys() - simulation.timeless
    while not is_over(simulation):
        batch, end = simulation.advance(), simulation.saved
        for name, records in batch.items():
            if name in timed:
                values[name][end - len(records) : end] = records
            elif len(records):
                values[name][...] = records[0]
        report(fraction_done(simulation))
    if simulation.failure:
        values |= {name: values[name][: simulation.saved] for name in timed}
    return values | {"time": simulation.times[: simulation.saved]} | event_times(simulation, layout)


def event_times(simulation: Simulation, layout: Layout) -> dict[str, np.ndarray]:
    return {layout.lists[event]: times for event, times in simulation.events.times().items()}


def final_status(simulation: Simulation) -> str:
    return FAILED + simulation.failure if simulation.failure else COMPLETE


def run_attributes(problem: Problem, simulation: Simulation, status: str) -> dict[str, Any]:
    return global_attributes(problem, "run", status, simulation.doubts(), **simulation.statistics())
