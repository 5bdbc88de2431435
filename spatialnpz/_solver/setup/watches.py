"""Finding the nodes of a model's graph that could hide a feature from a step that samples only its ends.

A bump or a window is made of switches, or of functions that saturate, or of a pole. Each such node has an
argument that is itself smooth; the guards watch that argument, and so the feature cannot be jumped.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import zip_longest

from spatialnpz._model.equations import TIME
from spatialnpz._model.expressions.arrays import free_indices
from spatialnpz._model.expressions.calculus import slope_in
from spatialnpz._model.expressions.classes import counter, member_names, members, symbols
from spatialnpz._model.expressions.graph import ONE, ZERO, Expr, apply, is_positive, number, rewrite, walk
from spatialnpz._solver.layout import FLOOR, KINK, PEAK, PIECE, POLE, SATURATING, SIGN, STEP, WAVE

_UNWATCHED = number(math.nan)  # the value of a watch in a branch that is not taken
_SWITCHES = {"step": STEP, "floor": FLOOR, "abs": KINK, "min": KINK, "max": KINK}
_EXPONENTIALS = ("exp", "cosh", "sinh")
_MAX_UNWATCHED_POWER = 4  # up to this, a power of a resolved wave is resolved as well


@dataclass(frozen=True)
class Watched:
    """A `Watch` as expressions, before it has a struct."""

    kind: int
    written: Expr  # the argument, as the model has it
    value: Expr  # the same, with each jump replaced by the input that holds its side
    name: str  # of the input that holds a switch's side
    sharpness: Expr  # the exponent of a PEAK

    @property
    def inputs(self) -> tuple[str, str]:
        """Name the inputs that hold a switch's side, and the slope of its ramp while the state slides."""
        return self.name, f"{self.name}#band"


def switch_argument(node: Expr) -> Expr:
    return node.args[0] - node.args[1] if node.op in ("min", "max") else node.args[0]


def ramp_offset(kind: int, argument: Expr) -> float:
    """Return the value at 0 of the ramp that replaces a jump while the state slides (Filippov 1988).

    It is 1/2, so that a > b and a < b add up to 1. But a threshold of 0 has its whole ramp above 0, so that
    the field stays positive.
    """
    if kind == STEP and argument.op == "neg":
        return 1 - ramp_offset(kind, argument.args[0])
    return 0.0 if kind == STEP and argument.op in ("symbol", "take", "members") else 0.5


@lru_cache(maxsize=64)
def joint_switches(roots: tuple[Expr, ...]) -> frozenset[Expr]:
    """Return the arguments of jumps that multiply or choose between one another."""
    inside: dict[Expr, frozenset[Expr]] = {}
    joint: set[Expr] = set()
    for node in walk(roots):
        parts = [inside[arg] for arg in node.args]
        inside[node] = frozenset(node.args if node.op in ("step", "floor") else ()).union(*parts)
        if node.op in ("*", "if") and parts[0] and any(parts[1:]):
            joint |= inside[node]
    return frozenset(joint)


def is_scheduled(node: Expr, changing: frozenset[str]) -> bool:
    """Return whether a switch is linear in t and uses nothing else that changes, so its time is known."""
    only_time = node.names & changing == {TIME}
    return node.op != "floor" and only_time and bool(slope_in(switch_argument(node), TIME))


@lru_cache(maxsize=64)
def find_watches(
    roots: tuple[Expr, ...],
    evolving: frozenset[str],
    spatial: frozenset[str],
    lags: tuple[tuple[str, Expr], ...] = (),
) -> tuple[tuple[Watched, ...], dict[Expr, Expr]]:
    """Return the watches, inner ones first, and each node with its jumps held on one side until located.

    `evolving` names what changes in time, and `spatial` what changes from cell to cell. `lags` has the
    input and the argument of each moving lag.
    """
    found: dict[tuple[int, Expr], tuple[Expr, list[Expr]]] = {}
    arguments = dict(lags)
    for node in walk(roots):
        if node.name in arguments:
            found.setdefault((PIECE, arguments[node.name]), (ONE, []))[1].append(node)
        for kind, argument, sharpness in _watches_of(node, evolving, evolving | spatial):
            if not argument.names.isdisjoint(evolving):
                found.setdefault((kind, argument), (sharpness, []))[1].append(node)
    for argument in arguments.values():  # one that no rate reads is never held
        found.setdefault((PIECE, argument), (ONE, []))
    names = {key: f"switch#{index}" for index, key in enumerate(found)}

    def hold(node: Expr, args: list[Expr]) -> Expr | None:
        if node.op == "if" and args[0] is not node.args[0]:  # a branch may be undefined just past its switch
            return apply("or else", apply("if", *args), apply("if", node.args[0], *args[1:]))
        name = names.get((_SWITCHES[node.op], node.args[0])) if node.op in ("step", "floor") else None
        if name is None:
            return None
        side, slope = symbols(name, node.free), symbols(name, node.free, "#band")
        beyond = args[0] - (side + 1) if node.op == "floor" else args[0]
        ramp = ramp_offset(_SWITCHES[node.op], node.args[0]) + slope * beyond
        return side + apply("if", is_positive(slope), ramp, 0)

    taken = _branches_taken(roots)
    masks = {key: _any_of([_in_any_class(taken.get(n, ONE), key[1]) for n in found[key][1]]) for key in found}
    held = rewrite([*roots, *(argument for _, argument in found), *masks.values()], hold)
    watches = []
    for (kind, argument), (sharpness, _) in found.items():
        value = apply("if", is_positive(held[masks[kind, argument]]), held[argument], _UNWATCHED)
        over = free_indices("", [argument, sharpness])  # each class has a watch of its own
        columns = members(argument, over), members(value, over), member_names(names[kind, argument], over)
        watches += [Watched(kind, *own) for own in zip(*columns, members(sharpness, over), strict=True)]
    return tuple(watches), held


def _watches_of(
    node: Expr, evolving: frozenset[str], changing: frozenset[str]
) -> Iterator[tuple[int, Expr, Expr]]:
    """Yield the kind, the argument and the sharpness of each watch that a node needs."""
    op, args = node.op, node.args
    if op in _SWITCHES and not is_scheduled(node, changing):
        yield _SWITCHES[op], switch_argument(node), ONE
    elif op in (*_EXPONENTIALS, "tanh", "atan", "asinh", "erf"):
        yield SATURATING, args[0], ONE
    elif op in ("sin", "cos", "tan"):
        yield WAVE, args[0], ONE
        if op == "tan":
            yield SIGN, apply("cos", args[0]), ONE
    elif op == "/":
        yield from _pole_watches(args[1], evolving)
    elif op == "atan2":
        yield POLE, args[0] * args[0] + args[1] * args[1], ONE
    elif op == "^" and not args[1].names.isdisjoint(evolving):
        yield SATURATING, args[1] * apply("log", args[0]), ONE
    elif op == "^":
        base, power = args
        if power.op != "number" or power.value < 0:
            for kind, factor, _ in _pole_watches(base, evolving):
                yield kind, apply("if", is_positive(-power), factor, _UNWATCHED), ONE
        if power.op != "number" or abs(power.value) > _MAX_UNWATCHED_POWER:
            yield PEAK, base, power


def _pole_watches(denominator: Expr, evolving: frozenset[str]) -> Iterator[tuple[int, Expr, Expr]]:
    """Yield a watch for each factor. One of exponentials may vary vastly, and their own watches cover it."""
    for factor in _split(denominator, ("*", "/", "neg", "^", "sqrt"), evolving):
        terms = _split(factor, ("+", "-", "*", "neg"), evolving)
        if not all(term.op in _EXPONENTIALS or _is_exponential_power(term, evolving) for term in terms):
            yield POLE, factor, ONE
        elif factor.op in ("+", "-", "sinh"):
            yield SIGN, factor, ONE


def _is_exponential_power(node: Expr, evolving: frozenset[str]) -> bool:
    return node.op == "^" and not node.args[1].names.isdisjoint(evolving)


def _split(whole: Expr, ops: Sequence[str], evolving: frozenset[str]) -> list[Expr]:
    """Split an expression at the operations `ops`, and return the parts that change in time."""
    queue, parts = [whole], []
    for node in queue:
        if node.op in ops and not _is_exponential_power(node, evolving):
            queue += [arg for arg in node.args if arg not in queue]
        elif not node.names.isdisjoint(evolving):
            parts.append(node)
    return parts


def _branches_taken(roots: tuple[Expr, ...]) -> dict[Expr, Expr]:
    """Return for each node an expression that is above 0 where the result uses it; or {} without any `if`."""
    nodes = walk(roots)
    if not any(node.op == "if" for node in nodes):
        return {}
    uses: dict[Expr, list[Expr]] = {root: [ONE] for root in roots}
    taken = {}
    for node in reversed(nodes):
        taken[node] = own = _any_of(uses[node])
        shares = (ONE, node.args[0], 1 - node.args[0]) if node.op == "if" else ()
        own = _in_any_class(own, ONE) if node.op == "take" else own  # its source's classes are others
        for arg, share in zip_longest(node.args, shares, fillvalue=ONE):
            uses.setdefault(arg, []).append(_in_any_class(own * share, arg))
    return taken


def _in_any_class(condition: Expr, node: Expr) -> Expr:
    """Return the condition, summed over the class indices that the node lacks."""
    for index in sorted(set(condition.free) - set(node.free)):
        condition = apply("sum", condition, counter(index))
    return condition


def _any_of(conditions: list[Expr]) -> Expr:
    return ONE if ONE in conditions else sum(dict.fromkeys(conditions), ZERO)
