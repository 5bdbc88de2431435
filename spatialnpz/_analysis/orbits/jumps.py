"""Detecting jumps in a rate whose time depends on the fields. The linearisation omits their movement."""

import numpy as np

from spatialnpz._model.expressions.calculus import derivative
from spatialnpz._model.expressions.classes import members
from spatialnpz._model.expressions.graph import ZERO, Expr, prepared, walk

from .orbit_values import OrbitValues

MOVING_JUMP = (
    "has a rate that jumps at a time which depends on the fields, and the multipliers leave out that the "
    "jump moves. Do not rely on them, or put a steep tanh in place of the step."
)
_BISECTIONS = 45
_MIN_JUMP = 1e-8  # fraction of a rate's maximum; a smaller jump is what the bisection leaves of a kink


def has_moving_jump(orbit: OrbitValues) -> bool:
    """Return whether a rate jumps somewhere on the orbit, at a time that depends on the fields."""
    equations = orbit.equations
    varying = {*equations.names, *equations.problem.equations.memories}
    forcing = equations.forcing
    for births, speed, _ in equations.stage_rates.values():
        # A jump (order 0) in the density of the newborn reaches maturity when their growth allows.
        if forcing and speed.names & varying and 0 in forcing.switches([births, speed], forcing.period)[1]:
            return True
    inner = [rate for rates in equations.stage_rates.values() for rate in rates]
    rates = (*equations.rates, *equations.sources.values(), *inner)
    return any(
        _jumps_at(orbit, switch, rates)
        for node in walk(rates)
        if node.names & varying and all(derivative(node, name) is ZERO for name in node.names & varying)
        for switch in members(node, node.free)
    )


def _jumps_at(orbit: OrbitValues, switch: Expr, rates: tuple[Expr, ...]) -> bool:
    """Whether a rate jumps where `switch` does, found by bisection. (P - 1)*step(P - 1) has only a kink."""
    [levels] = orbit.evaluate(switch)
    after = np.flatnonzero(levels != np.roll(levels, 1))
    if not len(after):
        return False

    def between(part: np.ndarray, expressions: tuple[Expr, ...]) -> np.ndarray:
        values = {
            name: row[after - 1] * (1 - part) + row[after] * part if np.ndim(row) else row
            for name, row in orbit.values.items()
        }
        return np.array(np.broadcast_arrays(part, *prepared(expressions)(values))[1:])

    early, late = np.zeros(len(after)), np.ones(len(after))
    for _ in range(_BISECTIONS):
        middle = (early + late) / 2
        unchanged = between(middle, (switch,))[0] == levels[after - 1]
        early, late = np.where(unchanged, middle, early), np.where(unchanged, late, middle)
    sizes = np.abs(orbit.evaluate(*rates)).max(axis=1, keepdims=True)
    return bool((np.abs(between(late, rates) - between(early, rates)) > _MIN_JUMP * sizes).any())
