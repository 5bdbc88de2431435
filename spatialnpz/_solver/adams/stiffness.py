"""Whether stability, and not accuracy, holds the Adams method back, and at what step.

Correcting the state changes the rates. If that change is as large as the surplus that caused it, the
correction barely converges: the step times the Jacobian is near 1.
"""

from spatialnpz._solver.core.control import estimate_round_off
from spatialnpz._solver.core.trial import is_shortest
from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.array_loops import add, assign
from spatialnpz._solver.runtime.jit import compiled, inlined
from spatialnpz._solver.runtime.pointers import Floats

from .adams_state import Adams

_PROBE_EVERY = 16  # steps
_LEAP = 100.0  # of the error, over the recent steps': an unstable step may have woken what lay at rest
_STIFF = 0.25  # a step set by accuracy stays below about 0.1, and one at the edge of stability above 0.3
_FAINT = 1e-11  # of a state: a change that could be rounding
_FADING = 0.7  # of the estimate at each probe, since a fast motion shows only while it is excited
_MOST_REACH = 4.0  # the step times the rate: what seems faster, on an accurate step, is a kink
_OUTRUNS = 2.0  # by which reactions must be faster than transport, where only they gain from an implicit step


@compiled
def _distance(w: Workspace, state: int, first: Floats, second: Floats, noise: float) -> float:
    """Between two values of a state's channel, beyond that noise, by its effect against the tolerance."""
    total = 0.0
    for i in range(w.entries):
        total = add(total, abs(first[i] - second[i]))
    return max(total - noise, 0.0) * w.gain[state] * w.exposure[state] / w.tolerance[state]


@inlined
def _is_due(w: Workspace) -> bool:
    return w.steps % _PROBE_EVERY == _PROBE_EVERY // 2 or is_shortest(w)


@inlined
def start_probe(w: Workspace, adams: Adams) -> None:
    """With the rates at the predicted state."""
    adams.surplus = 0.0
    is_known = adams.held_steps != 1 or adams.ramping  # else the highest error has only just been forgotten
    if _is_due(w) or (is_known and w.error > _LEAP * adams.highest_error):
        adams.fastest *= _FADING if _is_due(w) else 1.0
        for state in range(w.states):
            rates = w.forcing[w.channel[state]]
            surplus = _distance(w, state, rates, w.extrapolated[w.channel[state]], 0.0)
            adams.surplus = max(adams.surplus, surplus)
            assign(w.between[state], 1.0, rates, w.entries)


@compiled
def _change(w: Workspace) -> float:
    change = 0.0
    for state in range(w.states):
        rates = w.forcing[w.channel[state]]
        change = max(change, _distance(w, state, w.between[state], rates, w.round_off[state]))
    return change


@compiled
def finish_probe(w: Workspace, adams: Adams) -> None:
    """With the rates at the corrected state."""
    change = _change(w)
    if _STIFF * adams.surplus < change < _FAINT / w.rtol:  # the rates may have outgrown their noted rounding
        estimate_round_off(w)
        change = _change(w)
    if _is_due(w):
        _note_stiffness(w, adams, change)
    # Saved values are read off a polynomial through these rates, which far beyond stability are far off.
    w.error = max(w.error, adams.error_constant * change)


@compiled
def _note_stiffness(w: Workspace, adams: Adams, change: float) -> None:
    fastest = change / (adams.surplus * adams.correctors[0][0])
    adams.fastest = max(adams.fastest, min(fastest, _MOST_REACH / w.trial_step))
    # In trouble the method tries high orders on short steps, so the ratio is scaled to the typical one.
    shortness = 1.0 if is_shortest(w) else max(w.typical_step / w.trial_step, 1.0)
    stiff = change * shortness > _STIFF * adams.surplus
    stiff &= change > _OUTRUNS * adams.surplus * w.trial_step * w.transport_rate
    adams.stiff_steps = max(adams.stiff_steps + (_PROBE_EVERY if stiff else -_PROBE_EVERY // 2), 0)
    w.changing = w.may_change and (adams.stiff_steps >= w.patience or (stiff and w.error > 1))
