"""Users' data as functions: of one coordinate, or of time and one axis of space."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from spatialnpz._errors import BadKey
from spatialnpz._numerics.interpolation import blend

ROUNDING = 1e-12
# How far past its outer level a profile holds, in spacings. Half reaches the wall of an even grid of
# cell centres, and this also that of one whose last cell is three times as thick as its neighbour.
_REACH = 0.75
_GAPS_LISTED = 5


@dataclass(frozen=True, eq=False)
class Gaps:
    """The missing values that may not be interpolated across, each with the open range that rests on it."""

    along: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    across: np.ndarray | None = None
    describe: Callable[[int], str] = str
    mend: str = ""


@dataclass(frozen=True, eq=False)
class Table:
    """On [knots[i], knots[i + 1]) the value is Σ coefficients[i, n] (x - knots[i])^n, n = 0 to 3.

    In a table that also runs `across` an axis of space, `coefficients` and `last` end with an axis of
    `levels`, between which it is linear.
    """

    key: str
    along: str
    knots: np.ndarray  # rising; with a period, they span exactly one
    coefficients: np.ndarray
    period: float  # 0 if there is none
    smoothness: int  # the lowest derivative that jumps at a knot: 0 step, 1 linear, 3 cubic
    last: np.ndarray  # the value at the last knot, where no piece starts
    gaps: Gaps = field(default_factory=Gaps)
    across: str = ""
    levels: np.ndarray = field(default_factory=lambda: np.empty(0))

    def __call__(
        self, where: np.ndarray | float, slope: bool = False, positions: np.ndarray | float | None = None
    ) -> np.ndarray:
        """Values, or slopes along the knots. `positions`, across the table, broadcast with `where`.

        Raises `BadKey` if the span of these points leaves the table or meets a gap.
        """
        where, knots = np.asarray(where, float), self.knots
        if self.across and positions is None:
            raise BadKey(self.key, f"varies along {self.across}, so it cannot be used where there is none.")
        positions = np.asarray(positions if self.across else 0, float)
        self._refuse_gaps(where, positions)
        if self.period:
            where = where - self.period * np.floor((where - knots[0]) / self.period)
        else:
            self._require_inside(self.along, where, knots[[0, -1]], ", or give the table a period")
        piece = np.clip(np.searchsorted(knots, where, side="right") - 1, 0, len(knots) - 2)
        x = where - knots[piece]

        def at(*level: np.ndarray) -> np.ndarray:
            c0, c1, c2, c3 = (self.coefficients[piece, power, *level] for power in range(4))
            if slope:
                return np.asarray(c1 + x * (2 * c2 + x * 3 * c3))
            return np.where(where >= knots[-1], self.last[level], c0 + x * (c1 + x * (c2 + x * c3)))

        if not self.across:
            return at()
        before, weight = self._blend(positions)
        return np.asarray((1 - weight) * at(before) + weight * at(before + 1))

    def profiles(self, positions: np.ndarray) -> np.ndarray:
        """The coefficients at each position, as (piece, 4, position).

        Whether a gap matters depends on the times, so call the table once on the span of the run as well.
        """
        before, weight = self._blend(np.asarray(positions, float))
        lower, upper = self.coefficients[..., before], self.coefficients[..., before + 1]
        return np.ascontiguousarray((1 - weight) * lower + weight * upper)

    def _blend(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends = self.levels[[0, -1]]
        self._require_inside(self.across, positions, ends, "", _REACH * np.diff(self.levels)[[0, -1]])
        return blend(self.levels, positions)

    def _require_inside(
        self, axis: str, where: np.ndarray, ends: np.ndarray, mend: str, reach: np.ndarray | float = 0
    ) -> None:
        first, last = ends
        before, after = np.zeros(2) + reach + ROUNDING * np.abs(ends).max()
        outside = where[(where < first - before) | (where > last + after)]
        if outside.size:
            raise BadKey(
                self.key,
                f"the table covers {axis} = {first:.12g} to {last:.12g}, but the run needs "
                f"{axis} = {outside[np.argmax(np.abs(outside - first))]:.12g}. Add rows, or keep the run "
                f"within that range{mend}.",
            )

    def _refuse_gaps(self, where: np.ndarray, positions: np.ndarray) -> None:
        gaps = self.gaps
        if not (len(gaps.along) and where.size and positions.size):
            return
        slack = ROUNDING * np.abs(self.knots).max()
        first, last = where.min() + slack, where.max() - slack
        starts, ends = gaps.along.T
        if self.period:  # the first time that each ends after `first`
            shift = self.period * (np.floor((first - ends) / self.period) + 1)
            starts, ends = starts + shift, ends + shift
        met = (starts < last) & (ends > first)
        if gaps.across is not None:
            met &= (gaps.across[:, 0] < positions.max()) & (gaps.across[:, 1] > positions.min())
        if (found := np.flatnonzero(met)).size:
            places = listed(gaps.describe, found)
            raise BadKey(self.key, f"the run meets a gap (a missing value) at {places}. {gaps.mend}")


def listed(describe: Callable[[int], str], rows: np.ndarray) -> str:
    more = f" and {len(rows) - _GAPS_LISTED} more" if len(rows) > _GAPS_LISTED else ""
    return ", ".join(describe(row) for row in rows[:_GAPS_LISTED].tolist()) + more
