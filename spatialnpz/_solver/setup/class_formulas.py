"""Running formulas over classes: for each cell, copy the inputs into a program's memory and run its loops."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from spatialnpz._model.equations import TIME
from spatialnpz._model.expressions.class_loops import LoopProgram
from spatialnpz._model.expressions.graph import Expr
from spatialnpz._solver.layout import BLOCK, Formulas
from spatialnpz._solver.runtime.array_loops import assign
from spatialnpz._solver.runtime.generated import kernels_function
from spatialnpz._solver.runtime.jit import inlined, linked
from spatialnpz._solver.runtime.pointers import Floats, Ints, Rows, call, distance, skip
from spatialnpz._solver.runtime.structs import Struct, viewer

# The columns of a pass: the address that holds 1 during it; the range of its steps; that of its stores.
_SEED, _FIRST_STEP, _LAST_STEP, _FIRST_STORE, _LAST_STORE, _COLUMNS = range(6)


class Loops(Struct):
    """A `LoopProgram` as compiled code runs it. An *address* is an index into its memory."""

    kernels: int
    steps: Ints
    memory: Rows  # one for each block of cells, since threads share those out
    time: int  # the address of t in that memory
    # Copies to and from it, as triples: an address, the first constant or input or output row, and a count.
    constant_count: int
    constants: Ints
    load_count: int
    loads: Ints
    stores: Ints
    passes: Ints
    first_pass: Ints  # of each job


_loops_at = viewer(Loops)


@inlined
def _are_contiguous(rows: Rows, first: int, count: int) -> bool:
    """Return whether the rows are adjacent words, as in a well-mixed model, where each holds one value."""
    return count > 1 and distance(rows[first], rows[first + 1]) == 1


def run_loops(
    job: int,
    time: float,
    constants: Floats,
    _: Floats,
    places: Ints,
    inputs: Rows,
    outputs: Rows,
    start: int,
    stop: int,
) -> None:
    """Run each pass of a job in the cells from start to stop. The arguments are as `Formulas` describes."""
    loops = _loops_at(places[0])
    memory, loads, stores = loops.memory[start // BLOCK], loops.loads, loops.stores
    memory[loops.time] = time
    for k in range(loops.constant_count):
        run = skip(loops.constants, 3 * k)
        assign(skip(memory, run[0]), 1.0, skip(constants, run[1]), run[2])
    for cell in range(start, stop):
        for k in range(loops.load_count):
            address, row, count = loads[3 * k], loads[3 * k + 1], loads[3 * k + 2]
            if _are_contiguous(inputs, row, count):
                assign(skip(memory, address), 1.0, inputs[row], count)
                continue
            for j in range(count):
                memory[address + j] = inputs[row + j][cell]
        for number in range(loops.first_pass[job], loops.first_pass[job + 1]):
            own = skip(loops.passes, _COLUMNS * number)
            memory[own[_SEED]] = 1.0
            call(loops.kernels, (memory, loops.steps, own[_FIRST_STEP], own[_LAST_STEP]))
            memory[own[_SEED]] = 0.0
            for k in range(own[_FIRST_STORE], own[_LAST_STORE]):
                address, row, count = stores[3 * k], stores[3 * k + 1], stores[3 * k + 2]
                if _are_contiguous(outputs, row, count):
                    assign(outputs[row], 1.0, skip(memory, address), count)
                    continue
                for j in range(count):
                    outputs[row + j][cell] = memory[address + j]


@dataclass(frozen=True)
class Pass:
    """One run through a job, which writes some of its values to these rows. The symbol `seed` is then 1."""

    values: tuple[int, ...]
    rows: tuple[int, ...]
    seed: str = ""


Passes = tuple[tuple[Pass, ...], ...]  # those of each job


@lru_cache(maxsize=32)
def _compile(jobs: tuple[tuple[Expr, ...], ...], fixed: frozenset[str]) -> tuple[int, LoopProgram]:
    program = LoopProgram(jobs, fixed)
    return kernels_function(tuple(program.kernels)), program


def _stretches(pairs: Iterable[tuple[int, int]]) -> list[list[int]]:
    """Return [address, row, length] for each stretch of (address, row) pairs in which both count up by 1."""
    runs: list[list[int]] = []
    for address, row in pairs:
        if runs and address - runs[-1][0] == row - runs[-1][1] == runs[-1][2]:
            runs[-1][2] += 1
        else:
            runs.append([address, row, 1])
    return runs


@lru_cache(maxsize=32)
def _tables(
    program: LoopProgram, passes: Passes, constants: tuple[str, ...], rows: tuple[str, ...]
) -> dict[str, Any]:
    """Return the fields of `Loops` that say what to copy and which steps to run."""
    stores, table = list[list[int]](), []
    inputs, spare = program.inputs, program.size
    for results, steps, own in zip(program.results, program.bounds, passes, strict=True):
        for one in own:
            first = len(stores)
            stores += _stretches(zip(results[list(one.values)].tolist(), one.rows, strict=True))
            table.append([inputs.get(one.seed, spare), *steps, first, len(stores)])
    from_constants = _stretches((inputs[name], k) for k, name in enumerate(constants) if name in inputs)
    from_rows = _stretches((inputs[name], k) for k, name in enumerate(rows) if name in inputs)
    return {
        "steps": program.steps,
        "time": inputs.get(TIME, spare),
        "constant_count": len(from_constants),
        "constants": np.array(from_constants, int),
        "load_count": len(from_rows),
        "loads": np.array(from_rows, int),
        "stores": np.array(stores, int),
        "passes": np.array(table, int),
        "first_pass": np.cumsum([0, *map(len, passes)]),
    }


class ClassFormulas:
    def __init__(
        self,
        jobs: tuple[tuple[Expr, ...], ...],
        passes: Passes,
        fixed: frozenset[str],
        constants: tuple[str, ...],
        rows: tuple[str, ...],
        blocks: int,
    ) -> None:
        """Compile the jobs as loops. A symbol that is not fixed, a constant or a row is taken as 0."""
        kernels, self._program = _compile(jobs, fixed)
        self._loops = Loops(kernels=kernels, **_tables(self._program, passes, constants, rows))
        self._loops.allocate(memory=(blocks, self._program.size + 1))
        self.formulas = Formulas(function=linked(run_loops), places=[self._loops.address])
        self.formulas.keep(self._loops)

    def set_fixed(self, values: Mapping[str, Any]) -> None:
        self._loops.memory[:, :-1] = self._program.memory(values)
