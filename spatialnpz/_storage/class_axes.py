"""Variables such as P[1], P[2], ... gathered into one P along their classes, and spread out again."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from spatialnpz._model.expressions.arrays import Index, Indices, shape_of
from spatialnpz._model.expressions.classes import member_names
from spatialnpz._model.runfile.classes.indices import Classes
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._model.runfile.starts.labelled import CLASS

from .dataset_layout import Labels, unused_name

if TYPE_CHECKING:
    import xarray as xr

_SUBSCRIPT = re.compile(r"\[[\d,]+\]")


@dataclass(frozen=True)
class Family:
    """The indices of a variable over classes, and its *members*: the names P[1], P[2], ..."""

    over: Indices
    members: tuple[str, ...]


def families(names: Iterable[str], classes: Classes) -> dict[str, Family]:
    """Group names by what is left without the subscript, in order: P[3] goes under P, P[3]_eq under P_eq."""
    found = {}
    for name in names:
        before, *after = _SUBSCRIPT.split(name, maxsplit=1)
        if not after:
            found[name] = Family((), (name,))
        elif before + after[0] not in found:
            owner = max((own for own in classes.over if f"_{before}".endswith(f"_{own}")), key=len)
            over = classes.over[owner]
            found[before + after[0]] = Family(over, tuple(m + after[0] for m in member_names(before, over)))
    return found


def without_places(labels: Labels) -> dict[str, Any]:
    return {key: _SUBSCRIPT.sub("", text) if key == "long_name" else text for key, text in labels.items()}


def class_coordinate(index: Index) -> tuple[np.ndarray, dict[str, str]]:
    return np.arange(1.0, index.size + 1), {"long_name": CLASS, "units": "1"}


def gathered(data: xr.Dataset, problem: Problem) -> xr.Dataset:
    """Return the dataset with each family as one variable, classes before space. A missing class is NaN."""
    if not problem.classes.indices:
        return data
    import xarray as xr

    members = [str(name) for name in data.variables if _SUBSCRIPT.search(str(name))]
    taken = {str(name) for name in (*data.variables, *data.dims)}
    entries, dims, renamed = {}, dict[Index, str](), {}
    for name, family in families(members, problem.classes).items():
        first = next(data.variables[member] for member in family.members if member in data)
        rows = [data.variables[m].values if m in data else first.values * np.nan for m in family.members]
        dims |= {index: unused_name(index.name, taken) for index in family.over if index not in dims}
        own = [dims[index] for index in family.over]
        values = np.reshape(rows, (*shape_of(family.over), *first.shape))
        space = [dim for dim in first.dims if dim in problem.domain.dims]
        variable = xr.Variable((*own, *first.dims), values, without_places(first.attrs))
        renamed[name] = unused_name(name, taken)
        entries[renamed[name]] = variable.transpose(..., *own, *space)
    result = data.drop_vars(members).assign(entries)
    result = result.assign_coords({dim: (dim, *class_coordinate(index)) for index, dim in dims.items()})
    order = [renamed.get(name, name) for name in families(map(str, data.data_vars), problem.classes)]
    result = result[[*dict.fromkeys([*order, *result.variables])]]
    if "fields" in data.attrs:
        fields = families(data.attrs["fields"].split(), problem.classes)
        result.attrs["fields"] = " ".join(renamed.get(name, name) for name in fields)
    return result


def class_dims(variable: xr.DataArray) -> list[str]:
    return [str(dim) for dim in variable.dims if variable[dim].attrs.get("long_name") == CLASS]


def spread_out(variable: xr.DataArray) -> dict[str, xr.DataArray]:
    """Return each class of a variable, under its subscript: "[1]", "[2]", ..."""
    dims, found = class_dims(variable), {}
    for place in np.ndindex(*(variable.sizes[dim] for dim in dims)):
        member = variable.isel(dict(zip(dims, place, strict=True)))
        found[f"[{','.join(f'{member[dim].item():g}' for dim in dims)}]"] = member.drop_vars(dims)
    return found


def total_name(name: str) -> str:
    return f"sum({name})"


def total(variable: xr.DataArray) -> xr.DataArray:
    return variable.sum(class_dims(variable), skipna=False, keep_attrs=True)
