"""The time loop, for any method and any grid.

A step is predicted, evaluated, corrected and evaluated again. The method restarts at every break point.
"""

import math
from collections.abc import Callable
from functools import cache

from spatialnpz._solver.layout import Guards, Status, ToDetectors, ToGrid, ToMethod, ToTrack, Workspace
from spatialnpz._solver.memory.past import count_unreachable, is_storage_full
from spatialnpz._solver.runtime.array_loops import magnitude
from spatialnpz._solver.runtime.jit import compiled, entry_point, inlined
from spatialnpz._solver.runtime.pointers import call
from spatialnpz._solver.runtime.structs import viewer
from spatialnpz._solver.runtime.threads import serve

from .aliasing import track_swings
from .breaks import next_break_growth, pass_breaks, resolution
from .control import decay_step_limit, estimate_round_off, loosen_worst_tolerance, update_sizes
from .dense_output import is_record_due, record
from .evaluation import ask_tracks, copy_links, deliver, evaluate
from .guards import AMPLE_STEP_RATIO, store_watches
from .positivity import overshoots_zero, zero_exhausted_fields
from .small_values import flush_underflow, note_underflow
from .switches import FLIP_AT_END, FLIP_AT_START, TAKE_SIDES
from .trial import FIRST_STEP_SHARE, ask_method, is_shortest, try_step

_INSPECT_EVERY = 16  # steps between health checks, each of which costs about half a step
_MAX_FORCED = 4  # steps in a row that may be accepted despite their error, at the resolution of time
_MAX_FORCED_IMPLICIT = 200  # more, since implicit steps are stable and land beyond so fast a transient
_RECOVERED_STEP = 1e4  # a step longer than this many resolutions of time resets the count of forced steps
_MAX_STRETCH = 1.05  # the factor by which a step may be lengthened to reach a stop
_TYPICAL_STEP_DECAY = 0.95  # `typical_step` shrinks by at most this factor a step, to outlast a restart
_MAX_FLIPS = 6  # of switches at one time; then no choice of sides is consistent, and a step is taken anyway
_POLE_CHANGE = 1e-9  # a pole is real if a step across it changes a state by this share of its peak
_GUARD_SAFETY = 0.8  # the share that is taken of the step that the guards allow, so that they seldom reject
_MIN_GUARD_FACTOR = 0.05  # a step that the guards reject is cut to no less than this share
_workspace_at = viewer(Workspace)


@compiled
def _restart(w: Workspace) -> None:
    """Take the rates just after the present time as the only point of the past.

    If an event fires, or a lag needs more history, `at_break` stays set and the restart is made again.
    """
    pass_breaks(w)
    call(w.detectors_function, (w, ToDetectors.RESTARTED))
    copy_links(w, w.present)
    w.trial_time = w.time
    for _ in range(w.guards.switches + 1):
        for _ in range(2 if w.moving_lags else 1):  # a lag that has vanished reads the evaluation before
            deliver(w, w.solution, w.present)
            evaluate(w, w.time + 4 * resolution(w.time), ToTrack.AT_RESTART)
        if w.needs_memory:
            return
        if w.guards.switches:
            call(w.guards.switch_function, (w, TAKE_SIDES))
        if not w.guards.moved:
            break
    call(w.grid_function, (w, ToGrid.UPDATE_SCALES))
    estimate_round_off(w)
    store_watches(w, w.guards, True)
    if w.events:
        call(w.events_function, (w,))
        if w.break_level == 0:
            return
    ask_tracks(w, ToTrack.STORE, w.time)
    for row in range(w.rows):
        values = w.solution[w.present + row] if row < w.states else w.forcing[w.channel[row]]
        size = magnitude(values, w.entries)
        w.size[row], w.last_size[row] = max(size, w.size[row]) if size else 0.0, size
    w.failures = w.at_break = 0
    w.guards.jacobian_outdated = 1
    w.step = min(math.sqrt(w.rtol) * w.typical_step, FIRST_STEP_SHARE * (w.next_stop - w.time))
    w.step = min(w.step, decay_step_limit(w, True))
    ask_method(w, ToMethod.RESTART)


@inlined
def _plan_trial(w: Workspace) -> float:
    """Return the time to step to. The last two steps before a stop are made equal, so neither is tiny."""
    ask_tracks(w, ToTrack.LIMIT, w.time)
    step = max(min(w.step, w.max_step), 8 * resolution(w.time))
    remaining = w.next_stop - w.time
    time = w.next_stop if remaining <= _MAX_STRETCH * step else w.time + min(step, remaining / 2)
    end = w.save_times[w.save_count - 1]
    # Steps may pass the end, so that a longer run repeats a shorter one, unless the rates fail there.
    return min(time, end) if w.stop_at_end else time


@compiled
def _accept(w: Workspace, guards: Guards) -> None:
    """Make the trial step the present, run the checks that are due, and choose the next step size."""
    w.at_break = w.trial_time == w.next_stop or w.error > 1
    if guards.ends_on_switch:
        call(guards.switch_function, (w, FLIP_AT_END))
    else:
        w.at_break |= guards.fraction < math.inf
        guards.flips = 0
    store_watches(w, guards, False)
    w.present, w.trial = w.trial, w.present
    w.time, w.last_step = w.trial_time, w.trial_step
    w.typical_step = max(w.last_step, _TYPICAL_STEP_DECAY * w.typical_step)
    w.steps += 1
    w.failures = w.stop_at_end = 0
    ask_tracks(w, ToTrack.STORE, w.time)
    longest = decay_step_limit(w, False)
    update_sizes(w)
    track_swings(w)
    if w.entries > 1:
        call(w.grid_function, (w, ToGrid.STEPPED))
        note_underflow(w)
    for index in range(w.track_count):
        track = w.tracks[index]
        w.at_break |= track.arriving or next_break_growth(w, track) <= w.solution[w.present + track.state][0]
    if w.steps % _INSPECT_EVERY == 1:
        call(w.grid_function, (w, ToGrid.CHECK))
        call(w.detectors_function, (w, ToDetectors.INSPECTED))
        ask_tracks(w, ToTrack.INSPECT, w.time)
    if w.steps % _INSPECT_EVERY == 1 or longest < math.inf:  # round-off falls with a decaying field
        estimate_round_off(w)
    ask_method(w, ToMethod.ACCEPT)
    if w.implicit:
        call(w.detectors_function, (w, ToDetectors.STEPPED_IMPLICITLY))
    if w.entries == 1:
        flush_underflow(w)
    if guards.max_step_ratio < AMPLE_STEP_RATIO:
        longest = min(longest, _GUARD_SAFETY * max(guards.max_step_ratio, 1.0) * w.last_step)
    w.step = min(w.step, longest)


@inlined
def _attempt(w: Workspace, guards: Guards) -> Status:
    """Try one step, and accept or reject it. Return Status.PAUSED unless the time loop must return."""
    w.evaluated = w.trial
    try_step(w, guards, _plan_trial(w))
    shortest = is_shortest(w)
    if w.change_method and w.error > 1:
        return Status.PAUSED
    if guards.fraction == 0 and (w.error <= 1 or shortest) and guards.flips < _MAX_FLIPS:
        call(guards.switch_function, (w, FLIP_AT_START))
        return Status.PAUSED
    guards.at_pole = guards.at_pole and shortest and _is_true_pole(w, guards)
    accurate = w.error <= 1 and (guards.max_step_ratio >= 1 or shortest) and not guards.at_pole
    negative = (accurate or shortest) and w.error < math.inf and overshoots_zero(w, guards, w.rate_time)
    if accurate and not negative:
        w.forced_steps = 0 if w.trial_step > _RECOVERED_STEP * resolution(w.time) else w.forced_steps
        _accept(w, guards)
        return Status.PAUSED
    if shortest:
        return _at_shortest_step(w, guards, negative)
    # An iteration that merely failed to converge is no sign that the rates are undefined.
    if w.error == math.inf:
        w.stop_at_end |= not (w.implicit and magnitude(w.forcing[0], w.channels * w.stride) < math.inf)
    estimate_round_off(w)
    w.rejections += 1
    if w.error <= 1 and not negative:
        w.step = w.trial_step * max(_GUARD_SAFETY * guards.max_step_ratio, _MIN_GUARD_FACTOR)
        return Status.PAUSED
    w.failures += 1
    w.error = max(w.error, 2.0)
    call(w.grid_function, (w, ToGrid.UPDATE_SCALES))
    ask_method(w, ToMethod.REJECT)
    w.step = min(w.step, w.trial_step / 2) if negative else w.step
    return Status.PAUSED


@compiled
def _is_true_pole(w: Workspace, guards: Guards) -> bool:
    """Return whether the shortest step, across a denominator's zero, changes a state. sin(x)/x does not."""
    if w.forced_steps and w.error > 1:  # a field that the pole has emptied changes little, but is wrong
        return True
    for state in range(w.states):
        for i in range(w.entries):
            change = w.solution[w.trial + state][i] - w.solution[w.present + state][i]
            if abs(change) > _POLE_CHANGE * guards.peak[state] > 0:
                return True
    return False


@compiled
def _at_shortest_step(w: Workspace, guards: Guards, negative: bool) -> Status:
    """Handle a failed step that cannot be cut: force it, zero an exhausted field, or return why not."""
    limit = _MAX_FORCED_IMPLICIT if w.implicit else _MAX_FORCED
    if w.error < math.inf and not negative and not guards.at_pole and w.forced_steps < limit:
        # A step does not count towards the limit if the transient is decaying, however slowly.
        constant = w.error / w.trial_step**2
        w.forced_steps += not w.forced_steps or constant >= w.forced_error
        w.forced_error = constant
        loosen_worst_tolerance(w)
        _accept(w, guards)
        return Status.PAUSED
    if zero_exhausted_fields(w, guards):
        w.at_break, w.forced_steps = 1, 0
        return Status.PAUSED
    if negative and w.may_change and not w.implicit:
        return Status.OTHER_METHOD
    return Status.STEP_VANISHED if w.error < math.inf else Status.NOT_FINITE


def _advance(address: int, thread: int) -> int:
    """Step and record until the run ends, fails, needs Python or has no attempts left. Return the status."""
    w = _workspace_at(address)
    if thread:
        serve(w.team, thread)
        return Status.FINISHED.value
    status = Status.PAUSED
    while status == Status.PAUSED:
        if w.change_grid:
            status = Status.OTHER_GRID
        elif w.saved == w.save_count:
            status = Status.FINISHED
        elif w.attempts_left <= 0 or w.recorded == w.record_capacity:
            break
        elif is_record_due(w):
            record(w)
        elif w.halted:
            status = Status.HALTED
        elif is_storage_full(w):
            status = Status.NEEDS_MEMORY
        elif w.guards.cannot_slide:
            status = Status.STEP_VANISHED
        elif w.change_method or (w.guards.sliding and not w.implicit):
            status = Status.OTHER_METHOD
        elif w.at_break:
            _restart(w)
        else:
            status = _attempt(w, w.guards)
        w.attempts_left -= 1
    ask_method(w, ToMethod.FLUSH)
    for index in range(w.track_count):
        count_unreachable(w, w.tracks[index])
    return status.value


@cache
def core(mixed: bool) -> Callable[[int, int], int]:
    """Return the compiled time loop. It takes a workspace's address, and 0 or a helper thread's number."""
    return entry_point(_advance, mixed)
