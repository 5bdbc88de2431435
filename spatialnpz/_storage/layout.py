"""The names, dimensions and labels of a dataset, known before any value is computed."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from .attributes import TIME_LABELS

if TYPE_CHECKING:
    import xarray as xr

    from spatialnpz._solver.simulation import Simulation

Labels = Mapping[str, Any]
_SHORT_AXIS = 2**16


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
        axes = {name: (values.get(name, own), labels) for name, (own, labels) in self.coordinates.items()}
        variables = tuple(
            (name, dims, tuple(labels.items())) for name, (dims, labels) in self.variables.items()
        )
        if all(points.dtype == float and len(points) <= _SHORT_AXIS for points, _ in axes.values()):
            data = _remembered_frame(
                variables, tuple((n, p.tobytes(), tuple(a.items())) for n, (p, a) in axes.items())
            )
        else:
            data = _frame(variables, axes)
        data = data.copy(data={name: values[name] for name in self.variables})
        data.attrs = attributes
        return data


def _frame(variables: tuple[Any, ...], axes: Mapping[str, tuple[np.ndarray, Any]]) -> xr.Dataset:
    """The dataset with no values in it."""
    import xarray as xr

    return xr.Dataset(
        {
            name: (dims, np.broadcast_to(np.nan, [len(axes[dim][0]) for dim in dims]), dict(labels))
            for name, dims, labels in variables
        },
        {name: (name, points, dict(labels)) for name, (points, labels) in axes.items()},
    )


# xarray takes as long to build one as a short run takes, and runs that differ in a parameter share it.
@lru_cache(maxsize=8)
def _remembered_frame(variables: tuple[Any, ...], axes: tuple[Any, ...]) -> xr.Dataset:
    return _frame(variables, {name: (np.frombuffer(points), labels) for name, points, labels in axes})
