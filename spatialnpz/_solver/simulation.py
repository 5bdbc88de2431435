"""One run in progress. Only this class calls the compiled time loop."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from spatialnpz import _limits
from spatialnpz._errors import InputError
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._solver.core.stepper import core
from spatialnpz._solver.memory.tracks import make_room
from spatialnpz._solver.runtime.threads import helper_threads

from . import diagnosis
from .core.seams import restore, saved
from .layout import Status
from .rig import Rig
from .snapshot import restore_snapshot, take_snapshot, upgraded

_SLICE_SECONDS = 0.1
_FIRST_CALL_WORK = 20_000  # attempted steps times values in the first call, before their cost is known
_STALL_WINDOW = 2_000_000  # attempted steps, over which the mean step size is measured
_MAX_STEPS_LEFT = 1e11  # a run that would need more at that step size is stopped


class Simulation:
    def __init__(
        self, problem: Problem, times: np.ndarray | None = None, state: Mapping[str, np.ndarray] | None = None
    ) -> None:
        """Start a run, or carry one on, bit for bit, from its `state`. It records at `times`, which must
        rise, or else at the problem's saved times."""
        self._problem, self._has_saved_times = problem, times is None
        self.times = problem.saved_times() if times is None else np.asarray(times, float)
        if times is not None and not (np.diff(self.times) >= 0).all():
            raise ValueError("The times of a simulation must rise. `run_once` takes them in any order.")
        self._begin(int(state.get("attempt", 0)) if state else 0)
        if state is not None:
            self._restore(state)
        self._last_check = (self._w.steps + self._w.rejections, self.time)

    def _begin(self, attempt: int) -> None:
        with self._problem.blame():
            self._rig = rig = Rig.ready_for(self._problem, attempt, self.times, Simulation)
        self.times, self.events, self.recorder = rig.times, rig.events, rig.recorder
        self.assembly, self.starting, self.serves = rig.assembly, rig.starting, rig.serves
        self._w, self._grid, self._lags, self._methods = rig.w, rig.grid, rig.lags, rig.methods
        self._advance, self._attempt = core(self._w.entries == 1), attempt
        self.failure: str | None = None
        self._last_saved, self._last_check = -np.inf, (0, 0.0)
        self._per_call = max(4, _FIRST_CALL_WORK // (self._w.entries * self._w.rows))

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
            message = f"The checkpoint does not fit this run ({error}). Start afresh with --force."
            raise InputError(message) from None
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

    @property
    def share_done(self) -> float:
        return float(self.time / self.times[-1]) if self.times[-1] else 1.0

    def advance(self) -> dict[str, np.ndarray]:
        """Run for a short while, so that signals are answered, and return the new records, possibly none.

        They end at `saved`, which falls back to 0 if the run has to start again on another grid.
        """
        w = self._w
        w.recorded = 0
        with helper_threads(w.team, lambda thread: self._advance(w.address, thread)):
            self._run_slice()
        self._check_for_stall()
        if w.change_grid or (self.failure and self._grid.may_be_at_fault(w)):
            self.release()
            self._begin(self._grid.attempt + 1)
            w = self._w
        times = self.times[w.saved - w.recorded : w.saved]
        self._last_saved = times[-1] if len(times) else self._last_saved
        return self.recorder.unpack(self._problem, w.records[: w.recorded], times)

    def finish(self, report: Callable[[float], None] | None = None) -> dict[str, np.ndarray]:
        """Run to the end or to a failure, and return all records, as `Run.values` describes them."""
        values, timeless, count = dict[str, np.ndarray](), self.recorder.timeless, len(self.times)
        while not (values and self.done):
            records = self.advance()
            if self._w.recorded == count:
                return records | {name: records[name][:1].copy() for name in timeless}
            if not values:
                shapes = {n: (1 if n in timeless else count, *own.shape[1:]) for n, own in records.items()}
                what, size = f"{self._problem.layers.label}: the result", sum(map(math.prod, shapes.values()))
                _limits.require_memory(8 * size, what, "Write it to a file instead, or save fewer times.")
                values = {name: np.full(shape, np.nan) for name, shape in shapes.items()}
            for name, own in records.items() if self._w.recorded else ():
                place = slice(1) if name in timeless else slice(self.saved - len(own), self.saved)
                values[name][place] = own[:1] if name in timeless else own
            if report:
                report(self.share_done)
        for name in values.keys() - timeless if self.failure else ():
            values[name][self.saved :] = np.nan  # an attempt on another grid may have got further
        return values

    @property
    def can_run_again(self) -> bool:
        """Return whether `run_again` may be used: the run is small, and has stayed on its first grid."""
        is_small = self._w.record_capacity == len(self.times) and self._w.team.threads == 1
        return is_small and self._rig.is_reusable and not self._attempt

    def run_again(self, problem: Problem) -> np.ndarray | None:
        """Run from t = 0 with other parameters, which `serves` accepts, and return the raw records.

        Return None if the run fails or needs another grid. An ordinary run must then find out why.
        """
        w, count = self._w, len(self.times)
        self._problem, self.failure, self._last_check = problem, None, (0, 0.0)
        self._rig.rewind(problem)
        self._call_loop(self._per_call)
        while not (w.saved == count or self.failure or w.change_grid):
            self._run_slice()
            self._check_for_stall()
        return None if self.failure or w.change_grid else w.records.copy()

    def _run_slice(self) -> None:
        """Call the time loop until the slice is over, fitting the steps per call to their cost."""
        w = self._w
        deadline = time.perf_counter() + _SLICE_SECONDS
        while not self.done and w.recorded < w.record_capacity and (began := time.perf_counter()) < deadline:
            self._call_loop(self._per_call)
            cost = (time.perf_counter() - began) / max(self._per_call - w.attempts_left, 1)
            self._per_call = max(1, min(4 * self._per_call, int(_SLICE_SECONDS / 2 / (cost + 1e-9))))
            if w.change_grid:
                return

    def _call_loop(self, attempts: int) -> None:
        """Call the time loop for at most this many attempted steps, and do what it then asks for."""
        w = self._w
        w.attempts_left = attempts
        status = self._advance(w.address, 0)
        if status == Status.NEEDS_MEMORY:
            self._make_room()
        elif status == Status.OTHER_METHOD and w.may_change:
            self._methods.change()
        elif status not in (Status.FINISHED, Status.PAUSED, Status.OTHER_GRID):
            when = f"t = {w.time:.9g}"
            named = self._lags.failure(when) or self.events.failure(when, w.time)
            self.failure = named or diagnosis.failure(w, self.assembly, status)

    def break_points(self) -> list[float]:
        """Run to the end, step by step and keeping no records, and list the times of the restarts."""
        w, found = self._w, []
        with helper_threads(w.team, lambda thread: self._advance(w.address, thread)):
            while not (self.done or w.change_grid):
                found += [w.time] if w.at_break else []
                w.recorded = 0
                self._call_loop(1)
        return found

    def _make_room(self) -> None:
        try:
            self._w.needs_memory = 0
            self.events.make_room()
            self._lags.make_room(self.starting)
            make_room(self._w)
        except InputError as error:
            self.failure = f"At t = {self.time:.9g} the run is out of memory. {error}"

    def _check_for_stall(self) -> None:
        attempts, (earlier, then) = self._w.steps + self._w.rejections, self._last_check
        if attempts - earlier >= _STALL_WINDOW and not self.done:
            step = (self.time - then) / (attempts - earlier)
            if self.times[-1] - self.time > _MAX_STEPS_LEFT * step:
                self.failure = diagnosis.stall(self._w, self.assembly, step)
            self._last_check = (attempts, self.time)

    def state(self) -> dict[str, np.ndarray]:
        state = take_snapshot(self._w, self._rig.detectors) | saved(self._grid.struct, self._grid.SAVED)
        state |= self._methods.save() | self.events.save() | self._lags.save()
        return state | {"last_saved": np.array(self._last_saved), "attempt": np.array(self._grid.attempt)}

    def doubts(self) -> list[str]:
        """Return a warning for each reason to doubt the run's accuracy."""
        doubts = diagnosis.doubts(self._w, self._rig)
        return doubts + diagnosis.aliasing(self._w, self.assembly) if self._has_saved_times else doubts

    def statistics(self) -> dict[str, Any]:
        w, forms = self._w, [form for form in self.assembly.outline.forms if form.delay.named]
        return {
            "solver_steps": w.steps,
            "solver_rejected_steps": w.rejections,
            "solver_evaluations": w.evaluations,
            "solver_rtol": w.rtol,
            "solver_forms": ", ".join(f"{form.delay.name}: {form.name}" for form in forms),
            **({"solver_space": self._grid.name} if self._grid.name else {}),
            **self._methods.statistics(),
            **self._grid.statistics(),
        }
