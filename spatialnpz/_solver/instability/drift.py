"""Whether a well-mixed state has drifted along an unstable one, as after a slow passage through a Hopf point.

It then never stands still, so `note_pace` sees nothing. While it moves slowly, errors of one tolerance are
fed to the linearised equations instead. If they are large by the time that it moves off, so are the run's.
"""

import math

from spatialnpz._solver.core.evaluation import deliver, rates_in_cells
from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.array_loops import assign, fill, magnitude
from spatialnpz._solver.runtime.dense import factor_blocks, solve_blocks
from spatialnpz._solver.runtime.jit import compiled
from spatialnpz._solver.runtime.pointers import Floats, Ints

from .detector_state import Drift, unresolved

_MOST_STATES = 24  # beyond this, the matrix would cost more than the steps
_SLOW = 0.1  # the state's relative change, in a step and in the time in which a disturbance turns or grows
_LEAST_GAIN = 100.0  # more than a stable state is likely to give in passing
_BRIEF = 1e-4  # of the time so far: the timing of a departure as quick as that is not in doubt
_CRASH = 10.0  # a state that fell by this factor between two checks was not drifting
_NUDGE = 1e-7
_LEAK = 0.99  # so that errors along a conserved total do not add up without end
_FEWEST_PARTS, _MOST_PARTS = 2, 64  # of the time between two checks


def make_drift(w: Workspace) -> Drift:
    watched = w.states <= _MOST_STATES and w.entries == 1 and not w.track_count
    drift, count = Drift(watched=watched), w.states * watched
    drift.allocate(
        times=2, errors=count, sizes=count, work=count, reaches=count, jacobian=count**2, matrix=count**2
    )
    return drift


@compiled
def _rates(w: Workspace, values: Floats, out: Floats) -> None:
    deliver(w, w.between, 0)
    rates_in_cells(w)
    for state in range(w.states):
        link = w.link[state]
        channel = values[link] if link >= 0 else w.extrapolated[w.channel[state]][0]
        out[state] = w.gain[state] * channel - w.decay[w.operator[state]][0] * values[state]


@compiled
def _keep_feedback(jacobian: Floats, reaches: Ints, count: int) -> None:
    """Drop what acts one way only. That can pass an error on, however magnified, but cannot make it grow."""
    for i in range(count):
        reaches[i] = 0
        for j in range(count):
            reaches[i] |= int(jacobian[i * count + j] != 0) << j
    for k in range(count):
        for i in range(count):
            reaches[i] |= reaches[k] if reaches[i] >> k & 1 else 0
    for i in range(count):
        for j in range(count):
            jacobian[i * count + j] *= reaches[j] >> i & 1


@compiled
def _linearise(w: Workspace, drift: Drift, part: float) -> None:
    """Relative to each state's size. What is absent stays so. `matrix` is I - J part / 2, factored."""
    count, values, plain, nudged = w.states, w.between[0], drift.matrix, drift.work
    assign(values, 1.0, w.solution[w.present], count)
    _rates(w, values, plain)
    for j in range(count):
        value = values[j]
        values[j] += _NUDGE * w.size[j]
        _rates(w, values, nudged)
        values[j] = value
        for i in range(count):
            slope = (nudged[i] - plain[i]) / (_NUDGE * w.size[i])
            drift.jacobian[i * count + j] = slope if abs(slope) < math.inf else 0.0
    deliver(w, w.solution, w.present)
    _keep_feedback(drift.jacobian, drift.reaches, count)
    assign(drift.matrix, -part / 2, drift.jacobian, count * count)
    for i in range(count):
        drift.matrix[i * (count + 1)] += 1
    factor_blocks(0.0, drift.matrix, count, 1)


@compiled
def _carry_errors(w: Workspace, drift: Drift, elapsed: float) -> None:
    """By the trapezoidal rule, which neither damps nor feeds an oscillation."""
    count, errors, work = w.states, drift.errors, drift.work
    parts = int(min(max(2 * elapsed * drift.frequency, _FEWEST_PARTS), _MOST_PARTS))
    _linearise(w, drift, elapsed / parts)
    for i in range(count):  # new ones, of a sign that looks random, where they feed back
        work[i] = (((w.steps + 7919 * i) * 2654435761 >> 13 & 2) - 1.0) * (drift.reaches[i] >> i & 1) / count
    for _ in range(2):  # what decays at once would linger under that rule
        solve_blocks(0.0, drift.matrix, work, count, 1)
    for i in range(count):
        shrunk = drift.sizes[i] / w.size[i]
        errors[i] = work[i] + (_LEAK * errors[i] * shrunk if shrunk < _CRASH else 0.0)
        drift.sizes[i] = w.size[i]
    change = size = 0.0
    for _ in range(parts):
        assign(work, 1.0, errors, count)
        solve_blocks(0.0, drift.matrix, work, count, 1)
        for i in range(count):
            change, size = change + abs(work[i] - errors[i]), size + abs(work[i])
            errors[i] = 2 * work[i] - errors[i]
    frequency = 2 * parts / elapsed * change / size
    drift.frequency = frequency if frequency < math.inf else 0.0


@compiled
def check_drift(w: Workspace, drift: Drift, pace: float) -> None:
    elapsed = w.time - drift.checked
    if not drift.watched or drift.times[1] or elapsed <= 0:
        return
    drift.checked, slow = w.time, pace * w.last_step < _SLOW and not w.guards.sliding
    gain = magnitude(drift.errors, w.states)
    if slow:
        _carry_errors(w, drift, elapsed)
        if pace < _SLOW * drift.frequency:
            drift.times[0] = drift.times[0] if gain > 1 else w.time
            drift.departure = pace / drift.frequency
            return
    lasted = w.time - drift.times[0] > _BRIEF * w.time
    if lasted and gain > max(drift.departure / unresolved(w.rtol), _LEAST_GAIN):
        drift.times[1] = w.time
    fill(drift.errors, 0.0, w.states)
