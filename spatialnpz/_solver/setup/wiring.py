"""Joining the model's formulas to the workspace's rows: the rates, their watches and their derivatives."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress, groupby

import numpy as np

from spatialnpz import _limits
from spatialnpz._model.equations import TIME, Equations
from spatialnpz._model.expressions.calculus import derivative, directional_derivatives, rounding_scales
from spatialnpz._model.expressions.graph import ZERO, Expr, rewrite, symbol, walk
from spatialnpz._model.runfile.classes.indices import family_of
from spatialnpz._model.table import Table
from spatialnpz._solver.core.guards import movement_limits
from spatialnpz._solver.core.seams import Partials
from spatialnpz._solver.core.switches import CANNOT_FOLLOW, NEVER_SLIDES, SLIDES, switch_request
from spatialnpz._solver.layout import KINK, PEAK, PIECE, Formulas, Guards, TimeTable, Watch, Workspace
from spatialnpz._solver.runtime.jit import linked

from .assembly import Assembly, State
from .class_formulas import Pass
from .formulas import Job, Symbols
from .fractional_powers import root_cutoff
from .rates import ARGUMENT, Channel, GridExpressions, channel_expressions, event_expressions, memory
from .start import ambient_values, time_symbols
from .watches import Watched, find_watches, joint_switches, ramp_offset

_SPARE_ROWS = 2  # after the channels: one that checkpoints hold, and one for outputs that are not wanted
_MAX_WRITTEN_PARTIALS = 30_000  # operations. A larger Jacobian would take too long to compile
_PADDING = 1  # a last row, so that with the spare ones well-mixed channels can be read in whole quads


@dataclass(frozen=True)
class _Plan:
    """All that depends only on the equations, and not on any number."""

    watches: tuple[Watched, ...]
    held: Mapping[Expr, Expr]  # each node, with its jumps held on one side
    jobs: tuple[Job, Job]  # the values, and the round-off scales, of the channels, coefficients and watches
    constants: tuple[str, ...]
    in_cells: tuple[bool, ...]  # whether each watch varies from cell to cell

    def hold(self, expression: Expr) -> Expr:
        return _replace(expression, self.held)


def _replace(expression: Expr, nodes: Mapping[Expr, Expr]) -> Expr:
    return rewrite([expression], lambda node, _: nodes.get(node))[expression] if nodes else expression


@lru_cache(maxsize=64)
def _plan(
    outputs: tuple[tuple[Channel, Expr], ...],
    written: tuple[Expr, ...],
    extras: GridExpressions,
    stateful: frozenset[str],
    in_rows: frozenset[str],
    tables: tuple[str, ...],
) -> _Plan:
    """Find the watches and write the jobs. `in_rows` names data that vary in space, `tables` in time."""
    evolving = stateful | {TIME, *tables}
    lags = tuple((memory(name), output) for (name, role), output in outputs if role == ARGUMENT)
    watches, held = find_watches((*written, *extras.watched), evolving, stateful | in_rows, lags)
    in_cells = {*stateful, *in_rows}
    varies = []
    for watch in watches:
        varies.append(watch.kind != PIECE and not watch.value.names.isdisjoint(in_cells))
        in_cells.update(watch.inputs if varies[-1] else ())
    rewritten = rewrite([output for _, output in outputs], lambda node, _: held.get(node))
    values = [rewritten[output] for _, output in outputs]
    steps = [new for node, new in held.items() if node.op == "step"]
    scales = rounding_scales([*values, *(watch.value for watch in watches if watch.kind <= KINK)], steps)
    watch_scales = [scales[watch.value] if watch.kind <= KINK else None for watch in watches]
    coefficients = [_replace(part, held) for part in extras.coefficients]
    jobs = (
        (*values, *coefficients, *(watch.value for watch in watches)),
        (*(scales[value] for value in values), *[None] * len(coefficients), *watch_scales),
    )
    names = frozenset[str]().union(tables, *(value.names for value in (*jobs[0], *extras.elsewhere)))
    names |= {name for watch in watches if watch.kind <= KINK for name in watch.inputs}
    return _Plan(watches, held, jobs, tuple(sorted(names - in_cells - {TIME})), tuple(varies))


def _channel_formulas(
    equations: Equations, relaxed: tuple[str, ...], extras: GridExpressions, roots: Mapping[Expr, Expr]
) -> tuple[dict[Channel, Expr], tuple[Expr, ...]]:
    outputs, written = channel_expressions(equations, relaxed)
    outputs = {key: _replace(extras.apply(output), roots) for key, output in outputs.items()}
    return outputs, tuple(map(extras.apply, written))


def time_table(
    table: Table, positions: np.ndarray | None, values: np.ndarray, slopes: np.ndarray
) -> TimeTable:
    """Return the struct of a table in time. One that also varies in space is taken at `positions`."""
    if positions is not None:
        size = 8 * 4 * len(table.knots) * len(positions)  # four coefficients of a cubic
        _limits.require_memory(size, table.key, "Use fewer times or cells.")
    pieces = table.coefficients if positions is None else table.profiles(positions)
    return TimeTable(
        pieces=len(pieces),
        knots=table.knots,
        coefficients=pieces.reshape(len(pieces), -1),
        period=table.period,
        count=len(values),
        values=values,
        slopes=slopes,
    )


class Wiring:
    """The compiled rates, and the row or constant of the workspace that holds each name in them.

    Making one allocates `w.cells` and `w.forcing`, and sets the workspace's rates, tables and guards.
    """

    def __init__(self, w: Workspace, assembly: Assembly, channels: list[Channel]) -> None:
        problem, equations = assembly.problem, assembly.problem.equations
        self._assembly, self.channels = assembly, channels
        self.extras = extras = assembly.grid.extra_expressions(assembly) or GridExpressions()
        roots, cutoffs = assembly.outline.regularised, assembly.outline.root_cutoffs
        relaxed = tuple(assembly.slopes)
        self._outputs, self._written = equations.remember(
            (relaxed, extras, *roots), lambda: _channel_formulas(equations, relaxed, extras, roots)
        )
        self.is_forced = not equations.names.isdisjoint(time_symbols(problem))
        names = equations.names.union(*(part.names for part in extras.elsewhere))
        values = ambient_values(problem, names - equations.parameters) | assembly.constants
        values |= {root_cutoff(name): size for name, size in cutoffs.items()}
        self.static = [name for name, value in values.items() if isinstance(value, np.ndarray)]
        # The inputs that follow from the solution, unlike `static` data, which vary only in space.
        self.stateful = {field.name for field in equations.fields} | equations.memories
        self.stateful |= {memory(owner.name) for owner in equations.delays + equations.stages}
        self.tables = {
            (name, f"slope({name})"): table
            for name, table in problem.tables.items()
            if table.along == "t" and names & {name, f"slope({name})"}
        }
        profiles = [name for pair, table in self.tables.items() if table.across for name in pair]
        self.plan = plan = _plan(
            tuple(self._outputs.items()),
            self._written,
            extras,
            frozenset({*self.stateful, *assembly.reductions.values()}),
            frozenset({*self.static, *profiles}),
            sum(self.tables, ()),
        )
        # The formula of each channel, with its jumps held on one side.
        self._held = {key: value for key, value in zip(self._outputs, plan.jobs[0], strict=False) if value}
        varying = compress(plan.watches, plan.in_cells)
        self.sides = [name for watch in varying if watch.kind <= KINK for name in watch.inputs]
        # The rows that a grid may transform come first.
        self.symbols = Symbols(
            plan.constants,
            (*assembly.inputs, "", *self.static, *profiles, *self.sides),
            frozenset({*equations.parameters, *assembly.constants}) if problem.classes.indices else None,
            w.entries,
        )
        spare = len(channels) + _SPARE_ROWS
        # The rows that events read.
        self.event_rows = {key: row for row, key in enumerate(event_expressions(equations), spare)}
        self.first_coefficient = first = spare + len(self.event_rows)
        row_of = {channel: row for row, channel in enumerate(channels)} | self.event_rows
        places = [row_of.get(key, spare - 1) for key in self._outputs]
        rows = first + len(extras.coefficients) + len(plan.watches)
        w.rates = self.symbols.formulas(plan.jobs, [*places, *range(first, rows)])
        w.fill(constants=[values.get(name, 0.0) for name in plan.constants])
        self._parameters = [name for name in plan.constants if name in equations.parameters]
        self._places = np.array([plan.constants.index(name) for name in self._parameters], int)
        outputs = rows + _PADDING, w.stride
        w.allocate(cells=(len(self.symbols.rows), w.stride), forcing=outputs, extrapolated=outputs)
        for name in self.static:
            self.storage(w, name)[:] = values[name]
        domain, tables = problem.domain, []
        for pair, table in self.tables.items():
            positions = domain.along(table.across, domain.centres[table.across]) if table.across else None
            tables.append(time_table(table, positions, *(self.storage(w, name) for name in pair)))
        w.fill(table_count=len(tables), tables=tables)
        self._set_guards(w, rows - len(plan.watches))

    def set_parameters(self, w: Workspace, parameters: dict[str, float]) -> None:
        w.constants[self._places] = [parameters[name] for name in self._parameters]
        self.symbols.set_fixed(self._assembly.constants | parameters)

    def _set_guards(self, w: Workspace, first_row: int) -> None:
        """Set `w.guards`, with a struct for each watch. Their arguments are the rows from `first_row` on."""
        problem, plan, watches = self._assembly.problem, self.plan, []
        event_only, outline = self._event_only_switches(), self._assembly.outline

        def batch(index: int) -> int | str:
            """Return a key that groups a smooth watch's classes, which are adjacent if well mixed."""
            one = plan.watches[index]
            return family_of(one.name) if w.stride == 1 and KINK < one.kind != PEAK else index

        for index, *others in (group for _, group in groupby(range(len(plan.watches)), batch)):
            found, row = plan.watches[index], first_row + index
            count = (w.entries if plan.in_cells[index] else 1) + len(others)
            watch = Watch(kind=found.kind, row=row, count=count, past=np.full((2, count), np.nan))
            if found.kind > KINK:
                watch.fill(**movement_limits(found.kind, abs(problem.value(found.sharpness))))
            else:
                watch.side, watch.ramp_slope = (self.storage(w, name) for name in found.inputs)
                watch.located = found.kind != KINK or count == 1
                watch.slides = NEVER_SLIDES if found.name in event_only else self._slides(found)
                watch.offset = ramp_offset(found.kind, found.written)
                watch.joint = found.written in joint_switches(self._written)
            watches.append(watch)
        located, fields = sum(watch.located for watch in watches), problem.equations.fields
        positive = [not f.signed and (w.entries == 1 or f.name in outline.non_negative) for f in fields]
        w.guards = Guards(count=len(watches), watches=watches, switches=located, positive=positive)
        w.guards.fill(max_step_ratio=np.inf, fraction=np.inf, joint_since=np.inf)
        w.guards.switch_function = linked(switch_request) if located else 0
        longest = max([w.entries, *(watch.count for watch in watches)])
        w.guards.allocate(sliding_row=w.entries, kinks=longest, peak=w.rows)

    def _slides(self, found: Watched) -> int:
        """Return `Watch.slides`. The Jacobian lacks the slopes of sums and of transport's coefficients."""
        if found.kind >= PIECE:  # neither STEP nor FLOOR
            return NEVER_SLIDES
        if not found.written.names.isdisjoint(self._assembly.reductions.values()):
            return CANNOT_FOLLOW
        if found.written.names.isdisjoint(self.stateful):
            return NEVER_SLIDES
        return CANNOT_FOLLOW if found.written in walk(self.extras.coefficients) else SLIDES

    def _event_only_switches(self) -> set[str]:
        """Return the switches that only events use. They drive nothing, so no state slides along them."""
        if not self.event_rows:
            return set()
        held = {key: value.names for key, value in self._held.items()}
        return {name for key in self.event_rows for name in held.pop(key)}.difference(
            *held.values(), *(self.plan.hold(part).names for part in self.extras.watched)
        )

    def storage(self, w: Workspace, name: str) -> np.ndarray:
        """Return a view of the row or the constant from which the formulas read this name."""
        if name in self.symbols.row_of:
            return w.cells[self.symbols.row_of[name], : w.entries]
        return w.constants[self.symbols.constants.index(name) :][:1]

    def argument(self, key: Channel) -> tuple[Expr, int]:
        """Return a moving lag's argument, with its switches held, and the index of its watch."""
        watched = [(found.kind, found.written) for found in self.plan.watches]
        return self.plan.hold(self._outputs[key]), watched.index((PIECE, self._outputs[key]))

    def origin(self, state: State) -> int:
        """Return the row of the rate that drives a state, or -1 if another state does."""
        return self.channels.index(state.channel) if state.link < 0 else -1

    def partials(self) -> Partials:
        """Compile the Jacobian of the channels by the inputs. Only an implicit method needs it."""
        # Written out, the derivatives need about one operation for each node and each state that it uses.
        operations = (len(node.names & self.stateful) for node in walk(self._held.values()))
        is_small = self.symbols.fixed is None and sum(operations) <= _MAX_WRITTEN_PARTIALS
        formulas, count, rows = self._written_partials() if is_small else self._partials_by_column()
        origins = [(self.origin(state), state.link) for state in self._assembly.states]
        pools = [index for index, field in enumerate(self._assembly.problem.equations.fields) if field.pool]
        return Partials(formulas, count, rows, origins, pools)

    def _written_partials(self) -> tuple[Formulas, int, dict[tuple[int, int], int]]:
        """Compile each nonzero partial derivative. Return the first three fields of `Partials`."""
        found = {
            (key, name): slope
            for key, value in self._held.items()
            if key not in self.event_rows
            for name in sorted(value.names & self.stateful)
            if (slope := derivative(value, name)) is not ZERO
        }
        inputs = self._assembly.inputs
        rows = {
            (self.channels.index(key), inputs.index(name)): row
            for row, (key, name) in enumerate(found)
            if key in self.channels and name in inputs
        }
        return self.symbols.formulas((tuple(found.values()),), range(len(found))), len(found), rows

    def _partials_by_column(self) -> tuple[Formulas, int, dict[tuple[int, int], int]]:
        """Compile one directional derivative and run it for each input: for classes and large models."""
        wanted = {channel: self._held[key] for channel, key in enumerate(self.channels) if key in self._held}
        seeds = {name: symbol(f"seed#{name}") for name in self._assembly.inputs if name in self.stateful}
        changes = directional_derivatives(list(wanted.values()), seeds, keep_zeros=True)
        job, channels = tuple(changes[value] for value in wanted.values()), list(wanted)
        rows: dict[tuple[int, int], int] = {}
        passes = []
        for name, seed in seeds.items():
            if moved := [index for index, change in enumerate(job) if seed.name in change.names]:
                own, column = range(len(rows), len(rows) + len(moved)), self.symbols.row_of[name]
                rows |= {(channels[index], column): row for index, row in zip(moved, own, strict=True)}
                passes.append(Pass(tuple(moved), tuple(own), seed.name))
        return self.symbols.looped((job,), (tuple(passes),)), len(rows), rows
