"""What the nodes over classes mean, in NumPy.

A node's value has one last axis for each of its `free` indices, in their order. Four kinds make and
remove such axes; any other operation works entry by entry.

    table                              fixed numbers. An index is the table 1, 2, 3, ...
    list(index, ..., item, ...)        items that have no free index, the last index running fastest
    take(source, index, place, ...)    the source with each index at that place, or 0 if there is none
    sum(body, index)
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from spatialnpz import _limits
from spatialnpz._errors import InputError

REARRANGING = ("list", "take", "sum")


class Index(NamedTuple):
    name: str
    size: int


Indices = tuple[Index, ...]


class Operand(Protocol):
    free: Indices
    value: Any


def shape_of(indices: Indices) -> tuple[int, ...]:
    return tuple(index.size for index in indices)


def free_indices(op: str, args: Sequence[Operand]) -> Indices:
    if op == "sum":
        return tuple(index for index in args[0].free if index not in args[1].free)
    found = {index for arg in (args[2::2] if op == "take" else args) for index in arg.free}
    if not found:
        return ()
    if math.prod(index.size for index in found) > _limits.CLASS_TERMS:
        names = " and ".join(sorted(index.name for index in found))
        raise InputError(f"over {names} it has more than {_limits.CLASS_TERMS} terms. Use fewer classes.")
    return tuple(sorted(found))


def spread(value: Any, own: Indices, wanted: Indices) -> Any:
    """With an axis of length 1 for each wanted index that it lacks."""
    return np.asarray(value)[_new_axes(own, wanted)]


def _new_axes(own: Indices, wanted: Indices) -> tuple[Any, ...]:
    return (..., *(slice(None) if index in own else None for index in wanted))


def in_order(value: Any, own: Indices, wanted: Indices) -> np.ndarray:
    """A read-only view with exactly the wanted axes, in any order."""
    free = tuple(sorted(wanted))
    turned = spread(value, own, free).transpose([free.index(index) for index in wanted])
    return np.broadcast_to(turned, shape_of(wanted))


def array_rule(
    op: str, args: Sequence[Operand], plain: Callable[..., Any] | None = None
) -> Callable[..., Any]:
    """From the arguments' values to the node's. `plain` does so for an ordinary operation."""
    free = free_indices(op, args)
    if op == "list":
        return _listing([arg.free[0] for arg in args if arg.free], free)
    if op == "sum":
        axis = args[0].free.index(args[1].free[0]) - len(args[0].free)
        return lambda body, _: body.sum(axis=axis)
    if op == "take":
        return _taking(args[2::2], free)
    assert plain
    keys = [_new_axes(arg.free, free) for arg in args]
    return lambda *values: plain(*[np.asarray(value)[key] for value, key in zip(values, keys, strict=True)])


def matrix_product(factors: Sequence[Operand], index: Index) -> Callable[..., Any] | None:
    """The sum of their product, if that is a matrix times a vector, without room for all its terms."""
    first, second = factors
    swapped = len(second.free) > len(first.free)
    matrix, vector = (second, first) if swapped else (first, second)
    if len(matrix.free) != 2 or vector.free != (index,) or index not in matrix.free:
        return None

    def product(*values: Any) -> Any:
        table, row = values[::-1] if swapped else values
        table = table if matrix.free[0] == index else table.swapaxes(-1, -2)
        return row @ table if table.ndim == 2 else (row[..., None, :] @ table)[..., 0, :]

    return product


def _listing(order: list[Index], free: Indices) -> Callable[..., Any]:
    shape, axes = shape_of(tuple(order)), range(-len(order), 0)
    places = [free.index(index) - len(order) for index in order]

    def listing(*values: Any) -> Any:
        items = values[len(order) :]
        if len({np.shape(item) for item in items}) > 1:
            items = np.broadcast_arrays(*items)
        stacked = np.moveaxis(np.array(items), 0, -1)
        return np.moveaxis(stacked.reshape(*stacked.shape[:-1], *shape), axes, places)

    return listing


def _taking(places: Sequence[Operand], free: Indices) -> Callable[..., Any]:
    """A place of 0 stands for any that is out of range."""
    if not free:
        where = (..., *(int(place.value) - 1 for place in places))
        return lambda source, *_: source[where][()]
    grids = np.broadcast_arrays(*(spread(place.value, place.free, free).astype(int) - 1 for place in places))
    inside = np.min(grids, axis=0) >= 0
    return lambda source, *_: np.where(inside, source[(..., *grids)], 0)
