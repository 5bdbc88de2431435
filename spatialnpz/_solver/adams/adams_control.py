"""Step size and order control of the Adams method (Shampine and Gordon 1975).

Errors are in units of the tolerance, and are estimated for the corrector one order below the one in use.
"""

import math

import numpy as np

from spatialnpz._solver.core.control import scaled_norm, step_size_factor
from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.jit import compiled, inlined
from spatialnpz._solver.runtime.lanes import lanes, load, total

from .adams_state import MAX_ORDER, Adams
from .passes import DIFFERENCE, finish_shift, run_pass

_TARGET_ERROR = 0.05  # well below 1, so that few steps are rejected
_REVIEW_ERROR = 0.3  # above this error the step size is reconsidered at once
# A step size is held for this many times `order` steps. On modes new weights cost a third of a step, so there
# it is held for longer unless the error is negligible, and its growth follows the highest error of that time.
_HOLD, _MODES_HOLD = 2, 6
_MODES_REVIEW_ERROR, _MODES_TARGET_ERROR, _NEGLIGIBLE_ERROR = 0.5, 0.1, 3e-4
_MAX_GROWTH = 2.0  # of the step size; beyond this, unequal steps make the higher orders unstable
_MAX_LOW_ORDER_GROWTH = 8.0  # at the first two orders, which are stable on any steps
_RAMPING_GROWTH = 1.3  # a step that could grow by more than this is still far below its natural length
# Step factors near 1 are ignored, and modest ones reduced to their square root. Such a gain often comes from
# a passing dip in the error, or lies past the stability limit, and would soon be taken back.
_KEEP_FROM, _KEEP_TO, _FULL_GROWTH_FROM = 0.95, 1.2, 1.5
_MAX_RETRY, _MIN_RETRY, _MIN_EULER_RETRY = 0.85, 0.25, 0.05  # bounds on the step factor after a rejection
# The error constant is at least this fraction of that on equal steps. After a sharp cut of the step the true
# one is far smaller, but it assumes that the points from before the cause of the cut still predict well.
_MIN_CONSTANT_RATIO = 0.5
# For each order, the largest hλ at which the method is stable on y' = -λ y.
_STABILITY_LIMITS = np.array([0, 2.0, 2.4, 1.93, 1.41, 1.03, 0.77, 0.57, 0.43, 0.33, 0.26, 0.2, 0.06])
_STABILITY_SLACK = 1.3  # those limits may be exceeded by this factor, since λ tends to be overestimated


def _moulton_error_constants() -> np.ndarray:
    signed = [1.0]
    for order in range(1, MAX_ORDER + 2):
        signed.append(-sum(value / (order + 1 - index) for index, value in enumerate(signed)))
    return np.abs(signed)


_ERROR_CONSTANTS = _moulton_error_constants()


@inlined
def error_constant(adams: Adams) -> float:
    """Return the factor that turns the trial step's correction into an estimate of its local error."""
    order, wide = adams.order, lanes(0.0)
    change = load(wide, adams.polynomials[order], 0) - load(wide, adams.polynomials[order - 1], 0)
    constant = total(change * load(wide, adams.power_integrals, 0))
    return max(abs(constant), _MIN_CONSTANT_RATIO * _ERROR_CONSTANTS[order])


@compiled
def _step_factor(w: Workspace, adams: Adams, order: int, limit: float) -> float:
    """Return the factor on the last step size that accuracy and stability allow at this order."""
    adams.measured_order = order
    run_pass(w, adams, DIFFERENCE)
    error = _ERROR_CONSTANTS[order] * scaled_norm(w)
    for j in range(1, order + 1):
        error *= j * adams.gaps[1] / adams.gaps[j]
    stable = _STABILITY_SLACK * _STABILITY_LIMITS[order] / (adams.fastest * w.last_step)
    return min(step_size_factor(error / _TARGET_ERROR, order, limit), stable)


@compiled
def plan_next_step(w: Workspace, adams: Adams) -> None:
    """Choose the next step size and order. Changes are rare, as each needs new weights for `order` steps."""
    order, step = adams.order, w.last_step
    adams.held_steps += 1
    adams.highest_error = max(adams.highest_error, w.error) if adams.held_steps > 1 else 0.0
    is_small = w.error < (_MODES_REVIEW_ERROR if adams.own_weights else _REVIEW_ERROR)
    hold = _MODES_HOLD if adams.own_weights and adams.highest_error > _NEGLIGIBLE_ERROR else _HOLD
    if is_small and not adams.ramping and adams.held_steps < hold * order:
        w.step = step
        return
    adams.held_steps = 0
    finish_shift(w, adams)
    limit = min(_MAX_LOW_ORDER_GROWTH if order < 3 else _MAX_GROWTH, w.max_step / step)
    growth = _step_factor(w, adams, order, limit)
    lower = _step_factor(w, adams, order - 1, limit) if order > 1 else 0.0
    if lower > growth:
        adams.order, growth = order - 1, lower
    elif order < adams.max_order and adams.depth <= order + 1:
        adams.order += adams.ramping  # too few points to estimate that order; while ramping, try it anyway
    elif order < adams.max_order:
        higher = _step_factor(w, adams, order + 1, limit)
        if higher > growth:
            adams.order, growth = order + 1, higher
    if is_small and adams.own_weights and not adams.ramping:
        by_highest = step_size_factor(adams.highest_error / _MODES_TARGET_ERROR, order, limit)
        growth = min(growth, max(by_highest, 1.0))
    adams.ramping = (adams.ramping and adams.order > order) or growth > _RAMPING_GROWTH
    if is_small and _KEEP_FROM < growth < _FULL_GROWTH_FROM and growth < limit:
        growth = math.sqrt(growth) if growth > _KEEP_TO else 1.0
    w.step = step * max(min(growth, limit), 1 / _MAX_GROWTH)


@compiled
def plan_retry(w: Workspace, adams: Adams) -> None:
    """Shorten a rejected step. Repeated failure suggests a jump in the past points, and lowers the order."""
    adams.held_steps = 0
    least = _MIN_EULER_RETRY if adams.order == 1 else _MIN_RETRY
    factor = max((_TARGET_ERROR / w.error) ** (1 / (adams.order + 1)), least)
    w.step = w.trial_step * min(factor, _MAX_RETRY if w.failures == 1 else 0.5)
    if w.failures > 2:
        adams.order = 1
    elif w.failures == 2:
        adams.order = max(adams.order - 1, 1)
    adams.ramping = adams.order == 1
