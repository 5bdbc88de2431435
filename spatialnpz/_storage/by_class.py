"""A simulation whose records have an axis for each index of the classes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spatialnpz._model.expressions.arrays import shape_of
from spatialnpz._model.runfile.classes.indices import Classes
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._solver.simulation import Simulation

from .class_axes import class_coordinate, families, without_places


class SimulationByClass(Simulation):
    def __init__(self, problem: Problem, times: np.ndarray, state: Mapping[str, np.ndarray] | None) -> None:
        super().__init__(problem, times, state)
        self._families, self.coordinates, self.variables, self.timeless = self.remember(
            "by class", lambda: self._gathered(problem.classes)
        )

    def _gathered(self, classes: Classes) -> tuple[Any, ...]:
        found, variables = families(self.variables, classes), {}
        for name, family in found.items():
            dims, labels = self.variables[family.members[0]]
            variables[name] = ((*(index.name for index in family.over), *dims), without_places(labels))
        used = {index.name: index for family in found.values() for index in family.over}
        coordinates = {name: class_coordinate(index) for name, index in used.items()} | self.coordinates
        return (
            found,
            coordinates,
            variables,
            {n for n, own in found.items() if own.members[0] in self.timeless},
        )

    def _named(self, fields: np.ndarray, others: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        found, first = {}, 0
        for name, family in self._families.items():  # the fields come first, in their order
            members = family.members
            if members[0] in others:
                stacked = np.array([others[member] for member in members])
            else:
                stacked = fields[first : first + len(members)]
            first += len(members)
            _, times, *rest = stacked.shape
            found[name] = stacked.swapaxes(0, 1).reshape(times, *shape_of(family.over), *rest)
        return found
