"""Running the well-mixed model until it repeats itself, to start Newton's method on its attractor.

A loop lasts from one crossing of a level to the next, or one period of the forcing. A lap is one or more
loops after which the state nearly recurs.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from spatialnpz._errors import ComputationError
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._solver.batch import Run, run_once

from .forcing import Forcing, steady_structure

_ROUNDS = 11  # rounds of running and sampling; each runs twice as long as the last
_LAPS_SAMPLED, _SAMPLES_A_LAP = 32, 200
_SAMPLES = _LAPS_SAMPLED * _SAMPLES_A_LAP
_MAX_LOOPS = 16  # in one lap
_NEARLY_CLOSED = 0.01  # a lap closes if its ends differ by less than this fraction of each field's amplitude
_RTOL = 1e-8  # the run's tolerance, so that its own error does not keep a lap from closing
_AT_REST = 1e-6  # an amplitude below this fraction of a field's size is the run's own error
_DECAY = 0.7  # an amplitude that shrinks by this factor in each of two rounds is dying away
_MIN_ACTIVITY = 0.3  # a field below this fraction of the largest relative amplitude may be decaying


def _well_mixed(problem: Problem) -> tuple[Problem, dict[str, float], list[str], float]:
    """Return the problem on one cell, initial totals that differ, their warnings, and its largest field."""
    first = run_once(problem, [0])
    start = first.values
    changes: dict[str, Any] = {"solver.rtol": min(problem.solver.rtol, _RTOL)}
    if problem.domain.size > 1:
        changes["domain.cells"] = 1
        changes |= {"domain.depth": problem.domain.lengths[0]} if problem.domain.column else {}
        for field in problem.equations.fields:
            # Perturbed, since the mean of a patchy start is often the equilibrium itself.
            mean = 1.001 * float(start[field.name].mean())
            if not isinstance(problem.start.initial[field.name], str):
                changes[f"initial.{field.name}"] = mean
            if field.name in problem.start.history:
                changes[f"history.{field.name}"] = mean
    totals = {name: float(start[name][0]) for name in problem.equations.conserved}
    differing = {k: v for k, v in totals.items() if not np.isclose(v, problem.parameters[k], 1e-9, 0)}
    largest = max(float(np.abs(start[field.name]).max()) for field in problem.equations.fields)
    return problem.overridden_by_class(changes), differing, first.doubts if differing else [], largest


class SpinUp:
    """A run whose `guesses` are ever later laps. If they run out, `outcome` says what it did instead."""

    def __init__(self, problem: Problem, forcing: Forcing | None) -> None:
        self._names = [field.name for field in steady_structure(problem, forcing).fields]
        self._forcing = forcing
        self._problem, self.totals, self.doubts, self.start_size = _well_mixed(problem)
        self._state: dict[str, np.ndarray] | None = None
        self._time, self._latest = 0.0, np.empty(0)
        self.outcome = ""

    def _run(self, times: np.ndarray) -> tuple[np.ndarray, Run]:
        """Run on from the saved state, which stays as it is. Return the fields (field x time) and the run."""
        run = run_once(self._problem, self._time + times, self._state, keep_state=True)
        if run.failure:
            raise ComputationError(f"The run settles on no cycle. {run.failure}")
        return np.array([run.values[name].ravel() for name in self._names]), run

    def _sample(self, wait: float, span: float) -> np.ndarray:
        """Advance the run by `wait` and then `span`. Return the fields (field x time) sampled over `span`."""
        times = wait + span * np.arange(1, _SAMPLES + 1) / _SAMPLES
        values, run = self._run(times)
        self._state, self._time, self._latest = run.state, self._time + times[-1], values[:, -1:]
        return values

    def lap(self, times: np.ndarray) -> np.ndarray:
        """Return the fields (field x time) at the start of the latest guess, and at these times after it."""
        return np.hstack([self._latest, self._run(times)[0]])

    def guesses(self) -> Iterator[tuple[float, int, float]]:
        """Yield the length of each nearly closed lap, its number of loops, and the search's progress."""
        timing, forcing = self._problem.timing, self._forcing
        wait = span = timing.end / 4 if timing and timing.end else 100
        if forcing:
            wait, span = math.ceil(wait / forcing.period) * forcing.period, _LAPS_SAMPLED * forcing.period
        amplitudes, repeats = [], 0
        for attempt in range(_ROUNDS):
            run = self._sample(wait * 2**attempt, span)
            sizes = np.abs(run).max(axis=1)
            relative = np.ptp(run, axis=1) / np.maximum(sizes, 1e-9 * sizes.max() + 1e-100)
            amplitudes.append(relative.max())
            if forcing:
                ends = forcing.period * np.arange(_LAPS_SAMPLED)
                states = run[:, _SAMPLES_A_LAP - 1 :: _SAMPLES_A_LAP].T
            elif relative.max() < _AT_REST:
                state = ", ".join(f"{n} = {v:.6g}" for n, v in zip(self._names, run[:, -1], strict=True))
                self.outcome = f"it rests at an equilibrium, with {state}"
                return
            else:
                ends, states = _crossings(run, relative > _AT_REST)
                ends *= span / _SAMPLES
                span = _LAPS_SAMPLED * np.diff(ends).mean() if len(ends) > 3 else min(4 * span, self._time)
            loops = _closing_loops(ends, states / (np.ptp(run, axis=1) + _AT_REST * sizes.max() + 1e-100))
            repeats = repeats + 1 if loops else 0
            for count in loops[:2]:
                period = count * forcing.period if forcing else ends[-1] - ends[-1 - count]
                yield period, count, attempt / _ROUNDS
        elapsed = self._problem.clock.span(self._time, 3)
        self.outcome = f"after {elapsed} it {self._describe_failure(amplitudes, repeats)}"

    def _describe_failure(self, amplitudes: list[float], repeats: int) -> str:
        """Return the end of a sentence "it ...", which says what the run did in place of cycling.

        `amplitudes` has each round's largest relative amplitude. In the last `repeats` rounds a lap closed.
        """
        if amplitudes[-1] < _DECAY * amplitudes[-2] < _DECAY**2 * amplitudes[-3] and not self._forcing:
            return "is still creeping towards an equilibrium"
        if repeats > _ROUNDS / 2:
            return (
                "repeats itself, but no isolated orbit that attracts was found there. That happens in a "
                "conservative model, and where a rate jumps as a field passes a threshold"
            )
        if self._forcing:
            return f"repeats after none of 1 to {_MAX_LOOPS} periods: it is irregular, or quasi-periodic"
        return "is irregular, or quasi-periodic"


def _closing_loops(ends: np.ndarray, states: np.ndarray) -> list[int]:
    """Return after how many loops both state and loop length recur. `ends` are the loops' end times."""
    if len(ends) < 3:
        return []
    # With a delay, the fields at one time are not the whole state. The lengths tell of the rest.
    states = np.column_stack([states[1:], np.diff(ends) / np.diff(ends).mean()])
    gaps = np.abs(states[-2::-1] - states[-1]).max(axis=1)[:_MAX_LOOPS]
    return (1 + np.flatnonzero(gaps < _NEARLY_CLOSED)).tolist()


def _crossings(run: np.ndarray, oscillating: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return when (in samples) a field crosses the middle of its range, and the states then.

    A sharp front falls between two samples. So of the fields and their logarithms, rising and falling,
    the one is taken at whose crossings the state changes least.
    """
    late = np.ptp(run[:, _SAMPLES // 2 :], axis=1) / (np.abs(run).max(axis=1) + 1e-300) * oscillating
    active, ranges = run[late >= _MIN_ACTIVITY * late.max()], np.ptp(run, axis=1)
    jumps = (np.abs(np.diff(run[oscillating])) / ranges[oscillating, None]).max(axis=0)
    rows = np.vstack([active, np.log(active[(active > 0).all(axis=1)])])
    levels = rows - (rows.min(axis=1, keepdims=True) + rows.max(axis=1, keepdims=True)) / 2
    options = [(row, np.flatnonzero((row[:-1] < 0) & (row[1:] >= 0))) for row in [*levels, *-levels]]
    level, before = min(options, key=lambda one: jumps[one[1]].max() if len(one[1]) > 2 else np.inf)
    part = level[before] / (level[before] - level[before + 1])
    return before + part, (run[:, before] * (1 - part) + run[:, before + 1] * part).T
