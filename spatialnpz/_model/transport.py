"""What a model's transport allows: a pool's rate, a conserved total, cosine modes, a uniform state."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from spatialnpz._errors import BadKey
from spatialnpz._model.expressions.graph import GRID, REDUCTIONS, ZERO, Expr, evaluate, walk

from .domain import Domain
from .equations import Carried, Equations


def axes_of_names(equations: Equations, domain: Domain, document: Mapping[str, Any]) -> dict[str, set[str]]:
    """Along which of t and the axes of space each symbol varies."""
    everywhere = {"t", *domain.axes}
    axes = {f"@{axis}": {axis} for axis in everywhere}
    axes |= {field.name: {"t"} if field.pool else everywhere for field in equations.fields}
    for name, entry in document.get("data", {}).items():
        along = entry.get("along", "t")
        axes[name] = axes[f"slope({name})"] = {along} if isinstance(along, str) else set(along)
    axes |= {name: {"t"} for name in equations.memories}
    for delay in equations.delays:
        moved = delay.velocity is not ZERO or any(wall.kind != "closed" for wall in delay.walls)
        moved |= not equations.is_constant(delay.diffusivity)
        axes[delay.name] = axes[delay.pending] = everywhere if moved else {"t"} | axes_in(delay.source, axes)
    return axes


def axes_in(expression: Expr, of_names: Mapping[str, set[str]]) -> set[str]:
    axes: dict[Expr, set[str]] = {}
    for node in walk([expression]):
        axes[node] = set(of_names.get(node.name, ())).union(*(axes[arg] for arg in node.args))
        if node.op == "above":
            axes[node] |= {axis for axis in "xz" if f"@{axis}" in of_names}
        elif node.op in REDUCTIONS:
            axes[node] &= {"t"}
    return axes[expression]


def check_transport(equations: Equations, domain: Domain, document: Mapping[str, Any]) -> None:
    axes = axes_of_names(equations, domain, document)
    for field in equations.fields:
        if field.pool and axes_in(field.rate, axes) - {"t"}:
            raise BadKey(
                f"{field.key}.rate",
                "a pool is one number, but this rate varies in space. Take integral(), top() or bottom() of "
                "the profiles in it.",
            )
    _check_events_and_lags(equations, axes, bool(domain.axes))
    for name, total in equations.conserved.items():
        for owner in equations.carried:
            leaks = getattr(owner, "pool", False) or any(wall.kind != "closed" for wall in owner.walls)
            if GRID in total.names or (leaks and total.names & {owner.name, f"pending({owner.name})"}):
                raise BadKey(
                    f"conserved.{name}",
                    "is a sum of profiles between closed walls. To follow a stock with pools or with fluxes "
                    "through the walls, define it with integral() and name it in [output] also.",
                )


def _check_events_and_lags(equations: Equations, axes: Mapping[str, set[str]], spatial: bool) -> None:
    pools = {field.name for field in equations.fields if field.pool}
    for event in equations.events:
        if event.when and axes_in(event.when, axes) - {"t"}:
            raise BadKey(
                f"events.{event.name}.when",
                "differs from cell to cell, but an event happens in all cells at once. Compare one number, "
                "such as integral(P), or put the test inside `set`, as in if(P > 2, 0.5*P, P).",
            )
        for name in pools & event.changes.keys():
            if axes_in(event.changes[name], axes) - {"t"}:
                raise BadKey(f"events.{event.name}.set.{name}", "varies in space, but a pool is one number.")
    for delay in equations.delays if spatial else ():
        lag = delay.argument
        if lag and (lag.names & {GRID, *equations.memories} or axes_in(lag, axes) - {"t"}):
            rule = "in space a lag is the same in all cells, and may use only t, parameters, pools and data."
            raise BadKey(delay.key, rule)


def vanishes(expression: Expr, parameters: Mapping[str, float], varied: Collection[str] = ()) -> bool:
    known = expression.names <= parameters.keys() and expression.names.isdisjoint(varied)
    return expression is ZERO or (known and not evaluate(expression, parameters))


def moves(owner: Carried, parameters: Mapping[str, float]) -> bool:
    still = vanishes(owner.diffusivity, parameters) and vanishes(owner.velocity, parameters)
    return not still or any(wall.kind != "closed" for wall in owner.walls)


def beyond_modes(
    equations: Equations, domain: Domain, parameters: Mapping[str, float], varied: Collection[str] = ()
) -> Iterator[tuple[str, str]]:
    """Each key by which the modes of the domain are coupled even in a linear model, and what it does."""
    for owner in equations.carried if domain.axes else ():
        if not equations.is_constant(owner.diffusivity):
            yield f"{owner.key}.diffusivity", "varies"
        if not vanishes(owner.velocity, parameters, varied):
            yield f"{owner.key}.velocity", "carries it along"
        for name, wall in zip(domain.walls, owner.walls, strict=False):
            if wall.kind != "closed":
                yield f"{owner.key}.{name}", "is not closed"
        if getattr(owner, "pool", False):
            yield f"{owner.key}.pool", "makes it one number beside profiles"
    for field in equations.fields:
        if GRID in field.rate.names:
            yield f"{field.key}.rate", "depends on a whole profile"
    for delay in equations.delays:
        if GRID in delay.source.names:
            yield delay.key, "depends on a whole profile"
    for event in equations.events:
        if any(GRID in part.names for part in (event.when or ZERO, *event.changes.values())):
            yield f"events.{event.name}", "depends on a whole profile"
