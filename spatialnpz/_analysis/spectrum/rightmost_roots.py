"""The rightmost roots of one characteristic function, with proof that none is missing.

Newton's method proposes roots. The argument principle then counts those right of a line, and if it
counts more, boxes are bisected until each missing one is found (Dellnitz, Schütze and Zheng 2002).
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from spatialnpz._errors import ComputationError

from .characteristic import Characteristic
from .root_bounds import height, right_bound
from .root_count import MAX_PHASE, ON_THE_LINE, TOO_MANY, count_in_box, count_right, in_box
from .root_refinement import OFF_AXIS, SMALL_ROOT, frozen_roots, length_scale, refine, roots_in_disc

ZERO_REAL_PART = 1e-12  # times `rate_scale`: a smaller real part is round-off, and is set to 0
_SPARE_ROOTS = 40  # finding up to this many unwanted roots is cheaper than moving the line
_TRIAL_PHASE = 3e3  # the limit on the phase change, in radians, along a line that is only a trial
_MAX_ROOTS = 20_000  # the search fails if it counts more roots than this
_MAX_BOXES = 5_000  # the bisection gives up after this many boxes
_MIN_BOX = 1e-11  # times |σ|: a smaller box is not bisected
_MULTIPLE_ROOT_BOX = 1e-6  # times |σ|: a smaller box that cannot be bisected holds a multiple root
_CUTS = (0.4871, 0.3713, 0.6329)  # where to cut a box's longer side: off centre, to miss roots
# These distances are multiples of `length_scale`.
_SAME_ROOT = 1e-6  # roots that are closer count as one
_MIN_GAP = 1e-9  # no line is drawn between real parts that are closer
_CLEARANCE = 0.1  # how far left of a root a line is drawn
_SHIFTS = (0, 1e-7, 1e-5, 1e-3)  # tried in turn to move a line off a root
_CLUSTER_RADIUS = 300 * _SAME_ROOT  # within this, Newton's method may mistake several roots for one


@dataclass(frozen=True)
class Spectrum:
    """Every root right of some line, with Im σ ≥ 0, by decreasing real part. Multiple roots are repeated."""

    roots: np.ndarray
    min_real: float  # a gamma kernel's branch point, past which no root is sought, or -inf

    @property
    def rightmost(self) -> complex:
        """The root with the largest real part, or NaN if none lies right of `min_real`."""
        return complex(self.roots[0]) if len(self.roots) else complex(math.nan, math.nan)

    @property
    def unstable(self) -> int:
        """The number of roots with Re σ > 0, conjugates included."""
        return _with_conjugates(self.roots[self.roots.real > 0]).size

    @property
    def stable(self) -> bool:
        """Whether every perturbation decays. A root on the imaginary axis makes this false."""
        return not np.any(self.roots.real >= 0) and self.min_real < 0


def find_roots(
    function: Characteristic, abscissa: float = 0.0, wanted: int = 1, guesses: Iterable[complex] = ()
) -> Spectrum:
    """Find all roots right of `abscissa`, always the rightmost, and `wanted` in all if that is cheap."""
    function = function.essential
    if not np.isfinite(function(function.rate_scale * (1 + 1j))):
        raise ComputationError(
            "The rates have no finite derivative at this equilibrium, or a lag is negative there, so it has "
            "no spectrum."
        )
    search = _RootSearch(function, np.array(list(guesses), complex))
    edge = search.complete(abscissa, wanted)
    roots = search.roots[search.roots.real > edge]
    roots = np.where(np.abs(roots.real) < ZERO_REAL_PART * function.rate_scale, 1j * roots.imag, roots)
    return Spectrum(roots[np.argsort(-roots.real, kind="stable")], search.min_real)


def _with_conjugates(roots: np.ndarray) -> np.ndarray:
    return np.concatenate([roots, roots[roots.imag > 0].conj()])


class _RootSearch:
    """The `roots` found so far, with Im σ ≥ 0. `complete` adds to them until a count agrees."""

    def __init__(self, function: Characteristic, guesses: np.ndarray) -> None:
        """Find the first roots by Newton's method, from the guesses and from seeds of its own."""
        self.function = function
        self.min_real = float(function.min_real)
        self.roots = np.empty(0, complex)
        if not function.terms:
            roots = frozen_roots(function)
            self.roots = roots[np.isfinite(roots)]
            return
        seeds = [guesses, np.concatenate([frozen_roots(function), frozen_roots(function, 0.0)]) * OFF_AXIS]
        seeds.append(np.zeros(1))  # a root near a fold or a transcritical point
        phases = np.array([0.05, 1.5, 3, 5, 8, 11, 14, 20])  # Im σ times the mean lag, over about three turns
        for response in (term.response for term in function.terms):
            seeds.append(1j * phases / response.kernel.mean - response.shift)
            if response.order:  # also seed two half circles around a gamma kernel's singularity
                ring = np.outer([0.05, 0.6], np.exp([0.2j, 1.4j, 2.8j])).ravel()
                seeds.append(response.singularity + ring * response.order / response.kernel.mean)
        self._add(np.concatenate(seeds), steps=16)

    def _add(self, seeds: np.ndarray, steps: int) -> None:
        """Run Newton's method from each seed, and keep the roots that are new."""
        roots, converged = refine(self.function, seeds, steps)
        roots = roots[converged]
        near = _SAME_ROOT * length_scale(self.function, roots)
        roots = np.where(roots.imag < near, roots.real, roots)
        while len(roots):
            same = np.abs(roots - roots[0]) <= near[0]
            if not np.any(np.abs(self.roots - roots[0]) <= near[0]):
                self.roots = np.append(self.roots, roots[0])
            roots, near = roots[~same], near[~same]

    def _known_count(self, edge: float) -> int:
        return _with_conjugates(self.roots[self.roots.real > edge]).size

    def _line_left_of(self, real: float) -> float:
        """Return an abscissa a little left of `real` that is clear of the known roots and poles."""
        scale = float(length_scale(self.function, real))
        obstacles = np.append(self.roots.real, [pole for pole, _ in self.function.poles])
        for obstacle in -np.sort(-obstacles[obstacles <= real]):
            if real - obstacle > _MIN_GAP * scale:
                return max(real - _CLEARANCE * scale, (real + obstacle) / 2)
            real = obstacle
        return max(real - _CLEARANCE * scale, (real + self.min_real) / 2)

    def complete(self, abscissa: float, wanted: int) -> float:
        """Find every root right of some line that is left of the abscissa, and return that line."""
        if (least := self.min_real) > -math.inf:
            abscissa = max(abscissa, least + _MIN_GAP * (abs(least) + self.function.rate_scale))
        edge, count = self._choose_line(abscissa, wanted)
        for remedy in (self._split_clusters, self._seed_line, self._search_boxes, self._split_clusters):
            if count != self._known_count(edge) and 0 <= count <= _MAX_ROOTS:
                remedy(edge)
        if count == TOO_MANY or count > _MAX_ROOTS:
            raise ComputationError(
                f"Too many roots lie near or right of Re σ = {edge:.6g} to find them all. "
                "A delay is too long for the model's rates, or a stage feeds back on its own speed."
            )
        if count != self._known_count(edge):
            counted = "cannot count the" if count < 0 else f"counts {count}"
            raise ComputationError(
                f"The argument principle {counted} roots right of Re σ = {edge:.6g}, and "
                f"{self._known_count(edge)} were found. The linearisation may be degenerate here."
            )
        return edge

    def _count(self, edge: float, max_phase: float = MAX_PHASE) -> tuple[float, int]:
        """Return a line and the count right of it: `edge`, or one slightly left if a root lies on that."""
        for shift in _SHIFTS:
            line = edge - shift * float(length_scale(self.function, edge))
            count = int(count_right(self.function, line, None, max_phase))
            if count != ON_THE_LINE:
                break
        return line, count

    def _choose_line(self, abscissa: float, wanted: int) -> tuple[float, int]:
        """Return a line left of the abscissa with some roots to its right, but few, and their count."""
        leading = np.sort(self.roots.real)[::-1][:wanted]
        for real, max_phase in zip([*leading[-1:], *leading[:1]], (_TRIAL_PHASE, 1e5), strict=False):
            edge, count = self._count(self._line_left_of(min(real, abscissa)), max_phase)
            if 0 < count <= self._known_count(edge) + _SPARE_ROOTS:
                return edge, count
        abscissa = min(abscissa, right_bound(self.function, max(self.min_real, 0.0)))
        edge, count = self._count(self._line_left_of(abscissa))
        if count or not (self.function.terms or len(self.roots)):
            return edge, count
        return self._first_roots_left_of(edge, _TRIAL_PHASE)

    def _first_roots_left_of(self, empty: float, max_phase: float) -> tuple[float, int]:
        """Move left from a line with no roots to its right, and return a line with a few, and their count.

        The stride doubles each time, but covers at most 7/8 of the way to `min_real`. From a line with too
        many roots, `crowded`, the search bisects back.
        """
        crowded, stride = -math.inf, float(length_scale(self.function, empty))
        rational = all(term.response.order for term in self.function.terms)
        for _ in range(150):
            stride *= 2
            edge = max(empty - stride, (empty + crowded) / 2, (empty + 7 * self.min_real) / 8)
            is_past_all = rational and stride > 1e12 * self.function.rate_scale
            if edge - self.min_real < 1e-10 * abs(edge) or is_past_all:
                return empty, 0
            gap = (empty - crowded) / length_scale(self.function, edge)
            edge, count = self._count(edge, max_phase)
            if count == 0 and gap > _MIN_GAP:
                empty = edge
            elif 0 < count <= _SPARE_ROOTS or (count and gap <= _MIN_GAP):
                return edge, count
            elif max_phase < MAX_PHASE and gap < 0.1 and count <= 0:
                return self._first_roots_left_of(empty, MAX_PHASE)
            elif count == 0:
                return self._count(crowded)
            else:
                crowded = edge
        return empty, TOO_MANY

    def _seed_line(self, edge: float) -> None:
        """Run Newton's method from points along the line Re σ = edge, spaced to resolve the phase."""
        top = float(height(self.function, edge))
        phase = top * float(self.function.phase_rate(complex(edge, top)))
        imag = np.linspace(0, top, 32 + int(min(phase / 2, 4 * _MAX_ROOTS)))[1:]
        if self.function.terms:
            self._add(edge + 1j * np.append(imag, imag[0] * np.geomspace(1e-3, 1, 12)), steps=30)

    def _split_clusters(self, edge: float) -> None:
        """Resolve each multiple root, or group of close roots, that Newton's method took for one root."""
        few = self.function.terms and len(self.roots) < 25 * _SPARE_ROOTS
        for root in self.roots[self.roots.real > edge] if few else ():
            radius = _CLUSTER_RADIUS * float(length_scale(self.function, root))
            centre = complex(root if root.imag > radius else root.real)
            cluster = roots_in_disc(self.function, centre, radius)
            known = np.abs(self.roots - centre) < radius
            if len(cluster) != 1 or known.sum() > 1:
                self.roots = np.append(self.roots[~known], cluster[cluster.imag >= 0])

    def _search_boxes(self, edge: float) -> None:
        """Bisect the region right of `edge`, and run Newton's method in each box that has a missing root."""
        top = float(height(self.function, edge))
        # The box starts below the real axis, by no round number, so that real roots lie on no edge or cut.
        below = 0.0123 * min(top, float(length_scale(self.function, edge)))
        low, high = complex(edge, -below), complex(right_bound(self.function, edge), top + below)
        boxes = [(low, high, count_in_box(self.function, low, high))]
        for _ in range(_MAX_BOXES):
            if not boxes:
                return
            low, high, count = boxes.pop()
            centre, span = (low + high) / 2, high - low
            if self._missing_count(low, high, count) > 0:
                offsets = np.array([0, 0.3, -0.3, 0.3j, -0.3j]) * min(span.real, span.imag)
                self._add(centre + offsets, steps=30)
            if (missing := self._missing_count(low, high, count)) <= 0:
                continue
            size = abs(span) / (abs(centre) + SMALL_ROOT * self.function.rate_scale)
            if size > _MIN_BOX and (halves := self._halves(low, high, count)):
                boxes += halves
            elif size < _MULTIPLE_ROOT_BOX:  # round-off prevents a closer estimate
                root = centre.real if abs(centre.imag) < abs(span) else complex(centre.real, abs(centre.imag))
                self.roots = np.append(self.roots, [root] * missing)

    def _missing_count(self, low: complex, high: complex, count: int) -> int:
        return count - int(np.sum(in_box(_with_conjugates(self.roots), low, high)))

    def _halves(self, low: complex, high: complex, count: int) -> list[tuple[complex, complex, int]]:
        """Cut a box across its longer side. Return both parts with their counts, or [] if no cut works."""
        span = high - low
        across = span.real if span.real > span.imag else 1j * span.imag
        for part in _CUTS:
            first = count_in_box(self.function, low, high - (1 - part) * across)
            if 0 <= first <= count:
                return [(low, high - (1 - part) * across, first), (low + part * across, high, count - first)]
        return []
