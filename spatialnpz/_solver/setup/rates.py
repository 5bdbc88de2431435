"""The model's own compiled function: every rate and source, cell by cell.

Its text depends only on the form of the equations. Numbers reach it through `constants`, and
whether a delay is zero through switches among them, so changing a parameter compiles nothing.
"""

from dataclasses import dataclass
from functools import lru_cache

from spatialnpz._model.equations import LEAST_SPEED, TIME, Equations
from spatialnpz._model.expressions.calculus import rounding_scale
from spatialnpz._model.expressions.emit import emit
from spatialnpz._model.expressions.graph import Expr, apply, substitute, symbol
from spatialnpz._solver.runtime.jit import generated_module

_TEMPLATE = """\
import math

from numba import cfunc, types

floats = types.CPointer(types.float64)
rows = types.CPointer(floats)
integer = types.int64
signature = types.void(integer, types.float64, floats, types.CPointer(integer), rows, rows, integer, integer)


@cfunc(signature, cache=True, error_model="numpy", fastmath={{"contract"}}, _nrt=False)
def rates(job, time, constants, places, inputs, outputs, start, stop):
{prologue}
    if job == 0:
        for i in range(start, stop):
{rates}
    else:
        for i in range(start, stop):
{scales}
"""


def memory(name: str) -> str:
    """The input that holds a delay's value, or a stage's density at maturity; 0 if there is no delay."""
    return f"memory#{name}"


def instant(name: str) -> str:
    """The constant that is 1 if a delay's mean or a stage's maturity is 0."""
    return f"instant#{name}"


def relaxation(name: str) -> str:
    """The constant part of a field's decay that the stepper takes over from its rate."""
    return f"relaxation#{name}"


def memory_values(equations: Equations) -> dict[str, Expr]:
    """Each delay and outflow in terms of the inputs."""
    values = {
        delay.name: symbol(instant(delay.name)) * delay.source + symbol(memory(delay.name))
        for delay in equations.delays
    }
    maturing = {
        stage.outflow: substitute(stage.speed, values) * symbol(memory(stage.name))
        for stage in equations.stages
    }
    for stage in equations.stages:
        births = substitute(stage.births, values | maturing)
        values[stage.outflow] = symbol(instant(stage.name)) * births + maturing[stage.outflow]
    return values


def _undefined_below_zero(expression: Expr) -> Expr:
    return apply("min", apply("sqrt", expression), 0)


def channel_expressions(equations: Equations) -> dict[tuple[str, str], Expr]:
    """What the function computes, by owner and role."""
    outputs = {
        (f.name, "rate"): f.rate + symbol(relaxation(f.name)) * symbol(f.name) for f in equations.fields
    }
    names = equations.names
    for delay in equations.delays:
        outputs[delay.name, "source"] = delay.source
        if delay.pending in names:
            outputs[delay.name, "pending"] = delay.budget
    for stage in equations.stages:
        # Births at a standstill, or a negative speed, have no density: the run must stop there.
        newborn = stage.births / apply("max", stage.speed, LEAST_SPEED)
        outputs[stage.name, "speed"] = stage.speed + _undefined_below_zero(stage.speed)
        outputs[stage.name, "mortality"] = stage.mortality
        outputs[stage.name, "total"] = stage.budget
        outputs[stage.name, "newborn"] = newborn + _undefined_below_zero(1e200 - apply("abs", newborn))
        outputs[stage.name, "births"] = stage.births
    values = memory_values(equations)
    return {key: substitute(expression, values) for key, expression in outputs.items()}


@dataclass(frozen=True)
class RateFunction:
    address: int
    constants: tuple[str, ...]
    inputs: tuple[str, ...]


@lru_cache(maxsize=64)
def compile_rates(
    outputs: tuple[Expr, ...], on_grid: frozenset[str], tables: tuple[str, ...]
) -> RateFunction:
    """`on_grid` names the symbols that vary from cell to cell, and `tables` the data that vary in time."""
    names = sorted(frozenset[str]().union(*(output.names for output in outputs)) - {TIME})
    inputs = tuple(name for name in names if name in on_grid)
    constants = tuple(name for table in tables for name in (table, f"slope({table})"))
    constants += tuple(name for name in names if name not in on_grid and name not in constants)
    symbols = {TIME: "time"} | {name: f"c{index}" for index, name in enumerate(constants)}
    symbols |= {name: f"u{index}" for index, name in enumerate(inputs)}
    prologue = [f"c{index} = constants[{index}]" for index in range(len(constants))]
    prologue += [f"in{index} = inputs[places[{index}]]" for index in range(len(inputs))]
    prologue += [f"out{index} = outputs[places[{len(inputs) + index}]]" for index in range(len(outputs))]

    def loop_body(expressions: list[Expr], prefix: str) -> str:
        lines, results = emit(expressions, symbols, prefix)
        loads = [f"u{index} = in{index}[i]" for index in range(len(inputs))]
        stores = [f"out{index}[i] = {result}" for index, result in enumerate(results)]
        return "\n".join(" " * 12 + line for line in loads + lines + stores)

    source = _TEMPLATE.format(
        prologue="\n".join(" " * 4 + line for line in prologue),
        rates=loop_body(list(outputs), "v"),
        scales=loop_body([rounding_scale(output) for output in outputs], "s"),
    )
    return RateFunction(generated_module(source).rates.address, constants, inputs)
