"""The choice of step and order.

The error that is estimated is that of the corrector one order below the one that is used.
"""

import math

import numpy as np

from spatialnpz._solver.core.control import growth_for, scaled_norm
from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.jit import compiled, inlined
from spatialnpz._solver.runtime.lanes import lanes, load, total

from .adams_state import MAX_ORDER, Adams
from .passes import MEASURING, run_pass, settle

_AIM = 0.05  # of the tolerance, so that few steps are rejected
_REVIEW = 0.3  # the error at which the step is reconsidered at once
# On modes new weights cost a third of a step. There a step is held for longer, in multiples of the order, and
# grows only as far as the highest error of that time allows; but a deep lull is not waited out.
_HOLD, _LONG_HOLD = 2, 6
_LATE_REVIEW, _HELD_AIM, _DEEP_LULL = 0.5, 0.1, 3e-4  # errors, in tolerances
_MOST_GROWTH = 2.0  # beyond this, unequal steps make the higher orders unstable
_MOST_EARLY_GROWTH = 8.0  # at the first two orders, which are stable on any steps
_STILL_RAMPING = 1.3  # a step that could grow by more than this is still far below its natural length
# A modest gain is often a lull, or lies past the edge of stability, and would soon be taken back.
_NO_LOSS, _NO_GAIN, _SURE_GAIN = 0.95, 1.2, 1.5
_LEAST_SHRINK, _MOST_SHRINK, _MOST_EARLY_SHRINK = 0.85, 0.25, 0.05  # of a rejected step
# Of the error constant on equal steps. After a sharp cut the true constant is far smaller, but it trusts
# a polynomial through a past that knew nothing of what caused the cut.
_LEAST_CONSTANT = 0.5
# For each order, the step times a rate of decay up to which it is stable.
_STABLE_REACH = np.array([0, 2.0, 2.4, 1.93, 1.41, 1.03, 0.77, 0.57, 0.43, 0.33, 0.26, 0.2, 0.06])
_USE_OF_STABILITY = 1.3  # since the probed rate errs on the high side


def _moulton_constants() -> np.ndarray:
    signed = [1.0]
    for order in range(1, MAX_ORDER + 2):
        signed.append(-sum(value / (order + 1 - index) for index, value in enumerate(signed)))
    return np.abs(signed)


_ERROR_CONSTANTS = _moulton_constants()


@inlined
def error_constant(adams: Adams) -> float:
    """The error of the trial step for each unit of its correction."""
    order, wide = adams.order, lanes(0.0)
    change = load(wide, adams.polynomials[order], 0) - load(wide, adams.polynomials[order - 1], 0)
    constant = total(change * load(wide, adams.power_integrals, 0))
    return max(abs(constant), _LEAST_CONSTANT * _ERROR_CONSTANTS[order])


@compiled
def _growth(w: Workspace, adams: Adams, order: int, most: float) -> float:
    """By how much equal steps of this order could exceed the last."""
    adams.measured_order = order
    run_pass(w, adams, MEASURING)
    error = _ERROR_CONSTANTS[order] * scaled_norm(w)
    for j in range(1, order + 1):
        error *= j * adams.gaps[1] / adams.gaps[j]
    stable = _USE_OF_STABILITY * _STABLE_REACH[order] / (adams.fastest * w.last_step)
    return min(growth_for(error / _AIM, order, most), stable)


@compiled
def plan_next_step(w: Workspace, adams: Adams) -> None:
    """After an accepted step. A change needs new weights at `order` steps, so changes are rationed."""
    order, step = adams.order, w.last_step
    adams.held_steps += 1
    adams.highest_error = max(adams.highest_error, w.error) if adams.held_steps > 1 else 0.0
    at_ease = w.error < (_LATE_REVIEW if adams.own_weights else _REVIEW)
    hold = _LONG_HOLD if adams.own_weights and adams.highest_error > _DEEP_LULL else _HOLD
    if at_ease and not adams.ramping and adams.held_steps < hold * order:
        w.step = step
        return
    adams.held_steps = 0
    settle(w, adams)
    most = min(_MOST_EARLY_GROWTH if order < 3 else _MOST_GROWTH, w.max_step / step)
    growth = _growth(w, adams, order, most)
    lower = _growth(w, adams, order - 1, most) if order > 1 else 0.0
    if lower > growth:
        adams.order, growth = order - 1, lower
    elif order < adams.max_order and adams.depth <= order + 1:
        adams.order += adams.ramping  # too few points yet to judge the next order, at a start the better
    elif order < adams.max_order:
        higher = _growth(w, adams, order + 1, most)
        if higher > growth:
            adams.order, growth = order + 1, higher
    if at_ease and adams.own_weights and not adams.ramping:
        growth = min(growth, max(growth_for(adams.highest_error / _HELD_AIM, order, most), 1.0))
    adams.ramping = (adams.ramping and adams.order > order) or growth > _STILL_RAMPING
    if at_ease and _NO_LOSS < growth < _SURE_GAIN and growth < most:
        growth = math.sqrt(growth) if growth > _NO_GAIN else 1.0
    w.step = step * max(min(growth, most), 1 / _MOST_GROWTH)


@compiled
def plan_retry(w: Workspace, adams: Adams) -> None:
    """After a rejected step. Repeated failure means that the past is no guide, as after a jump."""
    adams.held_steps = 0
    shrink = max(
        (_AIM / w.error) ** (1 / (adams.order + 1)), _MOST_EARLY_SHRINK if adams.order == 1 else _MOST_SHRINK
    )
    w.step = w.trial_step * min(shrink, _LEAST_SHRINK if w.failures == 1 else 0.5)
    if w.failures > 2:
        adams.order = 1
    elif w.failures == 2:
        adams.order = max(adams.order - 1, 1)
    adams.ramping = adams.order == 1
