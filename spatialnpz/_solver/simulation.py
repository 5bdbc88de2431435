"""One run in progress: the only door to the compiled core."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from spatialnpz._errors import InputError
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._solver.core.stepper import core
from spatialnpz._solver.memory.tracks import make_room
from spatialnpz._solver.runtime.threads import helpers

from . import diagnosis
from .core.seams import restore, saved
from .layout import CROWDED, FINISHED, GO_BACK, OTHER_METHOD, PAUSED
from .rig import Rig
from .snapshot import restore_snapshot, take_snapshot, upgraded

_SLICE_SECONDS = 0.1
_FIRST_BUDGET = 20_000  # attempts times values, before the pace is known
_STALL_WINDOW = 2_000_000  # attempts, over which the pace of a run is judged
_HOPELESS = 1e11  # attempts still to go


class Simulation:
    def __init__(
        self, problem: Problem, times: np.ndarray | None = None, state: Mapping[str, np.ndarray] | None = None
    ) -> None:
        """Start a run that records at `times`, or carry one on, bit for bit, from its `state`."""
        self._problem = problem
        self.times = problem.saved_times() if times is None else np.asarray(times, float)
        self._begin(int(state.get("attempt", 0)) if state else 0)
        recorder = self._rig.recorder
        self.coordinates, self.variables = recorder.coordinates, recorder.variables
        self.timeless = recorder.timeless
        if state is not None:
            self._restore(state)
        self._milestone = (self._w.steps + self._w.rejections, self.time)

    def _begin(self, attempt: int) -> None:
        with self._problem.blame():
            self._rig = rig = Rig.ready_for(self._problem, attempt, self.times, Simulation)
        self.times, self.events = rig.times, rig.events
        self.assembly, self.starting = rig.assembly, rig.starting
        self._w, self._grid, self._lags, self._methods = rig.w, rig.grid, rig.lags, rig.methods
        self.remember = rig.remember  # for what follows from the labels alone
        self._advance = core(self._w.entries == 1)
        self.failure: str | None = None
        self._last_saved, self._milestone = -np.inf, (0, 0.0)
        self._budget = max(4, _FIRST_BUDGET // (self._w.entries * self._w.rows))

    def release(self) -> None:
        """Leave what was built to a later run. Nothing may be asked of this one afterwards."""
        self._rig.release()
        del self._rig, self._w

    def _restore(self, state: Mapping[str, np.ndarray]) -> None:
        try:
            state = upgraded(state, self._w, self.state)
            restore_snapshot(self._w, self._rig.detectors, state)
            restore(self._grid.struct, self._grid.SAVED, state)
            for part in (self._methods, self.events, self._lags):
                part.restore(state)
            self._last_saved = float(np.asarray(state["last_saved"]).item())
        except (KeyError, ValueError) as error:
            raise InputError(
                f"The checkpoint does not fit this run ({error}). Start afresh with --force."
            ) from None
        self._w.saved = int(np.searchsorted(self.times, self._last_saved, side="right"))

    @property
    def saved(self) -> int:
        return self._w.saved

    @property
    def time(self) -> float:
        return min(self._w.time, float(self.times[-1]))

    @property
    def done(self) -> bool:
        return self.failure is not None or self._w.saved == len(self.times)

    def advance(self) -> dict[str, np.ndarray]:
        """The next records, possibly none. Returns after a short while, so that signals are answered.

        They end at `saved`, which falls back to 0 if the run has to start again on another grid.
        """
        w = self._w
        w.recorded = 0
        with helpers(w.team, lambda thread: self._advance(w.address, thread)):
            self._run_slice()
        self._check_pace()
        if w.going_back or (self.failure and self._grid.has_faltered(w)):
            self.release()
            self._begin(self._grid.attempt + 1)
            w = self._w
        times = self.times[w.saved - w.recorded : w.saved]
        self._last_saved = times[-1] if len(times) else self._last_saved
        return self._named(*self._rig.recorder.unpack(self._problem, w.records[: w.recorded], times))

    def _named(self, fields: np.ndarray, others: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return dict(zip(self.assembly.inputs, fields, strict=False)) | others

    def _run_slice(self) -> None:
        w = self._w
        deadline = time.perf_counter() + _SLICE_SECONDS
        while not self.done and w.recorded < w.record_capacity and (began := time.perf_counter()) < deadline:
            self._spend(self._budget)
            pace = (time.perf_counter() - began) / max(self._budget - w.budget, 1)
            self._budget = max(1, min(4 * self._budget, int(_SLICE_SECONDS / 2 / (pace + 1e-9))))
            if w.going_back:
                return

    def _spend(self, budget: int) -> None:
        """One call of the core, and whatever it then asks for."""
        w = self._w
        w.budget = budget
        status = self._advance(w.address, 0)
        if status == CROWDED:
            self._make_room()
        elif status == OTHER_METHOD and w.may_change:
            self._methods.change()
        elif status not in (FINISHED, PAUSED, GO_BACK):
            when = f"t = {w.time:.9g}"
            named = self._lags.failure(when) or self.events.failure(when, w.time)
            self.failure = named or diagnosis.failure(w, self.assembly, status)

    def break_points(self) -> list[float]:
        """Run to the end, step by step and keeping no records, and list the times of the restarts."""
        w, found = self._w, []
        with helpers(w.team, lambda thread: self._advance(w.address, thread)):
            while not (self.done or w.going_back):
                found += [w.time] if w.at_break else []
                w.recorded = 0
                self._spend(1)
        return found

    def _make_room(self) -> None:
        try:
            self._w.starved = 0
            self.events.make_room()
            self._lags.make_room(self.starting)
            make_room(self._w)
        except InputError as error:
            self.failure = f"At t = {self.time:.9g} the run is out of memory. {error}"

    def _check_pace(self) -> None:
        attempts, (earlier, then) = self._w.steps + self._w.rejections, self._milestone
        if attempts - earlier >= _STALL_WINDOW and not self.done:
            step = (self.time - then) / (attempts - earlier)
            if self.times[-1] - self.time > _HOPELESS * step:
                self.failure = diagnosis.stall(self._w, self.assembly, step)
            self._milestone = (attempts, self.time)

    def state(self) -> dict[str, np.ndarray]:
        state = (
            take_snapshot(self._w, self._rig.detectors)
            | saved(self._grid.struct, self._grid.SAVED)
            | self._methods.save()
        )
        state |= self.events.save() | self._lags.save()
        return state | {"last_saved": np.array(self._last_saved), "attempt": np.array(self._grid.attempt)}

    def doubts(self) -> list[str]:
        return diagnosis.doubts(
            self._w, self.assembly, self.starting, self._methods.current, self._rig.detectors
        )

    def statistics(self) -> dict[str, Any]:
        w = self._w
        statistics = {
            "solver_steps": w.steps,
            "solver_rejected_steps": w.rejections,
            "solver_evaluations": w.evaluations,
        }
        forms = [
            f"{form.delay.name}: {form.name}" for form in self.assembly.outline.forms if form.delay.named
        ]
        return (
            statistics
            | {"solver_rtol": w.rtol, "solver_forms": ", ".join(forms)}
            | ({"solver_space": self._grid.name} if self._grid.name else {})
            | self._methods.statistics()
            | self._grid.statistics()
        )
