"""From a start to a steady state: a global iteration in logarithms, and Newton's method to finish.

Each balance is split into gains and losses, and log(gains/losses) = 0 is solved for the logarithms
of the living fields' sizes. That is nearly linear far from a solution, and the same in any units.
States are (count, unknown), with extinct fields exactly 0, and parameters are numbers or (count,).
"""

from functools import lru_cache
from itertools import compress

import numpy as np

from spatialnpz._model.expressions.arrays import REARRANGING
from spatialnpz._model.expressions.graph import ONE, ZERO, Expr, apply, carried, walk
from spatialnpz._numerics.batches import taken
from spatialnpz._numerics.elimination import least_squares

from .equilibrium_equations import Parameters, Steady, partials

_NEVER_NEGATIVE = {"exp", "sqrt", "abs", "cosh", "step"}
_KEEP_SIGN = {"+", "*", "/", "min", "tanh", "sinh", "asinh", "atan"}
_NUDGE = 1e-6  # in a logarithm, for derivatives by differences
_HAIR = 1e-5  # relative: the distance to a fold within which rounding matters
WIDEST_BLUR = 0.05  # relative: rounding leaves a root of multiplicity eight so uncertain
_LOG_RANGE = 110.0  # keeps products of several fields within floating point
_MOST_ITERATIONS = 60  # enough for the slow approach to a multiple root
_QUICK_ITERATIONS = 8  # from a start that is already close
_MOST_IDLE = 4  # iterations in a row that gain less than a tenth
_FIRST_RADIUS = 4.0  # of the trust region, in logarithms
_LARGEST_RADIUS = 16  # seven decades in a step
_BALANCED = 1e-15  # of the flows: rounding
LAST_STEP = 3e-8  # relative: its square is rounding
_LAST_MISS = 1e-7  # of the flows, before that step
FELT = 1e-14  # the least effect of a living field on any balance
_RIDGE = 1e-14  # keeps singular normal equations solvable
_RANK = 1e-13  # of the largest singular value: smaller ones count as 0
# How readily a roaming parameter moves. A descent crawls unless this suits the shape of the isola ahead.
_GEARINGS = np.geomspace(0.3, 100, 11)
Sides = tuple[Expr, Expr]  # gains and losses


@lru_cache(maxsize=64)
def gains_and_losses(
    balances: tuple[Expr, ...], unknowns: tuple[str, ...], signed: frozenset[str]
) -> tuple[Expr, ...]:
    """The gains of every balance, then the losses. Only the `signed` symbols can be negative."""
    parts: dict[Expr, Sides] = {}
    for node in walk(balances):
        if node.op == "symbol":
            parts[node] = _by_sign(node) if node.name in signed else (node, ZERO)
        elif not node.args:
            parts[node] = _by_sign(node)
        elif node.op in REARRANGING:
            gains, losses = ({arg: parts[arg][side] for arg in node.args} for side in (0, 1))
            parts[node] = carried(node, gains), carried(node, losses)
        else:
            parts[node] = _split_operation(node, parts[node.args[0]], parts[node.args[-1]])
            if parts[node][1] is not ZERO and node.names.isdisjoint(unknowns):
                parts[node] = _by_sign(node)
    return tuple(parts[balance][side] for side in (0, 1) for balance in balances)


def _by_sign(node: Expr, both: Expr = ZERO) -> Sides:
    return apply("max", node, 0) + both, apply("max", -node, 0) + both


def _split_operation(node: Expr, left: Sides, right: Sides) -> Sides:
    (a, b), (c, d), op = left, right, node.op
    if op in _NEVER_NEGATIVE or (op == "max" and ZERO in (b, d)) or (op == "^" and b is ZERO):
        return node, ZERO
    if op in _KEEP_SIGN and b is ZERO and d is ZERO:
        return node, ZERO
    if op in ("+", "-"):
        return (a + c, b + d) if op == "+" else (a + d, b + c)
    if op == "neg":
        return b, a
    if op == "/" and d is ZERO:
        return a / c, b / c
    if op in ("*", "/"):
        square = node.args[1] ** 2 if op == "/" else ONE
        return (a * c + b * d) / square, (a * d + b * c) / square
    if op == "min":  # with as little as can be on both sides, which would flatten their ratio
        gains = apply("min", a, c)
        return gains, apply("max", b + (gains - a), d + (gains - c))
    if op == "max":
        losses = apply("min", b, d)
        return apply("max", a + (losses - b), c + (losses - d)), losses
    # Adding the same to both sides keeps their ratio smooth where the function changes sign.
    return _by_sign(node, (a + b) ** node.args[1] if op == "^" else ONE)


class Flows:
    """The gains and losses of a model's balances."""

    near = 1e-6  # in log(gains/losses): near enough for Newton's method

    def __init__(self, steady: Steady, parameters: Parameters, negative: np.ndarray | bool = False) -> None:
        """`negative` marks unknowns that are so although they are not signed."""
        self.steady = steady
        signed = frozenset(name for name, value in parameters.items() if np.less(value, 0).any())
        signed |= frozenset(compress(steady.names, steady.signed | negative))
        self._parts = gains_and_losses(tuple(steady.balances), steady.names, signed)

    def __call__(self, states: np.ndarray, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """Each as (balance, ...)."""
        both = self.steady.stack(self._parts, states, parameters)
        return both[: len(both) // 2], both[len(both) // 2 :]

    def _imbalance(self, logs: np.ndarray, signs: np.ndarray, parameters: Parameters) -> np.ndarray:
        """log(gains/losses) as (balance, 0, start), followed on the middle axis by its derivatives."""
        size = len(logs)
        nudges = np.exp(_NUDGE * np.eye(size, size + 1, 1))[:, :, None]
        states = (np.exp(logs) * signs)[:, None] * nudges
        gains, losses = self(states.transpose(1, 2, 0), parameters)
        ratio = np.log((gains + 1e-150) / (losses + 1e-150))
        ratio[:, 1:] = (ratio[:, 1:] - ratio[:, :1]) / _NUDGE
        return ratio  # type: ignore[no-any-return]

    @np.errstate(all="ignore")
    def descend(self, states: np.ndarray, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """Levenberg-Marquardt from each start. Returns where each ends, and whether it is near a solution."""
        signs = np.sign(states.T)
        logs = np.log(np.where(signs, np.abs(states.T), 1))
        ends, arrived = states.copy(), np.zeros(len(states), bool)
        going, idle = np.arange(len(states)), np.zeros(len(states))
        radius = np.full(len(states), _FIRST_RADIUS)
        local = self._imbalance(logs, signs, parameters)
        cost = np.sum(local[:, 0] ** 2, axis=0)
        for _ in range(_MOST_ITERATIONS):
            near = cost < self.near**2
            keep = ~near & (idle < _MOST_IDLE) & np.isfinite(cost)
            if not keep.all():
                ends[going[near]], arrived[going[near]] = (np.exp(logs) * signs).T[near], True
                going, cost, radius, idle = going[keep], cost[keep], radius[keep], idle[keep]
                logs, signs, local = logs[:, keep], signs[:, keep], local[..., keep]
                parameters = taken(parameters, keep)
            if not len(going):
                break
            step = least_squares(local[:, 1:], -local[:, 0], _RIDGE + 1e-3 * np.minimum(cost, 1) / radius**2)
            length = np.abs(step).max(axis=0)
            trial = np.clip(logs + step * np.minimum(1, radius / length), -_LOG_RANGE, _LOG_RANGE)
            there = self._imbalance(trial, signs, parameters)
            new_cost = np.sum(there[:, 0] ** 2, axis=0)
            better = new_cost < cost
            idle = np.where(new_cost < 0.9 * cost, 0, idle + 1)
            radius = np.where(better, np.minimum(2 * radius, _LARGEST_RADIUS), np.minimum(radius, length) / 3)
            logs, local = np.where(better, trial, logs), np.where(better, there, local)
            cost = np.where(better, new_cost, cost)
        return ends, arrived

    def per_capita(self, parameters: Parameters) -> np.ndarray:
        """The unknowns whose own rate vanishes with them."""
        size = len(self.steady.names)
        one_absent = (1 - np.eye(size))[:, None] * np.linspace(0.6, 0.9, size)
        gains, losses = self(one_absent, taken(parameters, [0]))
        return np.flatnonzero(np.diagonal((gains + losses)[:size, :, 0]) == 0)

    def scaled_system(self, states: np.ndarray, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """The balances (balance, count) and their Jacobian, in relative changes, over the flows."""
        steady, count = self.steady, len(self.steady.balances)
        wanted = (*self._parts, *partials(tuple(steady.balances), steady.names))
        values = steady.stack(wanted, states, parameters)
        gains, losses = values[:count], values[count : 2 * count]
        flow = np.abs(gains) + np.abs(losses)
        weights = np.where(flow > 0, 1 / flow, 0)
        jacobian = values[2 * count :].reshape(count, len(steady.names), -1) * states.T
        if not states.all():
            jacobian[:, states.T == 0] = 0
        return (gains - losses) * weights, jacobian * weights[:, None]

    @np.errstate(all="ignore")
    def is_degenerate(self, state: np.ndarray, parameters: Parameters) -> bool:
        """Whether the Jacobian turns singular within a hair of the state, as at a fold."""
        living, own = state != 0, self.per_capita(parameters)

        def singular_values(states: np.ndarray) -> np.ndarray:
            miss, jacobian = self.scaled_system(states, parameters)
            jacobian[own, own] -= miss[own]
            jacobian = np.moveaxis(jacobian[:, living], -1, 0)
            finite = jacobian if np.isfinite(jacobian).all() else np.zeros(jacobian.shape)
            return np.linalg.svd(finite, compute_uv=False)

        if not living.any():
            return False
        # Rounding blurs a root of high multiplicity by more than a hair.
        hair = np.clip(4 * _BALANCED / singular_values(state[None]).min(), _HAIR, WIDEST_BLUR)
        volumes = singular_values(state * (1 + hair * np.eye(len(state) + 1, len(state), -1))).prod(axis=1)
        return bool(np.ptp(volumes) > 0.5 * volumes[0])

    @np.errstate(all="ignore")
    def polish(
        self, states: np.ndarray, parameters: Parameters, quick: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Newton's method, keeping extinct fields at 0. Returns the states, and which are solutions."""
        states, solved, going = states.copy(), np.zeros(len(states), bool), np.arange(len(states))
        own = self.per_capita(parameters) if len(states) else np.empty(0, int)
        for _ in range(_QUICK_ITERATIONS if quick else _MOST_ITERATIONS):
            if not len(going):
                break
            here = states.T.take(going, axis=1)  # as (unknown, count), with each row in one piece
            miss, jacobian = self.scaled_system(here.T, taken(parameters, going))
            # Rates per head, so that a rare species is not drawn to extinction.
            jacobian[own, own] -= miss[own]
            effects = np.sqrt(np.einsum("kib,kib->ib", jacobian, jacobian)) + 1e-300
            sound = np.isfinite(effects).all(axis=0) & np.isfinite(miss).all(axis=0)
            matrix, right = np.where(sound, jacobian / effects, 0), np.where(sound, -miss, 0)
            if quick:
                step = least_squares(matrix, right, _RIDGE)
            else:  # slower, but it does not square the condition number
                step = np.einsum("bik,kb->ib", np.linalg.pinv(np.moveaxis(matrix, -1, 0), _RANK), right)
            step, worst = step / effects, np.abs(miss).max(axis=0)
            done = (worst < _BALANCED) | ((np.abs(step).max(axis=0) < LAST_STEP) & (worst < _LAST_MISS))
            here *= 1 + np.where(worst < _BALANCED, 0, step)
            states[going] = here.T
            # A species so rare that no balance feels it is extinct, but for rounding.
            free = (effects < 1e-200) & ((here == 0) | (np.abs(here) > 1e-9))
            felt = np.all((effects > FELT) | free, axis=0)
            solved[going] = done & sound & felt
            going = going[sound & ~done]
        return states + 0.0, solved  # no -0.0


class RoamingFlows(Flows):
    """With one parameter as a last unknown: a power of the odds of its place in a range."""

    near = 1e-11  # all around a small isola the balance nearly holds

    def __init__(self, steady: Steady, parameters: Parameters, name: str, low: float, high: float) -> None:
        super().__init__(steady, {**parameters, name: low})
        self._name, self._low, self._high = name, low, high

    def _value(self, unknown: np.ndarray, gearing: np.ndarray) -> np.ndarray:
        return self._low + (self._high - self._low) / (1 + unknown**-gearing)  # type: ignore[no-any-return]

    def __call__(self, states: np.ndarray, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        value = self._value(states[..., -1], parameters["@gearing"])
        return super().__call__(states[..., :-1], {**parameters, self._name: value})

    @np.errstate(all="ignore")
    def roam(self, states: np.ndarray, parameters: Parameters) -> np.ndarray:
        """Rows of a state and the parameter, from those of the starts that reach a balance."""
        value, gearing = parameters[self._name], np.resize(_GEARINGS, len(states))
        unknown = ((value - self._low) / (self._high - value)) ** (1 / gearing)
        ends, arrived = self.descend(np.column_stack([states, unknown]), {**parameters, "@gearing": gearing})
        ends[:, -1] = self._value(ends[:, -1], gearing)
        return ends[arrived]  # type: ignore[no-any-return]
