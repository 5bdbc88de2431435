"""Periodic orbits by collocation on an adaptive mesh, as a curve to continue (Engelborghs et al. 2001)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from spatialnpz._numerics.continuation import Curve, Point, correct

from .collocation_jacobian import Numbering, jacobian
from .mesh import DEGREE, MIN_AMPLITUDE, NODES, Mesh, intervals_needed
from .operators import Operator, summed
from .orbit_equations import OrbitEquations
from .orbit_values import OrbitValues, delay_forms

# Limits on nodes times fields. A stored past fills the matrix, whose factors then cost the cube of its size.
_MAX_UNKNOWNS, _MAX_UNKNOWNS_WITH_PAST = 200_000, 6000
_DIFFERENCE_STEP = 1e-7  # relative step in the parameter, a little over the root of the machine epsilon
_ROUNDOFF = 1e-12  # a field below this fraction of the largest field is round-off
_TROUGH_FLOOR = 1e-3  # errors are relative to a field's value, down to this fraction of its amplitude
_MAX_REDISTRIBUTIONS = 3  # after this many new meshes, only the intervals that fail are divided
_MAX_MESHES = 25  # enough subdivisions to resolve a kink
_MAX_STRETCH = 100  # factor by which Newton's method may change an interval's width
_COARSEN_BELOW = 0.75  # a mesh is coarsened when this fraction of its intervals would do
_BORDER_WEIGHT = 1e-6  # scales down the one dense row, which would cause fill-in as an early pivot


class Orbits(Curve):
    """The collocation equations in x: the orbit (field x node), the log of each width, and the parameter.

    A forced orbit needs no parameter. Its mesh is fixed, with edges on the forcing's `corners` (kinks).
    """

    largest_step = 0.05
    smallest_step = 1e-6
    largest_turn = 0.35
    most_points = 1500

    def __init__(
        self,
        equations: OrbitEquations,
        parameters: Mapping[str, float],
        resolution: float,
        name: str = "",
        interval: tuple[float, float] = (0, 1),
        corners: Any = (0.0,),
    ) -> None:
        """Set the mesh's relative tolerance `resolution`, and the `interval` of the parameter `name`."""
        self.equations, self.parameters, self.name, self.interval = equations, parameters, name, interval
        self.resolution = self.tolerance = resolution
        self.corners = np.array(corners)
        self.least_sizes = np.zeros(len(equations.names))  # for fields that oscillate about 0
        stored = equations.stages or not all(form.links for form in delay_forms(equations, parameters))
        most = _MAX_UNKNOWNS_WITH_PAST if stored else _MAX_UNKNOWNS
        self.max_intervals = max(most // (DEGREE * len(equations.names)), 50) + 2 * len(self.corners)
        self._rebased: tuple[Point, Point] | None = None

    def pack(self, mesh: Mesh, unknowns: np.ndarray, value: float) -> np.ndarray:
        return np.concatenate([unknowns.ravel(), np.log(mesh.widths), [value]])

    def _split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fields = len(self.equations.names)
        intervals = (len(x) - 1) // (DEGREE * fields + 1)
        return x[: -1 - intervals].reshape(fields, -1), x[-1 - intervals : -1]

    def unknowns(self, x: np.ndarray) -> np.ndarray:
        return self._split(x)[0]

    def mesh(self, x: np.ndarray) -> Mesh:
        return Mesh(np.exp(self._split(x)[1]))

    def evaluated(self, x: np.ndarray) -> OrbitValues:
        parameters = {**self.parameters, self.name: x[-1]}
        return OrbitValues(self.equations, self.mesh(x), self.unknowns(x), parameters)

    def hold_phase(self, x: np.ndarray) -> None:
        """Set the phase conditions: of all x that describe one orbit, take the nearest to this x.

        Moving an edge changes x but not the orbit, so each edge has a condition, and the mesh follows the
        fronts. Together they give the usual integral phase condition.
        """
        mesh, unknowns = self.mesh(x), self.unknowns(x)
        intervals = np.arange(len(mesh.widths))
        if self.equations.forcing:
            self._phase = x, Operator.of(intervals, unknowns.size + intervals, 1.0)
            return
        slopes = mesh.slope(unknowns).reshape(len(unknowns), -1, DEGREE)
        nodes, before = np.arange(unknowns.size).reshape(slopes.shape), np.roll(intervals, 1)
        motions = [
            Operator.of(intervals[:, None], nodes, slopes * NODES),
            Operator.of(before[:, None], nodes, slopes * (1 - NODES)),
            Operator.of([intervals, before], unknowns.size + intervals, np.outer([1, -1], 1 / mesh.widths)),
        ]
        self._phase = x, summed(motions).scale_columns(self.scale(x) ** -2.0)

    def system(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        """Return the residual and the Jacobian, as its entries, the columns of x in it, and column scales.

        Its other columns are auxiliary variables, which `solve_bordered` eliminates.
        """
        undefined, scale = (np.full(len(x) - 1, np.nan), None), self.scale(x)
        reference, phase = self._phase
        # An iterate far from the last orbit has diverged, and its kernels might span countless periods.
        if not np.isfinite(x).all() or np.abs(self._split(x - reference)[1]).max() > np.log(_MAX_STRETCH):
            return undefined
        shifted = x.copy()
        shifted[-1] += _DIFFERENCE_STEP * max(abs(x[-1]), 1e-2 * scale[-1])
        try:
            orbit = self.evaluated(x)
            residual = orbit.residual().ravel()
            change = self.evaluated(shifted).residual().ravel() - residual if self.name else 0 * residual
        except FloatingPointError:
            return undefined
        numbering, inner = Numbering(orbit), jacobian(orbit, 0.0, not self.equations.forcing)
        size = numbering.size
        index = np.concatenate([numbering.nodes[: len(orbit.unknowns)].ravel(), numbering.widths, [size]])
        entries = [
            Operator(inner.rows, inner.columns % size, inner.values),
            Operator(numbering.widths[phase.rows], index[phase.columns], phase.values),
            Operator.of(index[: len(residual)], size, change / (shifted[-1] - x[-1])),
        ]
        sizes = np.ones(size + 1)
        sizes[numbering.nodes] = np.abs([*orbit.states.values()]).max(axis=1, keepdims=True) + 1e-100
        sizes *= np.sqrt(orbit.unknowns.size)
        offsets = np.bincount(phase.rows, phase.scale_columns(x - reference).values)
        return np.append(residual, offsets), (summed(entries), index, sizes)

    def solve_bordered(
        self, jacobian: Any, scale: np.ndarray, row: np.ndarray, rhs: np.ndarray
    ) -> np.ndarray:
        """Solve the Jacobian from `system`, bordered by `row`, by sparse LU. Return NaN if singular."""
        failed = np.full(rhs.shape, np.nan)
        if jacobian is None:
            return failed
        entries, index, sizes = jacobian
        sizes[index] = scale
        entries = summed([entries.scale_columns(sizes), Operator.of(index[-1], index, row)])
        largest = entries.row_maxima(len(sizes))
        largest[-1] /= _BORDER_WEIGHT
        entries, padded = entries.scale_rows(1 / largest), np.zeros((len(sizes), rhs.shape[1]))
        if not np.isfinite(entries.values).all():
            return failed
        padded[index] = rhs
        matrix = sparse.csc_array((entries.values, (entries.rows, entries.columns)))
        try:
            lu = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0.1)
        except RuntimeError:
            return failed
        return lu.solve(padded / largest[:, None])[index]

    def scale(self, x: np.ndarray) -> np.ndarray:
        unknowns, widths = self._split(x)
        sizes = np.maximum(np.abs(unknowns).max(axis=1), self.least_sizes)
        sizes = np.where(sizes > _ROUNDOFF * sizes.max(), sizes, sizes.max() or 1)
        # A logarithm matters most near its top, where the species acts on the others.
        depths = 1 + unknowns.max(axis=1, keepdims=True) - unknowns
        nodes = np.where(self.equations.logged[:, None], depths, sizes[:, None]) * np.sqrt(unknowns.size)
        width = self.interval[1] - self.interval[0]
        return np.concatenate([nodes.ravel(), np.full(len(widths), 2 * np.sqrt(len(widths))), [width]])

    def bounds(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        free = np.full(len(x) - 1, np.inf)
        return np.append(-free, self.interval[0]), np.append(free, self.interval[1])

    def _errors(self, mesh: Mesh, unknowns: np.ndarray) -> np.ndarray:
        """Estimate each interval's error, relative to the amplitude, a trough's value, or 1 for a log."""
        logged, tops = self.equations.logged[:, None], np.abs(unknowns).max(axis=1)
        floors = MIN_AMPLITUDE * np.where(logged, 1, tops[:, None])
        amplitudes = np.ptp(unknowns, axis=1, keepdims=True) + floors
        local = np.abs(mesh.pieces(unknowns)).max(axis=-1).clip(_TROUGH_FLOOR * amplitudes, amplitudes)
        sizes = np.where(logged, np.minimum(amplitudes, 1), local)
        sizes[(tops <= _ROUNDOFF * tops.max()) & ~self.equations.logged] = np.inf
        hidden = (mesh.edge_errors(unknowns) / sizes).max(axis=0)
        if self.equations.forcing:  # a kink at a corner of the forcing is no error
            hidden[np.rint(np.interp(self.corners, mesh.edges[:-1], range(len(hidden)))).astype(int)] = 0
        return np.maximum(mesh.errors(unknowns, sizes), hidden)

    def excess(self, x: np.ndarray) -> np.ndarray:
        """Return each interval's error, in the orbit and its memories' integrands, over the tolerance."""
        orbit, equations = self.evaluated(x), self.equations
        mesh, errors = orbit.mesh, self._errors(orbit.mesh, orbit.unknowns)
        for values, memories in orbit.integrands():
            # A species that is supplied from the past needs that supply to its own relative accuracy.
            effects = [
                np.abs(slope).max() * mesh.period
                for rate, logged in zip(equations.rates, equations.logged, strict=True)
                for slope in orbit.slopes(rate, memories if logged else ()).values()
            ]
            local = np.abs(mesh.pieces(values)).max(axis=-1)
            if local.max() > 0:
                sizes = np.maximum(local, 1 / max([1 / local.max(), *effects]))
                errors = np.maximum(errors, mesh.errors(values[None], sizes[None], bool(equations.forcing)))
        return np.nan_to_num(errors / self.resolution, nan=1.0)

    def rebased(self, point: Point) -> Point:
        """Move the point to a mesh that resolves it, if one is allowed, and hold the phase there."""
        if not self._rebased or self._rebased[0] is not point:
            self._rebased = point, self._adapted(point)
        self.hold_phase(self._rebased[1].x)
        return self._rebased[1]

    def _adapted(self, point: Point) -> Point:
        """Return the point on a mesh that is refined to meet the tolerance, or coarsened if it can be."""
        for attempt in range(_MAX_MESHES):
            mesh, excess = self.mesh(point.x), self.excess(point.x)
            shares = intervals_needed(excess)
            if excess.max() > 1 and attempt >= _MAX_REDISTRIBUTIONS:
                new = mesh.divided(np.where(excess > 1, np.ceil(shares).astype(int), 1))
            else:
                new = mesh.redistributed(shares, self.corners)
            wanted = excess.max() > 1 or (not attempt and new.count < _COARSEN_BELOW * mesh.count)
            moved = self._remeshed(point, new) if wanted and len(new.widths) <= self.max_intervals else None
            if not moved:
                # Even on the same mesh, the tangent changes with the condition on the phase.
                return point if attempt else self.corrected(point.x, point.tangent) or point
            point = moved
        return point

    def _remeshed(self, point: Point, new: Mesh) -> Point | None:
        """Interpolate the point and its tangent onto a new mesh, and correct it there."""
        mesh, (change, stretch) = self.mesh(point.x), self._split(point.tangent)
        shifts = np.interp(new.edges, mesh.edges, np.append(0, np.cumsum(stretch * mesh.widths)))
        tangent = [mesh.at(change, new.times).ravel(), np.diff(shifts) / new.widths, point.tangent[-1:]]
        guess = self.pack(new, mesh.at(self.unknowns(point.x), new.times), point.x[-1])
        return self.corrected(guess, np.concatenate(tangent))

    def corrected(self, guess: np.ndarray, direction: np.ndarray) -> Point | None:
        if guess[-1] in self.interval:  # it stays on the bound
            direction = np.append(0 * guess[1:], direction[-1])
        self.hold_phase(guess)
        return correct(self, guess, direction)
