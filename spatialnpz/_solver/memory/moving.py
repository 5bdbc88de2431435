"""A lag that moves with time or with the state: its track is read at the *argument*, t - lag.

The past is smooth between two logged break points, and a watch holds the argument in one such piece. A
step that overshoots reads that piece's continuation, and is then made to end where the argument leaves it.
"""

import math

from spatialnpz._solver.layout import (
    AT_RESTART,
    CLOSE,
    EPSILON,
    INSPECT,
    LIMIT,
    PREDICTED,
    REPORT,
    STRIDE,
    Formulas,
    Track,
    Watch,
    Workspace,
)
from spatialnpz._solver.runtime.array_loops import accumulate, assign, fill
from spatialnpz._solver.runtime.jit import compiled
from spatialnpz._solver.runtime.pointers import Floats, Rows, call, skip
from spatialnpz._solver.runtime.structs import Struct, viewer

from .past import column_value, interpolate, open_point, piece_at, seek, set_basis

FUTURE, FORGOTTEN, NO_HISTORY = range(1, 4)  # why there was nothing to read
KEPT_LAGS = 4  # of the longest so far: the past that is kept once all of it would take too much room
# A lag that vanishes is below 0 by as much as the state is in error. This is in tolerances, and at most.
_OVERSHOOT, _MOST_OVERSHOOT = 100, 0.01
_BLUR = 16 * EPSILON  # relative: a stored point this close to a break point may be that point
_SECANT = 0.05  # of a stored step, for the past's slope
_MOST_RECEDING = 4  # times the history in hand: what a trial step, which may be wild, can ask for


class Lag(Struct):
    formulas: Formulas
    worked: Rows  # the argument, and by how much relative errors in the state move it
    watch: Watch
    # The rates hold value + slope * (argument - frozen). The second term is 0, but its derivative is not.
    slope: Floats
    frozen: Floats
    reach: float  # of the history in hand
    oldest: float  # the track's first time, until some of the past is dropped
    wanted: float  # an argument beyond that, or 0
    barrier: float  # one at which the history is not defined
    fault: int  # the latest, with its time and lag
    fault_time: float
    fault_lag: float


_lag_at = viewer(Lag)


@compiled
def _within_piece(watch: Watch, argument: float, held: bool) -> float:
    piece = int(watch.side[0]) if held else piece_at(watch, argument)
    lower, upper = watch.marks[piece], watch.marks[piece + 1]
    if lower > -math.inf:
        argument = max(argument, lower + _BLUR * max(abs(lower), 1e-6))
    return min(argument, upper - _BLUR * max(abs(upper), 1e-6)) if upper < math.inf else argument


@compiled
def _is_stored(w: Workspace, track: Track, lag: Lag, request: int, time: float, key: float) -> bool:
    """If not, the rates are NaN and the step is cut, so that a run stops just where the lag goes wrong."""
    argument, fault = lag.worked[0][0], 0
    scale = lag.worked[1][0] + track.lag / KEPT_LAGS
    if argument - time > min(_OVERSHOOT * w.rtol, _MOST_OVERSHOOT) * scale + 16 * _BLUR * max(time, 1e-6):
        fault = FUTURE
    elif key < track.times[0] and track.times[0] > lag.oldest:
        fault = FORGOTTEN
    elif key <= lag.barrier:
        fault = NO_HISTORY
    elif key < -lag.reach:
        furthest = -math.inf if request == AT_RESTART else -_MOST_RECEDING * (lag.reach + w.typical_step)
        lag.wanted, w.starved = min(lag.wanted, max(key, furthest)), 1
        return False
    if fault:
        lag.fault, lag.fault_time, lag.fault_lag = fault, time, time - argument
    return not fault and not math.isnan(argument)


@compiled
def _recall(w: Workspace, track: Track, lag: Lag, request: int, time: float, last: int) -> None:
    formulas, watch, out = lag.formulas, lag.watch, w.cells[track.input]
    numbers, places = formulas.numbers, formulas.places
    call(formulas.function, (0, time, w.constants, numbers, places, w.cells, lag.worked, 0, 1))
    argument = lag.worked[0][0]
    # In a branch that is not taken, and at the start, the watch has no value and holds nothing.
    held = request != REPORT and not math.isnan(watch.past[w.guards.latest][0])
    key = _within_piece(watch, argument, held)
    lag.frozen[0], lag.slope[0], track.response[0] = argument, 0.0, 0.0
    if request != REPORT and not _is_stored(w, track, lag, request, time, key):
        fill(out, math.nan, w.entries)
        return
    point = seek(track, track.times, 1, key, last)
    early, late = track.times[point - 1], track.times[point]
    at = min(max(argument, 2 * early - late), 2 * late - early)
    before = at - _SECANT * (late - early)
    if w.entries == 1 and lag.worked[1][0] and before < at:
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
    now, before = watch.past[w.guards.latest][0], watch.past[1 - w.guards.latest][0]
    if w.guards.points == 2 and abs(now - before) > 0:
        point = seek(track, track.times, 1, now, track.count - 1) + (STRIDE if now > before else -STRIDE - 1)
        if 0 <= point < track.count:
            w.step = min(w.step, (track.times[point] - now) / (now - before) * w.last_step)


def moving_request(w: Workspace, track: Track, request: int, time: float) -> None:
    lag = _lag_at(track.moving)
    if request == LIMIT:
        _limit_step(w, track, lag.watch)
    elif request == REPORT:
        _recall(w, track, lag, request, time, track.count - 1)
    elif request != INSPECT:
        source = (w.extrapolated if request == PREDICTED else w.forcing)[track.channel]
        assign(skip(track.values, track.count * w.entries), 1.0, source, w.entries)
        if request == CLOSE:
            track.count += 1
            kept = KEPT_LAGS * (time - lag.worked[0][0])
            track.lag = kept if kept > track.lag else track.lag
            return
        if request in (AT_RESTART, PREDICTED):
            open_point(track, w.trial_time, 1 if request == AT_RESTART else w.stencil)
        _recall(w, track, lag, request, time, track.count)
