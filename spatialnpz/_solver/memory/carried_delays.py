"""Linear, steady transport as a matrix A with no negative entry off its diagonal.

It moves what waits in a delay: in the start of a chain, and over the whole of a discrete lag. Sums of
products of such entries keep their relative accuracy however small they are, which a transform's do not.
"""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, splu

from spatialnpz._model.domain import Domain
from spatialnpz._model.equations import Wall

_MIN_WEIGHT = 1e-40  # smaller weights are dropped: a front's tail falls more slowly than they do
_TAYLOR_TERMS = 20
_DENSE_SHARE = 0.1  # dense products are quicker once this share of the entries is not zero
_MIN_SOURCE_RATIO = 1e-4  # a transform keeps 12 digits if a source's minimum over its maximum exceeds this
_MAX_FINE_CELLS = 2048
_SIMPSON_STEPS = 256  # a gamma kernel's reach is some 25 times its scale, so the error is about 1e-6


def transport_matrix(
    domain: Domain, mixing: np.ndarray, velocity: np.ndarray, walls: Sequence[Wall]
) -> sparse.csr_array:
    """Return A by hybrid centred and upwind differences (Spalding 1972). The walls let nothing in."""
    index, count = np.arange(domain.size).reshape(domain.shape), domain.size
    matrix = sparse.csr_array((count, count))
    for position, axis in enumerate(domain.dims):
        widths = domain.along(axis, np.diff(domain.edges(axis)))
        lower, upper = np.moveaxis(index, position, 0), np.moveaxis(np.roll(index, -1, position), position, 0)
        lower, upper = (part[: None if domain.periodic else -1].ravel() for part in (lower, upper))
        span = widths[lower] + widths[upper]
        share = widths[upper] / span  # of the lower cell, at the face
        conductance = 2 * (share * mixing[lower] + (1 - share) * mixing[upper]) / span
        speed = share * velocity[lower] + (1 - share) * velocity[upper]
        onwards = np.maximum(conductance + share * speed, np.maximum(speed, 0))
        for source, target, rate in ((lower, upper, onwards), (upper, lower, onwards - speed)):
            entries = np.append(rate / widths[target], -rate / widths[source])
            places = np.append(target, source), np.tile(source, 2)
            matrix += sparse.csr_array((entries, places), (count, count))
    losses = np.zeros(count)
    for cell, wall, outwards in zip((0, -1), walls, (-velocity[0], velocity[-1]), strict=True):
        width = domain.volumes[cell]
        rate = {"open": max(outwards, 0), "value": max(2 * mixing[cell] / width, outwards)}.get(wall.kind, 0)
        losses[cell] += rate / width
    return sparse.csr_array(matrix - sparse.diags_array(losses))


def steady_chain(
    domain: Domain,
    mixing: np.ndarray,
    velocity: np.ndarray,
    walls: Sequence[Wall],
    rate: float,
    source: np.ndarray,
    links: int,
) -> np.ndarray:
    """Return a chain's steady state under a constant source, as an array (link, cell)."""
    # In a box a transform is far quicker, where it is accurate.
    if len(domain.axes) > 1 and not np.ptp(mixing) and source.min() > _MIN_SOURCE_RATIO * source.max():
        squares = np.zeros(domain.size)  # of the wavenumbers, as centred differences see them
        for index, axis in enumerate(domain.axes):
            half = domain.lengths[index] / domain.cells[index] / 2
            waves = np.sin(half * domain.wavenumber(index, domain.mode_indices(index))) / half
            squares += domain.along(axis, waves**2)
        passed = (rate / (rate + mixing[0] * squares)) ** np.arange(1, links + 1)[:, None]
        return domain.to_cells(domain.to_modes(source) * passed)
    matrix = sparse.eye_array(domain.size) - transport_matrix(domain, mixing, velocity, walls) / rate
    solve = splu(matrix.tocsc()).solve
    return np.array(list(accumulate(range(links), lambda link, _: solve(link), initial=source))[1:])


def _exponential(matrix: sparse.csr_array) -> sparse.csr_array:
    """Return exp(matrix) by scaling and squaring (Moler and Van Loan 2003)."""
    shift = float(-matrix.diagonal().min())  # makes every term of the series non-negative
    squarings = max(math.ceil(math.log2(max(shift, float(abs(matrix).sum(axis=1).max()), 1))), 0)
    term = result = unit = sparse.eye_array(matrix.shape[0], format="csr")
    small = (matrix + shift * unit) / 2**squarings
    for order in range(1, _TAYLOR_TERMS):
        term = term @ small / order
        result = result + term
    result = result * math.exp(-shift / 2**squarings)
    for _ in range(squarings):
        if sparse.issparse(result) and result.nnz > _DENSE_SHARE * matrix.shape[0] ** 2:
            result = result.toarray()
        result = result @ result
        result = result * (result > _MIN_WEIGHT)
    return sparse.csr_array(result)


def lag_propagator(
    line: Domain, mixing: np.ndarray, velocity: np.ndarray, walls: Sequence[Wall], lag: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return exp(lag A) on one axis, as each row's first column and its weights from there on.

    With a velocity it is computed on finer cells, which have less numerical diffusion.
    """
    count = line.size
    peclet = np.max(np.abs(velocity) * line.volumes / np.maximum(mixing, 1e-300 + 1e-9 * np.abs(velocity)))
    factor = max(min(max(math.ceil(peclet / 2), 4) if peclet else 1, _MAX_FINE_CELLS // count), 1)
    fine, axis = line.refined(factor), line.axes[0]
    mixing, velocity = (np.interp(fine.centres[axis], line.centres[axis], c) for c in (mixing, velocity))
    split = sparse.kron(sparse.eye_array(count), np.ones((factor, 1)), format="csr")
    on_fine_cells = _exponential(lag * transport_matrix(fine, mixing, velocity, walls))
    matrix = (split.T @ on_fine_cells @ split / factor).tocoo()
    offsets = matrix.col - matrix.row
    offsets = (offsets + count // 2) % count - count // 2 if line.periodic else offsets
    least, width = int(offsets.min(initial=0)), min(int(np.ptp(np.append(offsets, 0))) + 1, count)
    first = np.arange(count) + least
    first = first % count if line.periodic else np.clip(first, 0, count - width)
    weights = np.zeros((count, width))
    weights[matrix.row, (matrix.col - first[matrix.row]) % count] = matrix.data
    return first, weights


def carried_past(
    matrix: sparse.csr_array,
    weight: Callable[[np.ndarray], np.ndarray],
    source: Callable[[np.ndarray], np.ndarray],
    reach: float,
) -> np.ndarray:
    """Return ∫ weight(s) exp(s A) source(-s) ds from 0 to `reach`, by Simpson's rule in Horner's form."""
    lags = np.linspace(0, reach, _SIMPSON_STEPS + 1)
    inside = np.clip(lags, 1e-12 * reach, (1 - 1e-12) * reach)  # either may jump at an end
    simpson = np.where(np.arange(len(lags)) % 2, 4.0, 2.0)
    simpson[[0, -1]] = 1
    terms = (simpson * lags[1] / 3 * weight(inside))[:, None] * source(-inside)
    total = terms[-1]
    for term in terms[-2::-1]:
        total = expm_multiply(lags[1] * matrix, total) + term
    return total
