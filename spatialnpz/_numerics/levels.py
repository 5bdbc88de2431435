"""A grid visited from coarse to fine, so that each point can start from the four around it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

_COARSEST = 13  # intervals along an axis
_CHUNK = 4096  # points at a time, so that the work stays in the processor's cache


@dataclass(frozen=True)
class Patch:
    """Flat indices of some points, of the coarser points around each as (4, point), and their weights."""

    points: np.ndarray
    surrounding: np.ndarray
    weights: np.ndarray

    def where(self, keep: np.ndarray) -> "Patch":
        """Those that a mask keeps."""
        return self if keep.all() else self.at(np.flatnonzero(keep))

    def at(self, places: np.ndarray) -> "Patch":
        return Patch(self.points[places], self.surrounding.take(places, 1), self.weights.take(places, 1))


def patches(axes: list[np.ndarray]) -> Iterator[Patch]:
    """Yield each point of a grid with rising axes, after the coarser ones around it, if it has any."""
    strides = [1 << int(np.ceil(np.log2(max((len(axis) - 1) / _COARSEST, 1)))) for axis in axes]
    seen = np.zeros(len(axes[0]) * len(axes[1]), bool)
    finer = strides
    while not seen.all():
        rows, columns = (_bracket(*arguments) for arguments in zip(axes, finer, strides, strict=True))
        points = (rows[0][:, None] * len(axes[1]) + columns[0]).ravel()
        surrounding = (rows[1][:, None, :, None] * len(axes[1]) + columns[1][None, :, None, :]).reshape(4, -1)
        weights = (rows[2][:, None, :, None] * columns[2][None, :, None, :]).reshape(4, -1)
        new = np.flatnonzero(~seen[points])
        for chunk in np.array_split(new, 1 + len(new) // _CHUNK):
            yield Patch(points, surrounding, weights).at(chunk)
        seen[points] = True
        strides, finer = finer, [max(stride // 2, 1) for stride in finer]


def _bracket(axis: np.ndarray, stride: int, coarser: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The indices at a stride, those of the coarser level on either side, and their weights."""
    last = len(axis) - 1
    indices = np.append(np.arange(0, last, stride), last)
    lower = np.where(indices == last, last, indices - indices % coarser)
    upper = np.where(lower == indices, lower, np.minimum(lower + coarser, last))
    part = (axis[indices] - axis[lower]) / np.where(upper > lower, axis[upper] - axis[lower], 1)
    return indices, np.array([lower, upper]), np.array([1 - part, part])


def neighbours(points: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The 3 x 3 block about each point, as (9, point), cut off at the edges."""
    row, column = np.divmod(points, shape[1])
    offsets = np.arange(-1, 2)[:, None]
    rows, columns = np.clip(row + offsets, 0, shape[0] - 1), np.clip(column + offsets, 0, shape[1] - 1)
    return (rows[:, None] * shape[1] + columns).reshape(9, -1)  # type: ignore[no-any-return]
