"""Whether the centres of the cells see what a start or a source holds between them."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from spatialnpz._errors import BadKey
from spatialnpz._model.domain import Domain
from spatialnpz._model.expressions.graph import Expr, prepared, walk
from spatialnpz._model.resolution import more_cells
from spatialnpz._model.transport import moves

from .start import Start, ambient_values

_POINTS = {1: 2**15, 2: 2**18, 3: 2**18}  # by the number of axes
_BROAD = {"+", "-", "*", "neg", "sin", "cos"}  # these alone hide nothing between centres
_MISSED, _SEEN = 0.01, 0.002  # of the amount


@lru_cache(maxsize=256)
def _narrow_parts(expression: Expr, known: frozenset[str], spatial: frozenset[str]) -> tuple[Expr, ...]:
    """The largest parts that depend on space and on nothing that changes, if they could be narrow."""
    steady = [node for node in walk([expression]) if node.names <= known and node.names & spatial]
    inner = {arg for node in steady for arg in node.args}

    def may_narrow(node: Expr) -> bool:
        if node.op == "symbol":
            return node.name in spatial and not node.name.startswith("@")  # data
        return node.op not in _BROAD and not spatial.isdisjoint(
            (node.args[1] if node.op == "/" else node).names
        )

    return tuple(part for part in steady if part not in inner and any(map(may_narrow, walk([part]))))


def missed_between_cells(start: Start) -> Iterator[str]:
    problem, domain = start.problem, start.problem.domain
    equations = problem.equations
    if domain.size == 1 or not any(moves(owner, problem.parameters) for owner in equations.carried):
        return  # cells that do not interact are exact on any grid
    spatial = frozenset(
        {f"@{axis}" for axis in domain.axes}
        | {n for n, t in problem.tables.items() if t.along in domain.axes}
    )
    numbers = {name: value for name, value in start.fixed.items() if not np.ndim(value)}
    known = spatial | equations.parameters | numbers.keys()
    candidates = [(f"initial.{name}", value) for name, value in start.initial.items()]
    for key, expression in candidates + [(f"{field.key}.rate", field.rate) for field in equations.fields]:
        for part in _narrow_parts(expression, frozenset(known), spatial):
            names = part.names - numbers.keys()

            def amounts(grid: Domain, part: Expr = part, names: frozenset[str] = names) -> np.ndarray:
                centres = {axis: grid.along(axis, grid.centres[axis]) for axis in grid.axes}
                [values] = prepared((part,))(ambient_values(problem, names, **centres) | numbers)
                return np.array([grid.mean(values), grid.mean(np.abs(values))])

            finest = int((_POINTS[len(domain.axes)] / domain.size) ** (1 / len(domain.axes))) | 1
            try:
                true, scale = amounts(domain.refined(max(finest, 3) if domain.size < 2**20 else 1))
            except BadKey:  # a table that stops at the outer centres
                continue
            if (error := abs(amounts(domain)[0] - true)) > _MISSED * scale:
                factors = (2**power for power in range(1, finest.bit_length()))
                factor = next(
                    (n for n in factors if abs(amounts(domain.refined(n))[0] - true) < _SEEN * scale), 100
                )
                yield (
                    f"The grid is too coarse: {key} has a feature between the centres of the cells, which "
                    f"get its amount wrong by {error / scale:.0%}. {more_cells(domain, factor)}"
                )
                return
