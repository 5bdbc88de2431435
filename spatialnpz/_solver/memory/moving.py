"""A lag that moves with time or with the state: its track is read at the *argument*, t - lag.

The past is smooth between two break points, and a watch holds the argument in one such piece. A step that
overshoots extrapolates that piece, and is then cut to end on its edge (Guglielmi and Hairer 2008).
"""

import math

from spatialnpz._solver.layout import EPSILON, Formulas, ToTrack, Track, Watch, Workspace
from spatialnpz._solver.runtime.array_loops import accumulate, assign, fill
from spatialnpz._solver.runtime.jit import compiled
from spatialnpz._solver.runtime.pointers import Floats, Rows, call, skip
from spatialnpz._solver.runtime.structs import Struct, viewer

from .past import MAX_PASSED, column_value, interpolate, open_point, piece_at, seek, set_basis

FUTURE, FORGOTTEN, NO_HISTORY = range(1, 4)  # why there was nothing to read
KEPT_LAGS = 4  # once the whole past takes too much memory, this many times the longest lag is kept
# A vanishing lag is negative by the state's error. Allow so many tolerances, up to this relative error.
_NEGATIVE_LAG, _MAX_NEGATIVE_LAG = 100, 0.01
_SAME_TIME = 16 * EPSILON  # relative: a stored point this close to a break point may be that point
_SLOPE_STEP = 0.05  # the share of a stored step over which the past's slope is differenced
_MAX_EXTENSION = 4  # a trial step may be far off, so it can extend the history by at most this factor


class Lag(Struct):
    """What a moving lag needs besides its `Track`."""

    formulas: Formulas
    outputs: Rows  # the argument, and its sensitivity to relative errors in the state
    watch: Watch
    # The rates hold value + slope * (argument - frozen). The second term is 0, but its derivative is not.
    slope: Floats
    frozen: Floats
    reach: float  # how far back the history has been fitted
    oldest: float  # the track's first time, until some of the past is dropped
    wanted: float  # an argument for which more history must be fitted, or 0
    undefined_at: float  # an argument at which the history is known to be undefined
    fault: int  # why the past last could not be read; the next two fields say when, and at what lag
    fault_time: float
    fault_lag: float


_lag_at = viewer(Lag)


@compiled
def _within_piece(watch: Watch, argument: float, held: bool) -> float:
    """Return the argument, clamped to the smooth piece that the watch holds, or else to its own piece."""
    piece = int(watch.side[0]) if held else piece_at(watch, argument)
    lower, upper = watch.breaks[piece], watch.breaks[piece + 1]
    if lower > -math.inf:
        argument = max(argument, lower + _SAME_TIME * max(abs(lower), 1e-6))
    return min(argument, upper - _SAME_TIME * max(abs(upper), 1e-6)) if upper < math.inf else argument


@compiled
def _is_stored(w: Workspace, track: Track, lag: Lag, request: int, time: float, key: float) -> bool:
    """Return whether the past can be read at the time `key`. If not, record the fault or ask for history."""
    argument, fault = lag.outputs[0][0], 0
    scale = lag.outputs[1][0] + track.lag / KEPT_LAGS
    allowed = min(_NEGATIVE_LAG * w.rtol, _MAX_NEGATIVE_LAG)
    if argument - time > allowed * scale + 16 * _SAME_TIME * max(time, 1e-6):
        fault = FUTURE
    elif key < track.times[0] and track.times[0] > lag.oldest:
        fault = FORGOTTEN
    elif key <= lag.undefined_at:
        fault = NO_HISTORY
    elif key < -lag.reach:
        extended = -_MAX_EXTENSION * (lag.reach + w.typical_step)
        furthest = -math.inf if request == ToTrack.AT_RESTART else extended
        lag.wanted, w.needs_memory = min(lag.wanted, max(key, furthest)), 1
        return False
    if fault:
        lag.fault, lag.fault_time, lag.fault_lag = fault, time, time - argument
    return not fault and not math.isnan(argument)


@compiled
def _evaluate_delay(w: Workspace, track: Track, lag: Lag, request: int, time: float, last: int) -> None:
    """Set the delay's input to the past at its argument, and `lag.slope` to the slope of the past there."""
    formulas, watch, out = lag.formulas, lag.watch, w.cells[track.input]
    numbers, places = formulas.numbers, formulas.places
    call(formulas.function, (0, time, w.constants, numbers, places, w.cells, lag.outputs, 0, 1))
    argument = lag.outputs[0][0]
    # In a branch that is not taken, and at the start, the watch has no value and holds nothing.
    held = request != ToTrack.REPORT and not math.isnan(watch.past[w.guards.latest][0])
    key = _within_piece(watch, argument, held)
    lag.frozen[0], lag.slope[0], track.response[0] = argument, 0.0, 0.0
    if request != ToTrack.REPORT and not _is_stored(w, track, lag, request, time, key):
        fill(out, math.nan, w.entries)  # the step is cut, so that a run stops just where the lag goes wrong
        return
    point = seek(track, track.times, 1, key, last)
    early, late = track.times[point - 1], track.times[point]
    at = min(max(argument, 2 * early - late), 2 * late - early)
    before = at - _SLOPE_STEP * (late - early)
    if w.entries == 1 and lag.outputs[1][0] and before < at:
        set_basis(track, point, before)
        lag.slope[0] = column_value(track, point, 0)
        set_basis(track, point, at)
        lag.slope[0] = (column_value(track, point, 0) - lag.slope[0]) / (at - before)
    set_basis(track, point, at)
    track.response[0] = interpolate(track, point, out, w.entries, last)
    if track.response[0]:
        accumulate(out, track.response[0], skip(track.values, last * w.entries), w.entries)


@compiled
def _limit_step(w: Workspace, track: Track, watch: Watch) -> None:
    """Shorten the next step so that the argument, at its present speed, passes at most MAX_PASSED points."""
    now, before = watch.past[w.guards.latest][0], watch.past[1 - w.guards.latest][0]
    if w.guards.points == 2 and abs(now - before) > 0:
        point = seek(track, track.times, 1, now, track.count - 1)
        point += MAX_PASSED if now > before else -MAX_PASSED - 1
        if 0 <= point < track.count:
            w.step = min(w.step, (track.times[point] - now) / (now - before) * w.last_step)


def moving_request(w: Workspace, track: Track, request: int, time: float) -> None:
    """Answer a request `ToTrack`. On STORE, also raise `track.lag`, the span of the past that is kept."""
    lag = _lag_at(track.moving)
    if request == ToTrack.LIMIT:
        _limit_step(w, track, lag.watch)
    elif request == ToTrack.REPORT:
        _evaluate_delay(w, track, lag, request, time, track.count - 1)
    elif request != ToTrack.INSPECT:
        source = (w.extrapolated if request == ToTrack.PREDICTED else w.forcing)[track.channel]
        assign(skip(track.values, track.count * w.entries), 1.0, source, w.entries)
        if request == ToTrack.STORE:
            track.count += 1
            kept = KEPT_LAGS * (time - lag.outputs[0][0])
            track.lag = kept if kept > track.lag else track.lag
            return
        if request in (ToTrack.AT_RESTART, ToTrack.PREDICTED):
            open_point(track, w.trial_time, 1 if request == ToTrack.AT_RESTART else w.stencil)
        _evaluate_delay(w, track, lag, request, time, track.count)
