"""What analysis makes of events and of moving lags.

At a steady state the past is flat, so a change in a lag changes nothing to first order: the lag is frozen at
its steady value (Cooke and Huang 1996).
"""

from spatialnpz._errors import BadKey
from spatialnpz._model.equations import TIME, Delay
from spatialnpz._model.expressions.calculus import slope_in
from spatialnpz._model.expressions.graph import ONE, ZERO, Expr, apply, substitute
from spatialnpz._model.runfile.problem import Problem

from .equilibrium_equations import steady_of, switched_off


def refuse_events(problem: Problem) -> None:
    with problem.blame():
        for event in problem.equations.events:
            raise BadKey(
                f"events.{event.name}",
                "a model with events can be run, but not analysed. To analyse it without this one, set "
                f"events.{event.name}.times = [].",
            )


def refuse_moving_lags(problem: Problem) -> None:
    with problem.blame():
        for delay in problem.equations.delays:
            if delay.argument:
                raise BadKey(
                    delay.key, "has a lag that depends on time or state, and cycles need constant ones."
                )


def steady_lag(problem: Problem, delay: Delay) -> Expr:
    """In the steady unknowns. It is NaN where it is negative, since no solution stays near such a state."""
    assert delay.argument
    steady, argument = steady_of(problem), substitute(delay.argument, switched_off(problem))
    outer = {name: value for name, value in steady.memories.items() if name not in steady.names}
    lag = -substitute(substitute(argument, outer), {TIME: ZERO})
    if slope_in(argument, TIME) is not ONE or not lag.names <= {*steady.names, *problem.parameters}:
        with problem.blame():
            raise BadKey(
                delay.key,
                "has a lag that depends on time t, so that no roots decide the stability of a steady state. "
                "Put a constant in place of the forcing.",
            )
    return lag + apply("min", apply("sqrt", lag), 0)
