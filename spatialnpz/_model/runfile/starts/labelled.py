"""Starting values given as a DataArray, whose dimensions and coordinates say where each value belongs."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from spatialnpz._errors import BadKey
from spatialnpz._model.domain import Domain
from spatialnpz._model.expressions.arrays import Indices

CLASS = "class"  # the long name by which a coordinate is known to count classes
_BY_POSITION = "or pass its .values to take them as they lie."


def in_grid_order(key: str, value: Any) -> Any:
    """With rising coordinates: any classes, and then z, y, x as far as the last that it has."""
    value = value.sortby([dim for dim in value.dims if dim in (*"xyzs",) and dim in value.coords])
    space = {dim for dim in value.dims if value[dim].attrs.get("long_name") != CLASS}
    if space <= set("xyz"):
        axes = "xyz"[: "xyz".index(max(space)) + 1] if space else ""
        return value.expand_dims([axis for axis in axes if axis not in space]).transpose(..., *axes[::-1])
    if value.ndim > 1 and not all(str(dim).startswith("dim_") for dim in value.dims):
        raise BadKey(key, f"has the dimensions {value.dims}. Rename them to x, y and z, {_BY_POSITION}")
    return value


def check_coordinates(given: Mapping[str, Any], domain: Domain, maturities: Mapping[str, float]) -> None:
    """Refuse values in `given`, a run file or its overrides, that belong to another grid."""
    for key, value in _arrays(given):
        if not key.startswith(("initial.", "history.")):
            continue
        expected = domain.centres
        if key in maturities:
            expected = {"s": np.linspace(0, maturities[key], value.size)}
        elif domain.column and value.ndim == 1:  # whatever its dimension is called, it is depth
            expected = {value.dims[0]: domain.centres["z"]}
        for axis in expected.keys() & set(value.dims) & set(value.coords):
            found, wanted = in_grid_order(key, value)[axis].values, expected[axis]
            if found.dtype.kind not in "iuf" or not 1 < len(found) == len(wanted):
                continue
            if np.any(np.abs(found - wanted) > 0.01 * np.gradient(wanted)):
                raise BadKey(
                    key,
                    f"lies at {axis} = {found[0]:g}, {found[1]:g} … {found[-1]:g}, and the run needs "
                    f"{wanted[0]:g}, {wanted[1]:g} … {wanted[-1]:g}. Interpolate it, {_BY_POSITION}",
                )


def check_classes(given: Mapping[str, Any], over: Mapping[str, Indices]) -> None:
    """Refuse values whose named dimensions are not the classes of their owner, in its order."""
    for key, value in _arrays(given):
        wanted = [index.name for index in over.get(key.removesuffix(".value").rpartition(".")[2], ())]
        found = [dim for dim in value.dims if dim in wanted or dim not in (*"xyz",)]
        if wanted and found != wanted and not all(str(dim).startswith("dim_") for dim in value.dims):
            raise BadKey(
                key, f"has the dimensions {value.dims}. Give it {' and then '.join(wanted)}, {_BY_POSITION}"
            )


def _arrays(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in table.items():
        if isinstance(value, Mapping) and not hasattr(value, "data_vars"):
            yield from _arrays(value, f"{prefix}{name}.")
        elif hasattr(value, "coords"):
            yield f"{prefix}{name}", value
