"""Keeping a field from falling below zero, unless its own equation takes it there. Nothing is clipped."""

from spatialnpz._solver.layout import Guards, ToGrid, ToTrack, Workspace
from spatialnpz._solver.runtime.jit import compiled, inlined
from spatialnpz._solver.runtime.pointers import call

from .evaluation import deliver, evaluate
from .small_values import lowest_zero

_EXHAUSTION_STEPS = 1e4  # a field that would reach zero within this many shortest steps is exhausted
_MAX_REMAINDER = 1e-2  # the most that such a field may still hold, as a share of rtol times its peak


@inlined
def _went_below(w: Workspace, field: int, cell: int) -> bool:
    least = lowest_zero(w, field)
    return (w.solution[w.trial + field][cell] < least) & (w.solution[w.present + field][cell] >= least)


@inlined
def overshoots_zero(w: Workspace, guards: Guards, time: float) -> bool:
    """Return whether the trial step took a field below zero although its rate at zero is not negative."""
    trial, negatives = w.solution[w.trial], 0
    for i in range(w.fields * w.stride if w.in_cells else 0):
        negatives += trial[i] < 0
    return negatives > 0 and _is_overshoot(w, guards, time)


@compiled
def _is_overshoot(w: Workspace, guards: Guards, time: float) -> bool:
    """Test the rates with the newly negative values set to zero. If they pass, restore the trial's rates."""
    found = 0
    for field in range(w.fields):
        for i in range(w.entries if guards.positive[field] else 0):
            found += _went_below(w, field, i)
    if not found:
        return False
    for field in range(w.fields):
        for i in range(w.entries):
            if w.cells[field][i] < 0 and w.solution[w.present + field][i] >= lowest_zero(w, field):
                w.cells[field][i] = 0.0
    call(w.grid_function, (w, ToGrid.EVALUATE))
    for field in range(w.fields):
        for i in range(w.entries if guards.positive[field] else 0):
            if _went_below(w, field, i) and not w.forcing[w.channel[field]][i] < 0:
                w.worst_row = field
                return True
    deliver(w, w.solution, w.trial)
    for _ in range(2):  # the first restores the sources that the tracks read
        evaluate(w, time, ToTrack.CORRECTED)
    return False


@compiled
def zero_exhausted_fields(w: Workspace, guards: Guards) -> bool:
    """Set to zero the values that would vanish within the resolution of time. Return whether any were."""
    if not w.in_cells:
        return False
    horizon, found = _EXHAUSTION_STEPS * w.trial_step, False
    deliver(w, w.solution, w.present)
    w.trial_time = w.time
    evaluate(w, w.time, ToTrack.AT_RESTART)
    for field in range(w.fields):
        values, rates = w.solution[w.present + field], w.forcing[w.channel[field]]
        for i in range(w.entries):
            if 0 < values[i] <= min(-rates[i] * horizon, _MAX_REMAINDER * w.rtol * guards.peak[field]):
                values[i], found = 0.0, True
    return found


@compiled
def zero_undershoots(w: Workspace, guards: Guards) -> None:
    """Set to zero the interpolated values within the error of zero, where neither end is negative."""
    for field in range(w.fields if w.in_cells else 0):
        values, trace, least = w.between[field], w.root_cutoff[field], lowest_zero(w, field)
        for i in range(w.entries if guards.positive[field] else 0):
            ends = min(w.solution[w.present + field][i], w.solution[w.trial + field][i])
            near_zero = (ends >= least) & (least - w.tolerance[field] <= values[i]) & (values[i] < trace)
            values[i] = 0.0 if near_zero else values[i]
