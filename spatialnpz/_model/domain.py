"""An interval, rectangle or box with no-flux walls: its grid, cosine transform and wavenumbers."""

import heapq
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Domain:
    """`lengths` and `cells` run x, y, z; arrays run z, y, x. With no axes it is well mixed."""

    lengths: tuple[float, ...] = ()
    cells: tuple[int, ...] = ()
    units: str = "1"

    @property
    def axes(self) -> tuple[str, ...]:
        return ("x", "y", "z")[: len(self.cells)]

    @property
    def dims(self) -> tuple[str, ...]:
        return self.axes[::-1]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cells[::-1]

    @property
    def size(self) -> int:
        return math.prod(self.cells)

    @cached_property
    def centres(self) -> dict[str, np.ndarray]:
        return {
            axis: (np.arange(count) + 0.5) * length / count
            for axis, length, count in zip(self.axes, self.lengths, self.cells, strict=True)
        }

    def along(self, axis: str, values: np.ndarray) -> np.ndarray:
        """Values along one axis, spread over the flattened grid."""
        grid = np.empty(self.shape, values.dtype)
        grid[:] = values.reshape((-1,) + (1,) * self.axes.index(axis))
        return grid.ravel()

    @cached_property
    def squared_wavenumbers(self) -> np.ndarray:
        """κ² of each cosine mode, flattened."""
        total = np.zeros(self.size)
        for axis, length, count in zip(self.axes, self.lengths, self.cells, strict=True):
            total += self.along(axis, (np.pi * np.arange(count) / length) ** 2)
        return total

    @cached_property
    def highest_modes(self) -> np.ndarray:
        """1 for the modes in the top tenth of any axis, else 0."""
        tail = np.zeros(self.size, bool)
        for axis, count in zip(self.axes, self.cells, strict=True):
            tail |= self.along(axis, np.arange(count) >= max(count - max(count // 10, 2), 1))
        return tail.astype(float)

    def to_modes(self, values: np.ndarray) -> np.ndarray:
        """Orthonormal cosine coefficients of values whose last axis is the flattened grid."""
        if self.size == 1:
            return values
        from scipy.fft import dct, dctn

        if len(self.cells) == 1:  # spares a short run the handling of axes
            return dct(values, norm="ortho")
        grid = values.reshape(-1, *self.shape)
        return dctn(grid, axes=range(1, grid.ndim), norm="ortho").reshape(values.shape)

    def to_cells(self, modes: np.ndarray) -> np.ndarray:
        if self.size == 1:
            return modes
        from scipy.fft import idctn

        grid = modes.reshape(-1, *self.shape)
        return idctn(grid, axes=range(1, grid.ndim), norm="ortho").reshape(modes.shape)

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
                    parts = (math.pi * n / length for n, length in zip(higher, self.lengths, strict=True))
                    heapq.heappush(frontier, (math.hypot(*parts), higher))
        return found
