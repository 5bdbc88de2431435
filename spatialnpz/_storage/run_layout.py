"""The layout of a run's dataset, and the solver's records arranged to fit it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from spatialnpz._files.format import COMPLETE, FAILED
from spatialnpz._model.expressions.arrays import shape_of
from spatialnpz._model.runfile.problem import Problem

from .class_axes import class_coordinate, families, without_places
from .dataset_layout import Layout, unused_name

if TYPE_CHECKING:
    from spatialnpz._solver.batch import Run
    from spatialnpz._solver.recorder import Recorder

SAVE_LESS = "Raise time.save_every or time.save_from, or lower domain.cells."


def least_bytes(problem: Problem) -> int:
    """Return the size of the saved fields and named delays, which is known without building a solver."""
    variables = len(problem.equations.fields) + sum(delay.named for delay in problem.equations.delays)
    return 8 * len(problem.saved_times()) * variables * problem.domain.size


def final_status(failure: str | None) -> str:
    return FAILED + failure if failure else COMPLETE


class RunLayout:
    """Each variable over classes has an axis for each index, and each event a list of its times."""

    def __init__(self, recorder: Recorder, events: Iterable[str]) -> None:
        problem = recorder.problem
        self._families = families(recorder.variables, problem.classes)
        used = {index.name: index for family in self._families.values() for index in family.over}
        own = {name: class_coordinate(index) for name, index in used.items()} | recorder.coordinates
        # A model may have a field named x. The field keeps its name, and the coordinate gives way.
        taken, time_labels = set(self._families), problem.clock.axis_labels
        axes = {name: unused_name(name, taken) for name in own}
        coordinates: dict[str, Any] = {"time": (problem.saved_times(), time_labels)}
        coordinates |= {axes[name]: entry for name, entry in own.items()}
        sizes, variables = {name: len(values) for name, (values, _) in coordinates.items()}, {}
        for name, family in self._families.items():
            dims, labels = recorder.variables[family.members[0]]
            dims = tuple(axes[dim] for dim in (*(index.name for index in family.over), *dims))
            time = ("time",) * (family.members[0] not in recorder.timeless)
            variables[name] = time + dims, without_places(labels) if used else labels
        lists, dim = {}, ""
        for key in events:
            event, _, index = key.removesuffix("]").partition("[")
            lists[key] = name = unused_name(f"{event}_{index or 'time'}", taken)
            if index:  # it follows the event's times
                variables[name] = (dim,), {"long_name": f"class of the event {event}", "units": "1"}
                continue
            sizes[dim := unused_name(f"{event}_event", taken)] = 0
            variables[name] = (dim,), time_labels | {"long_name": f"times of the event {event}"}
        self.layout = Layout(sizes, coordinates, variables, lists=lists)

    def by_class(self, records: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the records with the members of each family gathered, as (time, classes, ...)."""
        found = {}
        for name, family in self._families.items():
            found[name] = first = records[family.members[0]]
            if family.over:
                stacked = np.array([records[member] for member in family.members]).swapaxes(0, 1)
                found[name] = stacked.reshape(len(first), *shape_of(family.over), *first.shape[1:])
        return found


def arranged(run: Run) -> tuple[Layout, dict[str, np.ndarray]]:
    """Return the layout of a run at the saved times, and its variables as far as it got."""
    recorder = run.recorder
    assert recorder
    own = recorder.remember("layout", lambda: RunLayout(recorder, run.events))
    layout, records = own.layout, own.by_class(run.values)
    values = {n: rows[: run.reached] if layout.has_time(n) else rows[0, ...] for n, rows in records.items()}
    return layout, values | {layout.lists[key]: times for key, times in run.events.items()}
