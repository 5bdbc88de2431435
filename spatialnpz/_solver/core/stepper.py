"""The time loop: an exponential Adams method of variable step and of order 2 to 13.

A step predicts from the last `order` points, evaluates, corrects with the new point, and evaluates
again. It starts afresh from order 1 at every break point.
"""

import math
from collections.abc import Callable
from functools import cache

from spatialnpz._solver.adams.weights import extend_basis
from spatialnpz._solver.layout import (
    AT_RESTART,
    CLOSE,
    CORRECTED,
    CROWDED,
    FINISHED,
    LIMIT,
    NOT_FINITE,
    PAUSED,
    PREDICTED,
    STEP_VANISHED,
    Workspace,
)
from spatialnpz._solver.memory.past import is_crowded
from spatialnpz._solver.runtime.jit import compiled, entry_point
from spatialnpz._solver.runtime.loops import assign, magnitude
from spatialnpz._solver.runtime.structs import viewer
from spatialnpz._solver.runtime.threads import serve

from .breaks import next_mark, pass_breaks, resolution
from .control import (
    grant_floor,
    measure_noise,
    note_sizes,
    plan_next_step,
    plan_retry,
    set_tolerances,
    step_error,
)
from .evaluation import ask_tracks, evaluate
from .jobs import CORRECT, DELIVER, PREDICT, run_pass, settle
from .sampling import inspect, record

_INSPECT_EVERY = 16
_MOST_FORCED = 4
_workspace_at = viewer(Workspace)


@compiled
def _restart(w: Workspace) -> None:
    """Take the rates just after the present time as the only point of the past."""
    pass_breaks(w)
    run_pass(w, DELIVER)
    w.trial_time = w.time
    evaluate(w, w.time + 4 * resolution(w.time), AT_RESTART)
    measure_noise(w)
    ask_tracks(w, CLOSE, w.time)
    for row in range(w.rows):
        values = w.solution[w.present + row] if row < w.states else w.forcing[w.channel[row]]
        size = magnitude(values, w.modes)
        w.size[row] = max(size, w.size[row]) if size else 0.0
    w.depth = w.order = w.ramping = 1
    w.unshifted = 1
    w.failures = w.at_break = 0
    w.step = math.sqrt(w.rtol) * w.typical_step


@compiled
def _predict_to(w: Workspace, time: float) -> None:
    w.trial_time = time
    step = time - w.time
    gaps = w.trial_gaps
    same = True
    for j in range(1, w.depth + 1):
        gaps[j] = step + w.gaps[j - 1]
        if j < w.depth:
            w.ratios[j] = w.ratios[j - 1] * (gaps[j] / w.gaps[j])
    for j in range(1, w.order + 1):
        # The basis depends on both lists of gaps, and its first terms often stay as they were.
        same = (
            same
            and j <= w.weighted_order
            and gaps[j] == w.weighted_gaps[j]
            and w.gaps[j - 1] == w.weighted_past[j]
        )
        if not same:
            inverse = 1 / gaps[j]
            extend_basis(w.polynomials, j, step * inverse, w.gaps[j - 1] * inverse)
            w.weighted_gaps[j], w.weighted_past[j] = gaps[j], w.gaps[j - 1]
    w.new_weights = not same or w.order != w.weighted_order
    w.weighted_order = w.order
    run_pass(w, PREDICT)
    w.unshifted = 0


@compiled
def _plan_trial(w: Workspace) -> float:
    """The time to step to: evenly up to the next stop."""
    ask_tracks(w, LIMIT, w.time)
    step = max(min(w.step, w.max_step), 8 * resolution(w.time))
    remaining = w.next_stop - w.time
    time = w.next_stop if remaining <= 1.05 * step else w.time + min(step, remaining / 2)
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
def _accept(w: Workspace, error: float) -> None:
    w.last_order = w.order
    w.depth = min(w.depth + 1, w.order + 2)
    w.unshifted = 1
    assign(w.shift_ratios, 1.0, w.ratios, w.depth)
    assign(w.gaps, 1.0, w.trial_gaps, w.depth)
    w.present, w.trial = w.trial, w.present
    w.time = w.trial_time
    w.typical_step = max(w.gaps[1], 0.95 * w.typical_step)
    w.steps += 1
    w.failures = w.cautious = 0
    ask_tracks(w, CLOSE, w.time)
    note_sizes(w)
    w.at_break = w.time == w.next_stop or error > 1
    if w.steps % _INSPECT_EVERY == 1:
        inspect(w)
        measure_noise(w)
    for index in range(w.track_count):
        track = w.tracks[index]
        w.at_break |= track.arriving or next_mark(w, track) <= w.solution[w.present + track.state][0]
    plan_next_step(w, error)


@compiled
def _attempt(w: Workspace) -> int:
    """Try one step. Returns PAUSED unless the run cannot go on."""
    time = _plan_trial(w)
    for index in range(w.track_count):
        w.tracks[index].arriving = 0
    for _ in range(40):
        _predict_to(w, time)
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
        time -= min(4 * resolution(time), w.trial_gaps[1] / 2)
    evaluate(w, time, PREDICTED)
    run_pass(w, CORRECT)
    set_tolerances(w)
    error = step_error(w)
    # At a jump that no break point announced, the shortest step may still be too long.
    shortest = w.trial_gaps[1] < 16 * resolution(w.time)
    if error <= 1 or (shortest and error < math.inf and w.forced < _MOST_FORCED):
        evaluate(w, time, CORRECTED)
        finite = True
        for row in range(w.rows - 1, -1, -1):
            if not abs(w.forcing[w.channel[row]][0]) < math.inf:
                finite, w.worst, error = False, row, math.inf
        if finite:
            if error > 1:
                w.forced += 1
                grant_floor(w, w.worst, math.inf)
            elif w.trial_gaps[1] > 1e4 * resolution(w.time):
                w.forced = 0
            _accept(w, error)
            return PAUSED
    if shortest:
        return STEP_VANISHED if error < math.inf else NOT_FINITE
    w.cautious |= error == math.inf
    measure_noise(w)
    plan_retry(w, error)
    return PAUSED


def _advance(address: int, thread: int) -> int:
    """Step and record until the run ends, fails, needs room, or has spent its budget of attempts."""
    w = _workspace_at(address)
    if thread:
        serve(w, thread)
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
    settle(w)
    return status


@cache
def core() -> Callable[[int, int], int]:
    """The compiled time loop. It takes a workspace's address, and 0 or the number of a helper thread."""
    return entry_point(_advance)
