"""The names, dimensions and labels of a dataset, known before any value is computed."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from .attributes import TIME_LABELS

if TYPE_CHECKING:
    import xarray as xr

    from .._solver.simulation import Simulation

Labels = Mapping[str, Any]


def unused_name(name: str, taken: set[str]) -> str:
    """`name`, with underscores added until it is not in `taken`, to which it is then added."""
    while name in taken:
        name += "_"
    taken.add(name)
    return name


@dataclass(frozen=True)
class Layout:
    sizes: dict[str, int]
    coordinates: dict[str, tuple[np.ndarray, Labels]]  # each lies along the dimension of its own name
    variables: Mapping[str, tuple[tuple[str, ...], Labels]]
    texts: frozenset[str] = field(default_factory=frozenset)  # the variables that are not numbers

    @classmethod
    def of_run(cls, simulation: Simulation) -> Layout:
        # A model may have a field named x. The field keeps its name, and the coordinate gives way.
        taken = set(simulation.variables)
        axes = {name: unused_name(name, taken) for name in simulation.coordinates}
        coordinates: dict[str, tuple[np.ndarray, Labels]] = {"time": (simulation.times, TIME_LABELS)}
        coordinates |= {axes[name]: entry for name, entry in simulation.coordinates.items()}
        sizes = {name: len(values) for name, (values, _) in coordinates.items()}
        variables = {
            name: (("time", *(axes[dim] for dim in dims)), labels)
            for name, (dims, labels) in simulation.variables.items()
        }
        return cls(sizes, coordinates, variables)

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in self.variables[name][0])

    @property
    def nbytes(self) -> int:
        return 8 * (sum(self.sizes.values()) + sum(math.prod(self.shape(name)) for name in self.variables))

    def dataset(self, values: Mapping[str, np.ndarray], attributes: Labels) -> xr.Dataset:
        """`values` holds each variable, and any coordinate that is to be replaced."""
        import xarray as xr

        return xr.Dataset(
            {name: (dims, values[name], labels) for name, (dims, labels) in self.variables.items()},
            {name: (name, values.get(name, own), labels) for name, (own, labels) in self.coordinates.items()},
            attributes,
        )
