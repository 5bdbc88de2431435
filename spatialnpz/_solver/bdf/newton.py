"""Newton's method for the equation of a step."""

import math

from spatialnpz._solver.core.control import scaled_norm, set_tolerances, weighed_size
from spatialnpz._solver.core.evaluation import copy_links, deliver, evaluate, own_share
from spatialnpz._solver.core.trial import is_shortest
from spatialnpz._solver.layout import CORRECTED, EPSILON, Workspace
from spatialnpz._solver.runtime.array_loops import accumulate, assign, magnitude
from spatialnpz._solver.runtime.jit import compiled
from spatialnpz._solver.runtime.pointers import Floats, call, skip

from .bdf_state import FACTOR, SOLVE, Bdf
from .jacobian import differentiate

_MOST_ITERATIONS, _DESPERATE_ITERATIONS = 6, 40
_CONVERGED = 0.005  # of the tolerance: a twentieth of the error that a step aims at
_SLOW = 0.2  # a rate of convergence at which the Jacobian is renewed for the next step
_CURVATURE = 30.0  # a bound on the relative change of a slope for that of a state, where no guard stirs
_DIVERGING = 0.9
_WORTH_A_MATRIX = 3  # iterations
_SAME_GAMMA = 1.3  # the factor by which γ may differ from that of the matrix
_STIFFNESS_EVERY = 16  # steps
# Rounding errors in opposite flows cancel, which their bound ignores. Over steps a million times longer
# than the flows' own time, the whole bound would swamp the tolerance.
_LIKELY_ROUNDING = 1 / 16


@compiled
def measure(w: Workspace, errors: Floats, rows: int) -> None:
    """Sum the errors of the first `rows`, for `scaled_norm`."""
    for row in range(w.rows):
        w.sums[0][row] = weighed_size(w, row, skip(errors, row * w.stride)) if row < rows else 0.0


@compiled
def renew_tolerances(w: Workspace, bdf: Bdf) -> None:
    for row in range(w.rows):
        values = w.solution[w.trial + row] if row < w.states else w.forcing[w.channel[row]]
        w.sums[0][w.rows + row] = magnitude(values, w.entries)
    # A switch's ramp magnifies rounding in every flow that it sets, and takes it back as fast.
    ramp = bdf.jacobian.fastest if w.guards.sliding else 0.0
    for state in range(w.states):
        likely = 1.0 if ramp else _LIKELY_ROUNDING
        w.exposure[state] = likely / (1 / bdf.gamma + max(bdf.jacobian.damping[state], ramp))
    set_tolerances(w)


@compiled
def _find_residual(w: Workspace, bdf: Bdf, state: int) -> None:
    start, gamma, gain = state * w.stride, bdf.gamma, w.gain[state]
    y, forcing, decay = w.solution[w.trial + state], w.forcing[w.channel[state]], w.decay[w.operator[state]]
    residual, slope, predicted = skip(bdf.residual, start), skip(bdf.slope, start), skip(bdf.predicted, start)
    for i in range(w.entries):
        residual[i] = gamma * (gain * forcing[i] - decay[i] * y[i] - slope[i]) - (y[i] - predicted[i])


@compiled
def _factor(w: Workspace, bdf: Bdf) -> None:
    differentiate(w, bdf.jacobian, w.may_change and w.steps % _STIFFNESS_EVERY < max(bdf.age, 1))
    bdf.factored_gamma, bdf.age, w.guards.shaken = bdf.gamma, 0, 0
    call(bdf.solver_function, (w, FACTOR))


@compiled
def _expected_rate(w: Workspace, bdf: Bdf) -> float:
    """Of convergence, after a first change. It is quadratic, if the Jacobian is whole, new and smooth."""
    rate = 0.0
    if w.entries > 1 or bdf.age or w.track_count or w.guards.switches:
        return math.inf
    for state in range(w.states):
        if bdf.residual[state]:
            rate = max(rate, _CURVATURE * abs(bdf.residual[state] / w.solution[w.trial + state][0]))
    return rate


@compiled
def solve_step(w: Workspace, bdf: Bdf) -> bool:
    """From the predicted states and their rates. A stale Jacobian can make a change look small, so the
    iteration is then judged by the ratio of two changes, never by one."""
    drift, shaken = bdf.gamma / bdf.factored_gamma, w.guards.shaken
    stale = bdf.age >= bdf.max_age or shaken or w.guards.sliding
    if stale or not 1 / _SAME_GAMMA < drift < _SAME_GAMMA:
        _factor(w, bdf)
    weight = 2 / (1 + bdf.gamma / bdf.factored_gamma)  # between what stiff and mild components need
    # On a switch's ramp, the blend of the flows hangs on the last digits of the state.
    attainable = min(16 * EPSILON / w.rtol, _CONVERGED)
    goal = max(0.0 if w.guards.sliding else bdf.exactness * _CONVERGED, attainable)
    twice, last, outdated = own_share(w) > 0, math.inf, False
    # A step that cannot be cut may span a whole fast transient. The prediction is then no guide.
    desperate = is_shortest(w)
    if desperate:
        assign(w.solution[w.trial], 1.0, w.solution[w.present], w.states * w.stride)
    renewing, iterations = desperate, _DESPERATE_ITERATIONS if desperate else _MOST_ITERATIONS
    for iteration in range(iterations):
        for _ in range(twice + (iteration > 0 or desperate)):
            deliver(w, w.solution, w.trial)
            evaluate(w, w.rate_time, CORRECTED)
        if renewing:
            _factor(w, bdf)
            weight = 1.0
        copy_links(w, w.trial)
        for state in range(w.states):
            _find_residual(w, bdf, state)
        bdf.solved = 1
        call(bdf.solver_function, (w, SOLVE))
        accumulate(w.solution[w.trial], weight, bdf.residual, w.states * w.stride)
        measure(w, bdf.residual, w.states)
        if iteration == 0 or desperate:
            renew_tolerances(w, bdf)
        change = scaled_norm(w)
        rate = change / last
        if not (change < math.inf and bdf.solved):
            return False
        if iteration == 0 and not (desperate or shaken) and change * _expected_rate(w, bdf) < goal:
            return True
        if change == 0 or (last < math.inf and change * rate < goal * (1 - rate)):
            bdf.age += bdf.max_age if outdated or (rate > _SLOW and change > goal) else 0
            return True
        if (rate > _DIVERGING and not desperate) or iteration == iterations - 1:
            # With a new Jacobian, what does not shrink any more is rounding.
            return change < (10 * _CONVERGED if bdf.age == 0 else 4 * EPSILON / w.rtol)
        # An old matrix that would take longer than a new one is not waited for.
        abandoned = bdf.age > 0 and rate > _SLOW and change * rate**_WORTH_A_MATRIX > goal * (1 - rate)
        abandoned &= iteration + 2 < iterations
        outdated |= abandoned and bdf.age == 1  # what did not outlast one step will not outlast the next
        renewing, last = desperate or abandoned, math.inf if abandoned else change
    return False
