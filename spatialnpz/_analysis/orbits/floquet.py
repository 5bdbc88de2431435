"""Floquet multipliers: eigenvalues of the map that takes a perturbation and its past round an orbit.

For an unforced uniform perturbation, each interval is stretched so that it ends with no part along the
orbit. That is the Poincaré map, which lacks the multiplier 1 of a shift in time. Left in, that 1 would
spoil the others wherever nearby orbits part fast and meet again, as they do along a canard.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs, splu

from spatialnpz._errors import ComputationError
from spatialnpz._model.expressions.calculus import derivative
from spatialnpz._model.kernels import Gamma

from .along import Along
from .collocation_jacobian import Numbering, jacobian
from .mesh import DEGREE, LEAST_SWING, Mesh
from .operators import Operator, summed

KEPT = 6  # multipliers for each mode
_NEGLIGIBLE = 1e-10  # of the largest multiplier, or of 1: rounding error in the map
_LEAST_ERROR = 1e-8  # two meshes may agree better than the orbit itself is known
_MARGIN = 3  # times its error, by which the largest multiplier must clear the unit circle
_DENSE = 200  # the largest map that is formed as a matrix
_MOST_E_FOLDS = 5.0  # of growth in an interval. Over many more, Radau's rule would damp it instead.
_MUCH_GROWTH = 15.0  # e-folds in a period
_MOST_ADDED = 400  # intervals, for growth or decay
_MOST_HALVINGS = 4
_MOST_ENTRIES = 400_000  # of a matrix whose mesh may still be halved
_INSIDE = 1e-6  # weight of the other nodes beside an interval's last, for where the orbit stands still there


@dataclass(frozen=True)
class Spectrum:
    multipliers: np.ndarray  # the largest, by falling size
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
        return abs(self.largest - 1) / max(self.largest, 1) > _MARGIN * max(self.error, _LEAST_ERROR)


class Monodromy:
    def __init__(self, orbit: Along) -> None:
        self._orbit, parts = orbit, _parts_for_growth(orbit)
        self._levels = [orbit if parts.max() == 1 else self._on(orbit.mesh.divided(parts))]

    def _on(self, mesh: Mesh) -> Along:
        orbit = self._orbit
        return Along(orbit.equations, mesh, orbit.mesh.at(orbit.unknowns, mesh.times), orbit.parameters)

    def spectrum(self, tolerance: float, squared_wavenumber: float = 0.0) -> Spectrum:
        """The mesh is halved until the multipliers change by less than `tolerance`, or it is too large."""
        before, _ = _multipliers(self._levels[0], squared_wavenumber)
        for level in range(1, _MOST_HALVINGS + 1):
            if level == len(self._levels):
                self._levels.append(self._on(self._levels[-1].mesh.divided(2)))
            found, entries = _multipliers(self._levels[level], squared_wavenumber)
            sizes = np.abs([np.append(row, np.zeros(KEPT))[:KEPT] for row in (before, found)])
            # Beside a huge multiplier, the small ones have few digits and decide nothing.
            floor = max(1, _NEGLIGIBLE * sizes.max() / tolerance)
            error = float(np.nan_to_num(np.ptp(sizes, axis=0) / sizes.max(axis=0).clip(floor), nan=1).max())
            if error < tolerance or entries > _MOST_ENTRIES:
                break
            before = found
        return Spectrum(found[np.abs(found) > error], error)


def _parts_for_growth(orbit: Along) -> np.ndarray:
    """A perturbation can grow fast where the orbit is smooth, and its mesh coarse."""
    equations, mesh = orbit.equations, orbit.mesh
    slopes = orbit.of(*(derivative(rate, name) for rate in equations.rates for name in equations.names))
    matrices = np.nan_to_num(slopes.T.reshape(mesh.count, len(equations.names), -1))
    rates = np.linalg.eigvals(matrices).real.reshape(len(mesh.widths), -1) * mesh.widths[:, None]
    growth, decay = rates.max(axis=1).clip(0), -rates.min(axis=1)
    # Radau's rule also understates a fast decay, which matters only if it has much growth to undo.
    needs = [growth, decay] if growth.sum() > _MUCH_GROWTH else [growth]
    parts = [need / max(_MOST_E_FOLDS, need.sum() / _MOST_ADDED) for need in needs]
    return np.ceil(np.max(parts, axis=0).clip(1)).astype(int)


def _multipliers(orbit: Along, squared_wavenumber: float) -> tuple[np.ndarray, int]:
    """Those on one mesh, and the number of entries in its matrix."""
    numbering, moving = Numbering(orbit), not squared_wavenumber and not orbit.equations.forcing
    phase = _sections(orbit, numbering) if moving else Operator.of(numbering.widths, numbering.widths, 1.0)
    entries, size = summed([jacobian(orbit, squared_wavenumber, moving), phase]), numbering.size
    entries = entries.times(1 / entries.row_maxima(size))
    reach = size * -(entries.columns.min(initial=-1) // size)
    matrix = sparse.csc_array((entries.values, (entries.rows, entries.columns + reach)), (size, reach + size))
    # The state is what the equations read of the past, now or on a later lap.
    read = (np.diff(matrix.indptr)[:reach] > 0).reshape(-1, size)
    state = np.flatnonzero(np.logical_or.accumulate(read))
    past = matrix[:, state]
    if not len(state):
        return np.empty(0, complex), matrix.nnz
    try:
        ahead = splu(matrix[:, reach:], permc_spec="NATURAL", diag_pivot_thresh=0.01)
    except RuntimeError:  # a perturbation overflows
        return np.full(1, np.inf, complex), matrix.nnz

    def once_round(before: np.ndarray) -> np.ndarray:
        whole = np.zeros((reach + size, *before.shape[1:]))
        whole[state], whole[reach:] = before, -ahead.solve(past @ before)
        return whole[state + size]

    count = len(state)
    start = once_round(np.eye(count) if count <= _DENSE else np.random.default_rng(0).standard_normal(count))
    if not np.isfinite(start).all():
        return np.full(1, np.inf, complex), matrix.nnz
    if start.ndim == 2:
        found = np.linalg.eigvals(start)
    elif np.abs(start).max() < _NEGLIGIBLE**2:
        found = np.zeros(1)
    else:
        operator = LinearOperator((count, count), once_round, dtype=float)
        try:
            found = eigs(operator, KEPT + 1, v0=start, ncv=4 * KEPT + 8, tol=_LEAST_ERROR / 10, maxiter=40)[0]
        except ArpackNoConvergence as partly:
            found = partly.eigenvalues
        if not len(found):
            raise ComputationError("The Floquet multipliers did not converge. Try a shorter delay.")
    found = found[np.lexsort((-found.imag, -np.abs(found)))][:KEPT].astype(complex)
    return found[np.abs(found) > _least(orbit, squared_wavenumber, abs(found[0]))], matrix.nnz


def _sections(orbit: Along, numbering: Numbering) -> Operator:
    """For each interval, the condition that the perturbation ends it at right angles to the orbit."""
    unknowns, fields = orbit.unknowns, len(orbit.unknowns)
    swings = np.ptp(unknowns, axis=1) + LEAST_SWING * np.abs(unknowns).max(axis=1)
    swings = np.where(swings > _NEGLIGIBLE * swings.max(), swings, np.inf)
    slopes = (orbit.mesh.slope(unknowns) / swings[:, None] ** 2).reshape(fields, -1, DEGREE)
    weights = np.append(np.full(DEGREE - 1, _INSIDE), 1)
    nodes = numbering.nodes[:fields].reshape(slopes.shape)
    return Operator.of(numbering.widths[:, None], nodes, slopes * weights)


def _least(orbit: Along, squared_wavenumber: float, largest: float) -> float:
    """A gamma kernel that is no chain has a continuous spectrum, which shows as false multipliers.

    They reach exp(-rate × period) for a sum of exponentials, and about its root where the tail is cut off.
    """
    rates = [
        (0.99 if form.links else 0.5) * form.kernel.rate + form.diffusivity * squared_wavenumber
        for form in orbit.forms
        if isinstance(form.kernel, Gamma) and (len(form.mixture_rates) or not form.links)
    ]
    return max([_NEGLIGIBLE * max(largest, 1), *np.exp(-np.array(rates) * orbit.mesh.period)])
