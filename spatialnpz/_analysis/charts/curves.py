"""The bifurcation curves in a rectangle of two parameters.

Branches along lines across the rectangle meet them, and each is then followed to both its ends.
"""

from dataclasses import replace

import numpy as np

from spatialnpz._analysis.bifurcations.branch_network import Network
from spatialnpz._analysis.bifurcations.branch_stability import mode_events
from spatialnpz._analysis.bifurcations.detection import Event, distinct
from spatialnpz._analysis.bifurcations.family import Family
from spatialnpz._analysis.bifurcations.loci import Crossing
from spatialnpz._analysis.bifurcations.traces import Trace, start_at, trace

_MOST_CURVES = 2000  # long delays make Hopf curves without end
_INSET = 1e-4  # the edge itself is often degenerate, as where a rate is 0
_STARTS = (0.51, 0.01, 0.99, 0.26, 0.76)  # shares of a line at which equilibria are sought, off round values
_BROKEN = 1e-8  # the imbalance at which two branches no longer cross
_NEUTRAL = 1e-12  # a growth rate that has no sign but for rounding


class Curves:
    def __init__(self, family: Family, axes: list[np.ndarray]) -> None:
        self.family = family
        self.axes = [np.sort(values) for values in axes]
        self.traces: list[Trace] = []
        self.stalls: list[str] = []
        self.doubts: list[str] = []

    def value(self, axis: int, share: float) -> float:
        """A share of the way along an axis, as its values are spaced."""
        values = self.axes[axis]
        return float(np.interp(np.clip(share, _INSET, 1 - _INSET), np.linspace(0, 1, len(values)), values))

    def scan(self, axis: int, share: float) -> None:
        """Add the curves that cross the line on which one parameter is fixed."""
        value = self.value(axis, share)
        network = Network(self.family.along(list(self.family.ranges)[axis], value))
        network.explore([self.value(1 - axis, start) for start in _STARTS])
        self.stalls += network.stalls
        self.doubts += network.doubts[:1] if not self.doubts else []
        events = []
        for branch in network.branches:
            found, _, doubts = mode_events(branch.trace)
            events += [event for event in (*branch.events, *branch.ends, *found) if event.listed]
            self.doubts += doubts[:1] if len(self.doubts) < 3 else []
        for event in distinct(events):
            x = np.insert(event.x, self.family.size + axis, value)
            self._add(Event(replace(event.locus, family=self.family), x, 0.0))

    def _add(self, event: Event) -> None:
        locus, x = event.locus, event.x
        if any(_holds(known, event) for known in self.traces):
            return
        if len(self.traces) == _MOST_CURVES:
            self.stalls.append(f"there are more than {_MOST_CURVES} curves, and the rest were left")
            return
        # The branch's floor may lie above a field that is only just positive here.
        state = x[: self.family.size]
        locus = replace(locus, floor=np.where(state > 0, np.minimum(locus.floor, state / 2), locus.floor))
        start = start_at(locus, x)
        if not start:
            self.stalls.append(f"the {locus.kind} curve is singular at {self.family.describe(x)}")
            return
        found = trace(locus, start)
        # A crossing that the other parameter breaks is a point and no curve.
        if not (isinstance(locus, Crossing) and np.abs(found.places[:, -1]).max() > _BROKEN):
            self.stalls += found.stalls
            self.traces += [found] if len(found.points) > 1 else []

    def missed_lines(self, growth: np.ndarray) -> list[tuple[int, float]]:
        """The grid lines on which stability changes with no curve near. `growth` is over the sorted axes."""
        from scipy.ndimage import binary_dilation

        touched = np.zeros(growth.shape, bool)
        for one in self.traces:
            steps = np.arange(len(one.places))
            fine = np.linspace(0, steps[-1], len(steps) * max(4, max(growth.shape) // 4))
            nodes = [
                np.interp(np.interp(fine, steps, values), axis, np.arange(len(axis))).round().astype(int)
                for axis, values in zip(self.axes, one.places[:, self.family.free].T, strict=True)
            ]
            touched[tuple(nodes)] = True
        near = binary_dilation(touched, np.ones((3, 3)), iterations=1 + max(growth.shape) // 200)
        signs = np.where(near | (np.abs(growth) < _NEUTRAL), np.nan, np.sign(growth))
        return [
            (axis, index / (growth.shape[axis] - 1))
            for axis in (0, 1)
            for index in np.flatnonzero((np.abs(np.diff(signs, axis=1 - axis)) == 2).any(axis=1 - axis))
        ]


def _holds(known: Trace, event: Event) -> bool:
    locus, other = known.locus, event.locus
    if type(locus) is not type(other) or (locus.living != other.living).any():
        return False
    if getattr(locus, "mode", 0) != event.mode:
        return False
    if not np.array_equal(getattr(locus, "group", ()), getattr(other, "group", ())):
        return False
    if isinstance(locus, Crossing):  # the null vector has either sign
        return any(known.contains(locus.completed(event.place, sign)) for sign in (1, -1))
    return known.contains(event.x)
