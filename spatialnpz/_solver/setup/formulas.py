"""Compiling expressions into `Formulas`, which work cell by cell. The code depends only on their form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from spatialnpz import _limits
from spatialnpz._errors import BadKey
from spatialnpz._model.equations import TIME
from spatialnpz._model.expressions.emit import Instruction, emit
from spatialnpz._model.expressions.graph import ZERO, Expr, walk
from spatialnpz._solver.layout import BLOCK, Formulas
from spatialnpz._solver.runtime.generated import formulas_function

from .class_formulas import ClassFormulas, Pass, Passes

Job = tuple[Expr | None, ...]  # a value for each output, or None to leave that output alone


@dataclass
class Symbols:
    """Where the formulas of one run find each name."""

    constants: tuple[str, ...]
    rows: tuple[str, ...]  # of the workspace's `cells`. Any other name reads the row "", which is all zeros
    fixed: frozenset[str] | None = None  # in a model with classes, the constants that never change in a run
    cells: int = 1
    _values: Mapping[str, float] | None = None  # of the fixed constants
    _looped: list[ClassFormulas] = field(default_factory=list)

    @cached_property
    def row_of(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(self.rows)}

    def looped(self, jobs: tuple[tuple[Expr, ...], ...], passes: Passes) -> Formulas:
        """Compile the jobs as loops, which is how models with classes are run."""
        _require_compilable(jobs)
        blocks = -(-self.cells // BLOCK)
        looped = ClassFormulas(jobs, passes, self.fixed or frozenset(), self.constants, self.rows, blocks)
        self._looped.append(looped)
        if self._values is not None:
            looped.set_fixed(self._values)
        return looped.formulas

    def set_fixed(self, values: Mapping[str, float]) -> None:
        """Work out what the loops need of the fixed constants, also for formulas that are made later."""
        self._values = values
        for looped in self._looped:
            looped.set_fixed(values)

    def formulas(self, jobs: tuple[Job, ...], outputs: Sequence[int]) -> Formulas:
        """Compile the jobs. Each writes its values to the rows `outputs`."""
        if self.fixed is not None:
            return self.looped(*_as_passes(jobs, tuple(outputs)))
        _require_compilable(jobs)
        address, inputs, numbers = _compile(jobs, self.constants, self.cells == 1)
        places = [self.row_of.get(name, self.row_of[""]) for name in inputs]
        return Formulas(function=address, numbers=numbers, places=[*places, *outputs])


def _require_compilable(jobs: tuple[Job, ...]) -> None:
    if len(walk(value for job in jobs for value in job if value)) > _limits.COMPILED_OPERATIONS:
        raise BadKey(
            "fields",
            "with their events, switches, derivatives and bounds on rounding errors, the equations have over "
            f"{_limits.COMPILED_OPERATIONS} operations, which is too many to compile. Use fewer terms.",
        )


@lru_cache(maxsize=32)
def _as_passes(jobs: tuple[Job, ...], rows: tuple[int, ...]) -> tuple[tuple[tuple[Expr, ...], ...], Passes]:
    wanted = [tuple(index for index, value in enumerate(job) if value) for job in jobs]
    passes = tuple((Pass(own, tuple(rows[index] for index in own)),) for own in wanted)
    return tuple(tuple(value or ZERO for value in job) for job in jobs), passes


@lru_cache(maxsize=128)
def _compile(
    jobs: tuple[Job, ...], constants: tuple[str, ...], one_cell: bool
) -> tuple[int, list[str], list[float]]:
    """Return the address of the compiled jobs, and the names of the rows and the numbers that they read."""
    names = frozenset[str]().union(*(value.names for job in jobs for value in job if value))
    inputs, numbers = sorted(names - {TIME, *constants}), list[float]()
    reads: dict[str, Instruction] = {TIME: ("time",)} | {name: ("input", k) for k, name in enumerate(inputs)}
    reads |= {name: ("constant", k) for k, name in enumerate(constants)}

    def read_number(value: float) -> Instruction:
        numbers.append(value)
        return "number", len(numbers) - 1

    code = tuple(emit(job, reads, read_number) for job in jobs)
    return formulas_function(code, len(inputs), one_cell), inputs, numbers
