"""The grid of a sweep, and the layout of the dataset that will hold its runs."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import takewhile
from typing import Any

import numpy as np

from spatialnpz._errors import ComputationError, InputError
from spatialnpz._model.expressions.parser import tokens
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._storage.attributes import global_attributes
from spatialnpz._storage.dataset_layout import Layout, unused_name
from spatialnpz._storage.run_layout import RunLayout

from .point import Members, at_point

Point = tuple[int, ...]
_TRIALS = 64  # values of one key that are tried in search of a valid run; each builds a solver


class Plan:
    """Making one builds the solver for a few points, so that workers find it compiled."""

    def __init__(self, problem: Problem, grid: dict[str, np.ndarray]) -> None:
        self.problem, self.grid = problem, grid
        self.shape = tuple(len(values) for values in grid.values())
        self.size = math.prod(self.shape)
        sample, self.run = self._sample()
        moving = self._moving_coordinates(sample)
        taken = {*self.run.sizes, *self.run.variables}
        self.dims = tuple(unused_name(_plain(key).replace(".", "_"), taken) for key in grid)
        self.status = unused_name("point_status", taken)
        self.warnings = unused_name("point_warnings", taken)
        # For each coordinate that differs between runs, the variable that holds it.
        self.moving = {dim: unused_name(f"{dim}_values", taken) for dim in moving}
        self.layout = self._layout()

    def overrides(self, point: Point) -> dict[str, float]:
        return {key: float(values[i]) for (key, values), i in zip(self.grid.items(), point, strict=True)}

    def members(self, points: Sequence[Point]) -> Members:
        places = np.transpose(points)
        return {key: values[places[axis]].tolist() for axis, (key, values) in enumerate(self.grid.items())}

    def describe(self, point: Point) -> str:
        return ", ".join(f"{key} = {value:.12g}" for key, value in self.overrides(point).items())

    def attributes(self, status: str, doubts: list[str]) -> dict[str, Any]:
        return global_attributes(
            self.problem,
            "sweep",
            status,
            doubts,
            without=_dependants(self.problem, {_plain(key) for key in self.grid}),
            varied=" ".join(self.dims),
            varied_keys=" ".join(map(_plain, self.grid)),
            status_variable=self.status,
            warnings_variable=self.warnings,
        )

    def _layouts(self, points: Iterable[Point], faults: list[Exception]) -> Iterator[tuple[Point, Layout]]:
        """Yield the layout at each of these points that is a valid run."""
        from spatialnpz._solver.simulation import Simulation

        for point in points:
            try:
                simulation = Simulation(at_point(self.problem, self.overrides(point)))
                yield point, RunLayout(simulation.recorder, simulation.events.times()).layout
            except (InputError, ComputationError) as fault:
                faults.append(fault)

    def _sample(self) -> tuple[Point, Layout]:
        """A valid point. If none is found the fault is the sweep's, not one point's."""
        drawn = np.random.default_rng(0).choice(self.size, min(self.size, 4 * _TRIALS), replace=False)
        points = (tuple(map(int, np.unravel_index(i, self.shape))) for i in (0, self.size - 1, *drawn))
        faults: list[Exception] = []
        for found in self._layouts(points, faults):
            return found
        raise faults[0]

    def _neighbours(self, sample: Point, axis: int) -> Iterator[Layout]:
        """The valid runs nearest to each end of one axis."""
        others = [(*sample[:axis], i, *sample[axis + 1 :]) for i in _spread(self.shape[axis])]
        for side in (others, others[::-1]):
            for _, layout in self._layouts(takewhile(lambda point: point != sample, side), []):
                yield layout
                break

    def _moving_coordinates(self, sample: Point) -> list[str]:
        moving = set()
        for axis, key in enumerate(self.grid):
            for other in self._neighbours(sample, axis):
                ours, theirs = self.run.coordinates, other.coordinates
                differing = {dim for dim in ours if not np.array_equal(ours[dim][0], theirs[dim][0])}
                if "time" in differing or other.sizes != self.run.sizes:
                    raise InputError(
                        f"vary {key}: it changes the saved times or the number of cells or classes, which "
                        "all runs of a sweep share. Run those separately."
                    )
                moving |= differing
        return sorted(moving)

    def _layout(self) -> Layout:
        keys = dict(zip(self.dims, self.grid, strict=True))
        varied = {dim: (self.grid[key], self._labels(key)) for dim, key in keys.items()}
        shared = {dim: entry for dim, entry in self.run.coordinates.items() if dim not in self.moving}
        variables = {name: (self.dims + dims, labels) for name, (dims, labels) in self.run.variables.items()}
        for dim, name in self.moving.items():
            variables[name] = ((*self.dims, dim), self.run.coordinates[dim][1])
        variables[self.status] = (self.dims, {"long_name": "how the run ended", "units": "1"})
        variables[self.warnings] = (self.dims, {"long_name": "accuracy warnings of the run", "units": "1"})
        sizes = dict(zip(self.dims, self.shape, strict=True)) | self.run.sizes
        texts = frozenset((self.status, self.warnings))
        return Layout(sizes, varied | shared, variables, texts, self.run.lists)

    def _labels(self, key: str) -> dict[str, str]:
        if _plain(key) in self.problem.parameters:
            return self.problem.labels(_plain(key))
        if key.startswith("delays.") and key.endswith((".mean", ".half_width")):
            return {"long_name": key, "units": self.problem.clock.unit}
        is_extent = key in ("domain.length", "domain.depth")
        return {"long_name": key, "units": self.problem.domain.units if is_extent else "1"}


def check_keys(grid: Collection[str]) -> None:
    if not grid:
        raise InputError("vary: give at least one parameter, as P=LO:HI:N.")
    if len({_plain(key) for key in grid}) < len(grid):
        raise InputError(f"vary {', '.join(grid)}: two of these are the same parameter. Give each once.")


def _plain(key: str) -> str:
    return key.removeprefix("parameters.")


def _spread(count: int) -> list[int]:
    return np.linspace(0, count - 1, min(count, _TRIALS)).round().astype(int).tolist()  # type: ignore[no-any-return]


def _dependants(problem: Problem, names: set[str]) -> set[str]:
    """These parameters, and all that are derived from them."""
    entries = problem.document.get("parameters", {})
    uses = {name: tokens(str(entry["value"])) for name, entry in entries.items()}
    while more := {name for name, words in uses.items() if not names.isdisjoint(words)} - names:
        names = names | more
    return names
