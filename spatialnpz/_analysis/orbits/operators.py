"""Linear operators on the values at a mesh's nodes: lags, integrals over the past, and the derivative.

An operator's rows are the nodes of one period, and its columns reach into earlier periods. Folded onto
one period it acts on periodic functions, which finds orbits. Left as it is, it acts on any function with a
past, which carries a perturbation round an orbit.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse
from scipy.sparse.linalg import splu

from spatialnpz._model.kernels import Kernel
from spatialnpz._numerics.piecewise import gauss_rule

from .mesh import DEGREE, FROM_OWN_NODES, SLOPES, Mesh

_TAIL = 1e-11  # the weight that is cut off a kernel of unbounded support
_SMOOTH_PANELS = 16  # quadrature panels over a gamma kernel: about one for each standard deviation
_HALVINGS = 30  # times that panels are halved towards a lag of 0, where a gamma kernel may be singular
_E_FOLDS = np.arange(3.0, 40, 3)  # panel edges for a decaying weight, until it is below round-off
_BATCH = 50_000  # panels at a time, to bound memory


@dataclass(frozen=True)
class Operator:
    """A sparse matrix in coordinate form. Duplicate entries add up."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, rows: Any, columns: Any, values: Any) -> Operator:
        """Build it from arrays that broadcast together."""
        return cls(*(part.ravel() for part in np.broadcast_arrays(rows, columns, values)))

    def __call__(self, periodic: np.ndarray) -> np.ndarray:
        return np.bincount(self.rows, self.scale_columns(periodic).values, len(periodic))

    def scale_rows(self, weight: Any) -> Operator:
        """Multiply by a number, or by a function of time given at the nodes."""
        factors = weight[self.rows] if np.ndim(weight) else weight
        return Operator(self.rows, self.columns, self.values * factors)

    def scale_columns(self, periodic: np.ndarray) -> Operator:
        return Operator(self.rows, self.columns, self.values * periodic[self.columns % len(periodic)])

    def row_maxima(self, count: int) -> np.ndarray:
        largest = np.zeros(count)
        np.maximum.at(largest, self.rows, np.abs(self.values))
        return largest


Variation = dict[str, Operator]  # a first variation: the operator that acts on each unknown's perturbation


def summed(operators: list[Operator]) -> Operator:
    parts = zip(*((one.rows, one.columns, one.values) for one in operators), strict=True)
    return Operator(*map(np.concatenate, parts))


def combined(terms: Iterable[tuple[Any, Variation]]) -> Variation:
    """Sum the variations, each multiplied by a number or a function of time."""
    parts: dict[str, list[Operator]] = {}
    for weight, change in terms:
        for name, operator in change.items():
            parts.setdefault(name, []).append(operator.scale_rows(weight))
    return {name: summed(operators) for name, operators in parts.items()}


def identity(mesh: Mesh) -> Operator:
    return Operator(np.arange(mesh.count), np.arange(mesh.count), np.ones(mesh.count))


def derivative(mesh: Mesh) -> Operator:
    firsts = np.arange(0, mesh.count, DEGREE)[:, None, None]
    rows, columns = firsts + np.arange(DEGREE)[:, None], firsts + np.arange(-1, DEGREE)
    return Operator.of(rows, columns, SLOPES / mesh.widths[:, None, None])


def relaxation(mesh: Mesh, rate: float) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that takes a source and gives the periodic solution of q' + rate q = source."""
    whole = summed([derivative(mesh), identity(mesh).scale_rows(rate)])
    matrix = sparse.csc_array((whole.values, (whole.rows, whole.columns % mesh.count)))
    return splu(matrix, permc_spec="NATURAL").solve  # type: ignore[no-any-return]


def lagged(mesh: Mesh, ages: Any) -> Operator:
    return Operator.of(np.arange(mesh.count)[:, None], *mesh.stencils(mesh.times - ages))


def window(
    mesh: Mesh,
    ages: Any,
    decay: float = 0.0,
    weight: Callable[[np.ndarray], np.ndarray] = np.ones_like,
    breaks: Any = (0.0,),
) -> Operator:
    """Return the operator ∫ weight(s) exp(-decay s) u(t - s) ds, from the first break to each node's age.

    Gauss's rule is applied on panels that end at the breaks and wherever t - s is an edge of the mesh.
    """
    ages, intervals = np.broadcast_to(ages, mesh.count), len(mesh.widths)
    breaks = np.append(breaks, breaks[0] + _E_FOLDS / decay if decay > 0 else [])
    latest, earliest = mesh.locate(mesh.times - breaks[0])[0], mesh.locate(mesh.times - ages)[0]
    crossed = int((latest - earliest).max()) + 1
    nodes, weights = gauss_rule(DEGREE)
    batch, found = max(_BATCH // (crossed + len(breaks)), 1), []
    for first in range(0, mesh.count, batch):
        rows = np.arange(first, min(first + batch, mesh.count))[:, None]
        passed = latest[rows] - np.arange(crossed)
        laps, index = np.divmod(passed, intervals)
        starts = mesh.times[rows] - mesh.edges[index] - laps * mesh.period  # the lag of each left edge
        ends = np.hstack([starts, np.broadcast_to(breaks, (len(rows), len(breaks))), ages[rows]])
        order = np.argsort(ends, axis=1, kind="stable")
        ends = np.clip(np.take_along_axis(ends, order, 1), breaks[0], ages[rows])
        row, panel = np.nonzero(np.diff(ends) > 0)
        back = np.minimum(np.cumsum(order < crossed, axis=1)[row, panel], crossed - 1)
        width = np.diff(ends)[row, panel, None]
        lags = ends[row, panel, None] + width * nodes
        part = (starts[row, back, None] - lags) / mesh.widths[index[row, back], None]
        masses = width * weights * weight(lags) * np.exp(-decay * lags)
        moments = np.einsum("pn,pnk->pk", masses, chebyshev.chebvander(2 * part - 1, DEGREE - 1))
        new = np.flatnonzero(np.diff(row * crossed + back, prepend=-1))
        columns = DEGREE * passed[row[new], back[new], None] + np.arange(DEGREE)
        found.append(Operator.of(rows[row[new]], columns, np.add.reduceat(moments, new) @ FROM_OWN_NODES))
    return summed(found)


def convolution(mesh: Mesh, kernel: Kernel, decay: float, pending: bool) -> Operator:
    """Return the operator that convolves with the kernel's density, or its survival if `pending`."""
    onset, longest = kernel.onset(_TAIL), kernel.reach(_TAIL)
    breaks = [[0.0 if pending else onset], [lag for lag, _ in kernel.corners if lag > onset or pending]]
    if kernel.spread:
        breaks += [np.linspace(onset, longest, _SMOOTH_PANELS + 1).tolist()]
        breaks += [] if onset else [(longest / _SMOOTH_PANELS * 0.5 ** np.arange(1, _HALVINGS)).tolist()]
    edges = np.concatenate(breaks)
    if pending:
        return window(mesh, longest, decay, kernel.survival, edges)
    spread = window(mesh, longest, decay, kernel.density, edges)
    # The rule misses some weight at a singularity, and where a kernel is so narrow that its lags are rounded.
    missed = kernel.transform(decay) - spread(np.ones(mesh.count))
    return summed([spread, lagged(mesh, onset).scale_rows(missed)])
