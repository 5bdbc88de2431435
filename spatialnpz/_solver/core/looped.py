"""Formulas over classes. Cell by cell, the inputs are copied into a program's memory, and its loops run."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from spatialnpz._model.equations import TIME
from spatialnpz._model.expressions.graph import Expr
from spatialnpz._model.expressions.loops import Program
from spatialnpz._solver.layout import BLOCK, Formulas
from spatialnpz._solver.runtime.jit import generated_module, linked
from spatialnpz._solver.runtime.pointers import Floats, Ints, Rows, call, skip
from spatialnpz._solver.runtime.structs import Struct, viewer

_TEMPLATE = """\
from math import *

import numpy
from spatialnpz._solver.runtime.elementary import exp, expm1, tanh
from spatialnpz._solver.runtime.loops import add, multiply
from spatialnpz._solver.runtime.pointers import Floats, Ints

def kernels(memory: Floats, steps: Ints, at: int, end: int) -> None:
{body}
"""
# The columns of a pass: the address that holds 1 during it; the range of its steps; that of its stores.
_SEED, _FIRST_STEP, _LAST_STEP, _FIRST_STORE, _LAST_STORE, _COLUMNS = range(6)


class Loops(Struct):
    kernels: int
    steps: Ints
    memory: Rows  # one for each block of cells, since threads share those out
    time: int  # its address
    # Pairs of an address and a place among the constants, the inputs' rows or the outputs' rows.
    constant_count: int
    constants: Ints
    load_count: int
    loads: Ints
    stores: Ints
    passes: Ints
    first_pass: Ints  # of each job


_loops_at = viewer(Loops)


def run_loops(
    job: int, time: float, constants: Floats, places: Ints, inputs: Rows, outputs: Rows, start: int, stop: int
) -> None:
    loops = _loops_at(places[0])
    memory, loads, stores = loops.memory[start // BLOCK], loops.loads, loops.stores
    memory[loops.time] = time
    for k in range(loops.constant_count):
        memory[loops.constants[2 * k]] = constants[loops.constants[2 * k + 1]]
    for cell in range(start, stop):
        for k in range(loops.load_count):
            memory[loads[2 * k]] = inputs[loads[2 * k + 1]][cell]
        for number in range(loops.first_pass[job], loops.first_pass[job + 1]):
            own = skip(loops.passes, _COLUMNS * number)
            memory[own[_SEED]] = 1.0
            call(loops.kernels, (memory, loops.steps, own[_FIRST_STEP], own[_LAST_STEP]))
            memory[own[_SEED]] = 0.0
            for k in range(own[_FIRST_STORE], own[_LAST_STORE]):
                outputs[stores[2 * k + 1]][cell] = memory[stores[2 * k]]


@dataclass(frozen=True)
class Pass:
    """One run through a job, which writes some of its values to these rows. The symbol `seed` is then 1."""

    values: tuple[int, ...]
    rows: tuple[int, ...]
    seed: str = ""


Passes = tuple[tuple[Pass, ...], ...]  # those of each job


@lru_cache(maxsize=32)
def _compile(jobs: tuple[tuple[Expr, ...], ...], fixed: frozenset[str]) -> tuple[int, Program]:
    program = Program(jobs, fixed)
    source = _TEMPLATE.format(body="\n".join(" " * 4 + line for line in program.lines))
    return linked(generated_module(source).kernels), program


@lru_cache(maxsize=32)
def _tables(
    program: Program, passes: Passes, constants: tuple[str, ...], rows: tuple[str, ...]
) -> dict[str, Any]:
    spare, stores, table = program.size, [np.empty((0, 2), int)], []
    count = 0
    for results, steps, own in zip(program.results, program.bounds, passes, strict=True):
        for one in own:
            stores.append(np.column_stack([results[list(one.values)], one.rows]).astype(int))
            table.append([program.inputs.get(one.seed, spare), *steps, count, count := count + len(one.rows)])
    from_constants, from_rows = (
        np.array(
            [(program.inputs[name], place) for place, name in enumerate(names) if name in program.inputs], int
        )
        for names in (constants, rows)
    )
    return {
        "steps": program.steps,
        "time": program.inputs.get(TIME, spare),
        "constant_count": len(from_constants),
        "constants": from_constants,
        "load_count": len(from_rows),
        "loads": from_rows,
        "stores": np.concatenate(stores),
        "passes": np.array(table, int),
        "first_pass": np.cumsum([0, *map(len, passes)]),
    }


class Looped:
    def __init__(
        self,
        jobs: tuple[tuple[Expr, ...], ...],
        passes: Passes,
        fixed: frozenset[str],
        constants: tuple[str, ...],
        rows: tuple[str, ...],
        blocks: int,
    ) -> None:
        """A symbol that is not fixed, a constant or a row is 0."""
        kernels, self._program = _compile(jobs, fixed)
        self._loops = Loops(kernels=kernels, **_tables(self._program, passes, constants, rows))
        self._loops.allocate(memory=(blocks, self._program.size + 1))
        self.formulas = Formulas(function=linked(run_loops), places=[self._loops.address])
        self.formulas.keep(self._loops)

    def fix(self, values: Mapping[str, Any]) -> None:
        self._loops.memory[:, :-1] = self._program.memory(values)
