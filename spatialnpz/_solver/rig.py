"""All that is built for a run. Building takes longer than a short run, so the next run reuses it if it can.

The start and the workspace are each made through a `NotingProblem`, which notes the parameters that they
read. Either is made again only if one of those has changed. The rates' parameters are loaded for each run.
"""

from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from spatialnpz import _limits
from spatialnpz._model.runfile.noting import NotingProblem
from spatialnpz._model.runfile.problem import Problem

from .events.log import EventLog
from .events.moving_lags import MovingLags
from .grids import make_grid
from .instability.detectors import attach_detectors
from .methods import Methods
from .recorder import Recorder
from .runtime.memory_image import MemoryImage
from .setup.assembly import Assembly
from .setup.replay import Simulate
from .setup.starting_state import StartingState
from .setup.workspace import build_workspace, bytes_per_cell, load_start

_idle: deque["Rig"] = deque(maxlen=16)  # enough for several experiments, each of which may use two grids


class Rig:
    """A run's grid, start, workspace and methods. The last three are made or renewed by `ready_for`."""

    def __init__(self, problem: Problem, attempt: int, times: np.ndarray) -> None:
        _require_memory(problem, len(problem.equations.fields) + len(problem.equations.delays))
        self._problem, self._attempt, self.times = NotingProblem(problem), attempt, np.array(times, float)
        self.grid = make_grid(self._problem, attempt)
        self._start_problem: NotingProblem | None = None
        self._image: MemoryImage | None = None

    @classmethod
    def ready_for(cls, problem: Problem, attempt: int, times: np.ndarray, simulate: Simulate) -> "Rig":
        """Return a rig at t = 0, reused if possible. The caller has it alone until calling `release`."""
        rig = _take_idle(problem, attempt, times) or cls(problem, attempt, times)
        rig._problem.follow(problem)
        if not (rig._start_problem and rig._start_problem.noted.agree_with(problem.parameters)):
            rig._make_start(problem, simulate)
        if not (rig._image and rig.assembly.outline == rig.starting.outline):
            rig._build()
        rig._load(problem)
        return rig

    @property
    def is_reusable(self) -> bool:
        return bool(self._image and self._image.is_complete)

    def release(self) -> None:
        """Leave this rig to a later run."""
        if self._image and self.is_reusable:
            self._image.restore()  # now, so that what grew during the run is freed
            _idle.append(self)

    def serves(self, parameters: Mapping[str, Any]) -> Any:
        """Return for each member of a batch, whose parameters may be arrays, whether `rewind` can take it."""
        assert self._start_problem
        if self.starting.is_scalar:
            has_start = np.isfinite(sum(self.starting.scalar_states(parameters)))
        else:
            has_start = self._start_problem.noted.agree_with(parameters)
        return has_start & self._problem.noted.agree_with(parameters)

    def rewind(self, problem: Problem) -> None:
        """Go back to t = 0, with the parameters of a problem that this rig `serves`."""
        assert self._image
        self._image.restore()
        self._problem.follow(problem)
        self._load(problem, self.starting.is_scalar)

    def _load(self, problem: Problem, is_scalar: bool = False) -> None:
        """Write the start and the rates' parameters into the workspace."""
        assert self._start_problem
        if is_scalar:
            self.w.solution[:, 0] = self.starting.scalar_states(problem.parameters) * 2  # both halves
        else:
            self._start_problem.follow(problem)
            if self.starting is not self._start_in_image:
                load_start(self.w, self.assembly, self.starting)
        self._wiring.set_parameters(self.w, problem.parameters)
        self.methods.begin(self._starts_stiff)

    def _matches(self, problem: Problem, attempt: int, times: np.ndarray) -> bool:
        return (
            attempt == self._attempt
            and self._problem.differs_only_in_parameters(problem)
            and times.tobytes() == self.times.tobytes()
            and self._problem.noted.agree_with(problem.parameters)
        )

    def _make_start(self, problem: Problem, simulate: Simulate) -> None:
        self._start_problem = NotingProblem(problem)
        self.starting = StartingState(self._start_problem, self.grid, simulate)
        self._starts_stiff = self.grid.starts_stiff(self.starting.start, self.times[-1])

    def _build(self) -> None:
        outline, self._start_in_image, self._image = self.starting.outline, self.starting, MemoryImage()
        with self._image.capturing():
            self.assembly = Assembly(self._problem, self.grid, outline)
            _require_memory(self._problem, len(self.assembly.states))
            self.recorder = Recorder(self.assembly)
            self.w, self._wiring = build_workspace(self.assembly, self.times)
            load_start(self.w, self.assembly, self.starting)
            self.detectors = attach_detectors(self.w, self.assembly, self._wiring.is_forced)
            self.events = EventLog(self.w, self._wiring, self._problem)
            self.lags = MovingLags(self.w, self._wiring, self.assembly)
            self.methods = Methods(self.w, self._wiring, self.grid, self._image, self.detectors)


def _take_idle(problem: Problem, attempt: int, times: np.ndarray) -> Rig | None:
    """Remove and return the most recently released rig that fits the problem, if there is one."""
    for rig in reversed(_idle.copy()):
        if rig._matches(problem, attempt, times):
            with suppress(ValueError):  # another thread was quicker
                _idle.remove(rig)
                return rig if rig._matches(problem, attempt, times) else None  # it may have run meanwhile
    return None


def _require_memory(problem: Problem, states: int) -> None:
    size = problem.domain.size
    _limits.require_memory(size * bytes_per_cell(states), f"A grid of {size} cells", "Lower domain.cells.")
