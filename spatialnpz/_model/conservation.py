"""The check that the equations conserve each total that the run file declares."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spatialnpz._errors import BadKey
from spatialnpz._model.expressions.calculus import (
    derivative,
    directional_derivative,
    is_arithmetic,
    rounding_scale,
)
from spatialnpz._model.expressions.graph import GRID, REDUCTIONS, Expr, evaluate, prepared, standing_in, walk

from .equations import Equations

_TRIALS = 8
_CANCELLED = 1e-12  # of the terms of a total's rate: some thousands of roundings


def total_rate(equations: Equations, total: Expr) -> Expr:
    """The time derivative of a total, leaving out transport, which moves nothing through closed walls."""
    rates = {field.name: field.rate for field in equations.fields}
    rates |= {delay.pending: delay.budget for delay in equations.delays}
    rates |= {stage.total: stage.budget for stage in equations.stages}
    return directional_derivative(total, {name: _plain(equations, rate) for name, rate in rates.items()})


def _plain(equations: Equations, expression: Expr) -> Expr:
    """Whatever a profile sums to, it must cancel as a number of its own would."""
    if GRID not in expression.names:
        return expression
    whole = [node for node in walk(equations.reactions) if node.op in REDUCTIONS]
    return standing_in(expression, {node: f"{node.op}#{index}" for index, node in enumerate(whole)})


def _trials(equations: Equations) -> tuple[dict[str, Expr], dict[str, np.ndarray]]:
    """Each total's rate, and random values for all that is in them."""
    rates = {name: total_rate(equations, total) for name, total in equations.conserved.items()}
    names = frozenset[str]().union(*(e.names for e in [*rates.values(), *equations.conserved.values()]))
    random = np.random.default_rng(0)
    return rates, {name: random.uniform(0.05, 1, _TRIALS) for name in sorted(names)}


def check_conserved(equations: Equations, parameters: Mapping[str, float], spatial: bool) -> None:
    """Try random states, each with the totals' parameters set to the totals of that state."""
    if equations.conserved and not equations.remember("always kept", lambda: _always(equations, spatial)):
        _check(equations, parameters, spatial)


def _always(equations: Equations, spatial: bool) -> bool:
    """Return whether the totals are conserved for all parameters. In plain arithmetic, random ones tell."""
    if not is_arithmetic([*equations.reactions, *equations.conserved.values()]):
        return False
    names, random = sorted(equations.parameters), np.random.default_rng(1)
    try:
        return _check(equations, dict(zip(names, random.uniform(0.05, 1, len(names)), strict=True)), spatial)
    except BadKey:
        return False


def _check(equations: Equations, parameters: Mapping[str, float], spatial: bool) -> bool:
    """Returns whether the verdict is general: every trial gave a number, and no delay was instant."""
    rates, trials = equations.remember("conservation", lambda: _trials(equations))
    values: dict[str, Any] = {**trials, **parameters}
    judged = True
    for delay in equations.delays:
        if not delay.argument and delay.name in trials and delay.kernel(parameters).mean == 0:
            judged = False
            source = _plain(equations, delay.source)
            values[delay.name] = evaluate(source, dict.fromkeys(source.names, 0.5) | values)
            values[delay.pending] = 0.0
    values |= {name: evaluate(total, values) for name, total in equations.conserved.items()}
    for name, total in equations.conserved.items():
        key, state = f"conserved.{name}", total.names - parameters.keys()
        if not state:
            raise BadKey(key, "has no field in it. Write the sum that stays constant.")
        if spatial and any(derivative(total, part).names & state for part in state):
            raise BadKey(
                key, "diffusion conserves only sums with constant weights. Remove the total or the domain."
            )
        change, scale = prepared((rates[name], rounding_scale(rates[name])))(values)
        judged &= bool(np.isfinite(change + scale).all())
        if (np.abs(change) > _CANCELLED * scale).any():
            raise BadKey(
                key,
                "the equations do not conserve this total. Check that every loss is a gain elsewhere, "
                "and that it counts pending() of each delay and total() of each stage that holds matter.",
            )
    return judged
