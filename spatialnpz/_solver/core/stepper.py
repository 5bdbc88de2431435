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
    CORRECT,
    CORRECTED,
    CROWDED,
    FINISHED,
    INSPECT,
    LIMIT,
    NOT_FINITE,
    PAUSED,
    PREDICT,
    PREDICTED,
    REJECT,
    RESTART,
    SETTLE,
    STEP_VANISHED,
    Workspace,
)
from spatialnpz._solver.memory.past import is_crowded
from spatialnpz._solver.runtime.jit import compiled, entry_point, inlined
from spatialnpz._solver.runtime.loops import magnitude
from spatialnpz._solver.runtime.structs import call, viewer
from spatialnpz._solver.runtime.threads import serve

from .breaks import next_mark, pass_breaks, resolution
from .control import grant_floor, measure_noise, note_sizes
from .evaluation import ask_tracks, copy_links, deliver, evaluate
from .sampling import record

_INSPECT_EVERY = 16  # steps between health checks, each of which costs about half a step
_MOST_FORCED = 4  # steps in a row that may be taken, too inaccurate, at the resolution of time
_CLEAR_OF_JUMP = 1e4  # a step of this many resolutions has left such a place behind
_STRETCH = 1.05  # by which a step may be lengthened to reach a stop
_MOST_AIMS = 40  # predictions of the time at which a stage reaches a break point
_STEP_MEMORY = 0.95  # the typical step shrinks no faster than this, so that it outlasts a restart
_workspace_at = viewer(Workspace)


@inlined
def _ask_method(w: Workspace, request: int) -> None:
    call(w.method_function, (w, request))


@compiled
def _restart(w: Workspace) -> None:
    """Take the rates just after the present time as the only point of the past."""
    pass_breaks(w)
    deliver(w, w.solution, w.present)
    copy_links(w, w.present)
    w.trial_time = w.time
    evaluate(w, w.time + 4 * resolution(w.time), AT_RESTART)
    measure_noise(w)
    ask_tracks(w, CLOSE, w.time)
    for row in range(w.rows):
        values = w.solution[w.present + row] if row < w.states else w.forcing[w.channel[row]]
        size = magnitude(values, w.entries)
        w.size[row] = max(size, w.size[row]) if size else 0.0
    w.failures = w.at_break = 0
    w.step = math.sqrt(w.rtol) * w.typical_step
    _ask_method(w, RESTART)


@compiled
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
def _shortened_for_stages(w: Workspace) -> float:
    """The trial time, or a better one if the predicted step brings a stage to a break point."""
    step = w.trial_time - w.time
    fraction = math.inf
    for index in range(w.track_count):
        track = w.tracks[index]
        mark = next_mark(w, track)
        if mark < math.inf:
            now, then = w.solution[w.present + track.state][0], w.solution[w.trial + track.state][0]
            track.arriving |= then >= mark
            if track.arriving:
                fraction = min(fraction, (mark - now) / (then - now))
    if fraction == math.inf or abs(fraction - 1) * step <= resolution(w.time):
        return w.trial_time
    return w.time + max(step * min(fraction, 2.0), resolution(w.time))


@compiled
def _accept(w: Workspace) -> None:
    w.present, w.trial = w.trial, w.present
    w.time, w.last_step = w.trial_time, w.trial_step
    w.typical_step = max(w.last_step, _STEP_MEMORY * w.typical_step)
    w.steps += 1
    w.failures = w.cautious = 0
    ask_tracks(w, CLOSE, w.time)
    note_sizes(w)
    w.at_break = w.time == w.next_stop or w.error > 1
    if w.steps % _INSPECT_EVERY == 1:
        call(w.grid_function, (w, CHECK_GRID))
        ask_tracks(w, INSPECT, w.time)
        measure_noise(w)
    for index in range(w.track_count):
        track = w.tracks[index]
        w.at_break |= track.arriving or next_mark(w, track) <= w.solution[w.present + track.state][0]
    _ask_method(w, ACCEPT)


@compiled
def _attempt(w: Workspace) -> int:
    """Try one step. Returns PAUSED unless the run cannot go on."""
    time = _plan_trial(w)
    for index in range(w.track_count):
        w.tracks[index].arriving = 0
    for _ in range(_MOST_AIMS):
        w.trial_time, w.trial_step = time, time - w.time
        _ask_method(w, PREDICT)
        time = _shortened_for_stages(w)
        if time == w.trial_time:
            break
    time = w.trial_time
    for index in range(w.track_count):
        track = w.tracks[index]
        if track.arriving:  # of several stages, only the first to get there
            mark = next_mark(w, track)
            track.arriving = w.solution[w.trial + track.state][0] >= mark - w.rtol * track.lag
    if time == w.next_stop:
        time -= min(4 * resolution(time), w.trial_step / 2)
    evaluate(w, time, PREDICTED)
    _ask_method(w, CORRECT)
    # At a jump that no break point announced, the shortest step may still be too long.
    shortest = w.trial_step < 16 * resolution(w.time)
    if w.error <= 1 or (shortest and w.error < math.inf and w.forced < _MOST_FORCED):
        evaluate(w, time, CORRECTED)
        finite = True
        for row in range(w.rows - 1, -1, -1):
            if not abs(w.forcing[w.channel[row]][0]) < math.inf:
                finite, w.worst, w.error = False, row, math.inf
        if finite:
            if w.error > 1:
                w.forced += 1
                grant_floor(w, w.worst, math.inf)
            elif w.trial_step > _CLEAR_OF_JUMP * resolution(w.time):
                w.forced = 0
            _accept(w)
            return PAUSED
    if shortest:
        return STEP_VANISHED if w.error < math.inf else NOT_FINITE
    w.cautious |= w.error == math.inf
    measure_noise(w)
    w.rejections += 1
    w.failures += 1
    _ask_method(w, REJECT)
    return PAUSED


def _advance(address: int, thread: int) -> int:
    """Step and record until the run ends, fails, needs room, or has spent its budget of attempts."""
    w = _workspace_at(address)
    if thread:
        serve(w.team, thread)
        return FINISHED
    status = PAUSED
    while status == PAUSED:
        if w.saved == w.save_count:
            status = FINISHED
        elif w.budget <= 0 or w.recorded == w.record_capacity:
            break
        elif w.save_times[w.saved] <= w.time:
            record(w)
        elif is_crowded(w):
            status = CROWDED
        else:
            if w.at_break:
                _restart(w)
            status = _attempt(w)
        w.budget -= 1
    _ask_method(w, SETTLE)
    return status


@cache
def core() -> Callable[[int, int], int]:
    """The compiled time loop. It takes a workspace's address, and 0 or the number of a helper thread."""
    return entry_point(_advance)
