"""Switches: finding the moment at which one is reached, and putting it on its other side.

A state that each side drives back to the other slides along the switch (Filippov 1988). The jump then
becomes a ramp narrower than the tolerance, on which the implicit method holds the state, with the
flows of the two sides blended as they must be. Leaving the ramp is a switch like any other.
"""

import math

import numpy as np

from spatialnpz._solver.layout import EPSILON, FLOOR, KINK, PIECE, Guards, Watch, Workspace
from spatialnpz._solver.memory.past import piece_at
from spatialnpz._solver.runtime.jit import compiled

from .breaks import resolution
from .control import ROUNDINGS
from .guards import margin

TAKE_SIDES, FLIP_AT_START, FLIP_AT_END = range(3)
_BAND = 0.25  # a ramp's width, in tolerances of its argument
_LEAST_BAND = 3e-10  # relative: on a narrower one, rounding would blur the moment at which the state leaves
_CAUGHT = 4  # flips at one moment, the last over a jump in the past: a lag that no side of it lets go


@compiled
def nearness(w: Workspace, watch: Watch, change: float) -> float:
    """The margin within which a switch is reached, if its argument changed so over the trial step."""
    return 2 * watch.round_off + abs(change) * max(resolution(w.time) / w.trial_step, 4 * EPSILON)


@compiled
def _start_sliding(w: Workspace, guards: Guards, row: int, cell: int) -> None:
    """Every switch that the state lies on goes onto its ramp: a threshold may be spelt in several ways."""
    joint = 0
    for index in range(guards.count):
        watch = guards.watches[index]
        if not watch.slides:
            continue
        i = min(cell, watch.count - 1)
        value, change = watch.past[guards.latest][i], w.forcing[watch.row][i] - watch.past[guards.latest][i]
        scale = max(watch.round_off / (ROUNDINGS * EPSILON), abs(change) * w.typical_step / w.trial_step)
        width = max(_BAND * w.rtol, _LEAST_BAND) * scale
        edge = np.rint(value) if watch.kind == FLOOR else 0.0
        if not watch.band[i] and (watch.row == row or abs(value - edge) < width / 2):
            watch.side[i], watch.band[i] = edge - (watch.kind == FLOOR), 1 / width
            guards.sliding += 1
            guards.stuck |= watch.slides == 2
        joint += watch.joint and watch.band[i] > 0
    if joint > 1:
        guards.ambiguous = min(guards.ambiguous, w.time)


@compiled
def _flip(w: Workspace, guards: Guards, watch: Watch, cell: int, upwards: int) -> None:
    if watch.kind == PIECE:
        level = watch.levels[int(watch.side[0]) + upwards]
        watch.side[0] = min(max(watch.side[0] + 2 * upwards - 1, 0), watch.mark_count - 2)
        watch.caught = level == 0 and guards.flips >= _CAUGHT
        w.break_level, w.halted = min(w.break_level, level + 1), w.halted | watch.caught
        return
    if watch.band[cell]:
        watch.side[cell] += upwards
        watch.band[cell] = 0.0
        guards.sliding -= 1
    elif guards.flips and watch.slides:
        guards.caught[cell] = watch.row  # for `_flip_reached`, once the others have been flipped
    else:
        watch.side[cell] += 2 * upwards - 1
    w.break_level = min(w.break_level, 1 if watch.kind == KINK else 0)


@compiled
def _flip_reached(w: Workspace, guards: Guards, at_end: bool) -> None:
    """Flip the culprit, and all else that the trial step drives out of its side at that end of it."""
    if at_end:
        guards.flips = 0
    for index in range(guards.count):
        watch = guards.watches[index]
        now, before = w.forcing[watch.row], watch.past[guards.latest]
        for i in range(watch.count if watch.located else 0):
            change = now[i] - before[i]
            is_culprit = index == guards.culprit and i == guards.cell
            upwards = guards.upwards if is_culprit else int(change > 0)  # on a tiny step, change is noise
            reached = margin(watch, i, now[i] if at_end else before[i], upwards) <= nearness(w, watch, change)
            if (reached and abs(change) > watch.round_off) or is_culprit:
                _flip(w, guards, watch, i, upwards)
    for cell in range(w.entries):
        if guards.caught[cell]:
            _start_sliding(w, guards, guards.caught[cell], cell)
            guards.caught[cell] = 0
    guards.flips += 1
    guards.shaken = w.at_break = 1


@compiled
def _take_sides(w: Workspace, guards: Guards) -> bool:
    """At a restart, set each switch whose argument has jumped. True if one moved, and others may follow."""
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
            if side != watch.side[i] or watch.band[i]:
                guards.sliding -= watch.band[i] != 0
                watch.side[i], watch.band[i], moved = side, 0.0, True
        if moved:
            return True
    return False


def switch_request(w: Workspace, request: int) -> None:
    """A program of its own, which a model without switches need not compile."""
    if request == TAKE_SIDES:
        w.guards.moved = _take_sides(w, w.guards)
    else:
        _flip_reached(w, w.guards, request == FLIP_AT_END)
