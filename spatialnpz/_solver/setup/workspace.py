"""Allocating the workspace that an assembly describes."""

import math
from collections.abc import Sequence

import numpy as np

from spatialnpz._model.domain import Domain
from spatialnpz._model.expressions.graph import Expr
from spatialnpz._solver.core.jobs import grid_job, point_job
from spatialnpz._solver.layout import BLOCK, MAX_ORDER, STAGE, TimeTable, Workspace
from spatialnpz._solver.memory.tracks import set_log, stage_tracks
from spatialnpz._solver.runtime.jit import linked
from spatialnpz._solver.runtime.lanes import LANES
from spatialnpz._solver.runtime.structs import aligned
from spatialnpz._solver.runtime.threads import signal_count, thread_count, ticket_count, yield_address
from spatialnpz._solver.space.cosine.transform import plan_transform

from .assembly import Assembly, Channel
from .corners import find_corners, forced_step
from .rates import channel_expressions, compile_rates, memory
from .start import ambient_values, time_symbols

_MAX_GRID_ORDER = 9  # higher orders need more frequent changes of step, which cost a grid more than they save
_RECORD_BYTES = 2**20
_MOST_BREAKS = 400  # that the start may give rise to


def bytes_per_cell(states: int) -> int:
    """Differences, weights, two solutions and the buffers, for a model with this many states."""
    return 8 * states * (2 * (MAX_ORDER + 2) + 10)


def build_workspace(assembly: Assembly, times: np.ndarray) -> Workspace:
    problem = assembly.problem
    w = Workspace(rtol=problem.solver.rtol, atol=problem.solver.atol * math.sqrt(problem.domain.size))
    _set_grid(w, problem.domain, problem.solver.threads)
    channels = _set_states(w, assembly)
    _set_rates(w, assembly, channels)
    _set_breaks(w, assembly, float(times[-1]))
    # A quiet system must not stride over a pulse of forcing.
    forced = not problem.equations.names.isdisjoint(time_symbols(problem))
    w.max_step = problem.solver.max_step or (
        forced_step(problem, problem.equations.dynamics) if forced else 1e100
    )
    w.noisy = assembly.starting.start.noisy
    w.fill(order=1, depth=1, at_break=1, typical_step=min(0.1, w.max_step), trial=w.states)
    w.fill(
        **{name: np.zeros(MAX_ORDER + 3) for name in ("gaps", "trial_gaps", "weighted_gaps", "weighted_past")}
    )
    w.fill(**{name: np.zeros(w.rows) for name in ("size", "floor", "noise", "tolerance")})
    record_size = w.inputs * w.modes + assembly.measures
    capacity = min(max(_RECORD_BYTES // (8 * record_size), 1), len(times))
    w.fill(
        ratios=np.ones(MAX_ORDER + 3),
        shift_ratios=np.ones(MAX_ORDER + 3),
        spans=_rows(w, w.operators),
        correctors=_rows(w, w.operators),
        polynomials=np.eye(MAX_ORDER + 1),
        sample_polynomials=np.eye(MAX_ORDER + 1),
        differences=aligned((w.transform.stride // w.lanes, w.channels, w.terms, w.lanes)),
        weights=aligned((w.transform.stride // w.lanes, w.operators, w.terms, w.lanes)),
        sums=np.zeros((w.blocks, 2 * w.rows)),
        save_count=len(times),
        save_times=times,
        record_capacity=capacity,
        records=np.zeros((capacity, record_size)),
        measures=assembly.measures,
        sampled=np.zeros(assembly.measures),
        roughest=np.zeros((w.fields, 2)),
        floored=np.full((w.fields, 2), np.inf),
    )
    return w


def _set_grid(w: Workspace, domain: Domain, threads: int) -> None:
    on_grid = domain.size > 1
    w.fill(lanes=LANES if on_grid else 1, max_order=_MAX_GRID_ORDER if on_grid else MAX_ORDER)
    w.fill(
        modes=domain.size, blocks=-(-domain.size // BLOCK), terms=w.max_order + 2, tail=domain.highest_modes
    )
    w.job_function = linked(grid_job if on_grid else point_job).address
    w.threads = thread_count(threads, domain.size)
    w.job_tickets = ticket_count(w.threads, domain.size)
    w.fill(signals=aligned((signal_count(w.threads),)).view(np.int64), yield_function=yield_address())
    w.transform = plan_transform(domain, -(-domain.size // w.lanes) * w.lanes, w.threads)
    w.scratch = aligned((w.threads, (MAX_ORDER + 3) * LANES))


def _rows(w: Workspace, count: int, first: Sequence[np.ndarray] = ()) -> np.ndarray:
    """Rows of modes, padded with zeros to whole vectors."""
    rows = aligned((count, w.transform.stride))
    for row, values in zip(rows, first, strict=False):
        row[: w.modes] = values
    return rows


def _set_states(w: Workspace, assembly: Assembly) -> list[Channel]:
    states, inputs = assembly.states, assembly.inputs
    links = list(dict.fromkeys(state.channel for state in states if state.link >= 0))
    rows = [state.channel for state in states] + assembly.stored
    channels = list(dict.fromkeys(links + rows))
    place = {channel: index for index, channel in enumerate(channels)}
    kinds = [(state.diffusivity if w.modes > 1 else 0.0, state.decay) for state in states]
    operators = {kind: index for index, kind in enumerate(dict.fromkeys(kinds))}
    fed = [state.feeds for state in states]
    squares = assembly.problem.domain.squared_wavenumbers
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
        decay=_rows(w, len(operators), [diffusivity * squares + decay for diffusivity, decay in operators]),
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
        cells[rows.index(name), : w.modes] = values[name]
    places = [rows.index(name if name in rows else "") for name in function.inputs]
    places += [channels.index(key) if key in channels else len(channels) + 1 for key in outputs]
    w.fill(
        rate_function=function.address,
        constants=[values.get(name, 0.0) for name in function.constants],
        places=places,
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
