"""Running the well-mixed model until it repeats itself, to start Newton's method on its attractor."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from spatialnpz._errors import ComputationError
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._solver.simulation import Simulation
from spatialnpz._steady.equations import steady_of

_ROUNDS = 11
_SAMPLES = 6000
_LAPS_WATCHED = 30
_MOST_LOOPS = 8  # upward crossings of a level in one period
_NEARLY_CLOSED = 0.01
_RTOL = 1e-8  # of the run, so that its own error does not keep a lap from closing
_AT_REST = 1e-6  # a swing below this share of a field's size is the run's own error
_FADING = 0.7  # a swing that shrinks by this in each of two rounds is dying away


def _well_mixed(problem: Problem) -> tuple[Problem, dict[str, float], list[str]]:
    """The problem on one cell, the totals of its start, and any doubt about them."""
    first = Simulation(problem, np.zeros(1))
    start = first.advance()
    changes: dict[str, Any] = {}
    changes["solver.rtol"] = min(problem.solver.rtol, _RTOL)
    if problem.domain.size > 1:
        changes["domain.cells"] = 1
        for field in problem.equations.fields:
            # Nudged, since the mean of a patchy start is often the equilibrium itself.
            mean = 1.001 * float(start[field.name].mean())
            if not isinstance(problem.start.initial[field.name], str):
                changes[f"initial.{field.name}"] = mean
            if field.name in problem.start.history:
                changes[f"history.{field.name}"] = mean
    totals = {name: float(start[name][0]) for name in problem.equations.conserved}
    differing = {
        name: total
        for name, total in totals.items()
        if not np.isclose(total, problem.parameters[name], 1e-9, 0)
    }
    return problem.overridden(changes), differing, first.doubts() if differing else []


class Settling:
    """`guesses` yields ever later laps of the run. When it ends, `outcome` says what the run did instead."""

    def __init__(self, problem: Problem) -> None:
        self._names = [field.name for field in steady_of(problem).fields]
        self._problem, self.totals, self.doubts = _well_mixed(problem)
        self._state: dict[str, np.ndarray] | None = None
        self._time = 0.0
        self.outcome = ""

    def _sample(self, wait: float, span: float, count: int) -> np.ndarray:
        times = self._time + wait + span * np.arange(1, count + 1) / count
        simulation = Simulation(self._problem, times, self._state)
        batches = []
        while not simulation.done:
            batches.append(simulation.advance())
        if simulation.failure:
            raise ComputationError(f"The run settles on no cycle. {simulation.failure}")
        self._state, self._time = simulation.state(), times[-1]
        return np.array([np.concatenate([batch[name].ravel() for batch in batches]) for name in self._names])

    def guesses(self) -> Iterator[tuple[np.ndarray, float, float]]:
        """One lap (field x point), its duration, and the fraction of the search that is done."""
        wait = span = (
            self._problem.timing.end / 4 if self._problem.timing and self._problem.timing.end else 100
        )
        ranges, closings = [], 0
        for attempt in range(_ROUNDS):
            run = self._sample(wait * 2**attempt, span, _SAMPLES)
            sizes = np.abs(run).max(axis=1)
            swings = np.ptp(run, axis=1) / np.maximum(sizes, 1e-9 * sizes.max() + 1e-100)
            ranges.append(swings.max())
            if swings.max() < _AT_REST:
                state = ", ".join(
                    f"{name} = {value:.6g}" for name, value in zip(self._names, run[:, -1], strict=True)
                )
                self.outcome = f"it rests at an equilibrium, with {state}"
                return
            crossings, states = _crossings(
                run,
                int(
                    np.argmax(
                        np.ptp(run[:, _SAMPLES // 2 :], axis=1) / (sizes + 1e-300) * (swings > _AT_REST)
                    )
                ),
            )
            crossings = crossings * span / _SAMPLES
            misses = np.abs(states - states[-1:]) / (np.ptp(run, axis=1) + 1e-6 * sizes.max())
            loops = [
                n
                for n in range(1, min(_MOST_LOOPS + 1, len(crossings)))
                if misses[-1 - n].max() < _NEARLY_CLOSED
            ]
            closings += 1 in loops
            for count in loops[:2]:
                period = crossings[-1] - crossings[-1 - count]
                yield self._sample(0, period, 4095), period, attempt / _ROUNDS
            span = (
                _LAPS_WATCHED * np.diff(crossings).mean() if len(crossings) > 3 else min(4 * span, self._time)
            )
        fading = ranges[-1] < _FADING * ranges[-2] < _FADING**2 * ranges[-3]
        verdict = "is still creeping towards an equilibrium" if fading else "is irregular, or quasi-periodic"
        if closings == _ROUNDS and not fading:
            verdict = "repeats itself, but on no isolated orbit that attracts, as in a conservative model"
        self.outcome = f"after {self._problem.clock.span(self._time, 3)} it {verdict}"


def _crossings(run: np.ndarray, field: int) -> tuple[np.ndarray, np.ndarray]:
    """When, in samples, the field rises through the middle of its range, and the state then."""
    level = run[field] - (run[field].min() + run[field].max()) / 2
    before = np.flatnonzero((level[:-1] < 0) & (level[1:] >= 0))
    part = level[before] / (level[before] - level[before + 1])
    return before + part, (run[:, before] * (1 - part) + run[:, before + 1] * part).T
