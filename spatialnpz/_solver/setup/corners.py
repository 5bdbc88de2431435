"""Finding where expressions in time or size jump or bend, as far as their formulas show it."""

import math
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from spatialnpz import _limits
from spatialnpz._errors import BadKey
from spatialnpz._model.equations import TIME
from spatialnpz._model.expressions.calculus import derivative, slope_in
from spatialnpz._model.expressions.classes import members
from spatialnpz._model.expressions.graph import ZERO, Evaluator, Expr, evaluate, substitute, walk
from spatialnpz._model.runfile.problem import Problem

from .watches import switch_argument

_LEVELS = {"step": 0, "abs": 1, "min": 1, "max": 1}  # the lowest derivative that jumps at each switch
_MAX_SPACING = 0.93 / 16  # between samples of a history, in days
_MAX_PHASE_STEP = 0.55 / 16  # radians of the fastest sine between two samples


def _sample_spacing(problem: Problem, switch: Expr) -> float:
    """Return a spacing that divides no day or period, so that the samples cannot lock onto one phase."""
    spacing = problem.clock.from_days(_MAX_SPACING)
    for node in walk([switch]):
        if node.op in ("sin", "cos", "tan") and TIME in node.names:
            frequency = derivative(node.args[0], TIME)
            known = frequency.names <= problem.parameters.keys()
            if known and (fastest := float(np.abs(evaluate(frequency, problem.parameters)).max())):
                spacing = min(spacing, _MAX_PHASE_STEP / fastest)
    return spacing


def _sign_changes(problem: Problem, switch: Expr, start: float, end: float) -> np.ndarray:
    """Return the times at which an expression in t changes sign, by sampling and bisection."""
    spacing = _sample_spacing(problem, switch)
    if (end - start) / spacing > _limits.RECORDS:
        return np.empty(0)  # left to the error control
    evaluator = Evaluator([switch])

    def positive(times: np.ndarray) -> np.ndarray:
        return evaluator(problem.parameters | {TIME: times})[0] >= 0

    times = spacing * np.arange(math.floor(start / spacing), math.ceil(end / spacing) + 2)
    # A brief excursion between two samples lies at the vertex of a parabola through three.
    values = evaluator(problem.parameters | {TIME: times})[0]
    with np.errstate(all="ignore"):
        offsets = (values[:-2] - values[2:]) / (2 * np.diff(values, 2))
    vertices = (times[1:-1] + spacing * offsets)[np.abs(offsets) <= 0.5]
    places = np.searchsorted(times, vertices)
    times, signs = np.insert(times, places, vertices), np.insert(values >= 0, places, positive(vertices))
    before = np.flatnonzero(signs[1:] != signs[:-1])
    early, late = times[before], times[before + 1]
    for _ in range(60 if len(before) else 0):  # enough bisections to reach round-off
        middle = (early + late) / 2
        unchanged = positive(middle) == signs[before]
        early, late = np.where(unchanged, middle, early), np.where(unchanged, late, middle)
    return late


@lru_cache(maxsize=256)
def _switches_along(
    expressions: tuple[Expr, ...], coordinate: str, parameters: frozenset[str]
) -> tuple[set[str], list[Expr]]:
    """Return the names in the expressions, and their switches that vary with this coordinate alone."""
    nodes = walk(expressions)
    switches = [node for node in nodes if node.op in _LEVELS and node.names - parameters == {coordinate}]
    return {node.name for node in nodes}, switches


def find_corners(
    problem: Problem, expressions: Iterable[Expr], axis: str, start: float, end: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners from `start` to past `end`, in order, and the lowest derivative that jumps at each.

    These are the knots of tables, and the switches of step, abs, min and max that depend on that axis alone:
    those with a linear argument, and in a history any. The others are located as the run meets them.
    """
    coordinate = f"@{axis}"
    names, switches = _switches_along(tuple(expressions), coordinate, frozenset(problem.parameters))
    points, levels = [np.empty(0)], [0]
    for node in switches:
        for switch in members(switch_argument(node), node.free):
            slope = slope_in(switch, coordinate)
            if slope and problem.value(slope):
                points.append(np.array([-problem.value(substitute(switch, {coordinate: ZERO}) / slope)]))
                levels.append(_LEVELS[node.op])
            elif coordinate == TIME and not slope and start < 0:
                points.append(_sign_changes(problem, switch, start, end))
                levels.append(_LEVELS[node.op])
    for name, table in problem.tables.items():
        sloped = f"slope({name})" in names
        if table.along == axis and (name in names or sloped):
            knots = table.knots
            if table.period:
                first, last = (math.floor((time - knots[0]) / table.period) for time in (start, end))
                if (last - first + 3) * len(knots) > _limits.RECORDS:
                    key = f"{table.key}.period"
                    raise BadKey(key, f"the run would pass over {_limits.RECORDS} of its rows.")
                knots = (knots[:-1] + table.period * np.arange(first, last + 3)[:, None]).ravel()
            points.append(knots)
            levels.append(max(table.smoothness - sloped, 0))
    if len(points) == 1:
        return np.empty(0), np.empty(0, int)
    where = np.concatenate(points)
    level = np.repeat(levels, [len(group) for group in points])
    order = np.argsort(where, kind="stable")
    kept = order[where[order] >= start]
    return where[kept], level[kept]
