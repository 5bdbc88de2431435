"""Where expressions in time or size jump or bend, as far as their form shows it."""

import math
from collections.abc import Iterable

import numpy as np

from .. import _limits
from .._errors import BadKey
from .._model.calculus import derivative
from .._model.expressions import ZERO, Expr, substitute, walk
from .._model.problem import Problem

_LEVELS = {"step": 0, "abs": 1, "min": 1, "max": 1}


def find_corners(
    problem: Problem, expressions: Iterable[Expr], axis: str, start: float, end: float
) -> tuple[np.ndarray, np.ndarray]:
    """Rising points from `start` on, well past `end`, and the lowest derivative that jumps at each.

    These are the knots of tables, and the switches of step, abs, min and max whose argument is linear.
    """
    coordinate = f"@{axis}"
    nodes = walk(expressions)
    names = {node.name for node in nodes}
    points, levels = [np.empty(0)], [0]
    for node in nodes:
        if node.op in _LEVELS and node.names - problem.parameters.keys() == {coordinate}:
            switch = node.args[0] - node.args[1] if node.args[1:] else node.args[0]
            slope = derivative(switch, coordinate)
            if coordinate not in slope.names and problem.value(slope):
                points.append(np.array([-problem.value(substitute(switch, {coordinate: ZERO}) / slope)]))
                levels.append(_LEVELS[node.op])
    for name, table in problem.tables.items():
        sloped = f"slope({name})" in names
        if table.along == axis and (name in names or sloped):
            knots = table.knots
            if table.period:
                first, last = (math.floor((time - knots[0]) / table.period) for time in (start, end))
                if (last - first + 3) * len(knots) > _limits.RECORDS:
                    raise BadKey(
                        f"{table.key}.period", f"the run would pass over {_limits.RECORDS} of its rows."
                    )
                knots = (knots[:-1] + table.period * np.arange(first, last + 3)[:, None]).ravel()
            points.append(knots)
            levels.append(max(table.smoothness - sloped, 0))
    where = np.concatenate(points)
    level = np.repeat(levels, [len(group) for group in points])
    order = np.argsort(where, kind="stable")
    kept = order[where[order] >= start]
    return where[kept], level[kept]
