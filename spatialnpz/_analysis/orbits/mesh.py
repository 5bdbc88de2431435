"""Periodic functions as continuous piecewise polynomials, held by their values at Radau points.

Each interval has DEGREE nodes, the last on its right edge. The numbering of intervals and nodes continues
across periods, so a negative number lies in the past, and its remainder is its index in the period.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import chebyshev, legendre

DEGREE = 8  # high enough that a smooth orbit needs about ten intervals
_MIN_INTERVALS = 4
MIN_AMPLITUDE = 1e-3  # fraction of a field's size, so that a nearly constant field needs no more digits
_SAFETY = 0.05  # a new mesh aims at this fraction of the tolerance, to last for a few continuation steps
_MIN_PARTS, _MAX_PARTS = 0.4, 4  # limits on the new intervals for each old: its error predicts no further

# The Radau points on (0, 1]: roots of the difference of two successive Legendre polynomials.
NODES = np.append((np.sort(legendre.legroots([0] * (DEGREE - 1) + [-1, 1]).real)[:-1] + 1) / 2, 1.0)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * np.append(0, NODES) - 1, DEGREE))
# The slope at each node, from the values on the left edge and at the nodes.
SLOPES = 2 * chebyshev.chebvander(2 * NODES - 1, DEGREE - 1) @ chebyshev.chebder(_TO_CHEBYSHEV)
_FIRST_SLOPE = 2 * chebyshev.chebval(-1, chebyshev.chebder(_TO_CHEBYSHEV))  # on the left edge
# A forced rate may jump at an edge, so it is interpolated from the interval's own nodes alone.
FROM_OWN_NODES = np.linalg.inv(chebyshev.chebvander(2 * NODES - 1, DEGREE - 1))
_INTEGRALS = np.linalg.inv(SLOPES[:, 1:])  # from the left edge to each node


class Mesh:
    """Intervals of these `widths` that make up one period, with `count` nodes at `times`."""

    def __init__(self, widths: np.ndarray) -> None:
        self.widths, self.edges = widths, np.append(0, np.cumsum(widths))
        self.period, self.count = float(self.edges[-1]), DEGREE * len(widths)
        self.times = (self.edges[1:, None] - widths[:, None] * (1 - NODES)).ravel()

    def locate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each time's interval and its fraction of it. An edge belongs to the interval it ends."""
        laps = np.ceil(times / self.period) - 1
        rest = times - laps * self.period
        index = np.clip(np.searchsorted(self.edges, rest) - 1, 0, len(self.widths) - 1)
        return index + laps.astype(int) * len(self.widths), (rest - self.edges[index]) / self.widths[index]

    def stencils(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes and weights (time x DEGREE + 1) that interpolate at each time."""
        interval, part = self.locate(times)
        nodes = DEGREE * interval[:, None] + np.arange(-1, DEGREE)
        return nodes, chebyshev.chebvander(2 * part - 1, DEGREE) @ _TO_CHEBYSHEV

    def at(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        nodes, weights = self.stencils(times)
        return (values[..., nodes % self.count] * weights).sum(axis=-1)

    def pieces(self, values: np.ndarray) -> np.ndarray:
        """Group the values by interval (... x interval x DEGREE + 1), with the left edge's first."""
        return values[..., np.arange(0, self.count, DEGREE)[:, None] + np.arange(-1, DEGREE)]

    def slope(self, values: np.ndarray) -> np.ndarray:
        pieces = self.pieces(values)
        return ((pieces - pieces[..., :1]) @ SLOPES.T / self.widths[:, None]).reshape(values.shape)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return values @ np.outer(self.widths, _INTEGRALS[-1]).ravel() / self.period

    def integral(self, values: np.ndarray) -> np.ndarray:
        """Return the periodic antiderivative of one row minus its mean."""
        within = (values - self.mean(values)).reshape(-1, DEGREE) @ _INTEGRALS.T * self.widths[:, None]
        return (within + (np.cumsum(within[:, -1]) - within[:, -1])[:, None]).ravel()

    def extremes(self, values: np.ndarray) -> np.ndarray:
        """Return each row's minimum and maximum (row x 2), by sampling and then Newton's method."""
        series = np.moveaxis(self.pieces(np.array([-values, values])) @ _TO_CHEBYSHEV.T, -1, 0)
        grid = np.linspace(-1, 1, 4 * DEGREE + 1)
        sample = chebyshev.chebval(grid, series)
        x, slope, bend = grid[sample.argmax(axis=-1)], *(chebyshev.chebder(series, n) for n in (1, 2))
        for _ in range(3):
            rise, turn = (chebyshev.chebval(x, part, tensor=False) for part in (slope, bend))
            x = np.clip(x - rise / np.where(turn < 0, turn, np.inf), -1, 1)
        best = np.maximum(sample.max(axis=-1), chebyshev.chebval(x, series, tensor=False))
        return best.max(axis=-1).T * [-1, 1] + 0.0  # and not -0

    def errors(self, values: np.ndarray, sizes: np.ndarray, may_jump: bool = False) -> np.ndarray:
        """Return each interval's highest Chebyshev coefficient, relative to `sizes` (row x interval)."""
        pieces = self.pieces(values)
        if may_jump:  # then the value on the left edge is not the interval's own
            pieces[..., 0] = pieces[..., 1:] @ ((-1.0) ** np.arange(DEGREE) @ FROM_OWN_NODES)
        series = np.abs((pieces - pieces[..., :1]) @ _TO_CHEBYSHEV[-2:].T) / sizes[..., None]
        # The last vanishes by chance about a point of symmetry, so the one before it counts too.
        return np.maximum(series[..., 1], 0.2 * series[..., 0] ** (DEGREE / (DEGREE - 1))).max(axis=0)

    def edge_errors(self, values: np.ndarray) -> np.ndarray:
        """Estimate the error of a kink before an interval's first node, from the slope's jump at the edge."""
        pieces = self.pieces(values)
        rises = pieces - pieces[..., :1]
        starting, ending = rises @ _FIRST_SLOPE / self.widths, rises @ SLOPES[-1] / self.widths
        return np.abs(starting - np.roll(ending, 1, axis=-1)) * self.widths * NODES[0] / 2

    def divided(self, parts: np.ndarray | int) -> Mesh:
        return Mesh(np.repeat(self.widths / parts, parts))

    def redistributed(self, shares: np.ndarray, corners: np.ndarray) -> Mesh:
        """Return a mesh with about `shares` intervals for each old one, and edges on `corners` (0 first)."""
        cumulative = np.append(0, np.cumsum(shares * max(1, _MIN_INTERVALS / shares.sum())))
        fixed = np.append(corners, self.period)
        at_fixed = np.interp(fixed, self.edges, cumulative)
        firsts = np.append(0, np.cumsum(np.maximum(np.ceil(np.diff(at_fixed) - 1e-6), 1))).astype(int)
        edges = np.interp(np.interp(np.arange(firsts[-1] + 1), firsts, at_fixed), cumulative, self.edges)
        edges[firsts] = fixed
        return Mesh(np.diff(edges))


def intervals_needed(excess: np.ndarray) -> np.ndarray:
    """Return how many intervals should replace each, given its error as a multiple of the tolerance."""
    return np.clip((excess / _SAFETY) ** (1 / DEGREE), _MIN_PARTS, _MAX_PARTS)
