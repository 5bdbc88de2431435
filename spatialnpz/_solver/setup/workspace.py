"""Allocating the workspace that an assembly describes."""

import math
from collections.abc import Sequence

import numpy as np

from spatialnpz._model.expressions.graph import Expr
from spatialnpz._solver.layout import BLOCK, STAGE, STENCIL, Formulas, TimeTable, Workspace
from spatialnpz._solver.memory.tracks import set_log, stage_tracks
from spatialnpz._solver.runtime.lanes import LANES
from spatialnpz._solver.runtime.structs import aligned
from spatialnpz._solver.runtime.threads import make_team

from .assembly import Assembly, Channel
from .corners import find_corners, forced_step
from .rates import channel_expressions, compile_rates, memory
from .start import ambient_values, time_symbols

_FIRST_GUESS = 0.1  # of a typical step, in days
_RECORD_BYTES = 2**20  # handed to Python at once
_MOST_BREAKS = 400  # that the start may give rise to


def bytes_per_cell(states: int) -> int:
    """Differences, weights, two solutions and the buffers, for a model with this many states."""
    return 8 * states * (2 * (STENCIL + 1) + 11)


def build_workspace(assembly: Assembly, times: np.ndarray) -> Workspace:
    """All but the method."""
    problem, starting = assembly.problem, assembly.starting
    size = problem.domain.size
    w = Workspace(entries=size, stride=-(-size // LANES) * LANES if size > 1 else 1, blocks=-(-size // BLOCK))
    w.team = make_team(w.address, problem.solver.threads, size)
    channels = _set_states(w, assembly)
    _set_rates(w, assembly, channels)
    fields = {field.name: starting.fields[field.name] for field in problem.equations.fields}
    starting.grid.attach(w, fields, starting.start.noisy)
    _set_breaks(w, assembly, float(times[-1]))
    # A quiet system must not stride over a pulse of forcing.
    forced = not problem.equations.names.isdisjoint(time_symbols(problem))
    w.max_step = problem.solver.max_step or (
        forced_step(problem, problem.equations.dynamics) if forced else 1e100
    )
    w.fill(rtol=problem.solver.rtol, atol=problem.solver.atol * starting.grid.unit)
    w.fill(at_break=1, typical_step=min(_FIRST_GUESS, w.max_step), trial=w.states)
    w.fill(**{name: np.zeros(w.rows) for name in ("size", "floor", "noise", "tolerance", "exposure")})
    record_size = w.inputs * size + assembly.measures
    capacity = min(max(_RECORD_BYTES // (8 * record_size), 1), len(times))
    w.fill(
        sums=np.zeros((w.blocks, 2 * w.rows)),
        save_count=len(times),
        save_times=times,
        between=_rows(w, w.states),
        record_capacity=capacity,
        records=np.zeros((capacity, record_size)),
        measures=assembly.measures,
        sampled=np.zeros(assembly.measures),
    )
    return w


def _rows(w: Workspace, count: int, first: Sequence[np.ndarray] = ()) -> np.ndarray:
    """Rows of entries, padded with zeros to whole vectors."""
    rows = aligned((count, w.stride))
    for row, values in zip(rows, first, strict=False):
        row[: w.entries] = values
    return rows


def _set_states(w: Workspace, assembly: Assembly) -> list[Channel]:
    states, inputs = assembly.states, assembly.inputs
    links = list(dict.fromkeys(state.channel for state in states if state.link >= 0))
    rows = [state.channel for state in states] + assembly.stored
    channels = list(dict.fromkeys(links + rows))
    place = {channel: index for index, channel in enumerate(channels)}
    kinds = [(state.diffusivity if w.entries > 1 else 0.0, state.decay) for state in states]
    operators = {kind: index for index, kind in enumerate(dict.fromkeys(kinds))}
    fed = [state.feeds for state in states]
    grid = assembly.starting.grid
    w.fill(
        fields=len(assembly.problem.equations.fields),
        states=len(states),
        rows=len(rows),
        channels=len(channels),
        links=len(links),
        inputs=len(inputs),
        channel=[place[channel] for channel in rows],
        link=[state.link for state in states] + [-1] * len(assembly.stored),
        operator=[operators[kind] for kind in kinds] + [0] * len(assembly.stored),
        gain=[state.gain for state in states] + [1.0] * len(assembly.stored),
        target=[inputs.index(name) if name else -1 for name in fed],
        share=[state.share for state in states],
        opens=[fed.index(name) == index for index, name in enumerate(fed)],
        operators=len(operators),
        decay=_rows(w, len(operators), [grid.decay(diffusivity) + decay for diffusivity, decay in operators]),
        fixed_size=[state.fixed_size for state in states] + [0.0] * len(assembly.stored),
        solution=_rows(w, 2 * len(states), [state.start for state in states] * 2),
        track_count=len(assembly.tracks),
        tracks=list(assembly.tracks.values()),
    )
    for name, track in assembly.tracks.items():
        track.channel = place[name, "newborn" if track.kind == STAGE else "source"]
    return channels


def _set_rates(w: Workspace, assembly: Assembly, channels: list[Channel]) -> None:
    problem, equations = assembly.problem, assembly.problem.equations
    outputs: dict[Channel, Expr] = problem.remember("channels", lambda: channel_expressions(equations))
    values = ambient_values(problem, equations.names) | assembly.switches
    static = [name for name, value in values.items() if isinstance(value, np.ndarray)]
    on_grid = {*static, *(field.name for field in equations.fields), *equations.memories}
    on_grid |= {memory(delay.name) for delay in equations.delays} | {memory(s.name) for s in equations.stages}
    tables = {name: table for name, table in problem.tables.items() if table.along == "t"}
    tables = {name: table for name, table in tables.items() if equations.names & {name, f"slope({name})"}}
    function = compile_rates(tuple(outputs.values()), frozenset(on_grid), tuple(tables))
    # After the transformed rows come a row of zeros and the fixed rows; after the channels, an unused row
    # that is part of the checkpoint format, and one for what is not wanted.
    rows = [*assembly.inputs, "", *static]
    cells = _rows(w, len(rows))
    for name in static:
        cells[rows.index(name), : w.entries] = values[name]
    places = [rows.index(name if name in rows else "") for name in function.inputs]
    places += [channels.index(key) if key in channels else len(channels) + 1 for key in outputs]
    w.fill(
        rates=Formulas(function=function.address, places=places),
        constants=[values.get(name, 0.0) for name in function.constants],
        cells=cells,
        forcing=_rows(w, len(channels) + 2),
        extrapolated=_rows(w, len(channels) + 2),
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


def _set_breaks(w: Workspace, assembly: Assembly, end: float) -> None:
    problem, start = assembly.problem, assembly.starting.start
    dynamics = problem.equations.dynamics
    if problem.tables:  # refuses one that is too short
        ambient_values(problem, problem.equations.names, t=np.array([0, end]))
    corners, levels = find_corners(problem, dynamics, "t", 0, end)
    w.fill(
        corner_count=len(corners) + 1,
        corners=np.concatenate([[0], corners]),
        corner_levels=np.concatenate([[0], levels]),
    )
    carriers = sorted(set(assembly.carriers))
    w.fill(carriers=len(carriers), carrier_next=np.zeros(len(carriers)))
    w.fill(
        carrier_lags=[lag for lag, _ in carriers], carrier_smoothing=[smoothing for _, smoothing in carriers]
    )
    count = len(carriers) + len(stage_tracks(w))
    w.max_level = next(
        (level for level in range(7, 2, -1) if math.comb(count + level, level) <= _MOST_BREAKS), 2
    )
    delayed = [start.in_the_past(form.delay.source) for form in assembly.starting.forms if not form.links]
    reach = max((lag for lag, _ in carriers), default=0.0)
    earlier, levels = find_corners(problem, delayed, "t", -reach, 0)
    earlier, levels = earlier[earlier < 0], levels[earlier < 0]
    set_log(w, earlier, levels, [np.zeros(len(earlier))] * len(stage_tracks(w)))
    for track in stage_tracks(w):
        track.next_break = len(earlier)
