"""Allocating the workspace that an assembly describes, and loading a start into it."""

import math
from itertools import takewhile

import numpy as np

from spatialnpz._solver.core.aliasing import NO_SWING
from spatialnpz._solver.core.small_values import ROOT_CUTOFF_ERROR, UNDERFLOW, UNDERFLOW_MARGIN
from spatialnpz._solver.layout import BLOCK, MOVING, NO_BREAK, STAGE, STENCIL, Underflows, Workspace
from spatialnpz._solver.memory.tracks import set_log, set_points
from spatialnpz._solver.runtime.lanes import LANES
from spatialnpz._solver.runtime.threads import make_team

from .assembly import Assembly
from .corners import find_corners
from .rates import Channel
from .start import ambient_values
from .starting_state import StartingState
from .wiring import Wiring

_TYPICAL_STEP = 0.1  # days: the typical step size, until the run has its own
_NO_LIMIT = 1e100
_RECORD_BYTES = 2**20  # the size of the records that are handed to Python at once
_MIN_FIELDS_IN_QUADS = 8  # with fewer, working them four at a time gains nothing
_MAX_BREAKS = 400  # the highest level followed is chosen so that the start causes no more break points


def bytes_per_cell(states: int) -> int:
    """Estimate the memory for a cell's differences, weights, two solutions and buffers."""
    return 8 * states * (2 * (STENCIL + 1) + 11)


def build_workspace(assembly: Assembly, times: np.ndarray) -> tuple[Workspace, Wiring]:
    """Return a workspace that lacks only the method, the parameters and the start; and its `Wiring`."""
    problem, grid = assembly.problem, assembly.grid
    size = problem.domain.size
    w = Workspace(entries=size, stride=-(-size // LANES) * LANES if size > 1 else 1, blocks=-(-size // BLOCK))
    w.team = make_team(w.address, problem.solver.threads, size)
    channels = _set_states(w, assembly)
    wiring = Wiring(w, assembly, channels)
    grid.attach(w, assembly, wiring)
    _set_breaks(w, assembly, float(times[-1]))
    w.fill(max_step=problem.solver.max_step or _NO_LIMIT, break_level=NO_BREAK, in_cells=grid.in_cells)
    w.fill(rtol=problem.solver.rtol, atol=problem.solver.atol * grid.unit)
    w.fill(at_break=1, typical_step=min(problem.clock.from_days(_TYPICAL_STEP), w.max_step), trial=w.states)
    record_size = w.inputs * size + assembly.measures
    capacity = min(max(_RECORD_BYTES // (8 * record_size), 1), len(times))
    w.fill(save_count=len(times), save_times=times, record_capacity=capacity, measures=assembly.measures)
    w.fill(swings=np.tile(NO_SWING, (w.fields, 1)), save_gap=times[1] - times[0] if len(times) > 1 else 0.0)
    per_row = ("size", "last_size", "stand_in_size", "round_off", "tolerance", "round_off_time")
    w.allocate(
        **dict.fromkeys(per_row, w.rows),
        sums=(w.blocks, 2 * w.rows),
        between=(w.states, w.stride),
        records=(capacity, record_size),
        sampled=assembly.measures,
    )
    _set_small_values(w, assembly)
    return w, wiring


def _set_small_values(w: Workspace, assembly: Assembly) -> None:
    grid, fields = assembly.grid, assembly.inputs[: w.fields]
    w.fill(min_size=np.full(w.rows, grid.min_size), negligible=np.full(w.fields, UNDERFLOW))
    w.fill(root_cutoff=[assembly.outline.root_cutoffs.get(name, 0.0) for name in fields])
    w.min_size[: w.fields] += ROOT_CUTOFF_ERROR * w.root_cutoff * grid.unit / w.rtol
    w.underflows = Underflows(threshold=UNDERFLOW_MARGIN * grid.min_size)
    w.underflows.allocate(fall_time=w.fields, regrowth_time=w.fields, is_washed_out=w.fields)
    w.underflows.fall_time[:] = w.underflows.regrowth_time[:] = np.inf


def load_start(w: Workspace, assembly: Assembly, starting: StartingState) -> None:
    w.solution.reshape(2, w.states, -1)[:, :, : w.entries] = starting.initial_states
    for name, points in starting.points.items():
        set_points(assembly.tracks[name], points)
    earlier, levels = starting.break_points
    set_log(w, earlier, levels, [np.zeros(len(earlier))] * len(starting.stage_pasts))
    for name, past in starting.stage_pasts.items():
        assembly.tracks[name].fill(from_profile=past.from_profile, next_break=len(earlier))


def _set_states(w: Workspace, assembly: Assembly) -> list[Channel]:
    """Lay out the states and what drives each, and return the channels in the order of their rows."""
    states, inputs = assembly.states, assembly.inputs
    links = list(dict.fromkeys(state.channel for state in states if state.link >= 0 and not state.carried))
    # A link that is carried has a channel of its own, to which the grid adds its transport.
    rows = [(s.owner, f"carried {k}") if s.carried and s.decay else s.channel for k, s in enumerate(states)]
    rows += assembly.stored
    channels = list(dict.fromkeys(links + rows + [state.channel for state in states if state.link < 0]))
    place = {channel: index for index, channel in enumerate(channels)}
    kinds = [(state.diffusivity, state.decay) for state in states]
    operators = {kind: index for index, kind in enumerate(dict.fromkeys(kinds))}
    fed, input_of = [state.feeds for state in states], {name: index for index, name in enumerate(inputs)}
    first_to_feed = {name: index for index, name in reversed([*enumerate(fed)])}
    grid = assembly.grid
    w.fill(
        fields=len(assembly.problem.equations.fields),
        states=len(states),
        rows=len(rows),
        channels=len(channels),
        links=len(links),
        inputs=len(inputs),
        channel=[place[channel] for channel in rows],
        link=[-1 if state.carried else state.link for state in states] + [-1] * len(assembly.stored),
        operator=[operators[kind] for kind in kinds] + [0] * len(assembly.stored),
        gain=[state.gain for state in states] + [1.0] * len(assembly.stored),
        target=[input_of.get(name, -1) for name in fed],
        share=[state.share for state in states],
        is_first_share=[first_to_feed[name] == index for index, name in enumerate(fed)],
        operators=len(operators),
        fixed_size=[state.fixed_size for state in states] + [0.0] * len(assembly.stored),
        track_count=len(assembly.tracks),
        tracks=list(assembly.tracks.values()),
    )
    alike = sum(1 for _ in takewhile(kinds[0].__eq__, kinds[: w.fields]))
    w.in_quads = alike - alike % 4 if w.entries == 1 and alike >= _MIN_FIELDS_IN_QUADS else 0
    w.allocate(decay=(len(operators), w.stride), solution=(2 * len(states), w.stride))
    w.decay[:, : w.entries] = [grid.decay(diffusivity) + decay for diffusivity, decay in operators]
    for name, track in assembly.tracks.items():
        track.channel = place[name, "newborn" if track.kind == STAGE else "source"]
    return channels


def _set_breaks(w: Workspace, assembly: Assembly, end: float) -> None:
    """Set the break points that are known beforehand, and the lags that bring them back."""
    problem, equations = assembly.problem, assembly.problem.equations
    if problem.tables:  # refuses one that is too short
        ambient_values(problem, equations.names - equations.parameters, t=np.array([[0], [end]]))
    corners, levels = find_corners(problem, equations.dynamics, "t", 0, end)
    lags = sorted(set(assembly.fixed_lags))
    w.fill(corner_count=len(corners) + 1, lag_count=len(lags))
    w.allocate(
        **dict.fromkeys(("corners", "corner_levels"), len(corners) + 1),
        **dict.fromkeys(("lag_next_break", "fixed_lags", "lag_smoothing"), len(lags)),
    )
    if len(corners):
        w.corners[1:], w.corner_levels[1:] = corners, levels
    if lags:
        w.fixed_lags[:], w.lag_smoothing[:] = zip(*lags, strict=True)
    count = len(lags) + sum(track.kind in (STAGE, MOVING) for track in w.tracks)
    affordable = [level for level in range(3, 8) if math.comb(count + level, level) <= _MAX_BREAKS]
    w.max_level = max(affordable, default=2)
