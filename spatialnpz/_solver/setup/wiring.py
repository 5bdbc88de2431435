"""Joining the model's formulas to the workspace's rows: the rates, their watches and their derivatives."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from spatialnpz._model.equations import TIME
from spatialnpz._model.expressions.calculus import derivative, rounding_scale
from spatialnpz._model.expressions.graph import ZERO, Expr, rewrite
from spatialnpz._solver.core.control import UNDERFLOW
from spatialnpz._solver.core.seams import Partials
from spatialnpz._solver.layout import KINK, PEAK, Guards, TimeTable, Watch, Workspace
from spatialnpz._solver.runtime.structs import aligned

from .assembly import Assembly
from .formulas import Job, Symbols
from .rates import Channel, channel_expressions, memory
from .start import ambient_values, time_symbols
from .watches import Watched, find_watches

_SPARE_ROWS = 2  # after the channels: one that checkpoints hold, and one for outputs that are not wanted


@dataclass(frozen=True)
class _Plan:
    """All that depends only on the form of the equations."""

    watches: tuple[Watched, ...]
    jobs: tuple[Job, Job]  # the channels and then the watches: their values, and the sizes of their terms
    constants: tuple[str, ...]
    in_cells: tuple[bool, ...]  # whether each watch varies from cell to cell


@lru_cache(maxsize=64)
def _plan(
    outputs: tuple[tuple[Channel, Expr], ...],
    written: tuple[Expr, ...],
    stateful: frozenset[str],
    static: frozenset[str],
    tables: tuple[str, ...],
) -> _Plan:
    first = tuple(name for table in tables for name in (table, f"slope({table})"))
    watches, held = find_watches(written, stateful | {TIME, *first}, stateful | static)
    in_cells = {*stateful, *static}
    varies = []
    for watch in watches:
        varies.append(not watch.value.names.isdisjoint(in_cells))
        in_cells.update((watch.name, watch.band) if varies[-1] else ())
    values = [rewrite([output], lambda node, _: held.get(node))[output] for _, output in outputs]
    # On a switch's ramp the implicit method cancels the rounding in a state's rate, but not in a source.
    sizes = [
        rounding_scale(value if role == "source" else output)
        for ((_, role), output), value in zip(outputs, values, strict=True)
    ]
    jobs = (
        (*values, *(watch.value for watch in watches)),
        (*sizes, *(rounding_scale(watch.value) if watch.kind <= KINK else None for watch in watches)),
    )
    names = frozenset[str]().union(*(value.names for value in jobs[0]))
    names |= {name for watch in watches if watch.kind <= KINK for name in (watch.name, watch.band)}
    return _Plan(watches, jobs, (*first, *sorted(names - in_cells - {TIME, *first})), tuple(varies))


class Wiring:
    def __init__(self, w: Workspace, assembly: Assembly, channels: list[Channel]) -> None:
        problem, equations = assembly.problem, assembly.problem.equations
        self._assembly, self._channels = assembly, channels
        self._outputs, written = problem.remember("channels", lambda: channel_expressions(equations))
        self.forced = not equations.names.isdisjoint(time_symbols(problem))
        values = ambient_values(problem, equations.names) | assembly.switches
        static = [name for name, value in values.items() if isinstance(value, np.ndarray)]
        stateful = {field.name for field in equations.fields} | equations.memories
        stateful |= {memory(delay.name) for delay in equations.delays} | {
            memory(s.name) for s in equations.stages
        }
        tables = {name: table for name, table in problem.tables.items() if table.along == "t"}
        tables = {name: table for name, table in tables.items() if equations.names & {name, f"slope({name})"}}
        self._plan = plan = _plan(
            tuple(self._outputs.items()), written, frozenset(stateful), frozenset(static), tuple(tables)
        )
        sides = [
            name
            for watch, in_cells in zip(plan.watches, plan.in_cells, strict=True)
            if watch.kind <= KINK and in_cells
            for name in (watch.name, watch.band)
        ]
        # The rows that a grid may transform come first.
        self.symbols = Symbols(plan.constants, (*assembly.inputs, "", *static, *sides))
        w.cells = aligned((len(self.symbols.rows), w.stride))
        for name in static:
            w.cells[self.symbols.rows.index(name), : w.entries] = values[name]
        first_watch = len(channels) + _SPARE_ROWS
        places = [channels.index(key) if key in channels else first_watch - 1 for key in self._outputs]
        rows = first_watch + len(plan.watches)
        w.fill(
            rates=self.symbols.formulas(plan.jobs, [*places, *range(first_watch, rows)]),
            constants=[values.get(name, 0.0) for name in plan.constants],
            forcing=aligned((rows, w.stride)),
            extrapolated=aligned((rows, w.stride)),
            table_count=len(tables),
            tables=[
                TimeTable(
                    pieces=len(t.coefficients),
                    knots=t.knots,
                    coefficients=t.coefficients,
                    period=t.period,
                    slot=2 * i,
                )
                for i, t in enumerate(tables.values())
            ],
        )
        self._stateful = stateful
        self._set_guards(w, first_watch)

    def _set_guards(self, w: Workspace, first_row: int) -> None:
        problem, plan, watches = self._assembly.problem, self._plan, []
        for row, (found, in_cells) in enumerate(zip(plan.watches, plan.in_cells, strict=True), first_row):
            count = w.entries if in_cells else 1
            watch = Watch(kind=found.kind, row=row, count=count, past=np.full((2, count), np.nan))
            if found.kind == PEAK:
                watch.sharpness = abs(problem.value(found.sharpness))
            elif found.kind <= KINK:
                watch.fill(side=self._storage(w, found.name), band=self._storage(w, found.band))
                watch.located = found.kind != KINK or count == 1
                watch.slides = found.kind != KINK and not found.written.names.isdisjoint(self._stateful)
            watches.append(watch)
        w.guards = Guards(
            count=len(watches),
            watches=watches,
            switches=sum(watch.located for watch in watches),
            room=np.inf,
            fraction=np.inf,
            kinks=np.zeros(w.entries),
            positive=[
                self._assembly.starting.grid.in_cells and not f.signed for f in problem.equations.fields
            ],
            peak=np.zeros(w.rows),
            negligible=np.full(w.fields, UNDERFLOW),
        )

    def _storage(self, w: Workspace, name: str) -> np.ndarray:
        """Where the formulas read this name."""
        if name in self.symbols.rows:
            return w.cells[self.symbols.rows.index(name), : w.entries]
        return w.constants[self.symbols.constants.index(name) :][:1]

    def partials(self) -> Partials:
        """Compiled only when an implicit method is first needed."""
        found = {
            (key, name): slope
            for key, value in zip(self._outputs, self._plan.jobs[0], strict=False)
            if value
            for name in sorted(value.names & self._stateful)
            if (slope := derivative(value, name)) is not ZERO
        }
        inputs = self._assembly.inputs
        rows = {
            (self._channels.index(key), inputs.index(name)): row
            for row, (key, name) in enumerate(found)
            if key in self._channels and name in inputs
        }
        return Partials(self.symbols.formulas((tuple(found.values()),), range(len(found))), len(found), rows)
