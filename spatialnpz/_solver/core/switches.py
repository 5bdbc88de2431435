"""Switches: finding the moment at which one is reached, and putting it on its other side.

A state that each side drives back to the other slides along the switch (Filippov 1988). The jump then
becomes a ramp narrower than the tolerance, on which the implicit method holds the state, with the
flows of the two sides blended as they must be. Leaving the ramp is a switch like any other.
"""

import math

import numpy as np

from spatialnpz._solver.layout import EPSILON, FLOOR, KINK, PIECE, STEP, Guards, Watch, Workspace
from spatialnpz._solver.memory.past import piece_at
from spatialnpz._solver.runtime.jit import compiled, inlined

from .breaks import resolution
from .control import ROUND_OFF_ULPS

TAKE_SIDES, FLIP_AT_START, FLIP_AT_END = range(3)
# Whether the state can slide along a switch: no; yes; yes, but the Jacobian lacks the terms to follow it.
NEVER_SLIDES, SLIDES, CANNOT_FOLLOW = range(3)
_RAMP_WIDTH = 0.25  # in tolerances of the switch's argument
_MIN_RAMP_WIDTH = 3e-10  # relative: on a narrower ramp, round-off would blur when the state leaves
_MAX_FLIPS_AT_JUMP = 4  # after this many flips at one time, a lag on a jump in the past can leave on no side


@inlined
def edges(watch: Watch, cell: int) -> tuple[float, float]:
    """Return the interval of its argument within which a switch stays on its side, or on its ramp."""
    side, slope = watch.side[cell], watch.ramp_slope[cell]
    if watch.kind == PIECE:
        return watch.breaks[int(side)], watch.breaks[int(side) + 1]
    edge = side + 1 if watch.kind == FLOOR else 0.0
    if slope:
        return edge - watch.offset / slope, edge + (1 - watch.offset) / slope
    if watch.kind == FLOOR:
        return side, edge
    return (0.0, math.inf) if side else (-math.inf, 0.0)


@inlined
def margin(watch: Watch, cell: int, value: float, upwards: int) -> float:
    """Return the distance from `value` to a switch's upper or lower edge, which is negative beyond it."""
    lower, upper = edges(watch, cell)
    if upwards and value == upper and watch.kind == STEP:  # step(0) is 1, and max(0, x) may stay at 0
        return -3 * watch.round_off - 1e-300
    return upper - value if upwards else value - lower


@compiled
def edge_tolerance(w: Workspace, watch: Watch, change: float) -> float:
    """Return the margin within which a switch counts as reached, given its argument's change in the step."""
    return 2 * watch.round_off + abs(change) * max(resolution(w.time) / w.trial_step, 4 * EPSILON)


@compiled
def _start_sliding(w: Workspace, guards: Guards, row: int, cell: int) -> None:
    """Put every switch that the state lies on onto its ramp: one threshold may be written in several ways."""
    joint = 0
    for index in range(guards.count):
        watch = guards.watches[index]
        if not watch.slides:
            continue
        i = min(cell, watch.count - 1)
        value, change = watch.past[guards.latest][i], w.forcing[watch.row][i] - watch.past[guards.latest][i]
        scale = max(watch.round_off / (ROUND_OFF_ULPS * EPSILON), abs(change) * w.typical_step / w.trial_step)
        width = max(_RAMP_WIDTH * w.rtol, _MIN_RAMP_WIDTH) * scale
        edge = np.rint(value) if watch.kind == FLOOR else 0.0
        if not watch.ramp_slope[i] and (watch.row == row or abs(value - edge) < width / 2):
            watch.side[i], watch.ramp_slope[i] = edge - (watch.kind == FLOOR), 1 / width
            guards.sliding += 1
            guards.cannot_slide |= watch.slides == CANNOT_FOLLOW
        joint += watch.joint and watch.ramp_slope[i] > 0
    if joint > 1:
        guards.joint_since = min(guards.joint_since, w.time)


@compiled
def _flip(w: Workspace, guards: Guards, watch: Watch, cell: int, upwards: int) -> None:
    """Move a switch to its next side or off its ramp. One that flips straight back is marked to slide."""
    if watch.kind == PIECE:
        level = watch.levels[int(watch.side[0]) + upwards]
        watch.side[0] = min(max(watch.side[0] + 2 * upwards - 1, 0), watch.break_count - 2)
        watch.has_no_solution = level == 0 and guards.flips >= _MAX_FLIPS_AT_JUMP
        w.break_level, w.halted = min(w.break_level, level + 1), w.halted | watch.has_no_solution
        return
    if watch.ramp_slope[cell]:
        watch.side[cell] += upwards
        watch.ramp_slope[cell] = 0.0
        guards.sliding -= 1
    elif guards.flips and watch.slides:
        guards.sliding_row[cell] = watch.row  # for `_flip_reached`, once the others have been flipped
    else:
        watch.side[cell] += 2 * upwards - 1
    w.break_level = min(w.break_level, 1 if watch.kind == KINK else 0)


@compiled
def _flip_reached(w: Workspace, guards: Guards, at_end: bool) -> None:
    """Flip the first switch crossed, and every other that the trial step reaches at the same end."""
    if at_end:
        guards.flips = 0
    for index in range(guards.count):
        watch = guards.watches[index]
        now, before = w.forcing[watch.row], watch.past[guards.latest]
        for i in range(watch.count if watch.located else 0):
            change = now[i] - before[i]
            is_first = index == guards.crossed_watch and i == guards.cell
            upwards = guards.upwards if is_first else int(change > 0)  # on a tiny step, change is noise
            distance = margin(watch, i, now[i] if at_end else before[i], upwards)
            if (distance <= edge_tolerance(w, watch, change) and abs(change) > watch.round_off) or is_first:
                _flip(w, guards, watch, i, upwards)
    for cell in range(w.entries):
        if guards.sliding_row[cell]:
            _start_sliding(w, guards, guards.sliding_row[cell], cell)
            guards.sliding_row[cell] = 0
    guards.flips += 1
    guards.jacobian_outdated = w.at_break = 1


@compiled
def _take_sides(w: Workspace, guards: Guards) -> bool:
    """At a restart, reset the first switch whose argument has jumped, and return whether there was one."""
    for index in range(guards.count):
        watch, moved = guards.watches[index], False
        now, before, earlier = w.forcing[watch.row], watch.past[guards.latest], watch.past[1 - guards.latest]
        for i in range(watch.count if watch.located else 0):
            # The rates are taken just after the present time.
            drift = abs(before[i] - earlier[i]) * 16 * resolution(w.time) / w.last_step if w.steps else 0.0
            if math.isnan(now[i]) or abs(now[i] - before[i]) <= 2 * watch.round_off + drift:
                continue
            side = np.floor(now[i]) if watch.kind == FLOOR else 1.0 * (now[i] >= 0)
            side = 1.0 * piece_at(watch, now[i]) if watch.kind == PIECE else side
            if side != watch.side[i] or watch.ramp_slope[i]:
                guards.sliding -= watch.ramp_slope[i] != 0
                watch.side[i], watch.ramp_slope[i], moved = side, 0.0, True
        if moved:  # later switches may depend on it, so the rates must be evaluated again
            return True
    return False


def switch_request(w: Workspace, request: int) -> None:
    """Answer a request about switches. It is compiled apart, so that a model without any need not."""
    if request == TAKE_SIDES:
        w.guards.moved = _take_sides(w, w.guards)
    else:
        _flip_reached(w, w.guards, request == FLIP_AT_END)
