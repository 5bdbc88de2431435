"""The bifurcation curves in a rectangle of two parameters.

Bifurcations are located on branches along lines across the rectangle, then continued in both parameters.
"""

from dataclasses import replace

import numpy as np

from spatialnpz._analysis.bifurcations.branch_network import Network
from spatialnpz._analysis.bifurcations.branch_stability import mode_events
from spatialnpz._analysis.bifurcations.detection import Event, distinct
from spatialnpz._analysis.bifurcations.family import Family
from spatialnpz._analysis.bifurcations.loci import Crossing
from spatialnpz._analysis.bifurcations.traces import Trace, start_at, trace

_MAX_CURVES = 2000  # a limit is needed, since long delays make ever more Hopf curves
_INSET = 1e-4  # fraction of an axis kept from the edge, which is often degenerate, as where a rate is 0
_STARTS = (0.51, 0.01, 0.99, 0.26, 0.76)  # where along a line equilibria are sought, off round values
_MAX_UNFOLDING = 1e-8  # largest |μ| of a `Crossing` at which two branches still cross
_NEUTRAL = 1e-12  # a growth rate smaller than this has a sign only by round-off


class Curves:
    """The bifurcation curves (`traces`) found so far, with messages about `stalls` and other `doubts`."""

    def __init__(self, family: Family, axes: list[np.ndarray]) -> None:
        self.family = family
        self.axes = [np.sort(values) for values in axes]
        self.traces: list[Trace] = []
        self.stalls: list[str] = []
        self.doubts: list[str] = []

    def value(self, axis: int, fraction: float) -> float:
        """Return the parameter's value at a fraction of the way along an axis, measured in grid points."""
        values = self.axes[axis]
        return float(np.interp(np.clip(fraction, _INSET, 1 - _INSET), np.linspace(0, 1, len(values)), values))

    def scan(self, axis: int, fraction: float) -> None:
        """Add the curves that cross the line on which one parameter is fixed."""
        value = self.value(axis, fraction)
        network = Network(self.family.with_fixed(list(self.family.ranges)[axis], value))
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
        """Continue a bifurcation in both parameters, unless it lies on a known curve."""
        locus, x = event.locus, event.x
        if any(_contains_event(known, event) for known in self.traces):
            return
        if len(self.traces) == _MAX_CURVES:
            self.stalls.append(f"there are more than {_MAX_CURVES} curves, and the rest were left")
            return
        # The branch's lower bound may lie above a field that is only just positive here.
        state = x[: self.family.size]
        locus = replace(locus, lower=np.where(state > 0, np.minimum(locus.lower, state / 2), locus.lower))
        start = start_at(locus, x)
        if not start:
            self.stalls.append(f"the {locus.kind} curve is singular at {self.family.describe(x)}")
            return
        found = trace(locus, start)
        # A crossing that the other parameter unfolds is an isolated point, not a curve.
        if not (isinstance(locus, Crossing) and np.abs(found.places[:, -1]).max() > _MAX_UNFOLDING):
            self.stalls += found.stalls
            self.traces += [found] if len(found.points) > 1 else []

    def missed_lines(self, growth: np.ndarray) -> list[tuple[int, float]]:
        """Return each grid line, as (axis, fraction), on which stability changes with no curve near.

        `growth` holds the growth rates over the sorted axes.
        """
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


def _contains_event(known: Trace, event: Event) -> bool:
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
