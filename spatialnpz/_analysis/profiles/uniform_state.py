"""The uniform equilibrium nearest to where a run goes, and its rightmost root over the modes of the grid."""

import math

import numpy as np

from spatialnpz._analysis.orbits.totals import declared, undeclared_totals
from spatialnpz._analysis.spectrum.linearisation import Linearisation
from spatialnpz._analysis.spectrum.rightmost_roots import find_roots
from spatialnpz._analysis.spectrum.root_count import count_right
from spatialnpz._equilibria.crowded import search_of
from spatialnpz._equilibria.equilibrium_equations import steady_of
from spatialnpz._equilibria.reference import THOROUGH_STARTS
from spatialnpz._model.runfile.problem import Problem

from .pseudo_transient import RunSamples

_NEAR_ZERO = 1e-4  # values below this fraction of a field's initial size count as near 0
_MARGIN = 1e-6  # another mode's root must lie further right by this fraction to count


def nearest_equilibrium(problem: Problem, samples: RunSamples) -> tuple[Problem, np.ndarray] | None:
    """Return the problem with the run's totals, and its nearest equilibrium, or None if not isolated."""
    if any(not np.isclose(own, problem.parameters[name], 1e-9, 0) for name, own in samples.totals.items()):
        problem = problem.overridden(samples.totals)
    if (totals := undeclared_totals(problem, steady_of(problem))) and (found := declared(problem, totals)):
        problem = found[0]
    [candidates] = search_of(problem, problem.parameters, THOROUGH_STARTS).everything()
    names = [field.name for field in steady_of(problem).fields]
    late = np.array([samples.late[name].mean(axis=1) for name in names])
    means = late.mean(axis=1)
    faint = _NEAR_ZERO * np.array([np.abs(samples.start[name]).max() for name in names])
    rising = (np.diff(late) > 0).all(axis=1) & (late[:, 0] > 0)

    def distance(state: np.ndarray) -> float:
        own = state[: len(names)]
        gaps = np.abs(own - means) / (np.abs(own) + np.abs(means) + faint + 1e-300)
        is_leaving_zero = rising & (own < late[:, 0]) & (own == 0)
        return float(np.sum(gaps + 2 * is_leaving_zero))  # the penalty outweighs a gap, which is below 1

    best = min(candidates, key=lambda one: distance(one.state), default=None)
    return (problem, best.state) if best and best.isolated else None


def rightmost_mode(problem: Problem, state: np.ndarray) -> tuple[complex, bool, bool]:
    """Return the rightmost root, whether the argument principle confirms it, and if all modes decay."""
    linearisation = Linearisation(problem, state)
    spectrum = find_roots(linearisation.mode())
    root, stable = spectrum.rightmost, spectrum.stable
    squares = np.unique(problem.domain.squared_wavenumbers)[1:]
    while len(squares) and not math.isnan(root.real):
        modes = linearisation.mode(squares, constrained=False)
        line = root.real + _MARGIN * (abs(root) + 1e-3 * float(np.max(linearisation.mode().rate_scale)))
        counts = np.broadcast_to(count_right(modes, line), squares.shape)
        if not (counts > 0).any():
            return root, not counts.any(), stable
        squares = squares[counts != 0]
        middle = np.flatnonzero(counts[counts != 0] > 0)[np.count_nonzero(counts > 0) // 2]
        spectrum = find_roots(linearisation.mode(float(squares[middle]), constrained=False))
        root, stable, squares = spectrum.rightmost, stable and spectrum.stable, np.delete(squares, middle)
    return root, not math.isnan(root.real), stable
