"""Steady profiles as a curve to continue. A vector x holds each unknown in each cell, then the parameter."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from spatialnpz._errors import InputError
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._numerics.continuation import Curve, Point, correct

from .pencil import Pencil
from .pseudo_transient import ProfileModel, RunSamples, solve_scaled
from .steady_equations import SteadyEquations

_DIFFERENCE_STEP = 1e-6  # fraction of the parameter's scale, for a forward difference
_MIN_SIZE = 0.3  # fraction of a row's largest size so far: steps need not shrink as it dies out
_MIN_SCALE = 1e-3  # fraction of the parameter's value: in a narrower range, steps would be round-off
_BORDER_WEIGHT = 1e-6  # scales down the one dense row, so that it is the last pivot and causes no fill-in
_ZERO_OFFSET = 1e-4  # fraction of the range at which to start, if the model is singular at 0
_GENERIC_FRACTION = 0.382  # fraction of the range at which nothing is switched off by chance
NEAR_END = 0.02  # the longest scaled step that may pass the end of a branch


class Profiles(Curve):
    """The steady equations of a problem that has exactly one free parameter, between its `limits`."""

    largest_step = 0.08
    smallest_step = 1e-7
    largest_turn = 0.25
    tolerance = 1e-9
    most_points = 1000

    def __init__(self, problem: Problem, limits: tuple[float, float], samples: RunSamples) -> None:
        self.problem, [self.name], (low, high) = problem, problem.free, limits
        self.model = ProfileModel(self.problem_at(low + _GENERIC_FRACTION * (high - low)), samples)
        self.equations_at: Callable[[float], SteadyEquations] = lru_cache(8)(
            lambda value: self.model.equations_at(self.problem_at(value))
        )
        self.largest = self.model.usual.copy()
        self.passes_end: Callable[[np.ndarray, np.ndarray], bool] = lambda first, second: False
        self.limits = limits
        if not low and not self._is_defined(samples, 0.0):
            self.limits = _ZERO_OFFSET * high, high

    def problem_at(self, value: float) -> Problem:
        return self.problem.overridden({self.name: float(value)})

    def _is_defined(self, samples: RunSamples, value: float) -> bool:
        try:
            equations = self.equations_at(value)
        except InputError:
            return False
        usual = {name: np.abs(late).max() or 1.0 for name, late in samples.late.items()}
        return bool(np.isfinite(equations.residual(equations.completed(usual))).all())

    def state(self, x: np.ndarray) -> np.ndarray:
        return x[:-1].reshape(len(self.largest), -1)

    def sizes(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(self.state(x)).max(axis=1), _MIN_SIZE * self.largest)

    def restart(self, x: np.ndarray) -> None:
        """Reset the rows' sizes to those at x, except for rows that are nearly absent there."""
        own = np.abs(self.state(x)).max(axis=1)
        self.largest = np.where(own > 1e-2 * self.largest, own, self.largest)

    def rebased(self, point: Point) -> Point:
        self.largest = np.maximum(self.largest, np.abs(self.state(point.x)).max(axis=1))
        return Point(point.x, point.tangent / np.linalg.norm(point.tangent / self.scale(point.x)))

    def _span(self, value: float) -> float:
        """Return the parameter's scale: its range, or less at the low end of one that spans decades."""
        low, high = self.limits
        span = min(high - low, 1.5 * max(value, low)) if low > 0 else high - low
        return max(span, _MIN_SCALE * abs(value))

    def scale(self, x: np.ndarray) -> np.ndarray:
        """Return scales that make a scaled length the root mean square over the cells."""
        count = self.state(x).shape[1]
        return np.append(np.repeat(self.sizes(x) * math.sqrt(count), count), self._span(x[-1]))

    def distance(self, first: np.ndarray, second: np.ndarray) -> float:
        return float(np.linalg.norm((second - first) / self.scale(first)))

    def bounds(self, x: np.ndarray) -> tuple[Any, Any]:
        low, high = self.limits
        return np.append(np.full(len(x) - 1, -np.inf), low), np.append(np.full(len(x) - 1, np.inf), high)

    def step_is_resolved(self, first: np.ndarray, second: np.ndarray) -> bool:
        """Return False for a long step over the end of the branch, which must be approached closely."""
        return not self.passes_end(first, second) or self.distance(first, second) < NEAR_END

    def system(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        y, value = self.state(x), float(x[-1])
        step = math.copysign(_DIFFERENCE_STEP * self._span(value), sum(self.limits) / 2 - value)
        try:
            equations, shifted = self.equations_at(value), self.equations_at(value + step)
        except InputError:
            return np.full(y.size, np.nan), sparse.csr_array((y.size, y.size + 1))
        residual = equations.residual(y)
        slope = (shifted.residual(y) - residual)[:, None] / step
        return residual, sparse.hstack([equations.jacobian(y, self.sizes(x)), sparse.csr_array(slope)], "csr")

    def solve_bordered(
        self, jacobian: Any, scale: np.ndarray, row: np.ndarray, rhs: np.ndarray
    ) -> np.ndarray:
        matrix = sparse.vstack([jacobian, sparse.csr_array(row[None] / scale)], "csr")
        weights = np.append(np.ones(len(row) - 1), _BORDER_WEIGHT)
        return solve_scaled(matrix, scale, rhs, weights) / scale[:, None]

    def pencil(self, x: np.ndarray) -> Pencil | None:
        return self.equations_at(float(x[-1])).pencil(self.state(x), self.sizes(x))

    def at_value(self, x: np.ndarray) -> Point | None:
        """Correct x onto the curve, with the parameter held fixed."""
        return correct(self, x, np.eye(1, len(x), len(x) - 1)[0])

    def describe(self, x: np.ndarray) -> str:
        return f"{self.name} = {x[-1]:.6g}"
