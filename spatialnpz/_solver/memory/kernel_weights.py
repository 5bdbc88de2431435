"""A kernel's density and survival function as piecewise polynomials: all that the core knows of it."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from spatialnpz._model.kernels import Kernel
from spatialnpz._numerics.piecewise import NODES, fit
from spatialnpz._solver.layout import Weight

_Curve = Callable[[np.ndarray], np.ndarray]


def graded_edges(
    kernel: Kernel, start: float, reach: float, fastest_decay: float, tolerance: float
) -> np.ndarray:
    """Return the kernel's corners, and edges that double in lag from where it or the decay is steepest."""
    shortest = min(kernel.core_width(tolerance), 2 / fastest_decay if fastest_decay else np.inf)
    doubling = shortest * 2.0 ** np.arange(max(np.log2(reach / min(shortest, reach)), 0))
    bulk = kernel.mean + kernel.spread * np.arange(-6, 7, 2)
    edges = np.concatenate([[start, reach], [lag for lag, _ in kernel.corners], doubling, bulk])
    return np.unique(edges[(edges >= start) & (edges <= reach)])


@lru_cache(maxsize=16)  # a sweep seldom changes the kernel, and the core only reads a weight
def density_weight(kernel: Kernel, reach: float, fastest_decay: float, tolerance: float) -> Weight:
    edges = graded_edges(kernel, kernel.onset(tolerance * 1e-2), reach, fastest_decay, tolerance)
    function = kernel.density
    if edges[0] == 0 and kernel.core_width(tolerance) < np.inf:
        # No polynomial fits a singular density at 0. A constant of the same mass does as well there.
        level = (1 - kernel.survival(edges[1:2])[0]) / edges[1]

        def function(lag: np.ndarray) -> np.ndarray:
            return np.where(lag < edges[1], level, kernel.density(lag))

    return _fit(kernel, function, edges, fastest_decay, tolerance)


@lru_cache(maxsize=16)
def survival_weight(kernel: Kernel, reach: float, fastest_decay: float, tolerance: float) -> Weight:
    edges = graded_edges(kernel, 0, reach, fastest_decay, tolerance)
    return _fit(kernel, kernel.survival, edges, fastest_decay, tolerance)


def _fit(kernel: Kernel, function: _Curve, edges: np.ndarray, decay: float, tolerance: float) -> Weight:
    """Fit `function` by polynomials, and find on which steps point masses can integrate each piece."""
    # Straight pieces need no refining. A far tail must be relatively accurate, for a past that was large.
    accuracy = 1e3 if kernel.corners else max(tolerance, 1e-13)
    panels = fit(lambda lag: function(lag)[:, None], edges, accuracy, floor=0)
    values = panels.values[:, :, 0]
    starts, widths = panels.edges[:-1], np.diff(panels.edges)
    if kernel.corners:  # made of straight pieces, so that the survival function is quadratic
        coefficients = np.linalg.lstsq(np.vander(NODES, 3, increasing=True), values.T)[0].T
        widest = np.full(len(starts), np.inf)
    else:
        coefficients = np.linalg.solve(np.vander(NODES, increasing=True), values.T).T
        # An edge that was not needed may have cut a piece short, so the next piece's width counts too.
        widest = np.maximum(widths, np.append(widths[1:] / 2, widths[-2])) / 2
    if decay:
        widest = np.minimum(widest, np.maximum(starts / 3, 0.7 / decay))
    corners = np.append([lag for lag, _ in kernel.corners], edges[-1])
    return Weight(
        pieces=len(starts),
        terms=coefficients.shape[1],
        edges=panels.edges,
        coefficients=coefficients,
        smooth_until=corners[np.minimum(np.searchsorted(corners, starts, side="right"), len(corners) - 1)],
        widest=widest,
    )
