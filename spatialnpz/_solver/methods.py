"""Choosing the time method, and changing from one to the other during a run."""

from collections.abc import Mapping

import numpy as np

from .adams.adams_method import AdamsMethod
from .core.seams import Grid, Method
from .instability.damped_growth import sample_jacobian
from .instability.detector_state import Detectors
from .layout import Workspace
from .runtime.jit import linked
from .runtime.memory_image import MemoryImage
from .setup.wiring import Wiring

_NAMES = ("adams", "bdf")


class Methods:
    """A run's time methods, of which one is `current`. Each is built when needed, and added to `image`."""

    def __init__(
        self, w: Workspace, wiring: Wiring, grid: Grid, image: MemoryImage, detectors: Detectors
    ) -> None:
        self._w, self._wiring, self._grid, self._image, self._detectors = w, wiring, grid, image, detectors
        self._built: dict[str, Method] = {}
        w.may_change = grid.problem.solver.method == "auto"

    def begin(self, starts_stiff: bool) -> None:
        self._steps = [0] * len(_NAMES)  # taken by each method, up to the last change
        self._changes = 0
        wanted = self._grid.problem.solver.method
        self._use(wanted if wanted != "auto" else "bdf" if starts_stiff else "adams")

    def _use(self, name: str) -> None:
        if name not in self._built:
            with self._image.capturing():
                self._built[name] = AdamsMethod(self._w) if name == "adams" else self._build_bdf()
        self.current = self._built[name]
        self.current.take_over(self._w)
        if self.current.implicit:
            self._detectors.sample_function = linked(sample_jacobian, self._w.entries == 1)

    def _build_bdf(self) -> Method:
        from .bdf.bdf_method import BdfMethod
        from .bdf.pools import BorderedSolver

        w, partials = self._w, self._wiring.partials()
        solver = self._grid.linear_solver(w)
        solver = BorderedSolver(w, solver, partials.pools) if partials.pools else solver
        return BdfMethod(w, partials, solver)

    def change(self) -> None:
        self._steps, self._changes = self._steps_so_far(), self._changes + 1
        self._use("adams" if self.current.implicit else "bdf")
        self._w.fill(change_method=0, at_break=1)

    def _steps_so_far(self) -> list[int]:
        steps = self._steps.copy()
        steps[_NAMES.index(self.current.name)] += self._w.steps - sum(steps)
        return steps

    def statistics(self) -> dict[str, str | int]:
        steps = self._steps_so_far()
        used = [name for name, count in zip(_NAMES, steps, strict=True) if count] or [self.current.name]
        names = ", ".join(used)
        return {"solver_method": names, "solver_bdf_steps": steps[1], "solver_method_changes": self._changes}

    def save(self) -> dict[str, np.ndarray]:
        own = {"method": self.current.name, "method_steps": self._steps, "method_changes": self._changes}
        return self.current.save() | {name: np.array(value) for name, value in own.items()}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        self._use(str(state["method"]))
        self.current.restore(state)
        self._steps, self._changes = np.asarray(state["method_steps"]).tolist(), int(state["method_changes"])
