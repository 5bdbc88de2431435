"""Recovering the past of an earlier run by computing that run again.

Its saved times are too few to serve, and its checkpoint holds only what its own delays needed. Saved times
never affect the steps, so the run can be sampled anywhere, from states that are kept along the way.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from spatialnpz._errors import BadKey, InputError
from spatialnpz._files.text import parse_toml
from spatialnpz._model.runfile.layers import Layers
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._numerics.piecewise import Panels, fit, panel_points
from spatialnpz._solver.core.breaks import resolution
from spatialnpz._solver.layout import GROWTH, HAZARD, Track

Simulate = Callable[..., Any]  # the class Simulation, which lies above this layer
# Windows end at these shares of the run before its end. A delay fits at most three times the past it needs.
_WINDOWS = np.append(3.0 ** -np.arange(9), 0)
_MIN_FIT_TOLERANCE = 1e-12
_MAX_MISMATCH = 1e3  # times rtol, between the saved end of the run and the recomputed one
_LABEL = "the earlier run"


class Replay:
    """An earlier run, fitted window by window as needed. Its times count from its end, so none is above 0."""

    def __init__(self, chain: list[dict[str, Any]], simulate: Simulate, before: "Replay | None") -> None:
        """Compute the last run of `chain` again, and keep its state at the start of each window."""
        self._before = before  # kept alive, since that run may have started from another
        entry, self._simulate = chain[-1], simulate
        document = parse_toml(entry["run_file"], _LABEL) | ({"earlier": chain[:-1]} if before else {})
        self.problem = Problem(Layers("run", _LABEL).under(document, _LABEL, Path()))
        self._length = length = entry["time"]
        self._edges = -length * _WINDOWS if length else np.zeros(1)
        self._margin = 2 * resolution(length)  # samples stay this far from a break point
        self._states: list[Mapping[str, np.ndarray] | None] = [None]
        self._breaks: dict[int, np.ndarray] = {}
        self._panels: dict[tuple[int, str], Panels] = {}
        for edge in self._edges[1:] if length else [0.0]:
            self._last, records = self._run(np.array([length + edge]), self._states[-1])
            self._states.append(self._last.state())
        self._start = self._last.starting.start
        self.doubts = list(self._mismatch_warnings(entry["sizes"], records))

    def _run(self, times: np.ndarray, state: Any) -> tuple[Any, dict[str, np.ndarray]]:
        simulation = self._simulate(self.problem, times, state)
        with _raising_on_failure(simulation):
            values = simulation.finish()
        fields = self.problem.equations.fields
        return simulation, {f.name: values[f.name].reshape(len(times), -1) for f in fields}

    def _mismatch_warnings(
        self, sizes: Mapping[str, float], records: Mapping[str, np.ndarray]
    ) -> Iterator[str]:
        for name, size in sizes.items():
            found = np.abs([records[member] for member in self.problem.classes.members(name)]).mean()
            if abs(found - size) > _MAX_MISMATCH * self.problem.solver.rtol * size:
                yield (
                    f"The earlier run, computed again for its past, ends with {name} about {found:.6g}, not "
                    f"the saved {size:.6g}. The start is as saved, but the past does not lead up to it. The "
                    "result was changed, or it is chaotic and came from another machine or release."
                )
                return

    def _windows_within(self, span: float) -> list[int]:
        return np.flatnonzero(self._edges[1:] > -span).tolist()

    def _breaks_in(self, window: int) -> np.ndarray:
        if window not in self._breaks:
            first, last = self._edges[window : window + 2]
            simulation = self._simulate(self.problem, np.array([self._length + last]), self._states[window])
            with _raising_on_failure(simulation):
                found = np.unique(simulation.break_points()) - self._length
            found = found[(found > first + 4 * self._margin) & (found < last - 4 * self._margin)]
            self._breaks[window] = found[np.diff(found, prepend=first) > 4 * self._margin]
        return self._breaks[window]

    def _fitted(self, window: int, name: str) -> Panels:
        """Return piecewise polynomials that fit a field over one window."""
        edges = np.union1d(self._edges[window : window + 2], self._breaks_in(window))

        def sample(times: np.ndarray) -> np.ndarray:
            piece = np.clip(np.searchsorted(edges, times), 1, len(edges) - 1)
            inside = np.clip(times, edges[piece - 1] + self._margin, edges[piece] - self._margin)
            wanted, places = np.unique(self._length + inside, return_inverse=True)
            return self._run(wanted, self._states[window])[1][name][places]

        if (window, name) not in self._panels:
            self._panels[window, name] = fit(sample, edges, max(self.problem.solver.rtol, _MIN_FIT_TOLERANCE))
        return self._panels[window, name]

    def values(self, name: str, times: np.ndarray) -> np.ndarray:
        """Return a field at these times, as an array (time, cell)."""
        out = np.empty((len(times), self.problem.domain.size))
        windows = np.minimum(np.searchsorted(self._edges, times) - 1, len(self._edges) - 2)
        for window in np.unique(windows).tolist():
            own = times[windows == window]
            if window < 0:
                out[windows < 0] = self._start.evaluate([self._start.past[name]], own + self._length)[0]
            else:
                out[windows == window] = self._fitted(window, name)(own)
        return out

    def corners(self, name: str, span: float, all_edges: bool) -> np.ndarray:
        """Return the times at which a field may jump or bend; with `all_edges`, wherever its panels join."""
        windows = self._windows_within(span)
        found = [self._fitted(k, name).edges if all_edges else self._breaks_in(k) for k in windows]
        # A window's own edge may lie on a break point, as the start of the run does.
        found.append(self._edges[:-1])
        if span > self._length:
            in_its_history = self._start.corners([self._start.past[name]], span - self._length, all_edges)[0]
            found.append(in_its_history - self._length)
        return np.concatenate(found)

    def stage(self, name: str) -> tuple[Panels, float, bool] | None:
        """Return a stage's track over the lives of the present juveniles, its maturity, and whether the
        eldest still come from an initial profile. Return None if the stage had no track."""
        track = self._last.assembly.tracks.get(name)
        if not track:
            return None
        times = track.times[: track.count]
        points = np.flatnonzero((np.diff(times) > 0) & (times[:-1] < self._length)) + 1
        now = _interpolated(track, points[-1], np.array([self._length]))[0]
        points = points[track.values[points, GROWTH] >= now[GROWTH] - track.lag]
        edges = np.append(times[points - 1], self._length)
        nodes = panel_points(edges[:-1], edges[1:])
        values = np.array([_interpolated(track, *each) for each in zip(points, nodes, strict=True)])
        values[:, :, [GROWTH, HAZARD]] -= now[[GROWTH, HAZARD]]
        return Panels(edges - self._length, values), track.lag, bool(track.from_profile and edges[0] < 0)


def _interpolated(track: Track, point: int, times: np.ndarray) -> np.ndarray:
    """Evaluate the Lagrange polynomial through a stored point's stencil, as an array (time, column)."""
    stencil = slice(track.first[point], track.first[point] + track.length[point])
    nodes, values = track.times[stencil], track.values[stencil]
    factors = (times[:, None, None] - nodes) / (nodes[-1] - nodes[0])
    basis = np.where(np.eye(len(nodes)), 1.0, factors).prod(axis=2) * track.scales[point, : len(nodes)]
    return values[0] + basis @ (values - values[0])  # type: ignore[no-any-return]


@contextmanager
def _raising_on_failure(simulation: Any) -> Iterator[None]:
    yield
    if simulation.failure:
        raise InputError(f"initial: {_LABEL}, computed again for its past, fails. {simulation.failure}")


_REPLAYS: WeakValueDictionary[tuple[str, ...], Replay] = WeakValueDictionary()
# Kept alive, so that the runs of a sweep, or of a chain of restarts, share one.
_LATEST: dict[tuple[str, ...], Replay] = {}


def replay_of(problem: Problem, simulate: Simulate) -> Replay:
    """Return the replay of the last of the problem's earlier runs. Each starts from the one before."""
    chain, made = problem.document["earlier"], None
    keys = tuple(map(repr, chain))
    for count in range(1, len(chain) + 1):
        key = keys[:count]
        made = _REPLAYS.get(key) or _REPLAYS.setdefault(key, Replay(chain[:count], simulate, made))
    assert made
    if not any(latest[: len(keys)] == keys for latest in _LATEST):
        _LATEST.clear()
        _LATEST[keys] = made
    if (unit := made.problem.clock.unit) != problem.clock.unit:
        raise BadKey("initial", f"its time.units is {unit}, and this run's must be the same.")
    if made.problem.domain.size > 1 and made.problem.domain.shape != problem.domain.shape:
        raise BadKey("domain.cells", "must be those of the earlier run, whose past this one needs.")
    return made
