"""A size-structured stage, solved by the method of characteristics (Metz and Diekmann 1986).

With G = ∫ speed and H = ∫ mortality, those of size s at time t were born at the time b when
G(b) = G(t) - s, and ρ(t, s) = (births / speed)(b) exp(H(b) - H(t)). An initial size spectrum is
stored as a past in which the speed was 1 and nobody died.
"""

import math

import numpy as np

from spatialnpz._numerics.piecewise import gauss_rule
from spatialnpz._solver.layout import BIRTHS, EPSILON, GROWTH, HAZARD, NEWBORN, ToTrack, Track, Workspace
from spatialnpz._solver.runtime.jit import compiled
from spatialnpz._solver.runtime.pointers import skip

from .past import MAX_PASSED, column_value, open_point, resync_budget, seek, set_basis

_NODES = 6
_GAUSS = np.array(gauss_rule(_NODES))


@compiled
def birth_time(track: Track, growth: float, last: int) -> float:
    """Return the time at which G was `growth`, and leave the track's cursor and basis at that time."""
    point = seek(track, track.values, track.width, growth, last)
    early, late = track.times[point - 1], track.times[point]
    below = track.values[(point - 1) * track.width + GROWTH] - growth
    above = track.values[point * track.width + GROWTH] - growth
    if below >= 0 or above <= 0:
        time = early if below >= 0 else late
        set_basis(track, point, time)
        return time
    tolerance = 2 * EPSILON * (abs(growth) + track.lag)
    time, miss, other, other_miss = early, below, late, above
    for _ in range(80):  # the secant method, which bisects when it would leave the bracket
        guess = time - miss * (time - other) / (miss - other_miss)
        other, other_miss = time, miss
        time = guess if early < guess < late else (early + late) / 2
        set_basis(track, point, time)
        miss = column_value(track, point, GROWTH) - growth
        if abs(miss) <= tolerance or abs(time - other) <= 2 * EPSILON * abs(time):
            break
        if miss < 0:
            early = time
        else:
            late = time
    return time


@compiled
def density(track: Track, hazard: float) -> float:
    """Return the density ρ of those born at the time that `birth_time` last found."""
    point = track.cursor
    return column_value(track, point, NEWBORN) * math.exp(column_value(track, point, HAZARD) - hazard)


@compiled
def maturing_growth(w: Workspace, track: Track, growth: float) -> float:
    """Return G at the birth of those now maturing, clamped between the break points before and after."""
    born = max(growth - track.lag, track.passed_growth)
    return min(born, track.break_growths[track.next_break]) if track.next_break < w.log_count else born


@compiled
def _survivors(track: Track, point: int, start: float, end: float, hazard: float) -> float:
    """Return ∫ births exp(H - hazard) dt over part of one step, by Gauss's rule on each e-fold of H."""
    values, width = track.values, track.width
    span = track.times[point] - track.times[point - 1]
    deaths = abs(values[point * width + HAZARD] - values[(point - 1) * width + HAZARD]) * (end - start) / span
    parts = 1 + int(min(deaths, 200.0))
    length = (end - start) / parts
    total = 0.0
    for part in range(parts):
        for node in range(_NODES):
            set_basis(track, point, start + length * (part + _GAUSS[0, node]))
            alive = math.exp(column_value(track, point, HAZARD) - hazard)
            total += _GAUSS[1, node] * column_value(track, point, BIRTHS) * alive
    return total * length


@compiled
def count_juveniles(track: Track, born: float, time: float, hazard: float, last: int) -> float:
    """Return ∫ ρ ds: the survivors of all born since `born`, which `birth_time` must have found last."""
    total = 0.0
    for point in range(track.cursor, last + 1):
        start, end = max(track.times[point - 1], born), min(track.times[point], time)
        if end <= start:
            continue
        if start > track.times[point - 1] or end < track.times[point]:
            total += _survivors(track, point, start, end, hazard)
            continue
        then = track.values[point * track.width + HAZARD]
        if not track.has_masses[point]:
            track.masses[point] = _survivors(track, point, start, end, then)
            track.has_masses[point] = 1
        total += track.masses[point] * math.exp(then - hazard)
    return total


@compiled
def _report(w: Workspace, track: Track, time: float) -> None:
    """Write the total, the age of those now maturing and the size spectrum into `w.sampled`."""
    last, out = track.count - 1, skip(w.sampled, track.measured)
    growth, hazard = w.sampled[track.state], w.sampled[track.state + 1]
    born = birth_time(track, maturing_growth(w, track, growth), last)
    w.cells[track.input][0] = out[1 + track.profile_cells] = density(track, hazard)
    out[0] = count_juveniles(track, born, time, hazard, last)
    out[1] = math.nan if track.from_profile and born < -1e-9 * track.lag else time - born
    for cell in range(track.profile_cells - 2, -1, -1):
        birth_time(track, growth - track.lag * cell / (track.profile_cells - 1), last)
        out[2 + cell] = density(track, hazard)


@compiled
def _note_mismatch(track: Track, budget: float, total: float) -> None:
    births = track.values[(track.count - 1) * track.width + BIRTHS]
    track.mismatch = max(track.mismatch, abs(budget - total))
    track.largest = max(track.largest, max(abs(total), 0.01 * abs(births)))


@compiled
def _check_budget(w: Workspace, track: Track) -> None:
    last = track.count - 1
    now = skip(track.values, last * track.width)
    born = birth_time(track, maturing_growth(w, track, now[GROWTH]), last)
    total = skip(w.sampled, track.measured)
    total[0] = count_juveniles(track, born, w.time, now[HAZARD], last)
    _note_mismatch(track, w.solution[w.present + track.budget][0], total[0])
    resync_budget(w, track, total)


@compiled
def _limit_step(w: Workspace, track: Track) -> None:
    """Shorten the next step so that the birth time of those maturing passes at most MAX_PASSED points."""
    born = w.solution[w.present + track.state][0] - track.lag
    ahead = seek(track, track.values, track.width, born, track.count - 1) + MAX_PASSED
    speed = w.forcing[w.channel[track.state]][0]
    if ahead < track.count and speed > 0:
        # While growth stops, many points are stored at one size, which need not be passed one by one.
        w.step = min(w.step, max(track.values[ahead * track.width + GROWTH] - born, 1e-4 * track.lag) / speed)


def stage_request(w: Workspace, track: Track, request: int, time: float) -> None:
    """Answer a request `ToTrack`. At a new point, set the stage's input to the density at maturity."""
    if request == ToTrack.REPORT:
        _report(w, track, time)
        _note_mismatch(track, w.sampled[track.budget], w.sampled[track.measured])
    elif request == ToTrack.INSPECT:
        _check_budget(w, track)
    elif request == ToTrack.LIMIT:
        _limit_step(w, track)
    if request >= ToTrack.REPORT:
        return
    channels = w.extrapolated if request == ToTrack.PREDICTED else w.forcing
    state = track.state + (w.present if request in (ToTrack.AT_RESTART, ToTrack.STORE) else w.trial)
    point = skip(track.values, track.count * track.width)
    # Rounding must not make G fall, or the time of a birth would not be unique.
    point[GROWTH] = max(w.solution[state][0], point[GROWTH - track.width])
    point[HAZARD] = w.solution[state + 1][0]
    point[NEWBORN] = channels[track.channel][0]
    point[BIRTHS] = channels[track.channel + 1][0]
    if request == ToTrack.STORE:
        track.count += 1
        return
    if request in (ToTrack.AT_RESTART, ToTrack.PREDICTED):
        open_point(track, w.trial_time, 1 if request == ToTrack.AT_RESTART else w.stencil)
    birth_time(track, maturing_growth(w, track, point[GROWTH]), track.count)
    w.cells[track.input][0] = density(track, point[HAZARD])
