"""One trial step, made to end on any break point or switch that it would pass."""

import math

from spatialnpz._solver.layout import Guards, ToMethod, ToTrack, Workspace
from spatialnpz._solver.runtime.array_loops import magnitude
from spatialnpz._solver.runtime.jit import compiled, inlined
from spatialnpz._solver.runtime.pointers import call

from .breaks import next_break_growth, resolution
from .control import estimate_round_off
from .evaluation import deliver, evaluate, newest_weight
from .guards import check_watches
from .switches import edge_tolerance, margin

_MAX_ITERATIONS = 40  # in locating a break point or a switch; enough to bisect a step down to round-off
_STRICT_ITERATIONS = 6  # after these only the method's own noise is left, so each one widens the tolerance
_MAX_STALE_WEIGHT = 0.02  # evaluate twice if a delay weights the newest point more, or the error would show
_CLEAR_MOVEMENT = 64  # a movement of this many times its round-off is certainly real
# A first step goes at most this share of the way to the next break point: a pulse is 0 at both of its kinks.
FIRST_STEP_SHARE = 0.25


@inlined
def ask_method(w: Workspace, request: int) -> None:
    call(w.method_function, (w, request))


@inlined
def is_shortest(w: Workspace) -> bool:
    return w.trial_step < 16 * resolution(w.time)


@inlined
def _shortened_for_stages(w: Workspace) -> float:
    """Return the trial time, or a secant estimate of when a stage reaches a break point within the step."""
    step = w.trial_time - w.time
    fraction = math.inf
    for index in range(w.track_count):
        track = w.tracks[index]
        target = next_break_growth(w, track)
        if target < math.inf:
            now, then = w.solution[w.present + track.state][0], w.solution[w.trial + track.state][0]
            track.arriving |= then >= target
            if track.arriving:
                fraction = min(fraction, (target - now) / (then - now))
    if fraction == math.inf or abs(fraction - 1) * step <= resolution(w.time):
        return w.trial_time
    return w.time + max(step * min(fraction, 2.0), resolution(w.time))


@inlined
def _predict(w: Workspace, time: float) -> None:
    """Predict the states at `time`, or at the first break point that a stage propagates before it."""
    for index in range(w.track_count):
        w.tracks[index].arriving = 0
    for _ in range(_MAX_ITERATIONS):
        w.trial_time, w.trial_step = time, time - w.time
        ask_method(w, ToMethod.PREDICT)
        time = _shortened_for_stages(w)
        if time == w.trial_time:
            break
    for index in range(w.track_count):
        track = w.tracks[index]
        if track.arriving:  # of several stages, only the first to get there
            target = next_break_growth(w, track)
            track.arriving = w.solution[w.trial + track.state][0] >= target - w.rtol * track.lag


@compiled
def _evaluate_again(w: Workspace, time: float) -> None:
    deliver(w, w.solution, w.trial)
    evaluate(w, time, ToTrack.CORRECTED)


@inlined
def _step_to(w: Workspace, time: float) -> None:
    """Predict, evaluate, correct and evaluate again. Set `w.error`, to infinity if a rate is not finite."""
    _predict(w, time)
    time = w.trial_time
    if time == w.next_stop:
        time -= min(4 * resolution(time), w.trial_step / 2)
    evaluate(w, time, ToTrack.PREDICTED)
    twice = w.track_count and not w.implicit and newest_weight(w) > _MAX_STALE_WEIGHT
    if twice:
        _evaluate_again(w, time)
    ask_method(w, ToMethod.CORRECT)
    # At a jump that no break point announced, the shortest step may still be too long.
    if w.error <= 1 or (is_shortest(w) and w.error < math.inf):
        evaluate(w, time, ToTrack.CORRECTED)
        if twice:
            _evaluate_again(w, time)
        # A transform spreads a NaN over all entries.
        entries = w.entries if w.in_cells else 1
        checked = w.in_quads if w.in_quads and magnitude(w.forcing[w.links], w.in_quads) < math.inf else 0
        for row in range(w.rows - 1, checked - 1, -1):
            rates = w.forcing[w.channel[row]]
            if not (abs(rates[0]) if entries == 1 else magnitude(rates, entries)) < math.inf:
                w.worst_row, w.error = row, math.inf
        ask_method(w, ToMethod.REVIEW)


@inlined
def try_step(w: Workspace, guards: Guards, time: float) -> None:
    """Step to `time`, or to the first switch before it, found by the secant method safeguarded by bisection.

    Sets `guards.ends_on_switch` if the step ends on a switch, and `guards.fraction` to 0 if it starts on one.
    """
    guards.ends_on_switch = 0
    is_first, tiny = guards.points == 1, resolution(w.time)
    least = 8 * tiny if is_first else tiny  # a restart took its rates a little after the present time
    index = cell = upwards = -1
    short = long = last_step = last_miss = slack = 0.0  # steps `short` and `long` bracket the switch
    for iteration in range(_MAX_ITERATIONS):
        _step_to(w, time)
        if not guards.count:
            return
        check_watches(w, guards)
        crossed, step, is_last = guards.fraction < math.inf, w.trial_step, iteration == _MAX_ITERATIONS - 1
        if crossed and (guards.crossed_watch, guards.cell, guards.upwards) != (index, cell, upwards):
            index, cell, upwards = guards.crossed_watch, guards.cell, guards.upwards
            short, last_step, slack = 0.0, 0.0, 1.0
            estimate_round_off(w)
        if index < 0 or (not crossed and w.error > 1):
            return
        if is_first and is_shortest(w):
            guards.fraction = 0.0 if crossed else math.inf
            return
        watch = guards.watches[index]
        before, now = watch.past[guards.latest][cell], w.forcing[watch.row][cell]
        near = slack * edge_tolerance(w, watch, now - before)
        start, miss = margin(watch, cell, before, upwards), margin(watch, cell, now, upwards)
        if not last_step and start <= near:
            if abs(now - before) < 2 * _CLEAR_MOVEMENT * near or is_shortest(w):
                guards.fraction = 0.0
                return
            # The argument may have moved away from the edge and back. A much shorter step will show that.
            index, guess = -1, step * _CLEAR_MOVEMENT * near / abs(now - before)
        elif last_step and (0 <= miss <= min(near, start) or long - short <= tiny or is_last):
            if not is_first or step < _CLEAR_MOVEMENT * tiny or is_last:
                guards.ends_on_switch = 1
                return
            index, guess = -1, FIRST_STEP_SHARE * step
        else:
            short, long = (short, step) if miss < 0 else (step, long)
            change = miss - (last_miss if last_step else start)
            guess = step - (miss - near / 2) * (step - last_step) / change
            guess = guess if short < guess < long else (short + long) / 2
            last_step, last_miss = step, miss
            slack *= 4.0 if iteration >= _STRICT_ITERATIONS else 1.0
        time = w.time + max(guess, least)
