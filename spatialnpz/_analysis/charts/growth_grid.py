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
from spatialnpz._analysis.spectrum.root_refinement import OFF_AXIS, frozen_roots, refine
from spatialnpz._equilibria.equilibrium_equations import Parameters
from spatialnpz._errors import ComputationError
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._numerics.batches import taken
from spatialnpz._numerics.levels import Patch, patches
from spatialnpz._progress import progress

from .state_grid import StateGrid

BRANCH_POINT = "no root lies right of the branch point of a gamma kernel"
_MARGIN = 1e-9  # no root lies further right of the reported one than this
_MAX_PHASE = 2e4  # a root count whose phase may change by more radians than this is left to the full search
# Seeds, as fractions of the bound on Im σ. They are denser near 0, where the rightmost root usually lies.
_SEED_HEIGHTS = np.append([0, 1e-3, 1e-2], np.linspace(0.15, 0.85, 10) ** 2)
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
    """The rightmost root `best` at each point, over the modes so far. At a branch point, Im σ is NaN."""

    def __init__(self, problem: Problem, parameters: Parameters, found: StateGrid) -> None:
        self._problem, self._parameters, self._states = problem, parameters, found.states
        self.reasons = found.reasons
        self._defined = self.reasons == ""
        # Points with the same fields extinct have the same zeros in Δ. Each such set is hashed to a number.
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
        """Update `best` and `modes` with the current mode, at points that have the same fields extinct."""
        points = patch.points
        linearisation = Linearisation(self._problem, self._states[points], taken(self._parameters, points))
        function = linearisation.mode(self._squares[points]).essential
        if self._mode and function.terms:  # a higher mode matters only where it has a root further right
            keep = count_right(function, self.best.real[points] + _MARGIN, None, _MAX_PHASE) != 0
            if not keep.any():
                return
            patch, points, function = patch.where(keep), points[keep], function.take(keep)
        roots, failures = _rightmost(function, self._roots[patch.surrounding], patch.weights)
        for index, reason in failures.items():
            self.reasons[points[index]] = reason
        roots.real[np.abs(roots.real) < ZERO_REAL_PART * function.rate_scale] = 0
        self._roots[points] = roots
        better = roots.real > self.best.real[points] + _MARGIN
        self.best[points[better]], self.modes[points[better]] = roots[better], self._mode


@np.errstate(all="ignore")
def _rightmost(
    function: Characteristic, nearby: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, dict[int, str]]:
    """Return the rightmost root at each grid point of a batch, and the reason for each failure.

    `nearby` has the roots at the four coarser points around each, shape (4, point), and `weights` would
    interpolate them. The cheapest method is tried first.
    """
    count = nearby.shape[1]
    roots = np.full(count, _NAN)
    if not function.batch_shape:  # no coefficient varies
        left = np.arange(1)
    elif not function.terms:
        roots = _rightmost_of(frozen_roots(function).T)
        left = np.flatnonzero(np.isnan(roots))
    else:
        spread = np.abs(nearby - nearby[0]).max(axis=0)
        smooth = spread * (function.phase_rate(nearby[0]) + 1 / np.abs(nearby[0])) < 1  # one seed will do
        between = np.where(np.arange(len(nearby))[:, None], _NAN, (nearby * weights).sum(axis=0))
        roots = _verified_root(function, np.where(smooth, between, nearby))
        for attempt in (_verified_root, _from_wide_seeds, _at_branch_point):
            left = np.flatnonzero(np.isnan(roots.real))
            if len(left):
                roots[left] = attempt(function.take(left), nearby[:, left])
        left = np.flatnonzero(np.isnan(roots.real))
    failures: dict[int, str] = {}
    for point in left.tolist():
        points = [point] if function.batch_shape else list(range(count))
        try:
            spectrum = find_roots(function.take(point), abscissa=np.inf, guesses=nearby[:, point])
        except ComputationError as error:
            failures |= dict.fromkeys(points, str(error))
            continue
        roots[points] = spectrum.rightmost if len(spectrum.roots) else complex(spectrum.min_real, np.nan)
        if not len(spectrum.roots) and spectrum.min_real == -np.inf:
            failures |= dict.fromkeys(points, "the characteristic function has no root")
    return roots, failures


def _rightmost_of(roots: np.ndarray) -> np.ndarray:
    """Return the root with the largest real part along the first axis, ignoring NaN."""
    if not len(roots):
        return np.full(roots.shape[1], _NAN)
    best = np.argmax(np.where(np.isnan(roots), -np.inf, roots.real), axis=0)
    return roots[best, np.arange(roots.shape[1])]  # type: ignore[no-any-return]


def _verified_root(function: Characteristic, seeds: np.ndarray, steps: int = 10) -> np.ndarray:
    """Run Newton's method from the seeds (seed, grid point), and return each point's rightmost result.

    It is NaN unless the argument principle finds no root further right.
    """
    found = np.full(seeds.shape, _NAN)
    usable = np.nonzero(np.isfinite(seeds))
    if len(usable[0]):
        roots, converged = refine(function.take(usable[1]), seeds[usable], steps)
        found[usable] = np.where(converged, roots, _NAN)
    roots = _rightmost_of(found)
    if len(some := np.flatnonzero(np.isfinite(roots))):
        others = count_right(function.take(some), roots.real[some] + _MARGIN, roots[some], _MAX_PHASE)
        roots[some[others != 0]] = _NAN
    return roots


def _from_wide_seeds(function: Characteristic, nearby: np.ndarray) -> np.ndarray:
    """Return `_verified_root` from seeds of three kinds, for points where the `nearby` roots failed.

    They lie on the imaginary axis, at the roots with the delays' responses fixed at σ = 0, and above and
    below the rightmost nearby root, at the spacing of a delay's roots.
    """
    top = np.maximum(height(function, 0.0), 1e-3 * function.rate_scale)
    near = _rightmost_of(nearby)
    spacing = 2 * np.pi / function.phase_rate(1j * near.imag)
    seeds = [
        1j * top * _SEED_HEIGHTS[:, None],
        frozen_roots(function, 0.0).T * OFF_AXIS,
        near + 1j * spacing * np.array([-2, -1, 0.01, 1, 2])[:, None],  # 0.01 leaves the real axis
    ]
    return _verified_root(function, np.concatenate(seeds), 16)


def _at_branch_point(function: Characteristic, nearby: np.ndarray) -> np.ndarray:
    """Return the kernel's branch point, with a NaN frequency, where no root lies right of it."""
    min_real = np.broadcast_to(function.min_real, nearby.shape[1])
    roots = np.full(len(min_real), _NAN)
    if len(some := np.flatnonzero(np.isfinite(min_real))):
        bare = some[count_right(function.take(some), min_real[some] + _MARGIN, None, _MAX_PHASE) == 0]
        roots.real[bare] = min_real[bare]
    return roots
