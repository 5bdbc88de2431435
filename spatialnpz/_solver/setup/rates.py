"""The expressions that the solver evaluates in each cell, and the names of their inputs and constants.

Whether a delay is zero reaches them as a constant, so that changing a parameter compiles nothing.
"""

from collections.abc import Collection
from dataclasses import dataclass

from spatialnpz._model.equations import LEAST_SPEED, Equations
from spatialnpz._model.expressions.graph import REDUCTIONS, Expr, apply, standing_in, substitute, symbol, walk

AT_WALLS = ("top", "bottom")
Channel = tuple[str, str]  # owner and role
WHEN, ARGUMENT = "when", "argument"  # the roles of an event's condition, and of a moving lag's t - lag


@dataclass(frozen=True)
class GridExpressions:
    """The expressions that a grid evaluates besides the rates, and the input that stands for each sum."""

    reductions: tuple[tuple[Expr, str], ...] = ()
    coefficients: tuple[Expr, ...] = ()  # the diffusivities and velocities that vary
    elsewhere: tuple[Expr, ...] = ()  # integrands, and what is evaluated at the walls
    watched: tuple[Expr, ...] = ()  # the parts of both in which watches are sought

    def apply(self, expression: Expr) -> Expr:
        """Return the expression with each sum and wall value replaced by its input."""
        return standing_in(expression, dict(self.reductions)) if self.reductions else expression


def memory(name: str) -> str:
    """Name the input that holds a delay's value, or a stage's density at maturity; 0 without a lag."""
    return f"memory#{name}"


def recalled(name: str) -> str:
    """Name the input that holds a discrete delay's past source, before finite volumes transport it."""
    return f"recalled#{name}"


def instant(name: str) -> str:
    """Name the constant that is 1 if a delay's mean or a stage's maturity is 0."""
    return f"instant#{name}"


def relaxation(name: str) -> str:
    """Name the constant decay rate that is taken out of a field's rate and integrated exactly."""
    return f"relaxation#{name}"


def new_value(field: str) -> str:
    """Name the role of the channel that holds what an event would set a field to."""
    return f"set {field}"


def past_slope(name: str) -> str:
    """Name the constant that holds the slope of the past, at the time that a moving lag reads."""
    return f"slope#{name}"


def frozen_argument(name: str) -> str:
    """Name the constant that holds the time that a moving lag reads."""
    return f"frozen#{name}"


def event_expressions(equations: Equations) -> dict[Channel, Expr]:
    found = {(event.name, WHEN): event.when for event in equations.events if event.when}
    for event in equations.events:
        found |= {(event.name, new_value(field)): value for field, value in event.changes.items()}
    return found


def memory_values(equations: Equations) -> dict[str, Expr]:
    """Return each delay and outflow as an expression in the inputs."""
    values = {d.name: symbol(instant(d.name)) * d.source + symbol(memory(d.name)) for d in equations.delays}
    stateful = equations.memories.union(field.name for field in equations.fields)
    for delay in equations.delays:
        if delay.argument:
            # The second term is 0, but gives the Jacobian and the rounding error the lag's part.
            moved = substitute(delay.argument, values) - symbol(frozen_argument(delay.name))
            slope = symbol(past_slope(delay.name)) if delay.argument.names & stateful else 0
            values[delay.name] = symbol(memory(delay.name)) + slope * moved
    maturing = {s.outflow: substitute(s.speed, values) * symbol(memory(s.name)) for s in equations.stages}
    for stage in equations.stages:
        births = substitute(stage.births, values | maturing)
        values[stage.outflow] = symbol(instant(stage.name)) * births + maturing[stage.outflow]
    return values


def find_reductions(equations: Equations) -> dict[Expr, str]:
    """Return the input for each sum and wall value that the solver computes, those that need walls last.

    One that only an output uses is left to NumPy, unless it is at a wall, where only the solver knows it.
    """
    values = memory_values(equations)
    saved = [node for node in walk(equations.outputs.values()) if node.op in AT_WALLS]
    roots = [substitute(root, values) for root in (*equations.dynamics, *equations.changes, *saved)]
    found = [node for node in walk(roots) if node.op in REDUCTIONS]
    return {node: f"{node.op}#{index}" for index, node in enumerate(sorted(found, key=needs_walls))}


def needs_walls(expression: Expr) -> bool:
    return any(node.op in AT_WALLS for node in walk([expression]))


def _nan_if_negative(expression: Expr) -> Expr:
    """Return an expression that is NaN where this one is negative, and 0 elsewhere."""
    return apply("min", apply("sqrt", expression), 0)


def channel_expressions(
    equations: Equations, relaxed: Collection[str]
) -> tuple[dict[Channel, Expr], tuple[Expr, ...]]:
    """Return each channel's expression, and the model's own expressions without the solver's additions."""
    outputs = {(field.name, "rate"): field.rate for field in equations.fields}
    for name in relaxed:
        outputs[name, "rate"] += symbol(relaxation(name)) * symbol(name)
    names = equations.names
    for delay in equations.delays:
        outputs[delay.name, "source"] = delay.source
        if delay.argument:
            outputs[delay.name, ARGUMENT] = delay.argument
        if delay.pending in names:
            outputs[delay.name, "pending"] = delay.budget
    for stage in equations.stages:
        # Births at a standstill, or a negative speed, have no density: the run must stop there.
        newborn = stage.births / apply("max", stage.speed, LEAST_SPEED)
        outputs[stage.name, "speed"] = stage.speed + _nan_if_negative(stage.speed)
        outputs[stage.name, "mortality"] = stage.mortality
        outputs[stage.name, "total"] = stage.budget
        outputs[stage.name, "newborn"] = newborn + _nan_if_negative(1e200 - apply("abs", newborn))
        outputs[stage.name, "births"] = stage.births
    outputs |= event_expressions(equations)
    values = memory_values(equations)
    written = tuple(substitute(expression, values) for expression in equations.reactions)
    return {key: substitute(expression, values) for key, expression in outputs.items()}, written
