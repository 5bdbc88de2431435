"""Modified Newton iteration for the implicit equation of a BDF step (Brown, Byrne and Hindmarsh 1989)."""

import math

from spatialnpz._solver.core.control import row_error_norm, scaled_norm, set_tolerances
from spatialnpz._solver.core.evaluation import copy_links, deliver, evaluate, newest_weight
from spatialnpz._solver.core.trial import is_shortest
from spatialnpz._solver.layout import EPSILON, ToTrack, Workspace
from spatialnpz._solver.runtime.array_loops import accumulate, assign, magnitude
from spatialnpz._solver.runtime.jit import compiled
from spatialnpz._solver.runtime.pointers import Floats, call, skip

from .bdf_state import FACTOR, SOLVE, Bdf
from .jacobian import update_jacobian

_MAX_ITERATIONS, _MAX_ITERATIONS_AT_SHORTEST = 6, 40
_NEWTON_TOLERANCE = 0.005  # in units of the error tolerance: a twentieth of the error that a step aims at
_SLOW_RATE = 0.2  # above this rate of convergence the Jacobian is renewed for the next step
_MAX_CURVATURE = 30.0  # relative change of J per relative change of a state, unless a guard says otherwise
_DIVERGING_RATE = 0.9
_FACTORING_COST = 3  # a new matrix costs about this many iterations
_MAX_GAMMA_RATIO = 1.3  # the factor by which γ may differ from that of the factored matrix
_STIFFNESS_EVERY = 16  # steps between estimates of the spectral radius
# The fraction of the round-off bound that is allowed for. The bound ignores that errors in opposite flows
# cancel. Over steps a million times longer than the flows' time scale, all of it would swamp the tolerance.
_LIKELY_ROUND_OFF = 1 / 16


@compiled
def sum_errors(w: Workspace, errors: Floats, rows: int) -> None:
    """Set `w.sums`, for `scaled_norm`, from the first `rows` rows of `errors`. The other rows count as 0."""
    for row in range(w.rows):
        w.sums[0][row] = row_error_norm(w, row, skip(errors, row * w.stride)) if row < rows else 0.0


@compiled
def update_tolerances(w: Workspace, bdf: Bdf) -> None:
    """Set the tolerances from the trial values, allowing for the rates' round-off until it is damped."""
    for row in range(w.rows):
        values = w.solution[w.trial + row] if row < w.states else w.forcing[w.channel[row]]
        w.sums[0][w.rows + row] = magnitude(values, w.entries)
    # While sliding, a switch's ramp magnifies round-off in every flow that it sets, and damps it as fast.
    ramp = bdf.jacobian.fastest if w.guards.sliding else 0.0
    for state in range(w.states):
        likely = 1.0 if ramp else _LIKELY_ROUND_OFF
        w.round_off_time[state] = likely / (1 / bdf.gamma + max(bdf.jacobian.damping[state], ramp))
    set_tolerances(w)


@compiled
def _find_residual(w: Workspace, bdf: Bdf, state: int) -> None:
    start, gamma, gain = state * w.stride, bdf.gamma, w.gain[state]
    y, forcing, decay = w.solution[w.trial + state], w.forcing[w.channel[state]], w.decay[w.operator[state]]
    residual, slope, predicted = skip(bdf.residual, start), skip(bdf.slope, start), skip(bdf.predicted, start)
    for i in range(w.entries):
        residual[i] = gamma * (gain * forcing[i] - decay[i] * y[i] - slope[i]) - (y[i] - predicted[i])


@compiled
def _refactor(w: Workspace, bdf: Bdf) -> None:
    update_jacobian(w, bdf.jacobian, w.may_change and w.steps % _STIFFNESS_EVERY < max(bdf.age, 1))
    bdf.factored_gamma, bdf.age, w.guards.jacobian_outdated = bdf.gamma, 0, 0
    call(bdf.solver_function, (w, FACTOR))


@compiled
def _expected_convergence_rate(w: Workspace, bdf: Bdf) -> float:
    """Return a bound on the rate after one iteration: infinite unless J is complete, new and smooth."""
    rate = 0.0
    if w.entries > 1 or bdf.age or w.track_count or w.guards.switches:
        return math.inf
    for state in range(w.states):
        if bdf.residual[state]:  # convergence is quadratic, so the rate is proportional to the change
            rate = max(rate, _MAX_CURVATURE * abs(bdf.residual[state] / w.solution[w.trial + state][0]))
    return rate


@compiled
def solve_step(w: Workspace, bdf: Bdf) -> bool:
    """Solve y = predicted + γ (f(y) - slope) by Newton's method. Return whether it converged.

    The rates must have been evaluated at the prediction. A stale Jacobian can make a change look small, so
    convergence is then judged by the ratio of two changes, never by one.
    """
    gamma_ratio, jacobian_outdated = bdf.gamma / bdf.factored_gamma, w.guards.jacobian_outdated
    stale = bdf.age >= bdf.max_age or jacobian_outdated or w.guards.sliding
    if stale or not 1 / _MAX_GAMMA_RATIO < gamma_ratio < _MAX_GAMMA_RATIO:
        _refactor(w, bdf)
    weight = 2 / (1 + bdf.gamma / bdf.factored_gamma)  # between the best for stiff and non-stiff components
    # While sliding, the blend of the flows depends on the last digits of the state.
    attainable = min(16 * EPSILON / w.rtol, _NEWTON_TOLERANCE)
    goal = max(0.0 if w.guards.sliding else bdf.goal_factor * _NEWTON_TOLERANCE, attainable)
    extra_evaluation, last, short_lived = newest_weight(w) > 0, math.inf, False
    # A step that cannot be cut may span a whole fast transient, which makes the prediction useless.
    at_shortest_step = is_shortest(w)
    if at_shortest_step:
        assign(w.solution[w.trial], 1.0, w.solution[w.present], w.states * w.stride)
    must_refactor = at_shortest_step
    iterations = _MAX_ITERATIONS_AT_SHORTEST if at_shortest_step else _MAX_ITERATIONS
    for iteration in range(iterations):
        for _ in range(extra_evaluation + (iteration > 0 or at_shortest_step)):
            deliver(w, w.solution, w.trial)
            evaluate(w, w.rate_time, ToTrack.CORRECTED)
        if must_refactor:
            _refactor(w, bdf)
            weight = 1.0
        copy_links(w, w.trial)
        for state in range(w.states):
            _find_residual(w, bdf, state)
        bdf.solved = 1
        call(bdf.solver_function, (w, SOLVE))
        accumulate(w.solution[w.trial], weight, bdf.residual, w.states * w.stride)
        sum_errors(w, bdf.residual, w.states)
        if iteration == 0 or at_shortest_step:
            update_tolerances(w, bdf)
        change = scaled_norm(w)
        rate = change / last
        if not (change < math.inf and bdf.solved):
            return False
        is_first_and_smooth = iteration == 0 and not (at_shortest_step or jacobian_outdated)
        if is_first_and_smooth and change * _expected_convergence_rate(w, bdf) < goal:
            return True
        if change == 0 or (last < math.inf and change * rate < goal * (1 - rate)):
            bdf.age += bdf.max_age if short_lived or (rate > _SLOW_RATE and change > goal) else 0
            return True
        if (rate > _DIVERGING_RATE and not at_shortest_step) or iteration == iterations - 1:
            # With a new Jacobian, a change that no longer shrinks is round-off.
            return change < (10 * _NEWTON_TOLERANCE if bdf.age == 0 else 4 * EPSILON / w.rtol)
        # Refactor now if converging with the old matrix would cost more.
        too_slow = bdf.age > 0 and rate > _SLOW_RATE and change * rate**_FACTORING_COST > goal * (1 - rate)
        too_slow &= iteration + 2 < iterations
        short_lived |= too_slow and bdf.age == 1  # the next matrix is then unlikely to last a step either
        must_refactor, last = at_shortest_step or too_slow, math.inf if too_slow else change
    return False
