"""The Jacobian within each cell, from the symbolic derivatives of the model's rates."""

import math

import numpy as np

from spatialnpz._solver.core.evaluation import run_formulas
from spatialnpz._solver.core.seams import Partials
from spatialnpz._solver.layout import STAGE, Workspace
from spatialnpz._solver.runtime.array_loops import assign, fill, magnitude
from spatialnpz._solver.runtime.jit import compiled

from .bdf_state import Jacobian

_POWER_ITERATIONS = 4  # before the two that are measured; the estimate only picks a method, so few do
_STRONG_FEEDBACK = 0.2  # a lag times its feedback; y' = -a y(t - lag) is unstable from a × lag = π/2
_STEPS_PER_LAG = 4


def make_jacobian(w: Workspace, partials: Partials) -> Jacobian:
    """List the terms by the chain rule, without those of pools, and allocate their struct."""
    ones = partials.count  # the row of ones, which is the partial of a link: its channel is a state
    terms = [(s, link, w.gain[s], ones, -1, 0) for s, (_, link) in enumerate(partials.origins) if link >= 0]
    of_channel: dict[int, list[tuple[int, int]]] = {}
    for (channel, by_input), row in partials.rows.items():
        of_channel.setdefault(channel, []).append((by_input, row))
    feeders = [np.flatnonzero(w.target == index).tolist() for index in range(w.inputs)]
    delays = {track.input: index for index, track in enumerate(w.tracks) if track.kind != STAGE}
    for state, (channel, _) in enumerate(partials.origins):
        for by_input, row in of_channel.get(channel, []):
            gain = w.gain[state]
            terms += [(state, other, gain * w.share[other], row, -1, 0) for other in feeders[by_input]]
            if (track := delays.get(by_input)) is not None:
                sources = of_channel.get(w.tracks[track].channel, [])
                terms += [(state, field, gain, row, track, source) for field, source in sources]
    terms = [term for term in terms if {*term[:2]}.isdisjoint(partials.pools)]
    columns = list(zip(*sorted(terms), strict=True)) or [()] * 6
    return Jacobian(
        formulas=partials.formulas,
        partials=np.ones((ones + 1, w.stride)),
        partial_count=ones + 1,
        longest=np.inf,
        terms=len(terms),
        **dict(zip(("of_state", "by_state", "factor", "partial", "track", "source"), columns, strict=True)),
        values=np.zeros(w.stride),
        probe=np.zeros((2 * w.states, w.stride)),
        damping=np.zeros(w.states),
    )


@compiled
def evaluate_term(w: Workspace, jacobian: Jacobian, term: int) -> None:
    """Evaluate one term into `values`. Where it is not finite, as for sqrt at 0, the matrix leaves it out."""
    values = jacobian.values
    assign(values, jacobian.factor[term], jacobian.partials[jacobian.partial[term]], w.entries)
    if jacobian.track[term] >= 0:
        response = w.tracks[jacobian.track[term]].response[0]
        source = jacobian.partials[jacobian.source[term]]
        for i in range(w.entries):
            values[i] *= response * source[i]
    for i in range(w.entries):
        values[i] = values[i] if abs(values[i]) < math.inf else 0.0


@compiled
def _estimate_spectral_radius(w: Workspace, jacobian: Jacobian) -> None:
    """Set `stiffness` by the power method. Links are left out, since Adams corrects them in order."""
    count, probe = w.states * w.stride, jacobian.probe
    for state in range(w.states):
        fill(probe[state], math.sin(1.0 + state), w.entries)  # arbitrary, so unlikely to miss an eigenvector
    growth = 1.0
    for power in range(_POWER_ITERATIONS + 2):
        fill(probe[w.states], 0.0, count)
        for term in range(jacobian.terms):
            if w.link[jacobian.of_state[term]] < 0:
                evaluate_term(w, jacobian, term)
                into, values = probe[w.states + jacobian.of_state[term]], probe[jacobian.by_state[term]]
                for i in range(w.entries):
                    into[i] += jacobian.values[i] * values[i]
        size = magnitude(probe[w.states], count)
        growth *= size if power >= _POWER_ITERATIONS else 1.0
        assign(probe[0], 1 / size if size else 0.0, probe[w.states], count)
    jacobian.stiffness = math.sqrt(growth)


@compiled
def _limit_step_for_lags(w: Workspace, jacobian: Jacobian) -> None:
    """Set `longest`. A step longer than a lag would damp the oscillation that it causes while still small."""
    jacobian.longest = math.inf
    for term in range(jacobian.terms):
        if jacobian.track[term] >= 0:
            lag, source = w.tracks[jacobian.track[term]].lag, jacobian.partials[jacobian.source[term]]
            partial = jacobian.partials[jacobian.partial[term]]
            for i in range(w.entries):
                if abs(jacobian.factor[term] * partial[i] * source[i]) * lag > _STRONG_FEEDBACK:
                    jacobian.longest = min(jacobian.longest, lag / _STEPS_PER_LAG)


@compiled
def update_jacobian(w: Workspace, jacobian: Jacobian, with_stiffness: int) -> None:
    """Evaluate the partial derivatives at the inputs of the latest evaluation, and the rates they imply."""
    for block in range(w.blocks):
        run_formulas(w, jacobian.formulas, 0, jacobian.partials, block)
    jacobian.fastest = 0.0
    for state in range(w.states):
        jacobian.damping[state] = w.decay[w.operator[state]][0]
    for term in range(jacobian.terms):
        if jacobian.of_state[term] == jacobian.by_state[term]:
            evaluate_term(w, jacobian, term)
            least = math.inf
            for i in range(w.entries):
                least = min(least, -jacobian.values[i])
                jacobian.fastest = max(jacobian.fastest, -jacobian.values[i])
            jacobian.damping[jacobian.of_state[term]] += least
    _limit_step_for_lags(w, jacobian)
    if with_stiffness:
        _estimate_spectral_radius(w, jacobian)
