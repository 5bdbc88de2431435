"""The time loop, for any method and any grid.

A step is predicted, evaluated, corrected and evaluated again. The method starts afresh at every break point.
"""

import math
from collections.abc import Callable
from functools import cache

from spatialnpz._solver.layout import (
    ACCEPT,
    AT_RESTART,
    CHECK_GRID,
    CLOSE,
    CROWDED,
    FINISHED,
    GO_BACK,
    HALTED,
    INSPECT,
    INSPECTED,
    LIMIT,
    NOT_FINITE,
    OTHER_METHOD,
    PAUSED,
    REJECT,
    RESTART,
    RESTARTED,
    REWEIGH,
    SETTLE,
    STEP_VANISHED,
    STEPPED,
    STEPPED_IMPLICITLY,
    Guards,
    Workspace,
)
from spatialnpz._solver.memory.past import count_unreachable, is_crowded
from spatialnpz._solver.runtime.array_loops import magnitude
from spatialnpz._solver.runtime.jit import compiled, entry_point, inlined
from spatialnpz._solver.runtime.pointers import call
from spatialnpz._solver.runtime.structs import viewer
from spatialnpz._solver.runtime.threads import serve

from .aliasing import note_swings
from .breaks import next_mark, pass_breaks, resolution
from .control import estimate_round_off, excuse_worst, limit_for_decays, note_sizes
from .dense_output import is_record_due, record
from .evaluation import ask_tracks, copy_links, deliver, evaluate
from .guards import AMPLE_ROOM, remember
from .positivity import overshoots_zero, run_out
from .small_values import flush_underflow, note_underflow
from .switches import FLIP_AT_END, FLIP_AT_START, TAKE_SIDES
from .trial import FIRST_SHARE, ask_method, is_shortest, try_step

_INSPECT_EVERY = 16  # steps between health checks, each of which costs about half a step
_MOST_FORCED = 4  # steps in a row that may be taken, too inaccurate, at the resolution of time
_MOST_FORCED_IMPLICIT = 200  # these are stable, and land on the far side of a transient as fast as that
_CLEAR_OF_JUMP = 1e4  # a step of this many resolutions has left such a place behind
_STRETCH = 1.05  # by which a step may be lengthened to reach a stop
_STEP_MEMORY = 0.95  # the typical step shrinks no faster than this, so that it outlasts a restart
_MOST_FLIPS = 6  # at one moment; then no choice of sides holds, and a step is taken as they stand
_RESIDUE = 1e-9  # of a state's greatest size
_USE_OF_ROOM = 0.8  # so that the guards seldom reject a step
_LEAST_CUT = 0.05  # of a step that they do
_workspace_at = viewer(Workspace)


@compiled
def _restart(w: Workspace) -> None:
    """Take the rates just after the present time as the only point of the past.

    If an event fires, or a lag needs more history, `at_break` stays set and the restart is made again.
    """
    pass_breaks(w)
    call(w.detectors_function, (w, RESTARTED))
    copy_links(w, w.present)
    w.trial_time = w.time
    for _ in range(w.guards.switches + 1):
        for _ in range(2 if w.moving_lags else 1):  # one that has vanished reads the evaluation before
            deliver(w, w.solution, w.present)
            evaluate(w, w.time + 4 * resolution(w.time), AT_RESTART)
        if w.starved:
            return
        if w.guards.switches:
            call(w.guards.switch_function, (w, TAKE_SIDES))
        if not w.guards.moved:
            break
    call(w.grid_function, (w, REWEIGH))
    estimate_round_off(w)
    remember(w, w.guards, True)
    if w.events:
        call(w.events_function, (w,))
        if w.break_level == 0:
            return
    ask_tracks(w, CLOSE, w.time)
    for row in range(w.rows):
        values = w.solution[w.present + row] if row < w.states else w.forcing[w.channel[row]]
        size = magnitude(values, w.entries)
        w.size[row], w.last_size[row] = max(size, w.size[row]) if size else 0.0, size
    w.failures = w.at_break = 0
    w.guards.shaken = 1
    w.step = min(math.sqrt(w.rtol) * w.typical_step, FIRST_SHARE * (w.next_stop - w.time))
    w.step = min(w.step, limit_for_decays(w, True))
    ask_method(w, RESTART)


@inlined
def _plan_trial(w: Workspace) -> float:
    """The time to step to: evenly up to the next stop."""
    ask_tracks(w, LIMIT, w.time)
    step = max(min(w.step, w.max_step), 8 * resolution(w.time))
    remaining = w.next_stop - w.time
    time = w.next_stop if remaining <= _STRETCH * step else w.time + min(step, remaining / 2)
    end = w.save_times[w.save_count - 1]
    # Steps may pass the end, so that a longer run repeats a shorter one, unless the rates stop there.
    return min(time, end) if w.cautious else time


@compiled
def _accept(w: Workspace, guards: Guards) -> None:
    w.at_break = w.trial_time == w.next_stop or w.error > 1
    if guards.arrived:
        call(guards.switch_function, (w, FLIP_AT_END))
    else:
        w.at_break |= guards.fraction < math.inf
        guards.flips = 0
    remember(w, guards, False)
    w.present, w.trial = w.trial, w.present
    w.time, w.last_step = w.trial_time, w.trial_step
    w.typical_step = max(w.last_step, _STEP_MEMORY * w.typical_step)
    w.steps += 1
    w.failures = w.cautious = 0
    ask_tracks(w, CLOSE, w.time)
    longest = limit_for_decays(w, False)
    note_sizes(w)
    note_swings(w)
    if w.entries > 1:
        call(w.grid_function, (w, STEPPED))
        note_underflow(w)
    for index in range(w.track_count):
        track = w.tracks[index]
        w.at_break |= track.arriving or next_mark(w, track) <= w.solution[w.present + track.state][0]
    if w.steps % _INSPECT_EVERY == 1:
        call(w.grid_function, (w, CHECK_GRID))
        call(w.detectors_function, (w, INSPECTED))
        ask_tracks(w, INSPECT, w.time)
    if w.steps % _INSPECT_EVERY == 1 or longest < math.inf:  # in a free fall the noise soon goes stale
        estimate_round_off(w)
    ask_method(w, ACCEPT)
    if w.implicit:
        call(w.detectors_function, (w, STEPPED_IMPLICITLY))
    if w.entries == 1:
        flush_underflow(w)
    if guards.room < AMPLE_ROOM:
        longest = min(longest, _USE_OF_ROOM * max(guards.room, 1.0) * w.last_step)
    w.step = min(w.step, longest)


@inlined
def _attempt(w: Workspace, guards: Guards) -> int:
    """Try one step. Returns PAUSED unless the run cannot go on."""
    w.evaluated = w.trial
    try_step(w, guards, _plan_trial(w))
    shortest = is_shortest(w)
    if w.changing and w.error > 1:
        return PAUSED
    if guards.fraction == 0 and (w.error <= 1 or shortest) and guards.flips < _MOST_FLIPS:
        call(guards.switch_function, (w, FLIP_AT_START))
        return PAUSED
    guards.at_pole = guards.at_pole and shortest and _feels_pole(w, guards)
    accurate = w.error <= 1 and (guards.room >= 1 or shortest) and not guards.at_pole
    negative = (accurate or shortest) and w.error < math.inf and overshoots_zero(w, guards, w.rate_time)
    if accurate and not negative:
        w.forced = 0 if w.trial_step > _CLEAR_OF_JUMP * resolution(w.time) else w.forced
        _accept(w, guards)
        return PAUSED
    if shortest:
        return _at_shortest_step(w, guards, negative)
    # An iteration that merely failed to converge is no sign that the rates stop.
    w.cautious |= w.error == math.inf and not (
        w.implicit and magnitude(w.forcing[0], w.channels * w.stride) < math.inf
    )
    estimate_round_off(w)
    w.rejections += 1
    if w.error <= 1 and not negative:
        w.step = w.trial_step * max(_USE_OF_ROOM * guards.room, _LEAST_CUT)
        return PAUSED
    w.failures += 1
    w.error = max(w.error, 2.0)
    call(w.grid_function, (w, REWEIGH))
    ask_method(w, REJECT)
    w.step = min(w.step, w.trial_step / 2) if negative else w.step
    return PAUSED


@compiled
def _feels_pole(w: Workspace, guards: Guards) -> bool:
    """Whether the shortest step, over a denominator's zero, moves a state. In sin(x)/x it does not."""
    if w.forced and w.error > 1:  # a field that it has all but wiped out moves little, but is not followed
        return True
    for state in range(w.states):
        for i in range(w.entries):
            change = w.solution[w.trial + state][i] - w.solution[w.present + state][i]
            if abs(change) > _RESIDUE * guards.peak[state] > 0:
                return True
    return False


@compiled
def _at_shortest_step(w: Workspace, guards: Guards, negative: bool) -> int:
    """The step failed, and cannot be shortened. A field has run out, or something jumps or blows up."""
    most = _MOST_FORCED_IMPLICIT if w.implicit else _MOST_FORCED
    if w.error < math.inf and not negative and not guards.at_pole and w.forced < most:
        # A transient that is dying down, however slowly, is not held against the run.
        roughness = w.error / w.trial_step**2
        w.forced, w.roughness = w.forced + (not w.forced or roughness >= w.roughness), roughness
        excuse_worst(w)
        _accept(w, guards)
        return PAUSED
    if run_out(w, guards):
        w.at_break, w.forced = 1, 0
        return PAUSED
    if negative and w.may_change and not w.implicit:
        return OTHER_METHOD
    return STEP_VANISHED if w.error < math.inf else NOT_FINITE


def _advance(address: int, thread: int) -> int:
    """Step and record until the run ends, fails, needs room, or has spent its budget of attempts."""
    w = _workspace_at(address)
    if thread:
        serve(w.team, thread)
        return FINISHED
    status = PAUSED
    while status == PAUSED:
        if w.going_back:
            status = GO_BACK
        elif w.saved == w.save_count:
            status = FINISHED
        elif w.budget <= 0 or w.recorded == w.record_capacity:
            break
        elif is_record_due(w):
            record(w)
        elif w.halted:
            status = HALTED
        elif is_crowded(w):
            status = CROWDED
        elif w.guards.stuck:
            status = STEP_VANISHED
        elif w.changing or (w.guards.sliding and not w.implicit):
            status = OTHER_METHOD
        elif w.at_break:
            _restart(w)
        else:
            status = _attempt(w, w.guards)
        w.budget -= 1
    ask_method(w, SETTLE)
    for index in range(w.track_count):
        count_unreachable(w, w.tracks[index])
    return status


@cache
def core(mixed: bool) -> Callable[[int, int], int]:
    """The compiled time loop. It takes a workspace's address, and 0 or the number of a helper thread."""
    return entry_point(_advance, mixed)
