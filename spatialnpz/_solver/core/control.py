"""Error control, and the choice of step and order.

Each row's error is measured against its own size, so that a population keeps its relative accuracy
however far it falls. The estimate is that of the corrector one order below the one that is used.
"""

import math

import numpy as np

from spatialnpz._solver.layout import EPSILON, MAX_ORDER, Workspace
from spatialnpz._solver.runtime.jit import compiled
from spatialnpz._solver.runtime.loops import magnitude

from .jobs import MEASURE, ROUNDING, run_pass, settle

_AIM = 0.05  # of the tolerance, so that few steps are rejected
_REVIEW = 0.3  # the error at which the step is reconsidered at once
_FORGETTING = 0.4  # of a row's size in a typical step; the rest carries it through a zero
_FROM_NOTHING = 1e-10  # of the largest field or memory: the most granted to a row that starts from zero
UNDERFLOW = 1e-300


def _moulton_constants() -> np.ndarray:
    signed = [1.0]
    for order in range(1, MAX_ORDER + 2):
        signed.append(-sum(value / (order + 1 - index) for index, value in enumerate(signed)))
    return np.abs(signed)


_ERROR_CONSTANTS = _moulton_constants()


@compiled
def _row_sum(w: Workspace, column: int) -> float:
    total = 0.0
    for block in range(w.blocks):
        total += w.sums[block][column]
    return total


@compiled
def grant_floor(w: Workspace, row: int, expected: float) -> None:
    """Nothing can be relative to zero, so until it has grown a row is measured against the size expected."""
    largest = 0.0
    for state in range(w.states):
        if w.target[state] >= 0:
            largest = max(largest, w.size[state])
    most = _FROM_NOTHING * (largest if largest else 1.0)
    w.floor[row] = min(max(expected, 1e-20 * most), most) if expected > 0 else most


@compiled
def measure_noise(w: Workspace) -> None:
    """The rounding error of each rate at the latest evaluation, below which no error can be driven."""
    run_pass(w, ROUNDING)
    for row in range(w.rows):
        if w.channel[row] >= w.links:
            noise = 16 * EPSILON * magnitude(w.extrapolated[w.channel[row]], w.modes)
            w.noise[row] = noise if noise < math.inf else 0.0


@compiled
def set_tolerances(w: Workspace) -> None:
    step = w.trial_gaps[1]
    for row in range(w.rows):
        if w.size[row] == 0:
            grant_floor(
                w, row, _row_sum(w, w.rows + row) * (w.typical_step / step if row < w.states else 1.0)
            )
        size = w.fixed_size[row] or max(max(w.size[row], _row_sum(w, w.rows + row)), w.floor[row])
        tolerance = w.rtol * max(size, UNDERFLOW) + w.atol
        if row < w.states:
            span = w.spans[w.operator[row]][0]
            w.tolerance[row] = tolerance + w.noise[row] * w.gain[row] * span
        else:
            # An error in the stored past acts only for as long as its step lasts.
            w.tolerance[row] = (3 * tolerance + w.noise[row]) * max(w.typical_step / step, 1.0)


@compiled
def scaled_norm(w: Workspace) -> float:
    """The largest summed row against its tolerance; infinite if any is not a number."""
    largest = -1.0
    for row in range(w.rows):
        ratio = _row_sum(w, row) / w.tolerance[row]
        if not ratio <= largest:
            largest = ratio if ratio < math.inf else math.inf
            w.worst = row
            if largest == math.inf:
                break
    return largest


@compiled
def step_error(w: Workspace) -> float:
    """The error of the trial step as a multiple of the tolerance."""
    constant = 1 / (w.order + 1) * w.polynomials[w.order][w.order]
    for m in range(w.order):
        constant += (w.polynomials[w.order][m] - w.polynomials[w.order - 1][m]) / (m + 1)
    return abs(constant) * scaled_norm(w)


@compiled
def note_sizes(w: Workspace) -> None:
    memory = 1 - _FORGETTING * w.gaps[1] / w.typical_step
    for row in range(w.rows):
        size = _row_sum(w, w.rows + row)
        w.size[row] = max(size, memory * w.size[row]) if size else 0.0
        if size > w.floor[row]:
            w.floor[row] = 0.0


@compiled
def _growth(w: Workspace, order: int, most: float) -> float:
    """By how much equal steps of this order could exceed the last; past `most`, just more for less error."""
    w.measured_order = order
    run_pass(w, MEASURE)
    error = _ERROR_CONSTANTS[order] * scaled_norm(w)
    for j in range(1, order + 1):
        error *= j * w.gaps[1] / w.gaps[j]
    spare = math.log(_AIM / max(error, 1e-100)) - (order + 1) * math.log(most)
    return most * math.exp(spare / (order + 1) if spare < 0 else 1e-9 * spare)


@compiled
def plan_next_step(w: Workspace, error: float) -> None:
    """After an accepted step. New weights cost a grid half a step, so changes are rationed there."""
    order, step = w.order, w.gaps[1]
    w.held_steps += 1
    on_grid = w.modes > 1
    if not w.ramping and error < _REVIEW and w.held_steps < (2 * order if on_grid else 6):
        w.step = step
        return
    w.held_steps = 0
    settle(w)
    most = min(8.0 if order < 3 else 2.0, w.max_step / step)
    growth = _growth(w, order, most)
    lower = _growth(w, order - 1, most) if order > 1 else 0.0
    if lower > growth:
        w.order, growth = order - 1, lower
    elif order < w.max_order and w.depth <= order + 1:
        w.order += w.ramping  # too few points yet to judge the next order, which at a start is the better
    elif order < w.max_order:
        higher = _growth(w, order + 1, most)
        if higher > growth:
            w.order, growth = order + 1, higher
    w.ramping = (w.ramping and w.order > order) or growth > 1.3
    if on_grid and error < _REVIEW and 0.95 < growth < 1.5 and growth < most:
        # A modest gain is often a lull, or lies past the edge of stability, and would soon be taken back.
        growth = math.sqrt(growth) if growth > 1.2 else 1.0
    w.step = step * max(min(growth, most), 0.5)


@compiled
def plan_retry(w: Workspace, error: float) -> None:
    """After a rejected step. Repeated failure means that the past is no guide, as after a jump."""
    w.rejections += 1
    w.failures += 1
    w.held_steps = 0
    shrink = (_AIM / error) ** (1 / (w.order + 1))
    w.step = w.trial_gaps[1] * min(
        max(shrink, 0.05 if w.order == 1 else 0.25), 0.85 if w.failures == 1 else 0.5
    )
    if w.failures > 2:
        w.order = 1
    elif w.failures == 2:
        w.order = max(w.order - 1, 1)
    w.ramping = w.order == 1
