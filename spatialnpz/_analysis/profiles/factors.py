"""LU factors of complex matrices that share a pattern: banded, dense or sparse, whichever suits it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import splu

_MAX_BANDWIDTH = 120  # beyond this, as in a plane, sparse elimination is quicker
_DENSE_BAND = 0.25  # a matrix may be treated as dense if its bandwidth exceeds this fraction of its size
_DENSE_FILL = 0.05  # a large one must also have this fraction of its entries filled


@dataclass(frozen=True)
class Factors:
    """The LU factors of one matrix, as its determinant and a solver of linear systems."""

    log_determinant: complex  # up to a constant of the pattern, and to multiples of 2πi
    solve: Callable[[np.ndarray], np.ndarray]


def _log_product(diagonal: np.ndarray, swaps: int) -> complex:
    return complex(np.log(np.abs(diagonal)).sum(), np.angle(diagonal).sum() + np.pi * swaps)


def _swaps(order: np.ndarray) -> int:
    graph = sparse.csr_array((np.ones(len(order)), (np.arange(len(order)), order)))
    return len(order) - int(connected_components(graph)[0])  # a cycle of k needs k - 1 swaps


class Pattern:
    """A sparsity pattern, ordered by cell or by reverse Cuthill–McKee (1969), whichever is narrower.

    `factored` takes the entries, and gives None if singular. `cost` estimates its multiplications.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray, size: int, cells: int) -> None:
        """Order the unknowns, and choose banded, dense or sparse elimination by the bandwidth."""
        self._rows, self._columns, self._size = rows, columns, size
        graph = sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), (size, size))
        orders = np.arange(size).reshape(-1, cells).T.ravel(), reverse_cuthill_mckee(graph + graph.T, True)
        self._order = min(orders, key=lambda one: np.ptp(np.argsort(one)[rows] - np.argsort(one)[columns]))
        self._rank = np.argsort(self._order)
        offsets = self._rank[rows] - self._rank[columns]
        self._below, self._above = max(int(offsets.max()), 0), max(-int(offsets.min()), 0)
        band = max(self._below, self._above, 1)
        self._band_index = self._below + self._above + offsets, self._rank[columns]
        self.factored: Callable[[np.ndarray], Factors | None] = self._banded
        self.cost = 2.0 * size * band**2
        if band > _DENSE_BAND * size and (size < _MAX_BANDWIDTH or len(rows) > _DENSE_FILL * size**2):
            self.factored, self.cost = self._dense, size**3 / 3
        elif band > _MAX_BANDWIDTH:
            self.factored, self.cost = self._sparse, float(size * band**2)

    def _banded(self, values: np.ndarray) -> Factors | None:
        below, above = self._below, self._above
        bands = np.zeros((2 * below + above + 1, self._size), complex, "F")
        bands[self._band_index] = values
        lu, pivots, singular = lapack.zgbtrf(bands, below, above, overwrite_ab=True)

        def solve(rhs: np.ndarray) -> Any:
            return lapack.zgbtrs(lu, below, above, rhs[self._order], pivots)[0][self._rank]

        swaps = int(np.count_nonzero(pivots != np.arange(self._size)))
        return None if singular else Factors(_log_product(lu[below + above], swaps), solve)

    def _dense(self, values: np.ndarray) -> Factors | None:
        matrix = np.zeros((self._size, self._size), complex, "F")
        matrix[self._rows, self._columns] = values
        lu, pivots, singular = lapack.zgetrf(matrix, overwrite_a=True)
        if singular:
            return None
        swaps = int(np.count_nonzero(pivots != np.arange(self._size)))
        return Factors(_log_product(lu.diagonal(), swaps), lambda rhs: lapack.zgetrs(lu, pivots, rhs)[0])

    def _sparse(self, values: np.ndarray) -> Factors | None:
        matrix = sparse.csc_array((values, (self._rows, self._columns)), (self._size, self._size))
        try:
            lu = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        except RuntimeError:
            return None
        return Factors(_log_product(lu.U.diagonal(), _swaps(lu.perm_r) + _swaps(lu.perm_c)), lu.solve)
