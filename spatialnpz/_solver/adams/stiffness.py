"""Stiffness detection from the corrector's rate of convergence (compare Petzold 1983).

The defect, which is the rates less their extrapolation, corrects the state, and that changes the rates. The
ratio of this change to the defect estimates h |J|. Near 1, stability and not accuracy limits the step.
"""

from spatialnpz._solver.core.control import estimate_round_off
from spatialnpz._solver.core.trial import is_shortest
from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.array_loops import add, assign
from spatialnpz._solver.runtime.jit import compiled, inlined
from spatialnpz._solver.runtime.pointers import Floats

from .adams_state import Adams

_TEST_EVERY = 16  # steps
# Test at once if the error exceeds its recent maximum by this factor: an unstable step may have excited a
# fast component that was at rest.
_ERROR_JUMP_FACTOR = 100.0
_STIFF_RATIO = 0.25  # change / defect is below about 0.1 if accuracy limits the step, above 0.3 if stability
_ROUND_OFF_LEVEL = 1e-11  # a smaller relative change of a state could be round-off
_FORGETTING_FACTOR = 0.7  # on `fastest` at each test, which sees a fast component only while it is excited
_MAX_STEP_TIMES_RATE = 4.0  # a larger estimate of h |J| on an accurate step comes from a kink
_REACTION_MARGIN = 2.0  # where BDF helps only with reactions, they must be this much faster than transport


@compiled
def _scaled_distance(w: Workspace, state: int, first: Floats, second: Floats, round_off: float) -> float:
    """Return what the difference of two rates, less round-off, adds to a state in a step, in tolerances."""
    total = 0.0
    for i in range(w.entries):
        total = add(total, abs(first[i] - second[i]))
    return max(total - round_off, 0.0) * w.gain[state] * w.round_off_time[state] / w.tolerance[state]


@inlined
def _is_due(w: Workspace) -> bool:
    return w.steps % _TEST_EVERY == _TEST_EVERY // 2 or is_shortest(w)


@inlined
def start_stiffness_test(w: Workspace, adams: Adams) -> None:
    """If a test is due or the error has jumped, measure the defect and keep the predicted rates."""
    adams.defect = 0.0
    is_known = adams.held_steps != 1 or adams.ramping  # else `highest_error` has just been reset
    if _is_due(w) or (is_known and w.error > _ERROR_JUMP_FACTOR * adams.highest_error):
        adams.fastest *= _FORGETTING_FACTOR if _is_due(w) else 1.0
        for state in range(w.states):
            rates = w.forcing[w.channel[state]]
            defect = _scaled_distance(w, state, rates, w.extrapolated[w.channel[state]], 0.0)
            adams.defect = max(adams.defect, defect)
            assign(w.between[state], 1.0, rates, w.entries)


@compiled
def _change_of_rates(w: Workspace) -> float:
    change = 0.0
    for state in range(w.states):
        rates = w.forcing[w.channel[state]]
        change = max(change, _scaled_distance(w, state, w.between[state], rates, w.round_off[state]))
    return change


@compiled
def finish_stiffness_test(w: Workspace, adams: Adams) -> None:
    """Compare the corrected rates with the predicted ones, and raise `w.error` if they differ much."""
    change = _change_of_rates(w)
    if _STIFF_RATIO * adams.defect < change < _ROUND_OFF_LEVEL / w.rtol:
        estimate_round_off(w)  # the rates may have grown since the last estimate
        change = _change_of_rates(w)
    if _is_due(w):
        _switch_to_bdf_if_stiff(w, adams, change)
    # Dense output interpolates the corrected rates, which are inaccurate far beyond the stability limit.
    w.error = max(w.error, adams.error_constant * change)


@compiled
def _switch_to_bdf_if_stiff(w: Workspace, adams: Adams, change: float) -> None:
    """Update `fastest`. Ask for BDF after `w.stiff_limit` stiff steps, or at once if a stiff step fails."""
    fastest = change / (adams.defect * adams.correctors[0][0])
    adams.fastest = max(adams.fastest, min(fastest, _MAX_STEP_TIMES_RATE / w.trial_step))
    # When it struggles the method tries high orders on short steps, so scale the ratio to a typical step.
    shortness = 1.0 if is_shortest(w) else max(w.typical_step / w.trial_step, 1.0)
    stiff = change * shortness > _STIFF_RATIO * adams.defect
    stiff &= change > _REACTION_MARGIN * adams.defect * w.trial_step * w.transport_rate
    adams.stiff_steps = max(adams.stiff_steps + (_TEST_EVERY if stiff else -_TEST_EVERY // 2), 0)
    w.change_method = w.may_change and (adams.stiff_steps >= w.stiff_limit or (stiff and w.error > 1))
