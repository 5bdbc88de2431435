"""Detecting a slow drift along an unstable equilibrium, as past a Hopf point (Baer, Erneux and Rinzel 1989).

The state never stands still, so `check_departure` sees nothing. While a well-mixed state moves slowly, errors
of one tolerance are fed to the linearised equations. If they are large when it departs, so are the run's.
"""

import math

from spatialnpz._solver.bdf.blocks import factor_blocks, solve_blocks
from spatialnpz._solver.core.evaluation import deliver, rates_in_cells
from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.array_loops import assign, fill, magnitude
from spatialnpz._solver.runtime.jit import compiled
from spatialnpz._solver.runtime.pointers import Floats, Ints

from .detector_state import Detectors, Drift, unresolved_size

_MAX_STATES = 24  # beyond this, the matrix would cost more than the steps
_SLOW_CHANGE = 0.1  # a drifting state's relative change is less, both in a step and in 1 / `frequency`
_MIN_GAIN = 100.0  # the errors must grow by more than the transient growth about a stable state is likely to
_MIN_DURATION = 1e-4  # as a fraction of the time so far; the timing of a quicker departure is not in doubt
_CRASH_FACTOR = 10.0  # a state that fell by this factor between two checks was not drifting
_PERTURBATION = 1e-7  # of a finite difference, relative to the state's size
_FORGETTING_FACTOR = 0.99  # on the errors at each check, so that those along a conserved total stay bounded
_MIN_SUBSTEPS, _MAX_SUBSTEPS = 2, 64  # between two checks


def make_drift(w: Workspace) -> Drift:
    is_enabled = w.states <= _MAX_STATES and w.entries == 1 and not w.track_count
    drift, count = Drift(), w.states * is_enabled
    vectors = dict.fromkeys(("errors", "sizes", "work", "depends_on"), count)
    drift.allocate(times=2, jacobian=count**2, matrix=count**2, **vectors)
    return drift


@compiled
def _time_derivatives(w: Workspace, values: Floats, out: Floats) -> None:
    """Set `out` to y' at `values`, which must be `w.between[0]`."""
    deliver(w, w.between, 0)
    rates_in_cells(w)
    for state in range(w.states):
        link = w.link[state]
        channel = values[link] if link >= 0 else w.extrapolated[w.channel[state]][0]
        out[state] = w.gain[state] * channel - w.decay[w.operator[state]][0] * values[state]


@compiled
def _keep_feedback(jacobian: Floats, depends_on: Ints, count: int) -> None:
    """Zero the couplings that lie on no feedback loop. They pass an error on, but cannot make it grow."""
    for i in range(count):
        depends_on[i] = 0
        for j in range(count):
            depends_on[i] |= int(jacobian[i * count + j] != 0) << j
    for k in range(count):  # transitive closure (Warshall 1962)
        for i in range(count):
            depends_on[i] |= depends_on[k] if depends_on[i] >> k & 1 else 0
    for i in range(count):
        for j in range(count):
            jacobian[i * count + j] *= depends_on[j] >> i & 1


@compiled
def _linearise(w: Workspace, drift: Drift, substep: float) -> None:
    """Find J by forward differences, and factor I - J substep / 2 into `matrix`.

    J is scaled by the states' sizes. Its elements for an absent state are 0, so that the state stays absent.
    """
    count, values, base, perturbed = w.states, w.between[0], drift.matrix, drift.work
    assign(values, 1.0, w.solution[w.present], count)
    _time_derivatives(w, values, base)
    for j in range(count):
        value = values[j]
        values[j] += _PERTURBATION * w.size[j]
        _time_derivatives(w, values, perturbed)
        values[j] = value
        for i in range(count):
            slope = (perturbed[i] - base[i]) / (_PERTURBATION * w.size[i])
            drift.jacobian[i * count + j] = slope if abs(slope) < math.inf else 0.0
    deliver(w, w.solution, w.present)
    _keep_feedback(drift.jacobian, drift.depends_on, count)
    assign(drift.matrix, -substep / 2, drift.jacobian, count * count)
    for i in range(count):
        drift.matrix[i * (count + 1)] += 1
    factor_blocks(0.0, drift.matrix, count, 1)


@compiled
def _propagate_errors(w: Workspace, drift: Drift, elapsed: float) -> None:
    """Add new errors, and advance all by the trapezoidal rule, which keeps an oscillation's amplitude."""
    count, errors, work = w.states, drift.errors, drift.work
    substeps = int(min(max(2 * elapsed * drift.frequency, _MIN_SUBSTEPS), _MAX_SUBSTEPS))
    _linearise(w, drift, elapsed / substeps)
    for i in range(count):  # new errors of pseudo-random sign, in the states on a feedback loop
        sign = ((w.steps + 7919 * i) * 2654435761 >> 13 & 2) - 1.0  # one bit of a multiplicative hash
        work[i] = sign * (drift.depends_on[i] >> i & 1) / count
    for _ in range(2):  # filter out stiff components, which the trapezoidal rule would not damp
        solve_blocks(0.0, drift.matrix, work, count, 1)
    for i in range(count):
        shrunk = drift.sizes[i] / w.size[i]
        errors[i] = work[i] + (_FORGETTING_FACTOR * errors[i] * shrunk if shrunk < _CRASH_FACTOR else 0.0)
        drift.sizes[i] = w.size[i]
    change = size = 0.0
    for _ in range(substeps):
        assign(work, 1.0, errors, count)
        solve_blocks(0.0, drift.matrix, work, count, 1)
        for i in range(count):
            change, size = change + abs(work[i] - errors[i]), size + abs(work[i])
            errors[i] = 2 * work[i] - errors[i]
    frequency = 2 * substeps / elapsed * change / size
    drift.frequency = frequency if frequency < math.inf else 0.0


def check_drift(w: Workspace, detectors: Detectors) -> None:
    """Propagate the errors while the state drifts. When it stops, set `times[1]` if they have grown large."""
    drift, relative_rate, elapsed = detectors.drift, detectors.relative_rate, w.time - detectors.drift.checked
    if drift.times[1] or elapsed <= 0:
        return
    drift.checked, slow = w.time, relative_rate * w.last_step < _SLOW_CHANGE and not w.guards.sliding
    gain = magnitude(drift.errors, w.states)
    if slow:
        _propagate_errors(w, drift, elapsed)
        if relative_rate < _SLOW_CHANGE * drift.frequency:
            drift.times[0] = drift.times[0] if gain > 1 else w.time
            drift.departure = relative_rate / drift.frequency
            return
    lasted = w.time - drift.times[0] > _MIN_DURATION * w.time
    if lasted and gain > max(drift.departure / unresolved_size(w.rtol), _MIN_GAIN):
        drift.times[1] = w.time
    fill(drift.errors, 0.0, w.states)
