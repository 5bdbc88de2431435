"""Break points: times at which a low derivative jumps, so that the stepper must stop and restart.

The start, the corners of the forcing and located switches are break points. Each lag, each corner of a
kernel and each stage propagates every logged one to a later time, where a higher derivative jumps, until its
level exceeds `max_level` (Bellen and Zennaro 2003).
"""

import math

from spatialnpz._solver.layout import EPSILON, GROWTH, NO_BREAK, PIECE, STAGE, Track, Watch, Workspace
from spatialnpz._solver.runtime.jit import compiled


@compiled
def resolution(time: float) -> float:
    """Return the distance within which two times count as equal."""
    return 16 * EPSILON * max(abs(time), 1e-6)


@compiled
def next_break_growth(w: Workspace, track: Track) -> float:
    """Return the growth G = ∫ speed at which a stage next propagates a break point, or infinity."""
    if track.kind != STAGE or track.next_break == w.log_count:
        return math.inf
    return track.break_growths[track.next_break] + track.lag


@compiled
def _pass_propagated(w: Workspace) -> int:
    """Skip the propagated break points up to now, and return their lowest level. May lower `next_stop`."""
    level = NO_BREAK
    now = w.time + resolution(w.time)
    for lag in range(w.lag_count):
        while w.lag_next_break[lag] < w.log_count:
            entry = w.lag_next_break[lag]
            arriving = w.log_levels[entry] + w.lag_smoothing[lag]
            time = w.log_times[entry] + w.fixed_lags[lag]
            if arriving <= w.max_level:
                if time > now:
                    w.next_stop = min(w.next_stop, time)
                    break
                level = min(level, arriving)
            w.lag_next_break[lag] += 1
    for index in range(w.track_count):
        track = w.tracks[index]
        while track.kind == STAGE:
            growth = track.values[(track.count - 1) * track.width + GROWTH]
            if not track.arriving and next_break_growth(w, track) > growth + resolution(growth):
                break
            at_birth = track.break_growths[track.next_break]
            track.passed_growth = at_birth + resolution(at_birth)
            level = min(level, w.log_levels[track.next_break])
            track.next_break += 1
            track.arriving = 0
    return level


@compiled
def _begin_piece(w: Workspace, watch: Watch, level: int) -> None:
    """Begin a new smooth piece of a moving lag's past. A lag that has vanished enters it at once."""
    last, tolerance = watch.break_count - 1, 2 * resolution(w.time)
    if w.time - watch.breaks[last - 1] <= tolerance:
        watch.levels[last - 1] = min(watch.levels[last - 1], level)
        return
    watch.breaks[last], watch.levels[last] = w.time, level
    watch.break_count += 1
    if watch.past[w.guards.latest][0] >= w.time - 4 * tolerance:
        watch.side[0] = last


@compiled
def pass_breaks(w: Workspace) -> None:
    """Log the break point at the present time, and find the next stop."""
    level, w.break_level = min(_pass_propagated(w) + 1, w.break_level), NO_BREAK
    while w.next_corner < w.corner_count and w.corners[w.next_corner] <= w.time + resolution(w.time):
        level = min(level, w.corner_levels[w.next_corner])
        w.next_corner += 1
    if level <= w.max_level and w.track_count:
        w.log_times[w.log_count] = w.time
        w.log_levels[w.log_count] = level
        for index in range(w.track_count):
            track = w.tracks[index]
            if track.kind == STAGE:
                track.break_growths[w.log_count] = track.values[(track.count - 1) * track.width + GROWTH]
        w.log_count += 1
        for index in range(w.guards.count if w.moving_lags else 0):
            if w.guards.watches[index].kind == PIECE:
                _begin_piece(w, w.guards.watches[index], level)
    w.next_stop = w.corners[w.next_corner] if w.next_corner < w.corner_count else math.inf
    _pass_propagated(w)
