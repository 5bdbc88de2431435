"""A model's steady equations, written so that each cell is coupled only to its neighbours.

Every unknown is a row with a value in each cell. Besides the fields there is a row for each memory, link of
a chain and sum. One number, such as a pool, is copied from cell to cell. The Jacobian is then banded.
A "#" in a name keeps it apart from the user's names.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

from spatialnpz._equilibria.constant_lags import refuse_events
from spatialnpz._equilibria.equilibrium_equations import switched_off
from spatialnpz._errors import BadKey
from spatialnpz._model.equations import Carried, Delay, Field
from spatialnpz._model.expressions.calculus import derivative
from spatialnpz._model.expressions.graph import (
    REDUCTIONS,
    ZERO,
    Evaluator,
    Expr,
    apply,
    number,
    rewrite,
    substitute,
    symbol,
    walk,
)
from spatialnpz._model.kernels import Gamma
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._model.transport import axes_of_names, moves
from spatialnpz._solver.setup.forms import choose_form
from spatialnpz._solver.setup.start import time_symbols

_MAX_LINKS = 8  # a chain shows the roots left of a kernel's pole, but each link widens the band


@dataclass(frozen=True)
class Row:
    """One unknown and its equation. A "rate" row changes at its `drive` plus its transport.

    The others equal their drive: its "value", sum "above", running "mean", "delayed" or "pending".
    """

    name: str
    kind: Literal["rate", "value", "above", "mean", "delayed", "pending"]
    drive: Expr
    anchor: int | None = None  # if it is one number, the cell of its equation: first (0) or last (-1)
    moved: Field | None = None  # the field whose transport the grid adds to the drive
    delay: Delay | None = None
    feeder: Expr | None = None  # for a link of a chain, its input


@dataclass(frozen=True)
class Rows:
    """All the rows, the `fields` first. `outputs` are the named delays and what `output.also` lists."""

    rows: tuple[Row, ...]
    fields: tuple[Field, ...]
    outputs: dict[str, Expr]
    on_modes: bool
    stocks: int = 0  # the number of conserved totals

    @cached_property
    def names(self) -> list[str]:
        return [row.name for row in self.rows]

    @cached_property
    def drives(self) -> Evaluator:
        return Evaluator([row.drive for row in self.rows])

    @cached_property
    def slopes(self) -> tuple[list[tuple[int, int]], Evaluator]:
        """The (drive, row) pairs that have a derivative, and an evaluator of those derivatives."""
        found = {
            (index, column): derivative(row.drive, name)
            for index, row in enumerate(self.rows)
            for column, name in enumerate(self.names)
            if name in row.drive.names
        }
        return list(found), Evaluator(list(found.values()))


def _dynamics(problem: Problem) -> Iterator[tuple[str, Expr]]:
    """Yield each expression of the dynamics with its key, less what a parameter of 0 switches off."""
    off = switched_off(problem)
    for owner in problem.equations.carried:
        own = (f"{owner.key}.rate", owner.rate) if isinstance(owner, Field) else (owner.key, owner.source)
        names = ("diffusivity", "velocity", *problem.domain.walls)
        moving = zip((f"{owner.key}.{name}" for name in names), owner.transport, strict=False)
        yield from ((key, substitute(part, off)) for key, part in (own, *moving))


def _forcing(problem: Problem, axes: Collection[str]) -> Iterator[tuple[str, str]]:
    """Yield each key that depends on one of these axes, with the coordinate or data by which it does."""
    axes_of = axes_of_names(problem.equations, problem.domain, problem.document)
    given = {name for name in axes_of if name.removeprefix("slope(").removesuffix(")") in problem.tables}
    given = {name for name in axes_of if (name in given or name[0] == "@") and axes_of[name] & set(axes)}
    yield from ((key, name) for key, part in _dynamics(problem) for name in sorted(part.names & given))


def varies_in_space(problem: Problem) -> bool:
    return any(_forcing(problem, problem.domain.axes))


def refuse_unsteady(problem: Problem) -> None:
    refuse_events(problem)
    for key, name in _forcing(problem, "t"):
        raise BadKey(
            key,
            f"depends on time t{'' if name == '@t' else f' through the data {name}'}, so the model is forced "
            "and has no steady state. Put a constant in place of the forcing, or give `cycle` its period.",
        )


def require_constant_lags(problem: Problem) -> None:
    for delay in (delay for delay in problem.equations.delays if delay.argument):
        raise BadKey(delay.key, "has a lag that depends on time or state, and profiles need constant ones.")


def _kept_fields(problem: Problem) -> list[Field]:
    """Return the fields, without those that only accumulate others in place, such as the export so far."""
    equations = problem.equations
    used = frozenset[str]().union(*(part.names for part in equations.dynamics))
    kept = [field for field in equations.fields if field.name in used or moves(field, problem.parameters)]
    if not kept:
        raise BadKey("fields", "no rate depends on a field, so there is no steady state to analyse.")
    return kept


def _chain_length(problem: Problem, delay: Delay, on_modes: bool) -> int:
    """Return the number of links in the chain that stands for a delay, or 0 if none does."""
    kernel = delay.kernel(problem.parameters)
    varying = {key for key, value in delay.numbers.items() if value.names & set(problem.free)}
    if not on_modes and (form := choose_form(problem, delay, False, on_cells=True)).carried:
        if form.links and varying and (varying != {"mean"} or "variance" in delay.numbers):
            raise BadKey(delay.key, "moves on finite volumes, so its shape must stay whole. Vary its mean.")
        if not form.links and delay.pending in problem.equations.names:
            raise BadKey(
                delay.key,
                "is discrete and moves on finite volumes, and its pending() has no steady form there. Use a "
                "gamma kernel of high whole shape.",
            )
        return form.links
    whole = isinstance(kernel, Gamma) and kernel.shape in range(1, _MAX_LINKS + 1)
    return int(kernel.shape) if isinstance(kernel, Gamma) and whole and not varying else 0


def _transported(name: str, of: Carried, signed: bool) -> Field:
    return Field(name, ZERO, signed, diffusivity=of.diffusivity, velocity=of.velocity, walls=of.walls)


def _delay_rows(problem: Problem, delay: Delay, on_modes: bool, signed: bool) -> Iterator[Row]:
    count, needs_pending = _chain_length(problem, delay, on_modes), delay.pending in problem.equations.names
    if not count:
        yield Row(delay.name, "delayed", delay.source, delay=delay)
        yield from [Row(delay.pending, "pending", delay.source, delay=delay)] * needs_pending
        return
    rate = number(count) / delay.numbers["mean"]
    names = [*(f"{delay.name}#link{index}" for index in range(1, count)), delay.name]
    for name, feeder in zip(names, [delay.source, *map(symbol, names)], strict=False):
        moved = _transported(name, delay, signed) if moves(delay, problem.parameters) else None
        yield Row(name, "rate", rate * (feeder - symbol(name)), moved=moved, delay=delay, feeder=feeder)
    if needs_pending:
        yield Row(delay.pending, "value", sum(map(symbol, names), ZERO) / rate)


def _expressions(row: Row) -> list[Expr]:
    return [row.drive, *([row.feeder] if row.feeder else []), *(row.moved.transport if row.moved else ())]


def _rewritten(row: Row, new: dict[Expr, Expr]) -> Row:
    moved = row.moved and replace(
        row.moved,
        diffusivity=new[row.moved.diffusivity],
        velocity=new[row.moved.velocity],
        walls=tuple(replace(wall, value=new[wall.value]) for wall in row.moved.walls),  # type: ignore[arg-type]
    )
    return replace(row, drive=new[row.drive], moved=moved, feeder=row.feeder and new[row.feeder])


def _with_sums(problem: Problem, rows: list[Row], outputs: Sequence[Expr]) -> tuple[list[Row], list[Expr]]:
    """Replace above(), integral(), top() and bottom() by new rows. Return the rows and the outputs."""
    off, sums = switched_off(problem), list[Row]()
    roots = [part for row in rows for part in _expressions(row)]
    dynamic = set(walk(roots))

    def as_row(node: Expr, args: list[Expr]) -> Expr | None:
        """Append the rows for a node that is such a sum, and return the symbol that replaces it."""
        if node.op not in REDUCTIONS or (node not in dynamic and node.op not in ("top", "bottom")):
            return off.get(node.name)
        if node.free:
            raise BadKey("fields", f"{node.op}() of each class has no steady form. Take it of their sum().")
        name = f"sum#{len(sums)}"
        if node.op == "above":
            sums.append(Row(name, "above", args[0]))
        elif node.op == "integral":
            sums.append(Row(f"{name}#mean", "mean", args[0]))
            sums.append(Row(name, "value", symbol(f"{name}#mean") * symbol("#volume"), -1))
        else:  # only the grid knows the value that its fluxes use
            at_wall = Field(name, apply(node.op, *args), True, True, diffusivity=ZERO)
            sums.append(Row(name, "value", ZERO, 0 if node.op == "top" else -1, at_wall))
        return symbol(name)

    new = rewrite([*roots, *outputs], as_row)
    return [*(_rewritten(row, new) for row in rows), *sums], [new[output] for output in outputs]


def steady_outputs(problem: Problem, fields: Sequence[Field]) -> dict[str, Expr]:
    """Return the named delays, and those of `output.also` that are steady when these fields are."""
    equations, off = problem.equations, switched_off(problem)
    changing = {field.name for field in equations.fields} - {field.name for field in fields}
    changing |= time_symbols(problem)
    outputs = {delay.name: symbol(delay.name) for delay in equations.delays if delay.named}
    also = {name: substitute(value, off) for name, value in equations.outputs.items()}
    return outputs | {name: value for name, value in also.items() if not value.names & changing}


def build_rows(problem: Problem, on_modes: bool, signed: Collection[str]) -> Rows:
    """Write the problem's steady equations as rows. `signed` names the fields that may be negative."""
    equations = problem.equations
    fields = [replace(field, signed=field.name in signed) for field in _kept_fields(problem)]
    rows = []
    for field in fields:
        anchor, moved = (-1, None) if field.pool else (None, _transported(field.name, field, field.signed))
        rows.append(Row(field.name, "rate", field.rate, anchor, moved))
    for delay in equations.delays:
        rows += _delay_rows(problem, delay, on_modes, bool(signed))
    outputs = steady_outputs(problem, fields)
    rows, values = _with_sums(problem, rows, list(outputs.values()))
    return Rows(tuple(rows), tuple(fields), dict(zip(outputs, values, strict=True)), on_modes)
