"""Warning of features in a start or a rate that are so narrow that the cell centres miss them."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from spatialnpz._errors import BadKey
from spatialnpz._model.domain import Domain
from spatialnpz._model.expressions.graph import Expr, prepared, walk
from spatialnpz._model.resolution import more_cells
from spatialnpz._model.transport import moves

from .start import Start, ambient_values

_FINE_CELLS = {1: 2**15, 2: 2**18, 3: 2**18}  # in the reference grid, by the number of axes
_BROAD_OPS = {"+", "-", "*", "neg", "sin", "cos"}  # these alone make no narrow feature
_WARN_ERROR, _GOOD_ERROR = 0.01, 0.002  # relative errors of a mean: to warn of, and for the advised grid


@lru_cache(maxsize=256)
def _narrow_parts(expression: Expr, known: frozenset[str], spatial: frozenset[str]) -> tuple[Expr, ...]:
    """Return the largest subexpressions that vary in space alone and could have a narrow feature."""
    steady = [node for node in walk([expression]) if node.names <= known and node.names & spatial]
    inner = {arg for node in steady for arg in node.args}

    def may_be_narrow(node: Expr) -> bool:
        if node.op == "symbol":
            return node.name in spatial and not node.name.startswith("@")  # data
        inside = node.args[1] if node.op == "/" else node
        return node.op not in _BROAD_OPS and not spatial.isdisjoint(inside.names)

    return tuple(part for part in steady if part not in inner and any(map(may_be_narrow, walk([part]))))


def missed_between_cells(start: Start) -> Iterator[str]:
    """Yield a warning if part of a start or a rate has another mean on a much finer grid."""
    problem, domain = start.problem, start.problem.domain
    equations = problem.equations
    if domain.size == 1 or not any(moves(owner, problem.parameters) for owner in equations.carried):
        return  # cells that do not interact are exact on any grid
    profiles = [name for name, table in problem.tables.items() if table.along in domain.axes]
    spatial = frozenset([*(f"@{axis}" for axis in domain.axes), *profiles])
    numbers = {name: value for name, value in start.fixed.items() if not np.ndim(value)}
    known = spatial | equations.parameters | numbers.keys()
    candidates = [(f"initial.{name}", value) for name, value in start.initial.items()]
    for key, expression in candidates + [(f"{field.key}.rate", field.rate) for field in equations.fields]:
        for part in _narrow_parts(expression, frozenset(known), spatial):
            names = part.names - numbers.keys()

            def means(grid: Domain, part: Expr = part, names: frozenset[str] = names) -> np.ndarray:
                centres = {axis: grid.along(axis, grid.centres[axis]) for axis in grid.axes}
                [values] = prepared((part,))(ambient_values(problem, names, **centres) | numbers)
                return np.array([grid.mean(values), grid.mean(np.abs(values))])

            finest = int((_FINE_CELLS[len(domain.axes)] / domain.size) ** (1 / len(domain.axes))) | 1
            try:
                true, scale = means(domain.refined(max(finest, 3) if domain.size < 2**20 else 1))
            except BadKey:  # a table that stops at the outer centres
                continue
            if (error := abs(means(domain)[0] - true)) > _WARN_ERROR * scale:
                factors = (2**power for power in range(1, finest.bit_length()))
                good = (n for n in factors if abs(means(domain.refined(n))[0] - true) < _GOOD_ERROR * scale)
                yield (
                    f"The grid is too coarse: {key} has a feature between the centres of the cells, which "
                    f"get its amount wrong by {error / scale:.0%}. {more_cells(domain, next(good, 100))}"
                )
                return
