"""How many roots of det T(σ) lie right of a line: the argument principle, on the pivots of T's LU factors.

The phase turns by thousands of radians, far too many to follow. But log det is smooth in log Im σ, so
adaptive Simpson quadrature of its derivative gives the whole turns. Panels shrink near a root.
"""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from .pencil import Pencil

_PANEL = 3.0  # width of the first quadrature panels, in e-folds of the height Im σ
_TOLERANCE = 0.2  # difference allowed between the change in log det over a panel and Simpson's rule
_DIFFERENCE_STEP = 1e-5  # fraction of a panel, for a forward difference
_MIN_DIFFERENCE_STEP = 1e-3  # fraction of the pencil's resolution
_MAX_TURN = 5.0  # radians by which a memory's transform may turn in a panel
_SAFE_GAIN = 0.4  # a loop gain below 1 can make no root; this leaves room for peaks between samples
_RATIO, _POWER_ITERATIONS = 2.5, 6  # the ratio is between the heights at which the loop gain is sampled
_MAX_SAMPLES = 3000
_MAX_WORK = 1e11  # multiplications, which take about a minute
_MIN_SAMPLES = 50  # no count succeeds with fewer
_MAX_HEIGHTS = 3  # heights that a count reports as being near roots


@dataclass(frozen=True)
class Count:
    """The number of `roots`, with conjugates, or None if unknown. Some lie near the `heights` Im σ."""

    roots: int | None
    heights: tuple[float, ...] = ()


class _CountFailed(Exception):
    """The line meets a root, or following it would take too long."""


def _loop_gain(pencil: Pencil, sigma: complex) -> float:
    """Estimate the spectral radius of T₀⁻¹ (T - T₀) by power iteration, where T₀ omits the memories."""
    if not (without := pencil.factored(sigma, 0.0)):
        return math.inf
    memories = pencil.matrix(pencil.entries(sigma) - pencil.entries(sigma, 0.0))
    vector, growths = np.random.default_rng(0).uniform(0.5, 1, pencil.size) + 0j, []
    for _ in range(_POWER_ITERATIONS):
        vector = without.solve(memories @ vector)
        growths.append(np.linalg.norm(vector))
        vector /= growths[-1] or 1.0
    return float(np.prod(growths[2:]) ** (1 / (_POWER_ITERATIONS - 2)))  # the first two are transient


def _memory_height(pencil: Pencil, line: float) -> float:
    """Return a height above which the memories make no root, so that fading them out keeps the count."""
    if not pencil.longest_mean:
        return math.inf
    height = 10 * pencil.fastest_rate
    while not _loop_gain(pencil, complex(line, height)) < _SAFE_GAIN:
        if (height := height * _RATIO**2) > pencil.asymptotic_height:
            raise _CountFailed
    lowest = max(2 * pencil.fastest_cycle, 1 / pencil.longest_mean)
    while height / _RATIO > lowest and _loop_gain(pencil, complex(line, height / _RATIO)) < _SAFE_GAIN:
        height /= _RATIO
    return height


class _Line:
    """The path σ = line + i unit sinh(s), along which log det T is sampled."""

    def __init__(self, pencil: Pencil, line: float) -> None:
        self.pencil, self.line, self.unit = pencil, line, 1e3 * pencil.resolution
        self.samples_left = min(_MAX_SAMPLES, _MAX_WORK / (2 * pencil.cost))
        if self.samples_left < _MIN_SAMPLES or line <= pencil.min_real:
            raise _CountFailed
        self.fade_height = _memory_height(pencil, line)

    def height(self, s: float) -> float:
        return self.unit * math.sinh(s)

    def _log(self, s: float) -> complex:
        part = min(max(self.height(s) / self.fade_height - 1, 0.0), 1.0)
        share = 1 - part**3 * (10 + part * (6 * part - 15))  # fades the memories out by a smooth quintic
        if not (factors := self.pencil.factored(complex(self.line, self.height(s)), share)):
            raise _CountFailed
        return factors.log_determinant

    def sample(self, s: float, width: float) -> tuple[float, complex, complex]:
        """Return s, log det T and its derivative by s."""
        self.samples_left -= 1
        least = _MIN_DIFFERENCE_STEP * self.pencil.resolution / (self.unit * math.cosh(s))
        if self.samples_left < 0 or width < 30 * least:
            raise _CountFailed
        step, value = max(_DIFFERENCE_STEP * min(width, 1), least), self._log(s)
        return s, value, _principal(self._log(s + step) - value) / step


def _principal(value: complex) -> complex:
    return complex(value.real, math.remainder(value.imag, 2 * cmath.pi))


def count_right(pencil: Pencil, line: float) -> Count:
    """Count the roots whose real part exceeds `line`, and note the heights where log det bends most."""
    widths: list[tuple[float, float]] = []
    try:
        path = _Line(pencil, line)
        highest = max(pencil.asymptotic_height, 3 * path.fade_height if pencil.longest_mean else 0)
        top = math.asinh(highest / path.unit)
        edges = np.linspace(top, 0, math.ceil(top / _PANEL) + 1)
        ahead, turned = [path.sample(s, _PANEL) for s in edges], 0.0
        while len(ahead) > 1:
            (end, last, last_slope), (start, first, first_slope) = ahead[-2:]
            width, low, high = end - start, path.height(start), path.height(end)
            middle = _, value, slope = path.sample(start + width / 2, width)
            whole = width * (first_slope + 4 * slope + last_slope) / 6  # Simpson's rule
            half = width * (5 * first_slope + 8 * slope - last_slope) / 24  # its first half
            error = _principal(last - first - whole)
            aliased = low < 2 * path.fade_height and (high - low) * pencil.longest_mean > _MAX_TURN
            fits = abs(error) < _TOLERANCE and abs(_principal(value - first - half)) < 2 * _TOLERANCE
            if fits and not aliased:
                turned += (whole + error).imag
                bend = width * abs(first_slope - 2 * slope + last_slope)
                widths.append((width / (bend + 1e-9), path.height(middle[0])))
                ahead.pop()
            else:
                ahead.insert(-1, middle)
    except _CountFailed:
        return Count(None)
    roots = pencil.degree / 2 - turned / math.pi
    heights: list[float] = []
    for _, height in sorted(widths):
        if len(heights) < _MAX_HEIGHTS and all(abs(height - other) > 0.05 * other for other in heights):
            heights.append(height)
    is_whole = abs(roots - round(roots)) < 0.1 and abs(ahead[0][2] - pencil.degree) < 0.5 and roots > -0.5
    return Count(round(roots) if is_whole else None, tuple(heights))
