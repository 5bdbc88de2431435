"""An interval, water column, rectangle or box: its cells, its transform and its wavenumbers."""

import heapq
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Domain:
    """`lengths` and `cells` run x, y, z; arrays run z, y, x. With no axes it is well mixed."""

    lengths: tuple[float, ...] = ()
    cells: tuple[int, ...] = ()
    units: str = "1"
    column: bool = False  # its one axis is z, downwards from the surface
    periodic: bool = False
    uneven: tuple[float, ...] = ()  # the edges of the cells of its one axis, if they differ in width

    @cached_property
    def axes(self) -> tuple[str, ...]:
        return ("z",) if self.column else ("x", "y", "z")[: len(self.cells)]

    @property
    def walls(self) -> tuple[str, ...]:
        """Those that can be other than closed."""
        if len(self.cells) != 1 or self.periodic:
            return ()
        return ("top", "bottom") if self.column else ("left", "right")

    def edges(self, axis: str) -> np.ndarray:
        index = self.axes.index(axis)
        if self.uneven:
            return np.array(self.uneven)
        return np.linspace(0, self.lengths[index], self.cells[index] + 1)

    @cached_property
    def volumes(self) -> np.ndarray:
        even = math.prod(self.lengths) / self.size
        return np.diff(self.uneven) if self.uneven else np.full(self.size, even)

    def refined(self, factor: int) -> "Domain":
        """With each cell cut into this many along each axis."""
        places = np.arange(self.size * factor + 1) / factor if self.uneven else ()
        uneven = tuple(np.interp(places, np.arange(self.size + 1), self.uneven)) if self.uneven else ()
        return replace(self, cells=tuple(count * factor for count in self.cells), uneven=uneven)

    # These take values whose last axis is the flattened grid, or that are the same in all cells.

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.average(values, axis=-1, weights=self.volumes) if self.uneven else values.mean(axis=-1)

    def integral(self, values: np.ndarray) -> np.ndarray:
        return np.sum(values * self.volumes, axis=-1, keepdims=True)

    def above(self, values: np.ndarray) -> np.ndarray:
        """The integral from 0 to each centre."""
        return np.cumsum(values * self.volumes, axis=-1) - values * self.volumes / 2

    def at_wall(self, values: np.ndarray, side: int) -> np.ndarray:
        """Extrapolated from the nearest three cells."""
        nearest = np.arange(self.size)[:: -1 if side else 1][:3]
        distances = self.centres[self.axes[0]][nearest] - side * self.lengths[0]
        weights = np.linalg.inv(np.vander(distances, increasing=True))[0]
        return ((values * np.ones(self.size))[..., nearest] @ weights)[..., None]

    def wavenumber(self, axis: int, index: Any) -> Any:
        """Of the mode with this many half waves along the axis; if the walls are joined, whole waves."""
        return (2 * math.pi if self.periodic else math.pi) * index / self.lengths[axis]

    def mode_indices(self, axis: int) -> np.ndarray:
        """Of each entry of the transform along that axis."""
        entries = np.arange(self.cells[axis])
        return np.minimum(entries, len(entries) - entries) if self.periodic else entries

    @cached_property
    def dims(self) -> tuple[str, ...]:
        return self.axes[::-1]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return self.cells[::-1]

    @cached_property
    def size(self) -> int:
        return math.prod(self.cells)

    @cached_property
    def centres(self) -> dict[str, np.ndarray]:
        if self.uneven:
            return {self.axes[0]: np.array(self.uneven[:-1]) + self.volumes / 2}
        axes = zip(self.axes, self.lengths, self.cells, strict=True)
        return {axis: (np.arange(count) + 0.5) * length / count for axis, length, count in axes}

    def along(self, axis: str, values: np.ndarray) -> np.ndarray:
        """Values along one axis, spread over the flattened grid."""
        grid = np.empty(self.shape, values.dtype)
        grid[:] = values.reshape((-1,) + (1,) * self.axes.index(axis))
        return grid.ravel()

    @cached_property
    def squared_wavenumbers(self) -> np.ndarray:
        """κ² of each mode, flattened."""
        total = np.zeros(self.size)
        for index, axis in enumerate(self.axes):
            total += self.along(axis, self.wavenumber(index, self.mode_indices(index)) ** 2)
        return total

    def modes_above(self, share: float) -> np.ndarray:
        """1 for the modes beyond that share of the highest on any axis, and at least the last two; else 0."""
        tail = np.zeros(self.size, bool)
        for index, axis in enumerate(self.axes):
            indices = self.mode_indices(index)
            count = indices.max() + 1
            tail |= self.along(axis, indices >= max(min(math.ceil(share * count), count - 2), 1))
        return tail.astype(float)

    def to_modes(self, values: np.ndarray) -> np.ndarray:
        """Orthonormal coefficients of values whose last axis is the flattened grid."""
        from scipy.fft import dct, dctn

        if self.periodic:
            return self._hartley(values)
        if len(self.cells) == 1:  # spares a short run the handling of axes
            return dct(values, norm="ortho")
        grid = values.reshape(-1, *self.shape)
        return dctn(grid, axes=range(1, grid.ndim), norm="ortho").reshape(values.shape)

    def to_cells(self, modes: np.ndarray) -> np.ndarray:
        from scipy.fft import idctn

        if self.periodic:
            return self._hartley(modes)
        grid = modes.reshape(-1, *self.shape)
        return idctn(grid, axes=range(1, grid.ndim), norm="ortho").reshape(modes.shape)

    def _hartley(self, values: np.ndarray) -> np.ndarray:
        """Coefficients of cos - sin along each axis: real, and its own inverse."""
        from scipy.fft import fft

        grid = values.reshape(-1, *self.shape)
        for axis in range(1, grid.ndim):
            waves = fft(grid, axis=axis, norm="ortho")
            grid = waves.real + waves.imag
        return grid.reshape(values.shape)

    def lowest_modes(self, count: int) -> list[tuple[float, tuple[int, ...]]]:
        """The lowest distinct wavenumbers of the continuous domain, each with one mode's x, y, z indices."""
        found: list[tuple[float, tuple[int, ...]]] = []
        frontier = [(0.0, (0,) * len(self.cells))]
        seen = set()
        while frontier and len(found) < count:
            wavenumber, indices = heapq.heappop(frontier)
            if not found or wavenumber > found[-1][0] * (1 + 1e-12):
                found.append((wavenumber, indices))
            for axis in range(len(indices)):
                higher = tuple(index + (other == axis) for other, index in enumerate(indices))
                if higher not in seen:
                    seen.add(higher)
                    parts = (self.wavenumber(*place) for place in enumerate(higher))
                    heapq.heappush(frontier, (math.hypot(*parts), higher))
        return found
