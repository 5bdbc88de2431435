"""Step size and order control of BDF, and the switch back to Adams. Errors are in units of the tolerance."""

from spatialnpz._solver.core.control import scaled_norm, step_size_factor
from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.jit import compiled

from .bdf_state import Bdf
from .newton import sum_errors

_TARGET_ERROR = 0.1
_REVIEW_ERROR = 0.4  # above this error the step size is reconsidered at once
_MAX_GROWTH = 2.0  # of the step size, which is then held for `order` steps to keep high orders stable
_MAX_LOW_ORDER_GROWTH = 10.0  # at the first two orders, as after a restart
_MIN_GROWTH = 1.1  # a smaller gain is not worth a change of step size
_MAX_RETRY, _MIN_RETRY, _MIN_EULER_RETRY = 0.85, 0.2, 0.02  # bounds on the step factor after a rejection
_DIVERGED_RETRY = 0.25  # the step factor if Newton's method failed even with a new Jacobian
_ADAMS_STABILITY_LIMIT = 0.5  # the step size times the spectral radius up to which Adams is safely stable
_NONSTIFF_STEPS = 100  # several times the steps that the step size needs to recover from a restart
_MIN_STIFF_LIMIT, _MAX_STIFF_LIMIT = 48, 2**17  # stiff steps that Adams takes before it next asks for BDF


@compiled
def _step_factor(w: Workspace, bdf: Bdf, order: int, limit: float) -> float:
    """Return the factor on the last step size that accuracy allows at this order."""
    sum_errors(w, bdf.differences[order + 1], w.rows)
    error = scaled_norm(w) / (order + 1)
    for j in range(1, order + 2):
        error *= j * bdf.gaps[1] / bdf.gaps[j]
    return step_size_factor(error / _TARGET_ERROR, order, limit)


@compiled
def plan_next_step(w: Workspace, bdf: Bdf) -> None:
    """Set `w.step` and the order: of this order and its neighbours, the one that allows the longest step."""
    order = bdf.order
    bdf.held_steps += 1
    w.step = w.last_step
    if w.error < _REVIEW_ERROR and bdf.held_steps < order:
        return
    longest = min(w.max_step, bdf.jacobian.longest)
    limit = min(_MAX_LOW_ORDER_GROWTH if order < 3 else _MAX_GROWTH, longest / w.last_step)
    growth = _step_factor(w, bdf, order, limit)
    lower = _step_factor(w, bdf, order - 1, limit) if order > 1 else 0.0
    if lower > growth:
        bdf.order, growth = order - 1, lower
    elif order < bdf.max_order and bdf.depth > order + 2 and growth < _MAX_LOW_ORDER_GROWTH:
        higher = _step_factor(w, bdf, order + 1, limit)
        if higher > growth:
            bdf.order, growth = order + 1, higher
    bdf.held_steps = 0
    if not 1 <= growth < min(_MIN_GROWTH, limit):
        w.step *= min(max(growth, 1 / _MAX_GROWTH), limit)


@compiled
def plan_retry(w: Workspace, bdf: Bdf) -> None:
    """Shorten a rejected step, unless Newton's method failed with an old Jacobian. Ask for a new Jacobian."""
    bdf.held_steps = 0
    if bdf.diverged:
        w.step = w.trial_step * (1.0 if bdf.age else _DIVERGED_RETRY)
    else:
        limit = _MIN_EULER_RETRY if bdf.order == 1 else _MIN_RETRY
        factor = max((_TARGET_ERROR / w.error) ** (1 / (bdf.order + 1)), limit)
        w.step = w.trial_step * min(factor, _MAX_RETRY if w.failures == 1 else 0.5)
    w.guards.jacobian_outdated = 1
    if w.failures > 1:  # the past points predict badly, as after a kink
        bdf.order = max(bdf.order - 1, 1) if w.failures < 4 else 1


@compiled
def switch_to_adams_if_cheaper(w: Workspace, bdf: Bdf) -> None:
    """Ask for Adams once it has looked cheaper for 100 steps.

    If BDF never saved work, double the wait before the next try.
    """
    adams_steps = w.last_step * bdf.jacobian.stiffness / _ADAMS_STABILITY_LIMIT
    is_cheaper = adams_steps < w.implicit_cost and not w.guards.sliding
    bdf.nonstiff_steps = max(bdf.nonstiff_steps + (1 if is_cheaper else -4), 0)
    bdf.has_saved_work |= 10 * w.implicit_cost < adams_steps < 1e300
    if bdf.nonstiff_steps > _NONSTIFF_STEPS:
        w.change_method = 1
        w.stiff_limit = _MIN_STIFF_LIMIT if bdf.has_saved_work else min(2 * w.stiff_limit, _MAX_STIFF_LIMIT)
