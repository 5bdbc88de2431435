"""Running the well-mixed model until it repeats itself, to start Newton's method on its attractor."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from spatialnpz._errors import ComputationError
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._solver.simulation import Simulation

from .forcing import Forcing, structure_of

_ROUNDS = 11  # each of which waits twice as long as the last
_LAPS_WATCHED, _SAMPLES_A_LAP = 32, 200
_SAMPLES = _LAPS_WATCHED * _SAMPLES_A_LAP
_MOST_LOOPS = 16  # in one period: crossings of a level, or periods of the forcing
_NEARLY_CLOSED = 0.01  # of each field's swing
_RTOL = 1e-8  # of the run, so that its own error does not keep a lap from closing
_AT_REST = 1e-6  # a swing below this share of a field's size is the run's own error
_FADING = 0.7  # a swing that shrinks by this in each of two rounds is dying away
_LIVELY = 0.3  # of the largest relative swing: a field with less may be fading, and marks no laps


def _well_mixed(problem: Problem) -> tuple[Problem, dict[str, float], list[str], float]:
    """The problem on one cell, the totals of its start, any doubt about them, and its largest field."""
    first = Simulation(problem, np.zeros(1))
    start = first.advance()
    changes: dict[str, Any] = {"solver.rtol": min(problem.solver.rtol, _RTOL)}
    if problem.domain.size > 1:
        changes["domain.cells"] = 1
        changes |= {"domain.depth": problem.domain.lengths[0]} if problem.domain.column else {}
        for field in problem.equations.fields:
            # Nudged, since the mean of a patchy start is often the equilibrium itself.
            mean = 1.001 * float(start[field.name].mean())
            if not isinstance(problem.start.initial[field.name], str):
                changes[f"initial.{field.name}"] = mean
            if field.name in problem.start.history:
                changes[f"history.{field.name}"] = mean
    totals = {name: float(start[name][0]) for name in problem.equations.conserved}
    differing = {k: v for k, v in totals.items() if not np.isclose(v, problem.parameters[k], 1e-9, 0)}
    largest = max(float(np.abs(start[field.name]).max()) for field in problem.equations.fields)
    return problem.overridden_by_class(changes), differing, first.doubts() if differing else [], largest


class Settling:
    """`guesses` yields ever later laps of the run. When it ends, `outcome` says what the run did instead."""

    def __init__(self, problem: Problem, forcing: Forcing | None) -> None:
        self._names, self._forcing = [field.name for field in structure_of(problem, forcing).fields], forcing
        self._problem, self.totals, self.doubts, self.start_size = _well_mixed(problem)
        self._state: dict[str, np.ndarray] | None = None
        self._time, self._latest = 0.0, np.empty(0)
        self.outcome = ""

    def _run(self, times: np.ndarray) -> tuple[np.ndarray, Simulation]:
        simulation, batches = Simulation(self._problem, self._time + times, self._state), []
        while not simulation.done:
            batches.append(simulation.advance())
        if simulation.failure:
            raise ComputationError(f"The run settles on no cycle. {simulation.failure}")
        rows = [np.concatenate([batch[name].ravel() for batch in batches]) for name in self._names]
        return np.array(rows), simulation

    def _watch(self, wait: float, span: float) -> np.ndarray:
        run, simulation = self._run(wait + span * np.arange(1, _SAMPLES + 1) / _SAMPLES)
        self._state, self._time, self._latest = simulation.state(), simulation.times[-1], run[:, -1:]
        return run

    def lap(self, times: np.ndarray) -> np.ndarray:
        """The fields (field x time) at the start of the latest guess, and at these times after it."""
        return np.hstack([self._latest, self._run(times)[0]])

    def guesses(self) -> Iterator[tuple[float, int, float]]:
        """The length of a lap that nearly closes, its loops, and the fraction of the search that is done."""
        timing, forcing = self._problem.timing, self._forcing
        wait = span = timing.end / 4 if timing and timing.end else 100
        if forcing:
            wait, span = math.ceil(wait / forcing.period) * forcing.period, _LAPS_WATCHED * forcing.period
        ranges, closings = [], 0
        for attempt in range(_ROUNDS):
            run = self._watch(wait * 2**attempt, span)
            sizes = np.abs(run).max(axis=1)
            swings = np.ptp(run, axis=1) / np.maximum(sizes, 1e-9 * sizes.max() + 1e-100)
            ranges.append(swings.max())
            if forcing:
                marks = forcing.period * np.arange(_LAPS_WATCHED)
                states = run[:, _SAMPLES_A_LAP - 1 :: _SAMPLES_A_LAP].T
            elif swings.max() < _AT_REST:
                state = ", ".join(f"{n} = {v:.6g}" for n, v in zip(self._names, run[:, -1], strict=True))
                self.outcome = f"it rests at an equilibrium, with {state}"
                return
            else:
                marks, states = _crossings(run, swings > _AT_REST)
                marks *= span / _SAMPLES
                span = _LAPS_WATCHED * np.diff(marks).mean() if len(marks) > 3 else min(4 * span, self._time)
            loops = _closing(marks, states / (np.ptp(run, axis=1) + _AT_REST * sizes.max() + 1e-100))
            closings = closings + 1 if loops else 0
            for count in loops[:2]:
                period = count * forcing.period if forcing else marks[-1] - marks[-1 - count]
                yield period, count, attempt / _ROUNDS
        self.outcome = f"after {self._problem.clock.span(self._time, 3)} it {self._verdict(ranges, closings)}"

    def _verdict(self, ranges: list[float], closings: int) -> str:
        if ranges[-1] < _FADING * ranges[-2] < _FADING**2 * ranges[-3] and not self._forcing:
            return "is still creeping towards an equilibrium"
        if closings > _ROUNDS / 2:
            return (
                "repeats itself, but no isolated orbit that attracts was found there. That happens in a "
                "conservative model, and where a rate jumps as a field passes a threshold"
            )
        if self._forcing:
            return f"repeats after none of 1 to {_MOST_LOOPS} periods: it is irregular, or quasi-periodic"
        return "is irregular, or quasi-periodic"


def _closing(marks: np.ndarray, states: np.ndarray) -> list[int]:
    """The numbers of loops after which both the state and the length of a loop recur."""
    if len(marks) < 3:
        return []
    # With a delay, the fields at one time are not the whole state. The lengths tell of the rest.
    states = np.column_stack([states[1:], np.diff(marks) / np.diff(marks).mean()])
    misses = np.abs(states[-2::-1] - states[-1]).max(axis=1)[:_MOST_LOOPS]
    return (1 + np.flatnonzero(misses < _NEARLY_CLOSED)).tolist()


def _crossings(run: np.ndarray, swinging: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """When, in samples, a field passes the middle of its range, and the state then.

    A sharp front falls between two samples. So of the fields and their logarithms, rising and falling,
    the one is taken at whose crossings the state changes least.
    """
    late = np.ptp(run[:, _SAMPLES // 2 :], axis=1) / (np.abs(run).max(axis=1) + 1e-300) * swinging
    lively, ranges = run[late >= _LIVELY * late.max()], np.ptp(run, axis=1)
    jumps = (np.abs(np.diff(run[swinging])) / ranges[swinging, None]).max(axis=0)
    rows = np.vstack([lively, np.log(lively[(lively > 0).all(axis=1)])])
    levels = rows - (rows.min(axis=1, keepdims=True) + rows.max(axis=1, keepdims=True)) / 2
    options = [(row, np.flatnonzero((row[:-1] < 0) & (row[1:] >= 0))) for row in [*levels, *-levels]]
    level, before = min(options, key=lambda one: jumps[one[1]].max() if len(one[1]) > 2 else np.inf)
    part = level[before] / (level[before] - level[before + 1])
    return before + part, (run[:, before] * (1 - part) + run[:, before + 1] * part).T
