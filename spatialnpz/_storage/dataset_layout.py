"""The names, dimensions and labels of a dataset, known before any value is computed."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

Labels = Mapping[str, Any]


def unused_name(name: str, taken: set[str]) -> str:
    """Return `name`, with underscores added until it is not in `taken`, and add it to `taken`."""
    while name in taken:
        name += "_"
    taken.add(name)
    return name


class Variables:
    """A dataset, entry by entry. A variable along the dimension of its own name is a coordinate.

    Of two with one name the later gets an underscore. The `fixed` names are kept free for `add`.
    """

    def __init__(self, fixed: Collection[str] = ()) -> None:
        self._fixed = fixed
        self.entries: dict[str, tuple[Any, np.ndarray, Labels]] = {}

    def add(self, name: str, dims: Any, values: Any, kind: type, long_name: str, units: str = "1") -> None:
        labels = {"long_name": long_name, "units": units}
        self.entries[unused_name(name, {*self.entries})] = dims, np.array(values, kind), labels

    def add_users(self, name: str, dims: Any, values: Any, labels: Labels) -> str:
        """Add a variable that the user named, and return the name it got. Without `dims`, a coordinate."""
        name = unused_name(name, {*self._fixed, *self.entries})
        self.entries[name] = name if dims is None else dims, np.array(values, float), labels
        return name

    def dataset(self) -> xr.Dataset:
        import xarray as xr

        return xr.Dataset(self.entries)


@dataclass(frozen=True)
class Layout:
    sizes: dict[str, int]
    coordinates: dict[str, tuple[np.ndarray, Labels]]  # each lies along the dimension of its own name
    variables: Mapping[str, tuple[tuple[str, ...], Labels]]
    texts: frozenset[str] = field(default_factory=frozenset)  # the variables that are not numbers
    # For each event, the variable that lists its times. Its last dimension grows, from a size of 0.
    lists: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of each variable whose size is known."""
        return {name: self.shape(name) for name in self.variables if name not in self.lists.values()}

    def has_time(self, name: str) -> bool:
        return name == "time" or "time" in self.variables[name][0]

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in self.variables[name][0])

    @cached_property
    def nbytes(self) -> int:
        return 8 * (sum(self.sizes.values()) + sum(math.prod(self.shape(name)) for name in self.variables))

    def dataset(self, values: Mapping[str, np.ndarray], attributes: Labels) -> xr.Dataset:
        """Return the dataset. `values` holds each variable, and the times if a run has not reached all."""
        times = values.get("time")
        whole = times is None or len(times) == self.sizes["time"]
        frame = self._whole_frame if whole else self._frame_with(time=times)
        data = frame.copy(deep=False, data={name: values[name] for name in self.shapes})
        if self.lists:
            lists = {name: self.variables[name] for name in self.lists.values()}
            data.update({name: (dims, values[name], dict(labels)) for name, (dims, labels) in lists.items()})
        data = data.set_coords(self._named_coordinates) if self._named_coordinates else data
        data.attrs = attributes
        return data

    @cached_property
    def _named_coordinates(self) -> set[str]:
        """Return the variables that a "coordinates" attribute names, which xarray reads as coordinates."""
        return {labels["coordinates"] for _, labels in self.variables.values() if "coordinates" in labels}

    @cached_property
    def _whole_frame(self) -> xr.Dataset:
        return self._frame_with()

    def _frame_with(self, **replaced: Any) -> xr.Dataset:
        """Return the dataset with no values in it. xarray copies one far more quickly than it builds one."""
        axes = {name: (name, replaced.get(name, x), labels) for name, (x, labels) in self.coordinates.items()}
        sizes, table = self.sizes | {name: len(points) for name, points in replaced.items()}, Variables()
        for name in self.shapes:
            dims, labels = self.variables[name]
            blank = np.broadcast_to(np.nan, [sizes[dim] for dim in dims])
            table.entries[name] = dims, blank, {key: labels[key] for key in labels if key != "coordinates"}
        table.entries |= axes
        return table.dataset()
