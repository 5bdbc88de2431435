"""A simulation whose records have an axis for each index of the classes."""

from collections.abc import Mapping

import numpy as np

from spatialnpz._model.expressions.arrays import shape_of
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._solver.simulation import Simulation

from .classes import class_coordinate, families, without_places


class SimulationByClass(Simulation):
    def __init__(self, problem: Problem, times: np.ndarray, state: Mapping[str, np.ndarray] | None) -> None:
        super().__init__(problem, times, state)
        self._families, variables = families(self.variables, problem.classes), {}
        for name, family in self._families.items():
            dims, labels = self.variables[family.members[0]]
            variables[name] = ((*(index.name for index in family.over), *dims), without_places(labels))
        used = {index.name: index for family in self._families.values() for index in family.over}
        self.coordinates = {name: class_coordinate(i) for name, i in used.items()} | self.coordinates
        self.variables = variables
        self.timeless = {name for name, own in self._families.items() if own.members[0] in self.timeless}

    def advance(self) -> dict[str, np.ndarray]:
        records, found = super().advance(), {}
        for name, family in self._families.items():
            times, *rest = records[family.members[0]].shape
            stacked = np.array([records[member] for member in family.members]).swapaxes(0, 1)
            found[name] = stacked.reshape(times, *shape_of(family.over), *rest)
        return found
