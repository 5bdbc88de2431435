"""The choice of step and order, and of when to hand back to the explicit method."""

from spatialnpz._solver.core.control import growth_for, scaled_norm
from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.jit import compiled

from .bdf_state import Bdf
from .newton import measure

_AIM = 0.1  # of the tolerance
_REVIEW = 0.4  # the error at which the step is reconsidered at once
_MOST_GROWTH = 2.0  # then held for `order` steps, without which the higher orders are unstable
_MOST_EARLY_GROWTH = 10.0  # at the first two orders, on the way up from a restart
_WORTH_GROWING = 1.1
_LEAST_SHRINK, _MOST_SHRINK, _MOST_EARLY_SHRINK = 0.85, 0.2, 0.02  # of a rejected step
_DIVERGED_SHRINK = 0.25
_EXPLICIT_REACH = 0.5  # step times spectral radius at which the explicit method is still at ease
_MILD_STEPS = 100  # several times the steps that it takes to get going after a restart
_LEAST_PATIENCE, _MOST_PATIENCE = 48, 2**17


@compiled
def _growth(w: Workspace, bdf: Bdf, order: int, most: float) -> float:
    """By how much equal steps of this order could exceed the last."""
    measure(w, bdf.differences[order + 1], w.rows)
    error = scaled_norm(w) / (order + 1)
    for j in range(1, order + 2):
        error *= j * bdf.gaps[1] / bdf.gaps[j]
    return growth_for(error / _AIM, order, most)


@compiled
def plan_next_step(w: Workspace, bdf: Bdf) -> None:
    order = bdf.order
    bdf.held_steps += 1
    w.step = w.last_step
    if w.error < _REVIEW and bdf.held_steps < order:
        return
    longest = min(w.max_step, bdf.jacobian.longest)
    most = min(_MOST_EARLY_GROWTH if order < 3 else _MOST_GROWTH, longest / w.last_step)
    growth = _growth(w, bdf, order, most)
    lower = _growth(w, bdf, order - 1, most) if order > 1 else 0.0
    if lower > growth:
        bdf.order, growth = order - 1, lower
    elif order < bdf.max_order and bdf.depth > order + 2 and growth < _MOST_EARLY_GROWTH:
        higher = _growth(w, bdf, order + 1, most)
        if higher > growth:
            bdf.order, growth = order + 1, higher
    bdf.held_steps = 0
    if not 1 <= growth < min(_WORTH_GROWING, most):
        w.step *= min(max(growth, 1 / _MOST_GROWTH), most)


@compiled
def plan_retry(w: Workspace, bdf: Bdf) -> None:
    bdf.held_steps = 0
    if bdf.diverged:
        w.step = w.trial_step * (1.0 if bdf.age else _DIVERGED_SHRINK)
    else:
        most = _MOST_EARLY_SHRINK if bdf.order == 1 else _MOST_SHRINK
        shrink = max((_AIM / w.error) ** (1 / (bdf.order + 1)), most)
        w.step = w.trial_step * min(shrink, _LEAST_SHRINK if w.failures == 1 else 0.5)
    w.guards.shaken = 1
    if w.failures > 1:  # the past is no guide, as after a kink
        bdf.order = max(bdf.order - 1, 1) if w.failures < 4 else 1


@compiled
def weigh_cost(w: Workspace, bdf: Bdf) -> None:
    """A spell that never paid makes the explicit method wait twice as long before it asks again."""
    explicit_steps = w.last_step * bdf.jacobian.stiffness / _EXPLICIT_REACH
    mild = explicit_steps < w.implicit_cost and not w.guards.sliding
    bdf.mild_steps = max(bdf.mild_steps + (1 if mild else -4), 0)
    bdf.has_paid |= 10 * w.implicit_cost < explicit_steps < 1e300
    if bdf.mild_steps > _MILD_STEPS:
        w.changing = 1
        w.patience = _LEAST_PATIENCE if bdf.has_paid else min(2 * w.patience, _MOST_PATIENCE)
