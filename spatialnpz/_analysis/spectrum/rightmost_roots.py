"""The rightmost roots of one characteristic function, with proof that none is missing.

Newton's method proposes roots. The argument principle then counts those right of a line, and if it
counts more, boxes are halved until each missing one is caught.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from spatialnpz._errors import ComputationError

from .characteristic import Characteristic
from .root_bounds import height, right_bound
from .root_count import MOST_TURNS, ON_THE_LINE, TOO_MANY, count_inside, count_right, inside
from .root_refinement import SMALL_ROOT, cluster, frozen_roots, length_scale, refine

NEUTRAL = 1e-12  # times the pace: a real part below this is rounding
_SAME = 1e-6  # times the length scale
_FEW = 40  # roots beyond those wanted that are worth finding, rather than moving the line
_QUICK_TURNS = 3e3  # for a line that is only tried
_MOST_ROOTS = 20_000  # this and the next end a hopeless search
_MOST_BOXES = 5_000
_TOUCHING = 1e-9  # times the length scale: no line fits between
_CLEARANCE = 0.1  # times the length scale: how far left of a root a line is drawn
_SHIFTS = (0, 1e-7, 1e-5, 1e-3)  # times the length scale, tried in turn to get a line off a root
_CLUSTER = 300 * _SAME  # the radius within which Newton's method may take several roots for one
_SMALLEST_BOX = 1e-11  # relative to |σ|
_BLURRED_BOX = 1e-6  # one this small that cannot be halved holds a multiple root
_CUTS = (0.4871, 0.3713, 0.6329)  # uneven, so that a cut seldom meets a root


@dataclass(frozen=True)
class Spectrum:
    """Every root right of `edge` with Im σ ≥ 0, by falling real part, a multiple root repeated."""

    roots: np.ndarray
    edge: float
    floor: float  # a gamma kernel's branch point, past which no root is sought, or -inf

    @property
    def rightmost(self) -> complex:
        """NaN if no root lies right of the floor."""
        return complex(self.roots[0]) if len(self.roots) else complex(math.nan, math.nan)

    @property
    def unstable(self) -> int:
        return _with_conjugates(self.roots[self.roots.real > 0]).size

    @property
    def stable(self) -> bool:
        """Whether every perturbation decays. A root on the imaginary axis does not."""
        return not np.any(self.roots.real >= 0) and self.floor < 0


def find_roots(
    function: Characteristic, abscissa: float = 0.0, least: int = 1, guesses: Iterable[complex] = ()
) -> Spectrum:
    """All roots right of `abscissa`, and the rightmost in any case. Up to `least` if they come cheaply."""
    function = function.essential
    if not np.isfinite(function(function.pace * (1 + 1j))):
        raise ComputationError(
            "The rates have no finite derivative at this equilibrium, or a lag is negative there, so it has "
            "no spectrum."
        )
    hunt = _Hunt(function, np.array(list(guesses), complex))
    edge = hunt.settle(abscissa, least)
    roots = hunt.roots[hunt.roots.real > edge]
    roots = np.where(np.abs(roots.real) < NEUTRAL * function.pace, 1j * roots.imag, roots)
    return Spectrum(roots[np.argsort(-roots.real, kind="stable")], edge, hunt.floor)


def _with_conjugates(roots: np.ndarray) -> np.ndarray:
    return np.concatenate([roots, roots[roots.imag > 0].conj()])


class _Hunt:
    def __init__(self, function: Characteristic, guesses: np.ndarray) -> None:
        self.function = function
        self.floor = float(function.floor)
        self.roots = np.empty(0, complex)
        if not function.terms:
            roots = frozen_roots(function)
            self.roots = roots[np.isfinite(roots)]
            return
        seeds = [guesses, np.concatenate([frozen_roots(function), frozen_roots(function, 0.0)]) * (1 + 0.01j)]
        seeds.append(np.zeros(1))  # a root near a fold or a transcritical point
        phases = np.array([0.05, 1.5, 3, 5, 8, 11, 14, 20])
        for response in (term.response for term in function.terms):
            seeds.append(1j * phases / response.kernel.mean - response.shift)
            if response.order:
                ring = np.outer([0.05, 0.6], np.exp([0.2j, 1.4j, 2.8j])).ravel()
                seeds.append(response.singularity + ring * response.order / response.kernel.mean)
        self._add(np.concatenate(seeds), steps=16)

    def _add(self, seeds: np.ndarray, steps: int = 60) -> None:
        roots, converged = refine(self.function, seeds, steps)
        roots = roots[converged]
        near = _SAME * length_scale(self.function, roots)
        roots = np.where(roots.imag < near, roots.real, roots)
        while len(roots):
            same = np.abs(roots - roots[0]) <= near[0]
            if not np.any(np.abs(self.roots - roots[0]) <= near[0]):
                self.roots = np.append(self.roots, roots[0])
            roots, near = roots[~same], near[~same]

    def _found(self, edge: float) -> int:
        return _with_conjugates(self.roots[self.roots.real > edge]).size

    def _line_below(self, real: float) -> float:
        """A little to the left, and clear of known roots and poles."""
        scale = float(length_scale(self.function, real))
        marks = np.append(self.roots.real, [place for place, _ in self.function.poles])
        for mark in -np.sort(-marks[marks <= real]):
            if real - mark > _TOUCHING * scale:
                return max(real - _CLEARANCE * scale, (real + mark) / 2)
            real = mark
        return max(real - _CLEARANCE * scale, (real + self.floor) / 2)

    def settle(self, abscissa: float, least: int) -> float:
        """Find every root right of some line that is left of the abscissa, and return that line."""
        if self.floor > -math.inf:
            abscissa = max(abscissa, self.floor + _TOUCHING * (abs(self.floor) + self.function.pace))
        edge, count = self._populated_line(abscissa, least)
        for remedy in (self._split_clusters, self._seed_line, self._search_boxes, self._split_clusters):
            if count != self._found(edge) and 0 <= count <= _MOST_ROOTS:
                remedy(edge)
        if count == TOO_MANY or count > _MOST_ROOTS:
            raise ComputationError(
                f"Too many roots lie near or right of Re σ = {edge:.6g} to find them all. "
                "A delay is too long for the model's rates, or a stage feeds back on its own speed."
            )
        if count != self._found(edge):
            counted = "cannot count the" if count < 0 else f"counts {count}"
            raise ComputationError(
                f"The argument principle {counted} roots right of Re σ = {edge:.6g}, and "
                f"{self._found(edge)} were found. The linearisation may be degenerate here."
            )
        return edge

    def _count(self, edge: float, most_turns: float = MOST_TURNS) -> tuple[float, int]:
        """The count at this line or, if a root lies on it, at one a little to the left."""
        for shift in _SHIFTS:
            line = edge - shift * float(length_scale(self.function, edge))
            count = int(count_right(self.function, line, None, most_turns))
            if count != ON_THE_LINE:
                break
        return line, count

    def _populated_line(self, abscissa: float, least: int) -> tuple[float, int]:
        """A line with some roots to its right, but no more than the abscissa makes necessary."""
        leading = np.sort(self.roots.real)[::-1][:least]
        for real, most_turns in zip([*leading[-1:], *leading[:1]], (_QUICK_TURNS, 1e5), strict=False):
            edge, count = self._count(self._line_below(min(real, abscissa)), most_turns)
            if 0 < count <= self._found(edge) + _FEW:
                return edge, count
        abscissa = min(abscissa, right_bound(self.function, max(self.floor, 0.0)))
        edge, count = self._count(self._line_below(abscissa))
        if count or not (self.function.terms or len(self.roots)):
            return edge, count
        return self._first_roots_left_of(edge, _QUICK_TURNS)

    def _first_roots_left_of(self, empty: float, most_turns: float) -> tuple[float, int]:
        """March left in growing strides, and bisect back from a line with too many roots."""
        crowded, stride = -math.inf, float(length_scale(self.function, empty))
        for _ in range(150):
            stride *= 2
            edge = max(empty - stride, (empty + crowded) / 2, (empty + 7 * self.floor) / 8)
            rational = all(term.response.order for term in self.function.terms)
            if edge - self.floor < 1e-10 * abs(edge) or (rational and stride > 1e12 * self.function.pace):
                return empty, 0
            gap = (empty - crowded) / length_scale(self.function, edge)
            edge, count = self._count(edge, most_turns)
            if count == 0 and gap > _TOUCHING:
                empty = edge
            elif 0 < count <= _FEW or (count and gap <= _TOUCHING):
                return edge, count
            elif most_turns < MOST_TURNS and gap < 0.1 and count <= 0:
                return self._first_roots_left_of(empty, MOST_TURNS)
            elif count == 0:
                return self._count(crowded)
            else:
                crowded = edge
        return empty, TOO_MANY

    def _seed_line(self, edge: float) -> None:
        top = float(height(self.function, edge))
        turns = top * float(self.function.turn_rate(complex(edge, top)))
        rungs = np.linspace(0, top, 32 + int(min(turns / 2, 4 * _MOST_ROOTS)))[1:]
        if self.function.terms:
            self._add(edge + 1j * np.append(rungs, rungs[0] * np.geomspace(1e-3, 1, 12)), steps=30)

    def _split_clusters(self, edge: float) -> None:
        """Newton's method takes a multiple root, or very close ones, for one."""
        few = self.function.terms and len(self.roots) < 25 * _FEW
        for root in self.roots[self.roots.real > edge] if few else ():
            radius = _CLUSTER * float(length_scale(self.function, root))
            centre = complex(root if root.imag > radius else root.real)
            members = cluster(self.function, centre, radius)
            known = np.abs(self.roots - centre) < radius
            if len(members) != 1 or known.sum() > 1:
                self.roots = np.append(self.roots[~known], members[members.imag >= 0])

    def _search_boxes(self, edge: float) -> None:
        top = float(height(self.function, edge))
        below = 0.0123 * min(top, float(length_scale(self.function, edge)))
        low, high = complex(edge, -below), complex(right_bound(self.function, edge), top + below)
        boxes = [(low, high, count_inside(self.function, low, high))]
        for _ in range(_MOST_BOXES):
            if not boxes:
                return
            low, high, count = boxes.pop()
            centre, span = (low + high) / 2, high - low
            if self._missing(low, high, count) > 0:
                offsets = np.array([0, 0.3, -0.3, 0.3j, -0.3j]) * min(span.real, span.imag)
                self._add(centre + offsets, steps=30)
            if (missing := self._missing(low, high, count)) <= 0:
                continue
            size = abs(span) / (abs(centre) + SMALL_ROOT * self.function.pace)
            if size > _SMALLEST_BOX and (halves := self._halves(low, high, count)):
                boxes += halves
            elif size < _BLURRED_BOX:  # a multiple root, blurred by rounding
                root = centre.real if abs(centre.imag) < abs(span) else complex(centre.real, abs(centre.imag))
                self.roots = np.append(self.roots, [root] * missing)

    def _missing(self, low: complex, high: complex, count: int) -> int:
        return count - int(np.sum(inside(_with_conjugates(self.roots), low, high)))

    def _halves(self, low: complex, high: complex, count: int) -> list[tuple[complex, complex, int]]:
        span = high - low
        across = span.real if span.real > span.imag else 1j * span.imag
        for part in _CUTS:
            first = count_inside(self.function, low, high - (1 - part) * across)
            if 0 <= first <= count:
                return [(low, high - (1 - part) * across, first), (low + part * across, high, count - first)]
        return []
