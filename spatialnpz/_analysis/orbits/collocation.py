"""Periodic orbits by Fourier collocation, as points of a curve in the orbit, its period and a parameter."""

from collections.abc import Mapping

import numpy as np

from spatialnpz._numerics.continuation import Curve, Point, correct

from .equations import Along, OrbitEquations
from .grids import Harmonics, resample

LEAST_POINTS = 17
_NUDGE = 3e-8  # near the root of the machine epsilon, the best step for a forward difference


def harmonics_needed(unknowns: np.ndarray, tolerance: float) -> int:
    """The highest harmonic above `tolerance` of its field's size."""
    amplitudes = np.abs(np.fft.rfft(unknowns)) / unknowns.shape[1]
    sizes = np.ptp(unknowns, axis=1) + 1e-3 * amplitudes[:, 0]
    return int(np.flatnonzero((amplitudes > tolerance * sizes[:, None] + 1e-200).any(axis=0)).max(initial=1))


def extremes(unknowns: np.ndarray) -> np.ndarray:
    """The least and greatest of each row, by a parabola through a fine sample."""
    fine = resample(unknowns, 64 * unknowns.shape[1])
    found = []
    for peak in (fine.argmin(axis=1), fine.argmax(axis=1)):
        before, top, after = (
            fine[np.arange(len(fine)), (peak + shift) % fine.shape[1]] for shift in (-1, 0, 1)
        )
        bend = before - 2 * top + after
        found.append(top - (after - before) ** 2 / (8 * np.where(bend, bend, 1)))
    return np.transpose(found)


class Orbits(Curve):
    """x is the orbit (field x point), the period, then the parameter `name`, which may be none."""

    largest_step = 0.04
    smallest_step = 1e-6
    largest_turn = 0.35
    most_points = 1500

    def __init__(
        self,
        equations: OrbitEquations,
        parameters: Mapping[str, float],
        resolution: float,
        most_unknowns: int,
        name: str = "",
        interval: tuple[float, float] = (0, 1),
    ) -> None:
        self.equations, self.parameters, self.name, self.interval = equations, parameters, name, interval
        self.resolution, self.tolerance = resolution, resolution / 10
        self.most_grid_points = max(most_unknowns // len(equations.names), 65) | 1
        self.least_sizes = np.zeros(len(equations.names))  # for fields that swing about 0
        self._phase = np.empty(0)

    def unknowns(self, x: np.ndarray) -> np.ndarray:
        return x[:-2].reshape(len(self.equations.names), -1)

    def along(self, x: np.ndarray) -> Along:
        return Along(self.equations, self.unknowns(x), x[-2], {**self.parameters, self.name: x[-1]})

    def hold_phase(self, x: np.ndarray) -> None:
        """Of all shifts of an orbit in time, take the one nearest to this."""
        unknowns = self.unknowns(x)
        grid = Harmonics(unknowns.shape[1], 1.0)
        row = grid.filtered(unknowns, grid.sigma).ravel() / self.scale(x)[:-2] ** 2
        self._phase = row / np.abs(row * self.scale(x)[:-2]).max()

    def system(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size, names = len(x) - 2, self.equations.names
        count = size // len(names)
        jacobian = np.zeros((size + 1, size + 2))
        if not (x[-2] > 0 and np.isfinite(x).all()):
            return np.full(size + 1, np.nan), jacobian
        along = self.along(x)
        for i, row in enumerate(along.linearised(along.grid, 0.0, along.memory_changes(along.grid, 0.0, {}))):
            for name, block in row.items():
                j = names.index(name)
                jacobian[i * count : (i + 1) * count, j * count : (j + 1) * count] = block
        residual = along.residual().ravel()
        for column in (-2, -1) if self.name else (-2,):
            nudged = x.copy()
            nudged[column] += _NUDGE * max(abs(x[column]), 1e-2 * self.scale(x)[column])
            change = self.along(nudged).residual().ravel() - residual
            jacobian[:-1, column] = change / (nudged[column] - x[column])
        jacobian[-1, :-2] = self._phase
        return np.append(residual, self._phase @ x[:-2]), jacobian

    def scale(self, x: np.ndarray) -> np.ndarray:
        unknowns = self.unknowns(x)
        sizes = np.where(
            self.equations.logged, np.maximum(np.ptp(unknowns, axis=1), 1), np.abs(unknowns).max(axis=1)
        )
        sizes = np.maximum(sizes, self.least_sizes)
        sizes = np.where(sizes > 1e-12 * sizes.max(), sizes, sizes.max()) * np.sqrt(unknowns.size)
        return np.append(
            sizes.repeat(unknowns.shape[1]), [2 * abs(x[-2]), self.interval[1] - self.interval[0]]
        )

    def bounds(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        free = np.full(len(x) - 1, np.inf)
        return np.append(-free, self.interval[0]), np.append(free, self.interval[1])

    def is_resolved(self, x: np.ndarray) -> bool:
        unknowns = self.unknowns(x)
        return harmonics_needed(unknowns, self.resolution) <= 0.45 * (unknowns.shape[1] - 3)

    def on_grid(self, x: np.ndarray, count: int) -> np.ndarray:
        return np.append(resample(self.unknowns(x), count), x[-2:])

    def rebased(self, point: Point) -> Point:
        """The point on a grid that resolves it, if one is allowed."""
        while True:
            count = self.unknowns(point.x).shape[1]
            needed = harmonics_needed(self.unknowns(point.x), self.resolution)
            wanted = min(max(int(2.7 * needed) + 5, LEAST_POINTS) | 1, self.most_grid_points)
            if wanted == count or (self.is_resolved(point.x) and wanted > 0.75 * count):
                break
            guess = self.on_grid(point.x, wanted)
            self.hold_phase(guess)
            moved = correct(self, guess, self.on_grid(point.tangent, wanted))
            if not moved:
                break
            point = moved
            if wanted < count:
                break
        self.hold_phase(point.x)
        return point
