"""Floquet multipliers: eigenvalues of the map that takes a perturbation and its past round an orbit.

The map is discretised by collocation (Luzyanina and Engelborghs 2002). For an unforced uniform perturbation,
each interval is stretched so that it ends with no component along the orbit. That gives the Poincaré map,
which lacks the trivial multiplier 1. Left in, that would spoil the others wherever nearby orbits diverge
fast and converge again, as they do along a canard.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs, splu

from spatialnpz._errors import ComputationError
from spatialnpz._model.expressions.calculus import derivative
from spatialnpz._model.kernels import Gamma

from .collocation_jacobian import Numbering, jacobian
from .mesh import DEGREE, MIN_AMPLITUDE, Mesh
from .operators import Operator, summed
from .orbit_values import OrbitValues

KEPT_MULTIPLIERS = 6  # number of multipliers kept for each mode
_ROUNDOFF = 1e-10  # round-off in the map, relative to the larger of 1 and the largest multiplier
_MIN_ERROR = 1e-8  # floor on the error, since two meshes may agree better than the orbit is known
_MARGIN = 3  # the largest multiplier must be this many times its error from the unit circle
_MAX_DENSE = 200  # the largest map that is formed as a matrix
_MAX_E_FOLDS = 5.0  # growth allowed in an interval; Radau's rule would damp a much larger one
_LARGE_GROWTH = 15.0  # e-folds in a period, beyond which decay must be resolved too
_MAX_ADDED = 400  # intervals that may be added to resolve growth or decay
_MAX_HALVINGS = 4
_MAX_ENTRIES = 400_000  # a mesh whose matrix has more entries is not halved again
_INNER_WEIGHT = 1e-6  # weight of a section's inner nodes, in case the orbit stands still at the last


@dataclass(frozen=True)
class Multipliers:
    """The largest Floquet multipliers of one mode, with an estimate of their error."""

    multipliers: np.ndarray  # the largest, by decreasing modulus
    error: float  # relative, for those outside the unit circle

    @property
    def largest(self) -> float:
        return float(np.abs(self.multipliers).max(initial=0))

    @property
    def outside(self) -> int:
        return int(np.sum(np.abs(self.multipliers) > 1))

    @property
    def decided(self) -> bool:
        """Whether the error leaves no doubt about stability."""
        return abs(self.largest - 1) / max(self.largest, 1) > _MARGIN * max(self.error, _MIN_ERROR)


class Monodromy:
    """The map over one period of an orbit, on ever finer meshes that all wavenumbers share."""

    def __init__(self, orbit: OrbitValues) -> None:
        self._orbit, parts = orbit, _subdivisions(orbit)
        self._levels = [orbit if parts.max() == 1 else self._interpolated(orbit.mesh.divided(parts))]

    def _interpolated(self, mesh: Mesh) -> OrbitValues:
        orbit = self._orbit
        return OrbitValues(orbit.equations, mesh, orbit.mesh.at(orbit.unknowns, mesh.times), orbit.parameters)

    def spectrum(self, tolerance: float, squared_wavenumber: float = 0.0) -> Multipliers:
        """Compute the multipliers, halving the mesh until they agree to `tolerance` or it is too large."""
        before, _ = _multipliers(self._levels[0], squared_wavenumber)
        for level in range(1, _MAX_HALVINGS + 1):
            if level == len(self._levels):
                self._levels.append(self._interpolated(self._levels[-1].mesh.divided(2)))
            found, entries = _multipliers(self._levels[level], squared_wavenumber)
            sizes = np.abs([np.pad(row, (0, KEPT_MULTIPLIERS - len(row))) for row in (before, found)])
            # Beside a huge multiplier, the small ones have few digits and decide nothing.
            floor = max(1, _ROUNDOFF * sizes.max() / tolerance)
            error = float(np.nan_to_num(np.ptp(sizes, axis=0) / sizes.max(axis=0).clip(floor), nan=1).max())
            if error < tolerance or entries > _MAX_ENTRIES:
                break
            before = found
        return Multipliers(found[np.abs(found) > error], error)


def _subdivisions(orbit: OrbitValues) -> np.ndarray:
    """Return how many parts each interval needs: a perturbation can grow fast where the mesh is coarse."""
    equations, mesh = orbit.equations, orbit.mesh
    slopes = orbit.evaluate(*(derivative(rate, name) for rate in equations.rates for name in equations.names))
    matrices = np.nan_to_num(slopes.T.reshape(mesh.count, len(equations.names), -1))
    rates = np.linalg.eigvals(matrices).real.reshape(len(mesh.widths), -1) * mesh.widths[:, None]
    growth, decay = rates.max(axis=1).clip(0), -rates.min(axis=1)
    # Radau's rule also understates a fast decay, which matters only if it has much growth to undo.
    needs = [growth, decay] if growth.sum() > _LARGE_GROWTH else [growth]
    parts = [need / max(_MAX_E_FOLDS, need.sum() / _MAX_ADDED) for need in needs]
    return np.ceil(np.max(parts, axis=0).clip(1)).astype(int)


def _multipliers(orbit: OrbitValues, squared_wavenumber: float) -> tuple[np.ndarray, int]:
    """Return the largest multipliers on one mesh, and the number of entries in its matrix."""
    numbering, moving = Numbering(orbit), not squared_wavenumber and not orbit.equations.forcing
    phase = _sections(orbit, numbering) if moving else Operator.of(numbering.widths, numbering.widths, 1.0)
    entries, size = summed([jacobian(orbit, squared_wavenumber, moving), phase]), numbering.size
    entries = entries.scale_rows(1 / entries.row_maxima(size))
    lead = size * -(entries.columns.min(initial=-1) // size)  # columns in the past, in whole periods
    matrix = sparse.csc_array((entries.values, (entries.rows, entries.columns + lead)), (size, lead + size))
    # The state is what the equations read of the past, now or on a later lap.
    read = (np.diff(matrix.indptr)[:lead] > 0).reshape(-1, size)
    state = np.flatnonzero(np.logical_or.accumulate(read))
    past = matrix[:, state]
    if not len(state):
        return np.empty(0, complex), matrix.nnz
    try:
        lu = splu(matrix[:, lead:], permc_spec="NATURAL", diag_pivot_thresh=0.01)
    except RuntimeError:  # a perturbation overflows
        return np.full(1, np.inf, complex), matrix.nnz

    def advance(before: np.ndarray) -> np.ndarray:
        whole = np.zeros((lead + size, *before.shape[1:]))
        whole[state], whole[lead:] = before, -lu.solve(past @ before)
        return whole[state + size]

    count = len(state)
    start = advance(np.eye(count) if count <= _MAX_DENSE else np.random.default_rng(0).standard_normal(count))
    if not np.isfinite(start).all():
        return np.full(1, np.inf, complex), matrix.nnz
    if start.ndim == 2:
        found = np.linalg.eigvals(start)
    elif np.abs(start).max() < _ROUNDOFF**2:
        found = np.zeros(1)
    else:
        operator = LinearOperator((count, count), advance, dtype=float)
        wanted, krylov_size = KEPT_MULTIPLIERS + 1, 4 * KEPT_MULTIPLIERS + 8
        try:
            found = eigs(operator, wanted, v0=start, ncv=krylov_size, tol=_MIN_ERROR / 10, maxiter=40)[0]
        except ArpackNoConvergence as partly:
            found = partly.eigenvalues
        if not len(found):
            raise ComputationError("The Floquet multipliers did not converge. Try a shorter delay.")
    found = found[np.lexsort((-found.imag, -np.abs(found)))][:KEPT_MULTIPLIERS].astype(complex)
    return found[np.abs(found) > _spurious_bound(orbit, squared_wavenumber, abs(found[0]))], matrix.nnz


def _sections(orbit: OrbitValues, numbering: Numbering) -> Operator:
    """Return, for each interval, the condition that the perturbation ends it orthogonal to the orbit."""
    unknowns, fields = orbit.unknowns, len(orbit.unknowns)
    amplitudes = np.ptp(unknowns, axis=1) + MIN_AMPLITUDE * np.abs(unknowns).max(axis=1)
    amplitudes = np.where(amplitudes > _ROUNDOFF * amplitudes.max(), amplitudes, np.inf)
    slopes = (orbit.mesh.slope(unknowns) / amplitudes[:, None] ** 2).reshape(fields, -1, DEGREE)
    weights = np.append(np.full(DEGREE - 1, _INNER_WEIGHT), 1)
    nodes = numbering.nodes[:fields].reshape(slopes.shape)
    return Operator.of(numbering.widths[:, None], nodes, slopes * weights)


def _spurious_bound(orbit: OrbitValues, squared_wavenumber: float, largest: float) -> float:
    """Return the modulus below which a multiplier may be round-off, or an artefact of a gamma kernel.

    A gamma kernel that is not a chain has a continuous spectrum. Its false multipliers reach
    exp(-rate × period) for a sum of exponentials, and about the square root of that for a truncated tail.
    """
    rates = [
        (0.99 if form.links else 0.5) * form.kernel.rate + form.diffusivity * squared_wavenumber
        for form in orbit.forms
        if isinstance(form.kernel, Gamma) and (len(form.mixture_rates) or not form.links)
    ]
    return max([_ROUNDOFF * max(largest, 1), *np.exp(-np.array(rates) * orbit.mesh.period)])
