"""How many roots of a pencil lie right of a line: the argument principle, on the pivots of its LU factors.

The phase turns by thousands of radians, far too many to follow turn by turn. But log det is smooth in the
logarithm of the height, so its derivative tells the whole turns, and a root near the line spoils the fit.
"""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from .pencil import Pencil

_PANEL = 3.0  # e-folds of the height
_FIT = 0.2  # of log det, against Simpson's rule
_NUDGE = 1e-5  # of a panel, for a derivative
_LEAST_NUDGE = 1e-3  # of the resolution
_MOST_TURN = 5.0  # radians by which a memory may turn in a panel
_WEAK_LOOP = 0.4  # a gain round the memories that can make no root, with room for what lies between samples
_RUNG, _POWERS = 2.5, 6
_MOST_SAMPLES = 3000
_MOST_WORK = 1e11  # multiplications, which take about a minute
_LEAST_SAMPLES = 50  # that any count needs
_HINTS = 3


@dataclass(frozen=True)
class Count:
    """`roots` includes conjugates, and is None if there is no telling. Some lie near the `heights`."""

    roots: int | None
    heights: tuple[float, ...] = ()


class _Lost(Exception):
    """The line meets a root, or following it would take too long."""


def _loop_gain(pencil: Pencil, sigma: complex) -> float:
    """About the spectral radius of the memories' part of T, against the rest."""
    if not (without := pencil.factored(sigma, 0.0)):
        return math.inf
    recalled = pencil.matrix(pencil.entries(sigma) - pencil.entries(sigma, 0.0))
    vector, growths = np.random.default_rng(0).uniform(0.5, 1, pencil.size) + 0j, []
    for _ in range(_POWERS):
        vector = without.solve(recalled @ vector)
        growths.append(np.linalg.norm(vector))
        vector /= growths[-1] or 1.0
    return float(np.prod(growths[2:]) ** (1 / (_POWERS - 2)))


def _memory_height(pencil: Pencil, line: float) -> float:
    """Above this the memories make no root, so that they can be faded out without changing the count."""
    if not pencil.longest:
        return math.inf
    height = 10 * pencil.pace
    while not _loop_gain(pencil, complex(line, height)) < _WEAK_LOOP:
        if (height := height * _RUNG**2) > pencil.ceiling:
            raise _Lost
    lowest = max(2 * pencil.fastest_cycle, 1 / pencil.longest)
    while height / _RUNG > lowest and _loop_gain(pencil, complex(line, height / _RUNG)) < _WEAK_LOOP:
        height /= _RUNG
    return height


class _Line:
    """σ = line + i unit sinh(s)"""

    def __init__(self, pencil: Pencil, line: float) -> None:
        self.pencil, self.line, self.unit = pencil, line, 1e3 * pencil.resolution
        self.left = min(_MOST_SAMPLES, _MOST_WORK / (2 * pencil.cost))
        if self.left < _LEAST_SAMPLES or line <= pencil.floor:
            raise _Lost
        self.faded = _memory_height(pencil, line)

    def height(self, s: float) -> float:
        return self.unit * math.sinh(s)

    def _log(self, s: float) -> complex:
        part = min(max(self.height(s) / self.faded - 1, 0.0), 1.0)
        share = 1 - part**3 * (10 + part * (6 * part - 15))
        if not (factors := self.pencil.factored(complex(self.line, self.height(s)), share)):
            raise _Lost
        return factors.log_determinant

    def sample(self, s: float, width: float) -> tuple[float, complex, complex]:
        """s, log det and its derivative."""
        self.left -= 1
        least = _LEAST_NUDGE * self.pencil.resolution / (self.unit * math.cosh(s))
        if self.left < 0 or width < 30 * least:
            raise _Lost
        nudge, value = max(_NUDGE * min(width, 1), least), self._log(s)
        return s, value, _unwound(self._log(s + nudge) - value) / nudge


def _unwound(value: complex) -> complex:
    return complex(value.real, math.remainder(value.imag, 2 * cmath.pi))


def count_right(pencil: Pencil, line: float) -> Count:
    widths: list[tuple[float, float]] = []
    try:
        path = _Line(pencil, line)
        top = math.asinh(max(pencil.ceiling, 3 * path.faded if pencil.longest else 0) / path.unit)
        edges = np.linspace(top, 0, math.ceil(top / _PANEL) + 1)
        ahead, turned = [path.sample(s, _PANEL) for s in edges], 0.0
        while len(ahead) > 1:
            (end, last, last_slope), (start, first, first_slope) = ahead[-2:]
            width, low, high = end - start, path.height(start), path.height(end)
            middle = _, value, slope = path.sample(start + width / 2, width)
            whole = width * (first_slope + 4 * slope + last_slope) / 6
            half = width * (5 * first_slope + 8 * slope - last_slope) / 24
            miss = _unwound(last - first - whole)
            aliased = low < 2 * path.faded and (high - low) * pencil.longest > _MOST_TURN
            if abs(miss) < _FIT and abs(_unwound(value - first - half)) < 2 * _FIT and not aliased:
                turned += (whole + miss).imag
                bend = width * abs(first_slope - 2 * slope + last_slope)
                widths.append((width / (bend + 1e-9), path.height(middle[0])))
                ahead.pop()
            else:
                ahead.insert(-1, middle)
    except _Lost:
        return Count(None)
    roots = pencil.degree / 2 - turned / math.pi
    heights: list[float] = []
    for _, height in sorted(widths):
        if len(heights) < _HINTS and all(abs(height - other) > 0.05 * other for other in heights):
            heights.append(height)
    is_whole = abs(roots - round(roots)) < 0.1 and abs(ahead[0][2] - pencil.degree) < 0.5 and roots > -0.5
    return Count(round(roots) if is_whole else None, tuple(heights))
