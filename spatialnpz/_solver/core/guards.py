"""Checking whether a trial step jumped over a narrow feature, a pole or a switch.

Each watch is known at the step's ends and at the point before. Its subexpressions are watched too, so the
parabola through those three values describes it: start + (end - start) θ - bulge θ (1 - θ) for θ from 0 to 1.
Below, `ratio` is the trial step over the last step, and a *departure* is from linear extrapolation.
"""

import math

from spatialnpz._solver.layout import KINK, PEAK, POLE, SATURATING, SIGN, WAVE, Guards, Watch, Workspace
from spatialnpz._solver.runtime.array_loops import assign, fill
from spatialnpz._solver.runtime.jit import compiled, inlined, vectorised
from spatialnpz._solver.runtime.pointers import Floats

from .breaks import resolution
from .switches import edges, margin

# How far an argument may move in a step. Three even samples of |z| about its zero differ by a factor of 3
# or more, so the first must be below 2.
_EXP_SPAN = 1.5  # for exp, tanh and the like: times 1 + its distance from 0, where the function turns
_WAVE_SPAN = 0.8  # radians
_POLE_SPAN = 3.0  # times a denominator's distance from 0
_PEAK_SPAN = 1.0  # e-folds of a power, near a peak of its base
AMPLE_STEP_RATIO = 3.0  # a step seldom grows by more, so a larger allowed ratio is not computed exactly
_BULGE_SAFETY = 2.0  # a factor on the parabola's bulge, in the test for a crossing and return within a step
_GRAZING_CUT = 0.25  # the step is cut to this share if that test is positive
_SAME_FRACTION = 1e-6  # two switches within this share of a step are one switch, written twice


@inlined
def _parabola_minimum(start: float, end: float, bulge: float) -> float:
    change = end - start
    if bulge > abs(change):
        return start - (bulge - change) * ((bulge - change) / (4 * bulge))
    return min(start, end)


@inlined
def _moves_far(watch: Watch, now: float, before: float, earlier: float, ratio: float, bent: float) -> bool:
    """Return whether an argument may move by more than its limits. `bent` weights the departure."""
    movement = abs(now - before) + bent * abs(now - before - ratio * (before - earlier))
    return movement > watch.abs_limit + watch.rel_limit * (min(abs(now), abs(before)) - movement)


@vectorised
def _count_far(watch: Watch, now: Floats, before: Floats, earlier: Floats, ratio: float, bent: float) -> int:
    found = 0
    for i in range(watch.count):
        found += _moves_far(watch, now[i], before[i], earlier[i], ratio, bent)
    return found


@compiled
def _allowed_ratio(watch: Watch, start: float, end: float, bulge: float, tangent: float) -> float:
    """Return how many times as long the step could be. `tangent` is a further value that may be reached."""
    low = min(_parabola_minimum(start, end, bulge), tangent)
    high = max(-_parabola_minimum(-start, -end, -bulge), tangent)
    nearest = max(low, -high, 0.0)
    if watch.kind == SATURATING:
        return _EXP_SPAN * (1 + nearest) / (high - low)
    if watch.kind == WAVE:
        return _WAVE_SPAN / (high - low)
    if watch.kind == PEAK:  # a power that only rises or falls is largest at an end, where it is seen
        peak, at_ends = max(high, -low), max(abs(start), abs(end))
        turns = -bulge * start * _BULGE_SAFETY > abs((end - start) * start) or abs(tangent) > at_ends
        return _PEAK_SPAN * peak / (watch.sharpness * (high - low)) if turns else math.inf
    if start * math.copysign(1.0, end) < 0:
        return 0.5 * start / (start - end)
    if watch.kind == SIGN:
        return math.inf
    return max(_POLE_SPAN * nearest / (high - low), 0.5)


@inlined
def _needs_check(w: Workspace, guards: Guards, watch: Watch, ratio: float, share: float) -> bool:
    """Return whether a smooth watch moves enough to need the full check."""
    now, before, earlier = w.forcing[watch.row], watch.past[guards.latest], watch.past[1 - guards.latest]
    bent = 1.0 if guards.kinked else share / 4  # θ (1 - θ) is at most 1/4
    if watch.count == 1:
        return _moves_far(watch, now[0], before[0], earlier[0], ratio, bent)
    return _count_far(watch, now, before, earlier, ratio, bent) > 0


def movement_limits(kind: int, sharpness: float) -> dict[str, float]:
    """Return a smooth watch's limits: a movement within them allows a step AMPLE_STEP_RATIO times as long."""
    near = {SATURATING: _EXP_SPAN, WAVE: _WAVE_SPAN}.get(kind, 0.0)
    far = {SATURATING: _EXP_SPAN, WAVE: 0.0, PEAK: _PEAK_SPAN / max(sharpness, 1)}.get(kind, _POLE_SPAN)
    return {"abs_limit": near / AMPLE_STEP_RATIO, "rel_limit": far / AMPLE_STEP_RATIO, "sharpness": sharpness}


@compiled
def _check_smooth(w: Workspace, guards: Guards, watch: Watch, ratio: float, share: float) -> None:
    now, before, earlier = w.forcing[watch.row], watch.past[guards.latest], watch.past[1 - guards.latest]
    guards.jacobian_outdated |= watch.kind != WAVE
    for i in range(watch.count):
        start, end = before[i], now[i]
        line = start + ratio * (start - earlier[i])
        allowed = _allowed_ratio(watch, start, end, share * (end - line), line if guards.kinks[i] else start)
        if allowed < guards.max_step_ratio:  # false for a NaN, as in a branch that is not taken
            guards.max_step_ratio = allowed
        guards.near_pole |= watch.kind == POLE and allowed < AMPLE_STEP_RATIO
        guards.at_pole |= (watch.kind == POLE or watch.kind == SIGN) and start * math.copysign(1.0, end) < 0


@compiled
def _note_crossing(guards: Guards, index: int, cell: int, upwards: int, fraction: float) -> None:
    """Record that a switch was crossed at this fraction of the step. Of located ones, the first is kept."""
    if guards.watches[index].located:
        if fraction < guards.fraction:
            guards.fraction = fraction
            guards.crossed_watch, guards.cell, guards.upwards = index, cell, upwards
        return
    # Each cell has its kink at its own time, and error control deals with one. Two may hide a pulse.
    other = guards.kinks[cell]
    if other and abs(other - fraction) > _SAME_FRACTION:
        guards.max_step_ratio = min(guards.max_step_ratio, (other + fraction) / 2)
    guards.kinks[cell] = max(fraction, _SAME_FRACTION)
    guards.kinked = guards.jacobian_outdated = 1


@compiled
def _check_switch(w: Workspace, guards: Guards, index: int, ratio: float) -> None:
    """Find the cells in which a switch was crossed, or may have been crossed and crossed back."""
    watch = guards.watches[index]
    now, before, earlier = w.forcing[watch.row], watch.past[guards.latest], watch.past[1 - guards.latest]
    share = _BULGE_SAFETY * ratio / (1 + ratio)
    # Where the argument only touches the edge, no step is short enough to rule out a crossing.
    can_shorten = w.trial_step > max(w.rtol * w.typical_step, 16 * resolution(w.time))
    for i in range(watch.count):
        start, end = before[i], now[i]
        departure = end - start - ratio * (start - earlier[i]) if ratio else 0.0
        lower, upper = edges(watch, i)
        if min(min(start, end) - lower, upper - max(start, end)) > abs(departure):
            continue
        for upwards in range(2):
            first, last = margin(watch, i, start, upwards), margin(watch, i, end, upwards)
            bend = -departure if upwards else departure
            if last < min(first, 0.0) - watch.round_off:
                _note_crossing(guards, index, i, upwards, max(first, 0.0) / (first - last))
            elif can_shorten and first > watch.round_off and last >= 0:
                lowest = last - bend if guards.kinks[i] else _parabola_minimum(first, last, share * bend)
                if lowest < -watch.round_off:
                    guards.max_step_ratio = min(guards.max_step_ratio, _GRAZING_CUT)


@inlined
def check_watches(w: Workspace, guards: Guards) -> None:
    """Set `max_step_ratio` and the first crossing of a switch, from the rates' latest evaluation."""
    guards.max_step_ratio, guards.fraction, guards.at_pole, guards.near_pole = math.inf, math.inf, 0, 0
    if guards.kinked:
        fill(guards.kinks, 0.0, w.entries)
        guards.kinked = 0
    ratio = w.trial_step / w.last_step if guards.points == 2 else 0.0
    share = ratio / (1 + ratio)  # the parabola's bulge over the departure
    for index in range(guards.count):
        if guards.watches[index].kind <= KINK:
            _check_switch(w, guards, index, ratio)
        elif _needs_check(w, guards, guards.watches[index], ratio, share):
            _check_smooth(w, guards, guards.watches[index], ratio, share)


@compiled
def store_watches(w: Workspace, guards: Guards, restarting: bool) -> None:
    """Keep the watches' latest values as those of the present time."""
    guards.latest, guards.points = 1 - guards.latest, 1 if restarting else 2
    for index in range(guards.count):
        watch = guards.watches[index]
        now = w.forcing[watch.row]
        if watch.count == 1:
            watch.past[guards.latest][0] = now[0]
        else:
            assign(watch.past[guards.latest], 1.0, now, watch.count)
        if restarting:
            assign(watch.past[1 - guards.latest], 1.0, now, watch.count)
        if watch.kind == KINK and not watch.located and (guards.kinked or restarting):
            for i in range(watch.count):
                watch.side[i] = now[i] >= 0
