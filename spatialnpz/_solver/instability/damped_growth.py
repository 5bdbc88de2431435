"""Detecting an instability that BDF has damped: a perturbation below the tolerance that ought to grow.

Long steps damp every fast mode, stable or not. The Jacobian is sampled during the run, and tested afterwards.
"""

import math

import numpy as np

from spatialnpz._model.transport import beyond_modes
from spatialnpz._solver.bdf.bdf_state import MAX_SCREENED_STATES, Bdf
from spatialnpz._solver.bdf.blocks import assemble_blocks, factor_blocks
from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.jit import compiled
from spatialnpz._solver.setup.assembly import Assembly

from .detector_state import UNRESOLVED_TOLERANCES

_SAMPLE_TIME_RATIO = 1.05  # samples are spaced geometrically in time
_EIGENVALUE_ROUND_OFF = 1e-12  # the error of a conserved total's eigenvalue 0, relative to the largest
_MAX_MODES = 1000


@compiled
def _excludes_fast_growth(w: Workspace, bdf: Bdf) -> bool:
    """Return True if optimally scaled Gershgorin discs rule out any eigenvalue with Re λ > 0 and h |λ| > 1.

    Such a scaling exists if the comparison matrix built here is an M-matrix: if all its pivots are positive.
    """
    matrix, count, slow = bdf.screen, w.states, bdf.gamma / w.last_step
    assemble_blocks(w, bdf, matrix)
    for i in range(count):
        own = 1 - matrix[i * (count + 1)]
        for j in range(count):
            matrix[i * count + j] = -abs(matrix[i * count + j])
        matrix[i * (count + 1)] = slow - own if own > 0 else math.sqrt(own * own + slow * slow)
    factor_blocks(0.0, matrix, count, 1)
    bad_pivots = 0
    for i in range(count):
        bad_pivots += not 0 < matrix[i * (count + 1)] < math.inf
    return not bad_pivots


def sample_jacobian(w: Workspace, bdf: Bdf) -> None:
    """Store the first cell's states and partials if a sample is due, unless fast growth is ruled out."""
    if w.time < bdf.next_sample:
        return
    bdf.next_sample = _SAMPLE_TIME_RATIO * w.time
    if w.entries == 1 and w.states <= MAX_SCREENED_STATES and _excludes_fast_growth(w, bdf):
        return
    sample = bdf.samples[bdf.sampled % bdf.sample_room]
    sample[0], sample[1] = w.time, w.last_step
    for state in range(w.states):
        sample[2 + state] = w.solution[w.present + state][0]
    for row in range(bdf.jacobian.partial_count):
        sample[2 + w.states + row] = bdf.jacobian.partials[row][0]
    bdf.sampled += 1


def _mode_decays(assembly: Assembly, start: np.ndarray) -> np.ndarray | None:
    """Return the diffusive decay of each low mode (row) and state, or None if there is no uniform state."""
    problem, domain = assembly.problem, assembly.problem.domain
    if domain.size > 1 and any(beyond_modes(problem.equations, domain, problem.parameters)):
        return None
    if not (np.ptp(start, axis=1) if assembly.grid.in_cells else start[:, 1:]).any():
        return np.zeros((1, len(assembly.states)))  # a start that is exactly uniform stays so
    owners = {owner.name: owner for owner in problem.equations.carried}
    diffusivities = [problem.value(owners[state.owner].diffusivity) for state in assembly.states]
    return np.outer(np.unique(domain.squared_wavenumbers)[:_MAX_MODES], diffusivities)


def has_damped_growth(w: Workspace, bdf: Bdf, assembly: Assembly, start: np.ndarray) -> bool:
    """Return whether eigenvalues with h |λ| > 1 would have amplified a perturbation to a resolved size."""
    if not bdf.sampled or w.track_count:
        return False
    now, jacobian = w.solution[w.present :][: w.states, : w.entries], bdf.jacobian
    unevenness = np.abs(now - now[:, :1] if w.in_cells else now[:, 1:]).sum(axis=1)
    is_uniform = not (unevenness > UNRESOLVED_TOLERANCES * w.tolerance).any()
    if not is_uniform or (damping := _mode_decays(assembly, start)) is None:
        return False
    samples = bdf.samples[: bdf.sampled]
    times, steps, present = samples[:, 0], samples[:, 1], samples[:, 2 : 2 + w.states] != 0
    terms = jacobian.factor * samples[:, 2 + w.states + jacobian.partial]
    terms[~np.isfinite(terms)] = 0
    matrices = np.tile(np.diag(-w.decay[w.operator[: w.states], 0]), (len(samples), 1, 1))
    np.add.at(matrices, (np.arange(len(samples))[:, None], jacobian.of_state, jacobian.by_state), terms)
    matrices *= present[:, :, None]  # an absent population stays absent, even if it could invade
    eigenvalues = np.linalg.eigvals(matrices[:, None] - damping[:, :, None] * np.eye(w.states))
    round_off = _EIGENVALUE_ROUND_OFF * np.abs(eigenvalues).max(axis=2, keepdims=True)
    is_too_fast = np.abs(eigenvalues) * steps[:, None, None] > 1
    rates = np.where(is_too_fast, eigenvalues.real - round_off, 0).max(axis=(1, 2), initial=0)
    durations = times if w.entries > 1 else np.maximum(steps, (1 - 1 / _SAMPLE_TIME_RATIO) * times)
    return bool(rates @ durations > math.log(UNRESOLVED_TOLERANCES))
