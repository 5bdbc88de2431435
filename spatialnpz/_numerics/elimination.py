"""Gaussian elimination on many small matrices at once, with the batch on the last axes.

There is no pivoting, which positive definite matrices and M-matrices do not need. For a 3 x 3
matrix this is several times quicker than a call to LAPACK for each.
"""

import numpy as np


def eliminate(matrix: np.ndarray) -> np.ndarray:
    """Make `matrix` upper triangular in place, and return its pivots."""
    for k in range(len(matrix) - 1):
        matrix[k + 1 :, k + 1 :] -= (matrix[k + 1 :, k] / matrix[k, k])[:, None] * matrix[k, k + 1 :]
    diagonal = np.arange(len(matrix))
    return matrix[diagonal, diagonal]  # type: ignore[no-any-return]


def least_squares(matrix: np.ndarray, right: np.ndarray, ridge: np.ndarray | float) -> np.ndarray:
    """The x that minimises |matrix x - right|² + ridge |x|², for (row, column, batch) and (row, batch)."""
    size = matrix.shape[1]
    system = np.einsum("kib,kjb->ijb", matrix, np.concatenate([matrix, right[:, None]], axis=1))
    system[np.arange(size), np.arange(size)] += ridge
    pivots = eliminate(system)
    solution = system[:, size]
    for k in reversed(range(size)):
        solution[k] /= pivots[k]
        solution[:k] -= system[:k, k] * solution[k]
    return solution
