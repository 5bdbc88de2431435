"""Profiles as variables of a dataset."""

from collections.abc import Collection

import numpy as np
import xarray as xr

from spatialnpz._files.format import CELL_WIDTH
from spatialnpz._model.expressions.graph import symbol
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._model.transport import axes_in, axes_of_names
from spatialnpz._storage.dataset_layout import Variables, unused_name


def add_axes(table: Variables, problem: Problem, taken: Collection[str]) -> dict[str, str]:
    """Add each axis's coordinate, renamed if a field has its name. Return the names by axis."""
    domain, names = problem.domain, {}
    depth = {"long_name": "depth", "positive": "down", "axis": "Z"} if domain.column else {}
    for axis in domain.dims:
        labels = {"units": domain.units, "long_name": axis} | depth
        names[axis] = table.add_users(unused_name(axis, set(taken)), None, domain.centres[axis], labels)
        if domain.uneven:
            labels = {"units": domain.units, "long_name": CELL_WIDTH}
            table.add_users(unused_name(f"{axis}_width", set(taken)), names[axis], domain.volumes, labels)
    return names


def dataset_of(table: Variables) -> xr.Dataset:
    """Build the dataset, with the widths of uneven cells as a coordinate, as a run has them."""
    data = table.dataset()
    return data.set_coords([name for name in data if data[name].attrs.get("long_name") == CELL_WIDTH])


def add_profile(
    table: Variables,
    problem: Problem,
    axes: dict[str, str],
    name: str,
    dims: tuple[str, ...],
    values: np.ndarray,
    prefix: str = "",
    labels: dict[str, str] | None = None,
) -> str:
    """Add `values` (dims x cell) on just the axes that they can vary along. Return the variable's name."""
    domain, equations = problem.domain, problem.equations
    axes_of = axes_of_names(equations, domain, problem.document)
    own = axes_in(equations.outputs.get(name, symbol(name)), axes_of)
    leading = values.shape[:-1]
    values = np.broadcast_to(values, (*leading, domain.size)).reshape(leading + domain.shape)
    values = values[..., *(slice(None) if axis in own else 0 for axis in domain.dims)]
    dims += tuple(axes[axis] for axis in domain.dims if axis in own)
    return table.add_users(prefix + name, dims, values, labels or problem.labels(name))
