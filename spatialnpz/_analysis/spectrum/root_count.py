"""The argument principle: how many roots lie in a half-plane or a box, without finding any."""

from collections.abc import Callable
from typing import Any

import numpy as np

from spatialnpz._numerics.batches import taken

from .characteristic import Characteristic
from .root_bounds import height

ON_THE_LINE = -1
TOO_MANY = -2
MOST_TURNS = 1e6  # of the phase along one line, each of which takes samples
_TURNS_AT_ONCE = 2e5  # which bounds the memory that a batch takes
# A double root between two samples would change log F by more than this on one side or the other.
_LOG_STEP = 0.8
_MOST_HALVINGS = 90  # enough to come within rounding of a root on the path
_MOST_TURN = 4  # radians that the memories may turn in a step, so that no whole turn hides in it
_NARROWEST = 1e-14  # relative: a step that cannot be halved
LEAST_HEIGHT = 1e-6  # times the pace, so that the path has some length
_WHOLE = 1e-3  # a count further from a whole number has met a root

# Takes points and the path that each is on, or None if they are (point, path). Gives the function there and
# its turn rate.
Sampler = Callable[[np.ndarray, np.ndarray | None], tuple[np.ndarray, Any]]


def _is_gentle(ratio: np.ndarray) -> np.ndarray:
    """Whether |log ratio| is below the step, nearly: 2 cosh(log r) - 2 cos(θ) without a logarithm."""
    square = ratio.real**2 + ratio.imag**2
    return square + 1 - 2 * ratio.real < _LOG_STEP**2 * np.sqrt(square)  # type: ignore[no-any-return]


@np.errstate(all="ignore")
def phase_change(sample: Sampler, nodes: np.ndarray) -> np.ndarray:
    """Along each path of `nodes` (node, path), halving steps until gentle. NaN if one meets a root."""
    count = nodes.shape[1]
    values = sample(nodes, None)[0].ravel()
    start, end, first, last = nodes.ravel()[:-count], nodes.ravel()[count:], values[:-count], values[count:]
    path, total = np.tile(np.arange(count), len(nodes) - 1), np.zeros(count)
    for halving in range(_MOST_HALVINGS):
        middle = (start + end) * 0.5
        if halving:
            value, rate = sample(middle, path)
        else:
            found = np.broadcast_arrays(*sample(middle.reshape(-1, count), None))
            value, rate = (part.ravel() for part in found)
        before, after, width = value / first, last / value, np.abs(end - start)
        done = _is_gentle(before) & _is_gentle(after) & (width * rate <= _MOST_TURN)
        total += np.bincount(path, np.where(done, np.angle(before * after), 0), count)
        rough = np.flatnonzero(~done)
        stuck = ~np.isfinite(before[rough] + after[rough])
        stuck |= width[rough] <= _NARROWEST * np.abs(middle[rough])
        total[path[rough[stuck]]] = np.nan
        rough = rough[np.isfinite(total[path[rough]])]
        if not len(rough):
            return total
        start, end, first, last, path = (
            np.concatenate([lower[rough], upper[rough]])
            for lower, upper in ((start, middle), (middle, end), (first, value), (value, last), (path, path))
        )
    total[path] = np.nan
    return total


@np.errstate(all="ignore")
def count_right(
    function: Characteristic, abscissa: Any, besides: np.ndarray | None = None, most_turns: float = MOST_TURNS
) -> Any:
    """The number of roots with Re σ > abscissa, conjugates included, for one problem or a 1-D batch.

    `besides` is a root of each member, which is divided out with its conjugate. The answer is
    ON_THE_LINE or TOO_MANY, both negative, where there is no telling.
    """
    function = function.essential
    top = height(function, abscissa)
    shape, top = top.shape, top.ravel()
    line = np.broadcast_to(abscissa, shape).ravel()
    top = np.maximum(top, LEAST_HEIGHT * function.pace)
    divided = [] if besides is None else [(besides, True), (besides.conj(), besides.imag != 0)]
    turns = top * function.turn_rate(line + 1j * top)
    feasible = (turns < most_turns) & (line > function.floor)

    if len(top) > 1 and np.sum(turns, where=feasible) > _TURNS_AT_ONCE:
        halves = np.array_split(np.arange(len(top)), 2)
        parts = [(function.take(half), line[half], taken(besides, half), most_turns) for half in halves]
        return np.concatenate([count_right(*part) for part in parts])

    def sample(sigma: np.ndarray, path: np.ndarray | None) -> tuple[np.ndarray, Any]:
        members = function.take(path) if function.batch_shape and path is not None else function
        value = members(sigma)
        if besides is not None:
            root = besides if path is None else besides[path]
            value = value / ((sigma - root) * np.where(root.imag == 0, 1, sigma - root.conj()))
        return value, members.turn_rate(sigma)

    ladder = np.geomspace(1e-4, 1, 40) if len(top) < 32 else np.array([1 / 16, 1 / 4, 1])
    turned = phase_change(sample, line + 1j * np.append(0, ladder)[:, None] * np.where(feasible, top, np.nan))
    # From the top on, the phase is that of the diagonal but for a remainder within ±π that dies away.
    corner = line + 1j * top
    remainder = function(corner)
    for i, dynamic in enumerate(function.dynamic):
        remainder = remainder / function.diagonal(i, corner)
        turned -= dynamic * np.angle(function.diagonal(i, corner))
    turned += sum(present * np.angle(corner - root) for root, present in divided) - np.angle(remainder)
    count = -turned / np.pi + sum(np.where(place > line, order, 0) for place, order in function.poles)
    whole = (np.abs(count - np.rint(count)) < _WHOLE) & (count > -0.5)
    counts = np.where(feasible, np.where(whole, np.rint(count), ON_THE_LINE), TOO_MANY)
    return counts.astype(int).reshape(shape)[()]


def count_inside(function: Characteristic, low: complex, high: complex) -> int:
    """The number of roots of an `essential` function in the box with these corners, or ON_THE_LINE."""
    corners = np.array([low, complex(high.real, low.imag), high, complex(low.real, high.imag)])
    nodes = corners + np.linspace(0, 1, 7)[:, None] * (np.roll(corners, -1) - corners)
    turns = phase_change(lambda z, _: (function(z), function.turn_rate(z)), nodes).sum() / (2 * np.pi)
    if not np.isfinite(turns):
        return ON_THE_LINE
    return round(turns + sum(order for place, order in function.poles if inside(complex(place), low, high)))


def inside(sigma: Any, low: complex, high: complex) -> Any:
    x, y = sigma.real, sigma.imag
    return (low.real < x) & (x < high.real) & (low.imag < y) & (y < high.imag)
