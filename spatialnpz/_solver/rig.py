"""All that is built for a run. Building takes longer than a short run, so the next one gets it if it can.

The start and the workspace are each made through a stand-in for the problem, which notes the parameters that
they read. Either is made again only if one of those has changed. The rates' own are loaded for each run.
"""

from collections import deque
from contextlib import suppress

import numpy as np

from spatialnpz import _limits
from spatialnpz._model.remembering import Remembering
from spatialnpz._model.runfile.noting import NotingProblem
from spatialnpz._model.runfile.problem import Problem

from .events.log import EventLog
from .events.moving_lags import MovingLags
from .grids import make_grid
from .instability.detectors import attach_detectors
from .methods import Methods
from .recorder import Recorder
from .runtime.memory_image import Image
from .setup.assembly import Assembly
from .setup.replay import Simulate
from .setup.starting_state import StartingState
from .setup.workspace import build_workspace, bytes_per_cell, load_start

_idle: deque["Rig"] = deque(maxlen=4)  # a run that leaves modes for cells uses two


class Rig(Remembering):
    """What it remembers lasts as long as its workspace."""

    def __init__(self, problem: Problem, attempt: int, times: np.ndarray) -> None:
        _require_memory(problem, len(problem.equations.fields) + len(problem.equations.delays))
        self._problem, self._attempt, self.times = NotingProblem(problem), attempt, np.array(times, float)
        self.grid = make_grid(self._problem, attempt)
        self._of_start: NotingProblem | None = None
        self._image: Image | None = None

    @classmethod
    def ready_for(cls, problem: Problem, attempt: int, times: np.ndarray, simulate: Simulate) -> "Rig":
        """At t = 0. It is the caller's alone, until that releases it."""
        rig = _take_idle(problem, attempt, times) or cls(problem, attempt, times)
        if not (rig._of_start and rig._of_start.follow(problem)):
            rig._make_start(problem, simulate)
        if not (rig._image and rig.assembly.outline == rig.starting.outline):
            rig._build()
        rig._wiring.set_parameters(rig.w, problem.parameters)
        if rig.starting is not rig._imaged_start:
            load_start(rig.w, rig.assembly, rig.starting)
        rig.methods.begin(rig._starts_stiff)
        return rig

    def release(self) -> None:
        if self._image and self._image.is_whole:
            self._image.restore()  # now, so that what grew during the run is freed
            _idle.append(self)

    def _serves(self, problem: Problem, attempt: int, times: np.ndarray) -> bool:
        return (
            attempt == self._attempt
            and self._problem.differs_only_in_parameters(problem)
            and times.tobytes() == self.times.tobytes()
            and self._problem.noted.agree_with(problem.parameters)
        )

    def _make_start(self, problem: Problem, simulate: Simulate) -> None:
        self._of_start = NotingProblem(problem)
        self.starting = StartingState(self._of_start, self.grid, simulate)
        self._starts_stiff = self.grid.starts_stiff(self.starting.start, self.times[-1])

    def _build(self) -> None:
        self.forget()
        outline, self._imaged_start, self._image = self.starting.outline, self.starting, Image()
        with self._image.taking():
            self.assembly = Assembly(self._problem, self.grid, outline)
            _require_memory(self._problem, len(self.assembly.states))
            self.recorder = Recorder(self.assembly)
            self.w, self._wiring = build_workspace(self.assembly, self.times)
            load_start(self.w, self.assembly, self.starting)
            self.detectors = attach_detectors(self.w, self.assembly, self._wiring.forced)
            self.events = EventLog(self.w, self._wiring, self._problem)
            self.lags = MovingLags(self.w, self._wiring, self.assembly)
            self.methods = Methods(self.w, self._wiring, self.grid, self._image)


def _take_idle(problem: Problem, attempt: int, times: np.ndarray) -> Rig | None:
    for rig in reversed(_idle.copy()):
        if rig._serves(problem, attempt, times):
            with suppress(ValueError):  # another thread was quicker
                _idle.remove(rig)
                return rig if rig._problem.follow(problem) else None  # it may have been used meanwhile
    return None


def _require_memory(problem: Problem, states: int) -> None:
    size = problem.domain.size
    _limits.require_memory(size * bytes_per_cell(states), f"A grid of {size} cells", "Lower domain.cells.")
