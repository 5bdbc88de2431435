"""The Jacobian of the collocation equations, for both Newton's method and the Floquet multipliers.

Its unknowns are the states at the nodes and the logarithm of each interval's width: a mesh whose edges move
can follow a sharp front, and its widths add up to the period. They are numbered interval by interval, so
the matrix is banded but for the delays. The row of each width is left empty, for a condition on the phase.
"""

from typing import Any

import numpy as np

from .mesh import DEGREE, NODES
from .operators import Operator, derivative, summed
from .orbit_values import OrbitValues


class Numbering:
    """The index of each unknown: a `block` for each interval holds its nodes' states, then its width."""

    def __init__(self, orbit: OrbitValues) -> None:
        self._states, intervals = len(orbit.states), len(orbit.mesh.widths)
        self.block = DEGREE * self._states + 1
        self.size = self.block * intervals
        self.widths = self.width(np.arange(intervals))
        self.nodes = self.node(np.arange(self._states)[:, None], np.arange(orbit.mesh.count))

    def node(self, state: Any, node: np.ndarray) -> np.ndarray:
        return node // DEGREE + node * self._states + state

    def width(self, interval: np.ndarray) -> np.ndarray:
        return (interval + 1) * self.block - 1


def jacobian(orbit: OrbitValues, squared_wavenumber: float, moving: bool) -> Operator:
    """Assemble the Jacobian. Negative columns are earlier periods. Widths count only if `moving`."""
    mesh, numbering, changes = orbit.mesh, Numbering(orbit), orbit.linearised(squared_wavenumber)
    number = {name: index for index, name in enumerate(orbit.states)}
    slopes, slope = mesh.slope(np.array([*orbit.states.values()])), derivative(mesh)
    entries = []
    for name, row in number.items():
        rows, past = numbering.nodes[row], []
        for other, block in changes[name].items():
            columns = numbering.node(number[other], block.columns)
            entries.append(Operator(rows[block.rows], columns, -block.values))
            if moving and (block.rows != block.columns).any():
                past.append(block.scale_columns(slopes[number[other]]))
        if past:
            stretch = _width_derivative(summed(past), mesh.widths)
            entries.append(Operator(rows[stretch.rows], numbering.width(stretch.columns), -stretch.values))
        if squared_wavenumber or row not in orbit.equations.totals:
            entries.append(Operator(rows[slope.rows], numbering.node(row, slope.columns), slope.values))
            if moving:
                entries.append(Operator(rows, numbering.widths.repeat(DEGREE), -slopes[row]))
    return summed(entries)


def _width_derivative(terms: Operator, widths: np.ndarray) -> Operator:
    """Differentiate a memory by the log of each width. `terms` is its linearisation times the slopes.

    A memory does not depend on the time itself, so if each node moves by δt, it changes by
    Σ terms[row, column] (δt[row] - δt[column]).
    """
    count = DEGREE * len(widths)
    interval, node = np.divmod(terms.columns, DEGREE)
    own, first = np.arange(count) // DEGREE, np.full(count, len(widths))
    np.minimum.at(first, terms.rows, interval)
    span = int((own - first).max()) + 1
    where = terms.rows * span + interval - first[terms.rows]
    whole, passed = (
        np.bincount(where, values, count * span).reshape(count, span)
        for values in (terms.values, terms.values * NODES[node])
    )
    intervals = first[:, None] + np.arange(span)
    before_row = np.clip((own + np.tile(NODES, len(widths)))[:, None] - intervals, 0, 1)
    values = (np.cumsum(whole, axis=1) * before_row - passed) * widths[intervals % len(widths)]
    kept = np.nonzero(before_row)
    return Operator(kept[0], intervals[kept], values[kept])
