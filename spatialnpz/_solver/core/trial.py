"""One trial step, made to end on any break point or switch that it would pass."""

import math

from spatialnpz._solver.layout import CORRECT, CORRECTED, PREDICT, PREDICTED, REVIEW, Guards, Workspace
from spatialnpz._solver.runtime.array_loops import magnitude
from spatialnpz._solver.runtime.jit import compiled, inlined
from spatialnpz._solver.runtime.pointers import call

from .breaks import next_mark, resolution
from .control import estimate_round_off
from .evaluation import deliver, evaluate, own_share
from .guards import judge, margin
from .switches import nearness

_MOST_AIMS = 40  # at the moment of a break point or a switch; enough to halve a step down to rounding
_SHORT_LAG = 0.02  # a delay's share of the newest point, above which its staleness would show in the error
_CLEAR = 64  # times its rounding: a movement that cannot be mistaken
# Of the way to the next break point, for a first step: a pulse between two kinks is 0 at both of them.
FIRST_SHARE = 0.25
_EXACT_AIMS = 6  # after these, the method's own noise is what is left, and each may miss by more


@inlined
def ask_method(w: Workspace, request: int) -> None:
    call(w.method_function, (w, request))


@inlined
def is_shortest(w: Workspace) -> bool:
    return w.trial_step < 16 * resolution(w.time)


@inlined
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


@inlined
def _predict(w: Workspace, time: float) -> None:
    for index in range(w.track_count):
        w.tracks[index].arriving = 0
    for _ in range(_MOST_AIMS):
        w.trial_time, w.trial_step = time, time - w.time
        ask_method(w, PREDICT)
        time = _shortened_for_stages(w)
        if time == w.trial_time:
            break
    for index in range(w.track_count):
        track = w.tracks[index]
        if track.arriving:  # of several stages, only the first to get there
            mark = next_mark(w, track)
            track.arriving = w.solution[w.trial + track.state][0] >= mark - w.rtol * track.lag


@compiled
def _evaluate_again(w: Workspace, time: float) -> None:
    deliver(w, w.solution, w.trial)
    evaluate(w, time, CORRECTED)


@inlined
def _step_to(w: Workspace, time: float) -> None:
    _predict(w, time)
    time = w.trial_time
    if time == w.next_stop:
        time -= min(4 * resolution(time), w.trial_step / 2)
    evaluate(w, time, PREDICTED)
    twice = w.track_count and not w.implicit and own_share(w) > _SHORT_LAG
    if twice:
        _evaluate_again(w, time)
    ask_method(w, CORRECT)
    # At a jump that no break point announced, the shortest step may still be too long.
    if w.error <= 1 or (is_shortest(w) and w.error < math.inf):
        evaluate(w, time, CORRECTED)
        if twice:
            _evaluate_again(w, time)
        # A transform spreads a NaN over all entries.
        entries = w.entries if w.in_cells else 1
        sound = w.in_quads if w.in_quads and magnitude(w.forcing[w.links], w.in_quads) < math.inf else 0
        for row in range(w.rows - 1, sound - 1, -1):
            rates = w.forcing[w.channel[row]]
            if not (abs(rates[0]) if entries == 1 else magnitude(rates, entries)) < math.inf:
                w.worst, w.error = row, math.inf
        ask_method(w, REVIEW)


@inlined
def try_step(w: Workspace, guards: Guards, time: float) -> None:
    """Step to `time`, or to the first switch before it: by the secant method, kept within a bracket.

    Leaves `guards.arrived` set if the step ends on a switch, and `guards.fraction` 0 if it starts on one.
    """
    guards.arrived = 0
    is_first, tick = guards.points == 1, resolution(w.time)
    least = 8 * tick if is_first else tick  # a restart took its rates a little after the present time
    index = cell = upwards = -1
    short = long = last_step = last_miss = slack = 0.0
    for aim in range(_MOST_AIMS):
        _step_to(w, time)
        if not guards.count:
            return
        judge(w, guards)
        crossed, step = guards.fraction < math.inf, w.trial_step
        if crossed and (guards.culprit, guards.cell, guards.upwards) != (index, cell, upwards):
            index, cell, upwards = guards.culprit, guards.cell, guards.upwards
            short, last_step, slack = 0.0, 0.0, 1.0
            estimate_round_off(w)
        if index < 0 or (not crossed and w.error > 1):
            return
        if is_first and is_shortest(w):
            guards.fraction = 0.0 if crossed else math.inf
            return
        watch = guards.watches[index]
        before, now = watch.past[guards.latest][cell], w.forcing[watch.row][cell]
        near = slack * nearness(w, watch, now - before)
        start, miss = margin(watch, cell, before, upwards), margin(watch, cell, now, upwards)
        if not last_step and start <= near:
            if abs(now - before) < 2 * _CLEAR * near or is_shortest(w):
                guards.fraction = 0.0
                return
            # It may have gone into its side and come back, which a step that barely moves it will show.
            index, guess = -1, step * _CLEAR * near / abs(now - before)
        elif last_step and (0 <= miss <= min(near, start) or long - short <= tick or aim == _MOST_AIMS - 1):
            if not is_first or step < _CLEAR * tick or aim == _MOST_AIMS - 1:
                guards.arrived = 1
                return
            index, guess = -1, FIRST_SHARE * step
        else:
            short, long = (short, step) if miss < 0 else (step, long)
            guess = step - (miss - near / 2) * (step - last_step) / (
                miss - (last_miss if last_step else start)
            )
            guess = guess if short < guess < long else (short + long) / 2
            last_step, last_miss = step, miss
            slack *= 4.0 if aim >= _EXACT_AIMS else 1.0
        time = w.time + max(guess, least)
