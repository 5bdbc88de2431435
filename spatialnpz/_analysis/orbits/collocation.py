"""Periodic orbits by collocation on an adaptive mesh, as points of a curve in the orbit and a parameter."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from spatialnpz._numerics.continuation import Curve, Point, correct

from .along import Along, forms_of
from .collocation_jacobian import Numbering, jacobian
from .mesh import DEGREE, LEAST_SWING, NODES, Mesh, shares_needed
from .operators import Operator, summed
from .orbit_equations import OrbitEquations

# Nodes times fields. A stored past fills the matrix, whose factors then cost the cube of its size.
_MOST_UNKNOWNS, _MOST_WITH_A_PAST = 200_000, 6000
_NUDGE = 1e-7  # a little over the root of the machine epsilon, for a forward difference in the parameter
_ABSENT = 1e-12  # of the largest field: below this a field is rounding error
_DEEPEST_TROUGH = 1e-3  # of a field's swing: down to here it is resolved relative to its own value
_REDISTRIBUTIONS = 3  # of the whole mesh, after which only the intervals that fail are divided
_MOST_MESHES = 25  # enough divisions to close in on a kink
_MOST_STRETCH = 100  # of an interval by Newton's method
_WASTEFUL = 0.75  # a mesh is coarsened when this share of its intervals would do
_LAST_PIVOT = 1e-6  # weight of the one full row, which would fill the factors if it were a pivot early on


class Orbits(Curve):
    """x is the orbit (field x node), the logarithm of each interval's width, then the parameter `name`.

    A forced orbit has a fixed mesh with edges on the `corners`, and needs no parameter.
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
        self.equations, self.parameters, self.name, self.interval = equations, parameters, name, interval
        self.resolution = self.tolerance = resolution
        self.corners = np.array(corners)
        self.least_sizes = np.zeros(len(equations.names))  # for fields that swing about 0
        stored = equations.stages or not all(form.links for form in forms_of(equations, parameters))
        most = _MOST_WITH_A_PAST if stored else _MOST_UNKNOWNS
        self.most_intervals = max(most // (DEGREE * len(equations.names)), 50) + 2 * len(self.corners)
        self._rebased: tuple[Point, Point] | None = None

    def joined(self, mesh: Mesh, unknowns: np.ndarray, value: float) -> np.ndarray:
        return np.concatenate([unknowns.ravel(), np.log(mesh.widths), [value]])

    def _parts(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fields = len(self.equations.names)
        intervals = (len(x) - 1) // (DEGREE * fields + 1)
        return x[: -1 - intervals].reshape(fields, -1), x[-1 - intervals : -1]

    def unknowns(self, x: np.ndarray) -> np.ndarray:
        return self._parts(x)[0]

    def mesh(self, x: np.ndarray) -> Mesh:
        return Mesh(np.exp(self._parts(x)[1]))

    def along(self, x: np.ndarray) -> Along:
        return Along(self.equations, self.mesh(x), self.unknowns(x), {**self.parameters, self.name: x[-1]})

    def hold_phase(self, x: np.ndarray) -> None:
        """Moving an edge changes x but not the orbit. Of all such x, take the nearest to this.

        So the mesh follows the fronts. Together, the edges' conditions give the usual one on the phase.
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
        self._phase = x, summed(motions).after(self.scale(x) ** -2.0)

    def system(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        """The Jacobian also has gamma kernels' auxiliary variables, which `solve_bordered` eliminates."""
        undefined, scale = (np.full(len(x) - 1, np.nan), None), self.scale(x)
        held, phase = self._phase
        # An iterate far from the last orbit is lost, and its kernels might reach over countless laps.
        if not np.isfinite(x).all() or np.abs(self._parts(x - held)[1]).max() > np.log(_MOST_STRETCH):
            return undefined
        nudged = x.copy()
        nudged[-1] += _NUDGE * max(abs(x[-1]), 1e-2 * scale[-1])
        try:
            along = self.along(x)
            residual = along.residual().ravel()
            change = self.along(nudged).residual().ravel() - residual if self.name else 0 * residual
        except FloatingPointError:
            return undefined
        numbering, inner = Numbering(along), jacobian(along, 0.0, not self.equations.forcing)
        size = numbering.size
        places = np.concatenate([numbering.nodes[: len(along.unknowns)].ravel(), numbering.widths, [size]])
        entries = [
            Operator(inner.rows, inner.columns % size, inner.values),
            Operator(numbering.widths[phase.rows], places[phase.columns], phase.values),
            Operator.of(places[: len(residual)], size, change / (nudged[-1] - x[-1])),
        ]
        sizes = np.ones(size + 1)
        sizes[numbering.nodes] = np.abs([*along.states.values()]).max(axis=1, keepdims=True) + 1e-100
        sizes *= np.sqrt(along.unknowns.size)
        offsets = np.bincount(phase.rows, phase.after(x - held).values)
        return np.append(residual, offsets), (summed(entries), places, sizes)

    def solve_bordered(
        self, jacobian: Any, scale: np.ndarray, row: np.ndarray, sides: np.ndarray
    ) -> np.ndarray:
        failed = np.full(sides.shape, np.nan)
        if jacobian is None:
            return failed
        entries, places, sizes = jacobian
        sizes[places] = scale
        entries = summed([entries.after(sizes), Operator.of(places[-1], places, row)])
        largest = entries.row_maxima(len(sizes))
        largest[-1] /= _LAST_PIVOT
        entries, padded = entries.times(1 / largest), np.zeros((len(sizes), sides.shape[1]))
        if not np.isfinite(entries.values).all():
            return failed
        padded[places] = sides
        matrix = sparse.csc_array((entries.values, (entries.rows, entries.columns)))
        try:
            lu = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0.1)
        except RuntimeError:
            return failed
        return lu.solve(padded / largest[:, None])[places]

    def scale(self, x: np.ndarray) -> np.ndarray:
        unknowns, widths = self._parts(x)
        sizes = np.maximum(np.abs(unknowns).max(axis=1), self.least_sizes)
        sizes = np.where(sizes > _ABSENT * sizes.max(), sizes, sizes.max() or 1)
        # A logarithm matters most near its top, where the species acts on the others.
        depths = 1 + unknowns.max(axis=1, keepdims=True) - unknowns
        nodes = np.where(self.equations.logged[:, None], depths, sizes[:, None]) * np.sqrt(unknowns.size)
        width = self.interval[1] - self.interval[0]
        return np.concatenate([nodes.ravel(), np.full(len(widths), 2 * np.sqrt(len(widths))), [width]])

    def bounds(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        free = np.full(len(x) - 1, np.inf)
        return np.append(-free, self.interval[0]), np.append(free, self.interval[1])

    def _errors(self, mesh: Mesh, unknowns: np.ndarray) -> np.ndarray:
        """Of each interval, relative to a field's swing, to its value in a trough, or to 1 for a log."""
        logged, tops = self.equations.logged[:, None], np.abs(unknowns).max(axis=1)
        swings = np.ptp(unknowns, axis=1, keepdims=True) + LEAST_SWING * np.where(logged, 1, tops[:, None])
        local = np.abs(mesh.pieces(unknowns)).max(axis=-1).clip(_DEEPEST_TROUGH * swings, swings)
        sizes = np.where(logged, np.minimum(swings, 1), local)
        sizes[(tops <= _ABSENT * tops.max()) & ~self.equations.logged] = np.inf
        hidden = (mesh.hidden_errors(unknowns) / sizes).max(axis=0)
        if self.equations.forcing:  # a bend on a corner is meant
            hidden[np.rint(np.interp(self.corners, mesh.edges[:-1], range(len(hidden)))).astype(int)] = 0
        return np.maximum(mesh.errors(unknowns, sizes), hidden)

    def excess(self, x: np.ndarray) -> np.ndarray:
        """Each interval's error in the orbit and in what its memories integrate, over that allowed."""
        along, equations = self.along(x), self.equations
        mesh, errors = along.mesh, self._errors(along.mesh, along.unknowns)
        for values, memories in along.integrands():
            # A species that is supplied from the past needs that supply to its own relative accuracy.
            effects = [
                np.abs(slope).max() * mesh.period
                for rate, logged in zip(equations.rates, equations.logged, strict=True)
                for slope in along.slopes(rate, memories if logged else ()).values()
            ]
            local = np.abs(mesh.pieces(values)).max(axis=-1)
            if local.max() > 0:
                sizes = np.maximum(local, 1 / max([1 / local.max(), *effects]))
                errors = np.maximum(errors, mesh.errors(values[None], sizes[None], bool(equations.forcing)))
        return np.nan_to_num(errors / self.resolution, nan=1.0)

    def rebased(self, point: Point) -> Point:
        """The point on a mesh that resolves it, if one is allowed, with the phase held there."""
        if not self._rebased or self._rebased[0] is not point:
            self._rebased = point, self._adapted(point)
        self.hold_phase(self._rebased[1].x)
        return self._rebased[1]

    def _adapted(self, point: Point) -> Point:
        for attempt in range(_MOST_MESHES):
            mesh, excess = self.mesh(point.x), self.excess(point.x)
            shares = shares_needed(excess)
            if excess.max() > 1 and attempt >= _REDISTRIBUTIONS:
                new = mesh.divided(np.where(excess > 1, np.ceil(shares).astype(int), 1))
            else:
                new = mesh.redistributed(shares, self.corners)
            wanted = excess.max() > 1 or (not attempt and new.count < _WASTEFUL * mesh.count)
            moved = self._moved(point, new) if wanted and len(new.widths) <= self.most_intervals else None
            if not moved:
                # Even on the same mesh, the tangent changes with the condition on the phase.
                return point if attempt else self.corrected(point.x, point.tangent) or point
            point = moved
        return point

    def _moved(self, point: Point, new: Mesh) -> Point | None:
        mesh, (change, stretch) = self.mesh(point.x), self._parts(point.tangent)
        shifts = np.interp(new.edges, mesh.edges, np.append(0, np.cumsum(stretch * mesh.widths)))
        tangent = [mesh.at(change, new.times).ravel(), np.diff(shifts) / new.widths, point.tangent[-1:]]
        guess = self.joined(new, mesh.at(self.unknowns(point.x), new.times), point.x[-1])
        return self.corrected(guess, np.concatenate(tangent))

    def corrected(self, guess: np.ndarray, direction: np.ndarray) -> Point | None:
        if guess[-1] in self.interval:  # it stays on the bound
            direction = np.append(0 * guess[1:], direction[-1])
        self.hold_phase(guess)
        return correct(self, guess, direction)
