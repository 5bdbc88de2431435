"""Count the roots in a half-plane or a box by the argument principle (Delves and Lyness 1967)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from spatialnpz._numerics.batches import taken

from .characteristic import Characteristic
from .root_bounds import height

ON_THE_LINE = -1  # in place of a count: a root lies on the contour
TOO_MANY = -2  # in place of a count: the line needs too many samples, or is not right of `min_real`
MAX_PHASE = 1e6  # the limit on the phase change along a line, in radians, to which the work is proportional
_MAX_BATCH_PHASE = 2e5  # a batch with a larger total phase change is split, to bound its memory
# The limit on the change in log F between samples. A double root between two would exceed it on one side.
_MAX_LOG_STEP = 0.8
_MAX_HALVINGS = 90  # enough to come within round-off of a root on the path
_MAX_PHASE_STEP = 4  # the limit on the memories' phase change in a step: below 2π, so that no turn is missed
_MIN_STEP = 1e-14  # times |σ|: a shorter step cannot be halved
MIN_HEIGHT = 1e-6  # times `rate_scale`: the shortest path up a line, so that it has some length
_INTEGER_ATOL = 1e-3  # a count further than this from an integer means that the path met a root

# Returns the function and its `phase_rate` at some points. The second argument is the index of each point's
# path, or None if the points are an array (point, path).
Sampler = Callable[[np.ndarray, np.ndarray | None], tuple[np.ndarray, Any]]


def _is_near_one(ratio: np.ndarray) -> np.ndarray:
    """Test |log ratio| < _MAX_LOG_STEP without a logarithm: |log ratio|² ≈ 2 cosh(log r) - 2 cos θ."""
    square = ratio.real**2 + ratio.imag**2
    return square + 1 - 2 * ratio.real < _MAX_LOG_STEP**2 * np.sqrt(square)  # type: ignore[no-any-return]


@np.errstate(all="ignore")
def _phase_change(sample: Sampler, nodes: np.ndarray) -> np.ndarray:
    """Return the change in phase along each path of `nodes` (node, path), or NaN if it meets a root.

    Each step is halved until the function changes little over it.
    """
    count = nodes.shape[1]
    values = sample(nodes, None)[0].ravel()
    start, end, first, last = nodes.ravel()[:-count], nodes.ravel()[count:], values[:-count], values[count:]
    path, total = np.tile(np.arange(count), len(nodes) - 1), np.zeros(count)
    for halving in range(_MAX_HALVINGS):
        middle = (start + end) * 0.5
        if halving:
            value, rate = sample(middle, path)
        else:
            found = np.broadcast_arrays(*sample(middle.reshape(-1, count), None))
            value, rate = (part.ravel() for part in found)
        before, after, width = value / first, last / value, np.abs(end - start)
        done = _is_near_one(before) & _is_near_one(after) & (width * rate <= _MAX_PHASE_STEP)
        total += np.bincount(path, np.where(done, np.angle(before * after), 0), count)
        redo = np.flatnonzero(~done)
        stuck = ~np.isfinite(before[redo] + after[redo])
        stuck |= width[redo] <= _MIN_STEP * np.abs(middle[redo])
        total[path[redo[stuck]]] = np.nan
        redo = redo[np.isfinite(total[path[redo]])]
        if not len(redo):
            return total
        start, end, first, last, path = (
            np.concatenate([lower[redo], upper[redo]])
            for lower, upper in ((start, middle), (middle, end), (first, value), (value, last), (path, path))
        )
    total[path] = np.nan
    return total


@np.errstate(all="ignore")
def count_right(
    function: Characteristic, abscissa: Any, deflate: np.ndarray | None = None, max_phase: float = MAX_PHASE
) -> Any:
    """Count the roots with Re σ > abscissa, conjugates included, for one problem or a 1-D batch.

    `deflate` is a known root of each problem, which is divided out with its conjugate. Where the roots
    cannot be counted, the result is ON_THE_LINE or TOO_MANY, both negative.
    """
    function = function.essential
    top = height(function, abscissa)
    shape, top = top.shape, top.ravel()
    line = np.broadcast_to(abscissa, shape).ravel()
    top = np.maximum(top, MIN_HEIGHT * function.rate_scale)
    divided = [] if deflate is None else [(deflate, True), (deflate.conj(), deflate.imag != 0)]
    phase = top * function.phase_rate(line + 1j * top)
    feasible = (phase < max_phase) & (line > function.min_real)

    if len(top) > 1 and np.sum(phase, where=feasible) > _MAX_BATCH_PHASE:
        halves = np.array_split(np.arange(len(top)), 2)
        parts = [(function.take(half), line[half], taken(deflate, half), max_phase) for half in halves]
        return np.concatenate([count_right(*part) for part in parts])

    def sample(sigma: np.ndarray, path: np.ndarray | None) -> tuple[np.ndarray, Any]:
        selected = function.take(path) if function.batch_shape and path is not None else function
        value = selected(sigma)
        if deflate is not None:
            root = deflate if path is None else deflate[path]
            value = value / ((sigma - root) * np.where(root.imag == 0, 1, sigma - root.conj()))
        return value, selected.phase_rate(sigma)

    # The first heights, as fractions of `top`. A large batch starts with few, and halves where it must.
    grid = np.geomspace(1e-4, 1, 40) if len(top) < 32 else np.array([1 / 16, 1 / 4, 1])
    change = _phase_change(sample, line + 1j * np.append(0, grid)[:, None] * np.where(feasible, top, np.nan))
    # Above `top` the phase is that of the diagonal, plus a remainder that stays within ±π and tends to 0.
    path_end = line + 1j * top
    remainder = function(path_end)
    for i, dynamic in enumerate(function.dynamic):
        remainder = remainder / function.diagonal(i, path_end)
        change -= dynamic * np.angle(function.diagonal(i, path_end))
    change += sum(present * np.angle(path_end - root) for root, present in divided) - np.angle(remainder)
    count = -change / np.pi + sum(np.where(pole > line, order, 0) for pole, order in function.poles)
    is_integer = (np.abs(count - np.rint(count)) < _INTEGER_ATOL) & (count > -0.5)
    counts = np.where(feasible, np.where(is_integer, np.rint(count), ON_THE_LINE), TOO_MANY)
    return counts.astype(int).reshape(shape)[()]


def count_in_box(function: Characteristic, low: complex, high: complex) -> int:
    """Count the roots of an `essential` function in the box from `low` to `high`, or return ON_THE_LINE."""
    vertices = np.array([low, complex(high.real, low.imag), high, complex(low.real, high.imag)])
    nodes = vertices + np.linspace(0, 1, 7)[:, None] * (np.roll(vertices, -1) - vertices)
    turns = _phase_change(lambda z, _: (function(z), function.phase_rate(z)), nodes).sum() / (2 * np.pi)
    if not np.isfinite(turns):
        return ON_THE_LINE
    return round(turns + sum(order for pole, order in function.poles if in_box(complex(pole), low, high)))


def in_box(sigma: Any, low: complex, high: complex) -> Any:
    x, y = sigma.real, sigma.imag
    return (low.real < x) & (x < high.real) & (low.imag < y) & (y < high.imag)
