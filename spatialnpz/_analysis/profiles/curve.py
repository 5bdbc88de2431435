"""Steady profiles as a curve to continue. A place x holds every row, and then the parameter."""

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
from .pseudo_transient import Course, Model, solved
from .steady_equations import Balance

_NUDGE = 1e-6  # of the parameter's scale, for a derivative
_SHRINKING = 0.3  # of the largest that a row has been: steps need not be finer as it dies out
_LEAST_SCALE = 1e-3  # of the parameter's value: in a narrower range, steps would drown in rounding
_BORDER = 1e-6  # the weight of the one full row, so that it is the last pivot and fills nothing in
_SHORT_OF_ZERO = 1e-4  # of a range: where it stops if the model is singular at 0
_INSIDE = 0.382  # of a range: a value at which nothing is switched off by chance
NEAR_END = 0.02  # scaled: the longest step over the end of a branch


class Profiles(Curve):
    largest_step = 0.08
    smallest_step = 1e-7
    largest_turn = 0.25
    tolerance = 1e-9
    most_points = 1000

    def __init__(self, problem: Problem, limits: tuple[float, float], course: Course) -> None:
        """The problem has one free parameter."""
        self.problem, [self.name], (low, high) = problem, problem.free, limits
        self.model = Model(self.problem_at(low + _INSIDE * (high - low)), course)
        self.balance: Callable[[float], Balance] = lru_cache(8)(
            lambda value: self.model.balance(self.problem_at(value))
        )
        self.largest = self.model.usual.copy()
        self.has_left: Callable[[np.ndarray, np.ndarray], bool] = lambda first, second: False
        self.limits = limits
        if not low and not self._is_defined(course, 0.0):
            self.limits = _SHORT_OF_ZERO * high, high

    def problem_at(self, value: float) -> Problem:
        return self.problem.overridden({self.name: float(value)})

    def _is_defined(self, course: Course, value: float) -> bool:
        try:
            balance = self.balance(value)
        except InputError:
            return False
        usual = {name: np.abs(late).max() or 1.0 for name, late in course.late.items()}
        return bool(np.isfinite(balance.residual(balance.completed(usual))).all())

    def state(self, x: np.ndarray) -> np.ndarray:
        return x[:-1].reshape(len(self.largest), -1)

    def sizes(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(self.state(x)).max(axis=1), _SHRINKING * self.largest)

    def restart(self, x: np.ndarray) -> None:
        """Take the sizes from this place, but for what is absent there."""
        own = np.abs(self.state(x)).max(axis=1)
        self.largest = np.where(own > 1e-2 * self.largest, own, self.largest)

    def rebased(self, point: Point) -> Point:
        self.largest = np.maximum(self.largest, np.abs(self.state(point.x)).max(axis=1))
        return Point(point.x, point.tangent / np.linalg.norm(point.tangent / self.scale(point.x)))

    def _span(self, value: float) -> float:
        """The range, or less among the small values of one that spans decades."""
        low, high = self.limits
        span = min(high - low, 1.5 * max(value, low)) if low > 0 else high - low
        return max(span, _LEAST_SCALE * abs(value))

    def scale(self, x: np.ndarray) -> np.ndarray:
        """A length is then the root mean square over the cells."""
        count = self.state(x).shape[1]
        return np.append(np.repeat(self.sizes(x) * math.sqrt(count), count), self._span(x[-1]))

    def distance(self, first: np.ndarray, second: np.ndarray) -> float:
        return float(np.linalg.norm((second - first) / self.scale(first)))

    def bounds(self, x: np.ndarray) -> tuple[Any, Any]:
        low, high = self.limits
        return np.append(np.full(len(x) - 1, -np.inf), low), np.append(np.full(len(x) - 1, np.inf), high)

    def is_plain(self, first: np.ndarray, second: np.ndarray) -> bool:
        return not self.has_left(first, second) or self.distance(first, second) < NEAR_END

    def system(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        y, value = self.state(x), float(x[-1])
        nudge = math.copysign(_NUDGE * self._span(value), sum(self.limits) / 2 - value)
        try:
            balance, nudged = self.balance(value), self.balance(value + nudge)
        except InputError:
            return np.full(y.size, np.nan), sparse.csr_array((y.size, y.size + 1))
        residual = balance.residual(y)
        slope = (nudged.residual(y) - residual)[:, None] / nudge
        return residual, sparse.hstack([balance.jacobian(y, self.sizes(x)), sparse.csr_array(slope)], "csr")

    def solve_bordered(
        self, jacobian: Any, scale: np.ndarray, row: np.ndarray, sides: np.ndarray
    ) -> np.ndarray:
        matrix = sparse.vstack([jacobian, sparse.csr_array(row[None] / scale)], "csr")
        return solved(matrix, scale, sides, np.append(np.ones(len(row) - 1), _BORDER)) / scale[:, None]

    def pencil(self, x: np.ndarray) -> Pencil | None:
        return self.balance(float(x[-1])).pencil(self.state(x), self.sizes(x))

    def at_value(self, x: np.ndarray) -> Point | None:
        """The point near x that has its very parameter."""
        return correct(self, x, np.eye(1, len(x), len(x) - 1)[0])

    def describe(self, x: np.ndarray) -> str:
        return f"{self.name} = {x[-1]:.6g}"
