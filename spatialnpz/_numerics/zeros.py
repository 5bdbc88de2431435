"""All the zeros of a smooth map of a line or a plane to itself, by subdividing cells.

In each cell a linear model is fitted to a few samples, and twice its misfit bounds what it leaves
out. The cell is dropped if that bound excludes a zero, gives a start for Newton's method if it shows
that there is at most one, and is halved otherwise. Two zeros that lie close together, or that cancel
in a count of signs or windings, bend the map between them and so are told apart.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# From points (n, dimension) and the label of each one's cell, to values (n, dimension).
Map = Callable[[np.ndarray, np.ndarray], np.ndarray]

_ALONG = np.array([-1, -0.5, 0.5, 1])  # halving shares these between cells
# No two rows are spaced alike, so that a fast oscillation cannot pass for a smooth function.
_ACROSS = np.array(
    [
        [-1, -0.414, 0.236, 1],
        [-0.873, -0.268, 0.562, 0.917],
        [-0.941, -0.607, 0.095, 0.782],
        [-1, -0.131, 0.449, 1],
    ]
)
_STENCILS = {1: _ALONG[:, None], 2: np.column_stack([np.repeat(_ALONG, 4), _ACROSS.ravel()])}
_SAFETY = 2.0  # times the misfit at the samples, for that between them
_STRAIGHT = 0.05  # misfit, as a share of the cell, below which it holds one zero at most
_DEEPEST = 36  # halvings, to 1e-11 of a cell
_MOST_CELLS = {1: 25_000, 2: 400_000}  # by dimension: bounds time and memory
_CHUNK = 4096  # cells at a time
_MOST_UNSETTLED = 256  # cells left at the end that still pass for single points
_ROUNDING = 1e-14  # of the largest value in a cell


@dataclass
class Zeros:
    """Starts for Newton's method. A zero near the wall of a cell may come twice."""

    points: np.ndarray
    labels: np.ndarray
    simple: np.ndarray  # False where halving ended first: at a multiple zero, a jump or a pole
    complete: bool  # False if there were too many cells to finish, as along a whole line of zeros
    unsettled: float  # the length or area of the cells that were left


def find_zeros(
    function: Map, lower: np.ndarray, upper: np.ndarray, labels: np.ndarray, most_cells: int | None = None
) -> Zeros:
    """Search the cells with the given corners. Cells where the map is undefined are passed over."""
    centre, half = (lower + upper) / 2, (upper - lower) / 2
    points, found_in = [centre[:0]], [labels[:0]]
    most = max(most_cells or _MOST_CELLS[centre.shape[1]], 4 * len(centre))
    for _ in range(_DEEPEST):
        if not 0 < len(centre) <= most:
            break
        chunks = [slice(start, start + _CHUNK) for start in range(0, len(centre), _CHUNK)]
        verdicts = [_examine(function, centre[chunk], half[chunk], labels[chunk]) for chunk in chunks]
        offset, single, split = map(np.concatenate, zip(*verdicts, strict=True))
        points.append((centre + half * offset)[single])
        found_in.append(labels[single])
        centre, half, labels = _halve(centre, half, labels, split)
    complete = len(centre) <= _MOST_UNSETTLED
    left = slice(None if complete else 0)
    simple = np.arange(sum(map(len, points)) + len(centre[left])) < sum(map(len, points))
    points.append(centre[left])
    found_in.append(labels[left])
    return Zeros(np.vstack(points), np.concatenate(found_in), simple, complete, (2 * half).prod(axis=1).sum())


def _examine(
    function: Map, centre: np.ndarray, half: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each cell: the linear model's zero, whether that is its only one, and the axes to halve."""
    count, dimension = centre.shape
    stencil = _STENCILS[dimension]
    samples = (centre[:, None] + half[:, None] * stencil).reshape(-1, dimension)
    design = np.column_stack([np.ones(len(stencil)), stencil])
    with np.errstate(all="ignore"):
        values = function(samples, np.repeat(labels, len(stencil))).reshape(count, -1, dimension)
        values = values / np.abs(values).max(axis=1, keepdims=True).clip(1e-300)
        defined = np.isfinite(values).all(axis=(1, 2))
        if dimension == 2:  # add the two mixtures that each vary along one axis only
            (a, b), (c, d) = (np.linalg.pinv(design)[1:] @ values).transpose(1, 2, 0)[..., None]
            first, second = values[..., 0], values[..., 1]
            values = np.stack([first, second, d * first - c * second, a * second - b * first], axis=-1)
        model = np.linalg.pinv(design) @ values
        misfit = np.abs(values - design @ model).max(axis=1) + _ROUNDING
        change = np.abs(model[:, 1:]).sum(axis=1)
        possible = defined & (np.abs(model[:, 0]) <= change + _SAFETY * misfit).all(axis=1)
        slope = np.diagonal(model[:, 1:, -dimension:], axis1=1, axis2=2)
        offset = -model[:, 0, -dimension:] / slope
        single = possible & (misfit[:, -dimension:] < _STRAIGHT * np.abs(slope)).all(axis=1)
        split = (possible & ~single)[:, None] & _bent_axes(values, misfit)
        if dimension == 1:
            single &= values[:, 0, 0] * values[:, -1, 0] <= 0
    return np.nan_to_num(offset).clip(-1, 1), single, split


def _bent_axes(values: np.ndarray, misfit: np.ndarray) -> np.ndarray:
    """The axes that account for the misfit. Halving only those keeps cells long where little changes."""
    if values.shape[2] == 1:
        return np.ones((len(values), 1), bool)
    design = np.stack([np.ones_like(_ACROSS), _ACROSS], axis=-1)
    rows = values.reshape(len(values), 4, 4, -1)
    within = np.abs(rows - design @ np.linalg.pinv(design) @ rows).max(axis=(1, 2))
    share = within / misfit
    return np.column_stack([share.min(axis=1) < 0.5, share.max(axis=1) > 0.25])


def _halve(
    centre: np.ndarray, half: np.ndarray, labels: np.ndarray, split: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    keep = split.any(axis=1)
    centre, half, labels, split = centre[keep], half[keep], labels[keep], split[keep]
    for axis in range(centre.shape[1]):
        cut = split[:, axis]
        half[cut, axis] /= 2
        twins = centre[cut]
        twins[:, axis] += half[cut, axis]
        centre[cut, axis] -= half[cut, axis]
        centre = np.vstack([centre, twins])
        half, labels, split = (np.concatenate([array, array[cut]]) for array in (half, labels, split))
    return centre, half, labels
