"""The rightmost root at the reference equilibrium, over a grid in two parameters.

Newton's method carries each root from the points around, and the argument principle then shows, at
every point, that no other root lies further right. Where one does, wider searches follow.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialnpz._analysis.spectrum.characteristic import Characteristic
from spatialnpz._analysis.spectrum.linearisation import Linearisation
from spatialnpz._analysis.spectrum.rightmost_roots import ZERO_REAL_PART, find_roots
from spatialnpz._analysis.spectrum.root_bounds import height
from spatialnpz._analysis.spectrum.root_count import count_right
from spatialnpz._analysis.spectrum.root_refinement import frozen_roots, refine
from spatialnpz._equilibria.equilibrium_equations import Parameters
from spatialnpz._errors import ComputationError
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._numerics.batches import taken
from spatialnpz._numerics.levels import Patch, patches
from spatialnpz._progress import progress

from .state_grid import StateGrid

BRANCH_POINT = "no root lies right of the branch point of a gamma kernel"
_MARGIN = 1e-9  # no root lies further right of the reported one than this
_MAX_TURNS = 2e4  # a root count whose phase may turn more than this is left to the full search
_NAN = complex(np.nan, np.nan)


@dataclass(frozen=True)
class GrowthGrid:
    """Arrays over the grid. A `reason` that is not empty says why the rest are NaN and `mode` is -1."""

    growth_rate: np.ndarray
    frequency: np.ndarray
    mode: np.ndarray
    state: np.ndarray
    reason: np.ndarray


def growth_grid(
    problem: Problem, grid: Mapping[str, np.ndarray], squared_wavenumbers: Sequence[Any] = (0.0,)
) -> GrowthGrid:
    """Find the rightmost root over a grid in `problem`'s two free parameters. A κ² may vary over the grid."""
    orders = [np.argsort(values) for values in grid.values()]
    axes = [np.asarray(values, float)[order] for values, order in zip(grid.values(), orders, strict=True)]
    shape = len(axes[0]), len(axes[1])
    mesh = np.meshgrid(*axes, indexing="ij")
    parameters = problem.parameters | {name: values.ravel() for name, values in zip(grid, mesh, strict=True)}
    with progress("growth rates") as report:
        with problem.blame():
            found = StateGrid(problem, parameters, axes)
        spectra = _Spectra(problem, parameters, found)
        work = list(patches(axes))
        for index, square in enumerate(squared_wavenumbers):
            spectra.start_mode(index, np.broadcast_to(square, shape)[np.ix_(*orders)].ravel())
            for number, patch in enumerate(work):
                spectra.fill(patch)
                report((index + (number + 1) / len(work)) / len(squared_wavenumbers))
    defined = (spectra.reasons == "") & np.isfinite(spectra.best.imag)
    reasons = np.where(defined | (spectra.reasons != ""), spectra.reasons, BRANCH_POINT)
    roots = np.where(defined, spectra.best, _NAN)
    unsorted = np.ix_(*map(np.argsort, orders))
    flat = roots.real, roots.imag, np.where(defined, spectra.modes, -1), found.states, reasons
    return GrowthGrid(*(values.reshape(shape + values.shape[1:])[unsorted] for values in flat))


class _Spectra:
    """The rightmost root `best` at each point, over the modes so far. A NaN ω marks a branch point."""

    def __init__(self, problem: Problem, parameters: Parameters, found: StateGrid) -> None:
        self._problem, self._parameters, self._states = problem, parameters, found.states
        self.reasons = found.reasons
        self._defined = self.reasons == ""
        # Points with the same fields extinct have the same zeros in Δ.
        extinct = found.states == 0
        self._communities = extinct @ np.random.default_rng(0).integers(2**48, size=extinct.shape[1])
        self.best = np.full(len(self.reasons), complex(-np.inf, np.nan))
        self.modes = np.full(len(self.reasons), -1)

    def start_mode(self, mode: int, squares: np.ndarray) -> None:
        self._mode, self._squares = mode, squares
        self._roots = np.full(len(self.reasons), _NAN)

    def fill(self, patch: Patch) -> None:
        patch = patch.where(self._defined[patch.points])
        for community in np.unique(self._communities[patch.points]):
            self._fill_community(patch.where(self._communities[patch.points] == community))

    def _fill_community(self, patch: Patch) -> None:
        points = patch.points
        linearisation = Linearisation(self._problem, self._states[points], taken(self._parameters, points))
        function = linearisation.mode(self._squares[points]).essential
        if self._mode and function.terms:  # a higher mode matters only where it has a root further right
            keep = count_right(function, self.best.real[points] + _MARGIN, None, _MAX_TURNS) != 0
            if not keep.any():
                return
            patch, points, function = patch.where(keep), points[keep], function.take(keep)
        roots, failures = _rightmost(function, self._roots[patch.corners], patch.weights)
        for member, reason in failures.items():
            self.reasons[points[member]] = reason
        roots.real[np.abs(roots.real) < ZERO_REAL_PART * function.rate_scale] = 0
        self._roots[points] = roots
        better = roots.real > self.best.real[points] + _MARGIN
        self.best[points[better]], self.modes[points[better]] = roots[better], self._mode


@np.errstate(all="ignore")
def _rightmost(
    function: Characteristic, corners: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, dict[int, str]]:
    """Return each member's rightmost root, trying the cheapest method first, and the reasons for failures."""
    count = corners.shape[1]
    roots = np.full(count, _NAN)
    if not function.batch_shape:  # no coefficient varies
        left = np.arange(1)
    elif not function.terms:
        roots = _rightmost_of(frozen_roots(function).T)
        left = np.flatnonzero(np.isnan(roots))
    else:
        spread = np.abs(corners - corners[0]).max(axis=0)
        smooth = spread * (function.phase_rate(corners[0]) + 1 / np.abs(corners[0])) < 1
        between = np.where(np.arange(len(corners))[:, None], _NAN, (corners * weights).sum(axis=0))
        roots = _certified(function, np.where(smooth, between, corners))
        for attempt in (_certified, _from_wide_seeds, _at_branch_point):
            left = np.flatnonzero(np.isnan(roots.real))
            if len(left):
                roots[left] = attempt(function.take(left), corners[:, left])
        left = np.flatnonzero(np.isnan(roots.real))
    failures: dict[int, str] = {}
    for member in left.tolist():
        members = [member] if function.batch_shape else list(range(count))
        try:
            spectrum = find_roots(function.take(member), abscissa=np.inf, guesses=corners[:, member])
        except ComputationError as error:
            failures |= dict.fromkeys(members, str(error))
            continue
        roots[members] = spectrum.rightmost if len(spectrum.roots) else complex(spectrum.floor, np.nan)
        if not len(spectrum.roots) and spectrum.floor == -np.inf:
            failures |= dict.fromkeys(members, "the characteristic function has no root")
    return roots, failures


def _rightmost_of(roots: np.ndarray) -> np.ndarray:
    """Return the root with the largest real part along the first axis, ignoring NaN."""
    if not len(roots):
        return np.full(roots.shape[1], _NAN)
    best = np.argmax(np.where(np.isnan(roots), -np.inf, roots.real), axis=0)
    return roots[best, np.arange(roots.shape[1])]  # type: ignore[no-any-return]


def _certified(function: Characteristic, seeds: np.ndarray, steps: int = 10) -> np.ndarray:
    """Refine the seeds (seed, member). Return the rightmost result, or NaN unless a count confirms it."""
    found = np.full(seeds.shape, _NAN)
    usable = np.nonzero(np.isfinite(seeds))
    if len(usable[0]):
        roots, converged = refine(function.take(usable[1]), seeds[usable], steps)
        found[usable] = np.where(converged, roots, _NAN)
    roots = _rightmost_of(found)
    if len(some := np.flatnonzero(np.isfinite(roots))):
        others = count_right(function.take(some), roots.real[some] + _MARGIN, roots[some], _MAX_TURNS)
        roots[some[others != 0]] = _NAN
    return roots


def _from_wide_seeds(function: Characteristic, corners: np.ndarray) -> np.ndarray:
    """Try seeds on the imaginary axis, at the undelayed roots, and in the chain of the corners' root."""
    top = np.maximum(height(function, 0.0), 1e-3 * function.rate_scale)
    near = _rightmost_of(corners)
    spacing = 2 * np.pi / function.phase_rate(1j * near.imag)
    seeds = [
        1j * top * np.append([0, 1e-3, 1e-2], np.linspace(0.15, 0.85, 10) ** 2)[:, None],
        frozen_roots(function, 0.0).T * (1 + 0.01j),
        near + 1j * spacing * np.array([-2, -1, 0.01, 1, 2])[:, None],
    ]
    return _certified(function, np.concatenate(seeds), 16)


def _at_branch_point(function: Characteristic, corners: np.ndarray) -> np.ndarray:
    """Return the kernel's branch point, with a NaN frequency, where no root lies right of it."""
    floor = np.broadcast_to(function.floor, corners.shape[1])
    roots = np.full(len(floor), _NAN)
    if len(some := np.flatnonzero(np.isfinite(floor))):
        bare = some[count_right(function.take(some), floor[some] + _MARGIN, None, _MAX_TURNS) == 0]
        roots.real[bare] = floor[bare]
    return roots
