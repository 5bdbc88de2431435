"""Expressions as a compiled function that works cell by cell.

Its text depends only on their form. Numbers reach it through `constants`, and rows through `places`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from spatialnpz._model.equations import TIME
from spatialnpz._model.expressions.emit import emit
from spatialnpz._model.expressions.graph import ZERO, Expr
from spatialnpz._solver.layout import Formulas
from spatialnpz._solver.runtime.jit import generated_module, linked

from .class_formulas import Looped, Pass, Passes

Job = tuple[Expr | None, ...]  # a value for each output, or None to leave that output alone

_TEMPLATE = """\
from math import *

import numpy
from spatialnpz._solver.runtime.elementary import exp, expm1, tanh
from spatialnpz._solver.runtime.pointers import Floats, Ints, Rows

def formulas(
    job: int, time: float, constants: Floats, places: Ints, inputs: Rows, outputs: Rows, start: int, stop: int
) -> None:
{body}
"""


@dataclass
class Symbols:
    """Where the formulas of one run find each name."""

    constants: tuple[str, ...]
    rows: tuple[str, ...]  # of the workspace's `cells`. Any other name reads the row "", which is all zeros
    fixed: frozenset[str] | None = None  # in a model with classes, the constants that never change in a run
    blocks: int = 1
    _values: Mapping[str, float] | None = None  # of those
    _looped: list[Looped] = field(default_factory=list)

    @cached_property
    def row_of(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(self.rows)}

    def looped(self, jobs: tuple[tuple[Expr, ...], ...], passes: Passes) -> Formulas:
        looped = Looped(jobs, passes, self.fixed or frozenset(), self.constants, self.rows, self.blocks)
        self._looped.append(looped)
        if self._values is not None:
            looped.fix(self._values)
        return looped.formulas

    def fix(self, values: Mapping[str, float]) -> None:
        """Work out what the loops need of the fixed constants, also for formulas that are made later."""
        self._values = values
        for looped in self._looped:
            looped.fix(values)

    def formulas(self, jobs: tuple[Job, ...], outputs: Sequence[int]) -> Formulas:
        """`outputs` are the rows to which each job writes."""
        if self.fixed is not None:
            return self.looped(*_as_passes(jobs, tuple(outputs)))
        address, inputs = _compile(jobs, self.constants)
        places = [self.rows.index(name if name in self.rows else "") for name in inputs]
        return Formulas(function=address, places=[*places, *outputs])


@lru_cache(maxsize=32)
def _as_passes(jobs: tuple[Job, ...], rows: tuple[int, ...]) -> tuple[tuple[tuple[Expr, ...], ...], Passes]:
    wanted = [tuple(index for index, value in enumerate(job) if value) for job in jobs]
    passes = tuple((Pass(own, tuple(rows[index] for index in own)),) for own in wanted)
    return tuple(tuple(value or ZERO for value in job) for job in jobs), passes


@lru_cache(maxsize=128)
def _compile(jobs: tuple[Job, ...], constants: tuple[str, ...]) -> tuple[int, list[str]]:
    names = frozenset[str]().union(*(value.names for job in jobs for value in job if value))
    inputs = sorted(names - {TIME, *constants})
    symbols = {TIME: "time"} | {name: f"c{index}" for index, name in enumerate(constants)}
    symbols |= {name: f"u{index}" for index, name in enumerate(inputs)}
    lines = [f"c{index} = constants[{index}]" for index, name in enumerate(constants) if name in names]
    lines += [f"in{index} = inputs[places[{index}]]" for index in range(len(inputs))]
    lines += [f"out{index} = outputs[places[{len(inputs) + index}]]" for index in range(len(jobs[0]))]
    for number, job in enumerate(jobs):
        wanted = {index: value for index, value in enumerate(job) if value}
        steps, results = emit(list(wanted.values()), symbols, f"v{number}_")
        loads = [f"u{index} = in{index}[i]" for index in range(len(inputs))]
        stores = [f"out{index}[i] = {result}" for index, result in zip(wanted, results, strict=True)]
        lines += [f"{'elif' if number else 'if'} job == {number}:", "    for i in range(start, stop):"]
        lines += [" " * 8 + line for line in loads + steps + stores or ["pass"]]
    source = _TEMPLATE.format(body="\n".join(" " * 4 + line for line in lines))
    return linked(generated_module(source).formulas), inputs
