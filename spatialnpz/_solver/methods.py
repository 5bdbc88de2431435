"""Which time method has the run, and handing it from one to the other."""

from collections.abc import Mapping

import numpy as np

from .adams.adams_method import AdamsMethod
from .core.seams import Grid, Method
from .layout import Workspace
from .runtime.memory_image import Image
from .setup.wiring import Wiring

# Explicit steps held back by stability before the implicit method is first tried. They take about as long
# as setting it up, which well mixed grows with the states.
_PATIENCE, _PATIENCE_ON_GRID, _MOST_PATIENCE = 256, 1024, 2048
_PATIENCE_PER_STATE = 32
_STIFF_MIXING = 30  # cells a day, from which a line starts with the implicit method
_NAMES = ("adams", "bdf")


class Methods:
    def __init__(self, w: Workspace, wiring: Wiring, grid: Grid, image: Image) -> None:
        """Each method is built when first needed, and added to the `image`."""
        self._w, self._wiring, self._grid, self._image = w, wiring, grid, image
        self._built: dict[str, Method] = {}
        self._is_banded = grid.name == "cells" and len(grid.problem.domain.axes) == 1
        if w.entries == 1:
            patience = min(max(_PATIENCE, _PATIENCE_PER_STATE * w.states), _MOST_PATIENCE)
        else:
            patience = _PATIENCE if self._is_banded else _PATIENCE_ON_GRID
        w.fill(may_change=grid.problem.solver.method == "auto", patience=patience)

    def begin(self, fastest_mixing: float) -> None:
        self._steps = [0] * len(_NAMES)  # taken by each, up to the last change
        self._changes = 0
        wanted = self._grid.problem.solver.method
        is_stiff = self._is_banded and fastest_mixing > _STIFF_MIXING * self._grid.problem.clock.days
        self._use(wanted if wanted != "auto" else "bdf" if is_stiff else "adams")

    def _use(self, name: str) -> None:
        if name not in self._built:
            with self._image.taking():
                self._built[name] = AdamsMethod(self._w) if name == "adams" else self._implicit()
        self.current = self._built[name]
        self.current.take_over(self._w)

    def _implicit(self) -> Method:
        from .bdf.banded import BandedSolver
        from .bdf.bdf_method import BdfMethod
        from .bdf.blocks import DenseSolver
        from .bdf.krylov import KrylovSolver
        from .bdf.linear import LinearSolver
        from .bdf.pools import BorderedSolver

        w, partials = self._w, self._wiring.partials()
        solver: LinearSolver
        if self._is_banded:
            solver = BandedSolver(w, self._grid.struct)
        else:
            solver = DenseSolver(w) if w.entries == 1 else KrylovSolver(w)
        solver = BorderedSolver(w, solver, partials.pools) if partials.pools else solver
        return BdfMethod(w, partials, solver)

    def change(self) -> None:
        self._steps, self._changes = self._steps_so_far(), self._changes + 1
        self._use("adams" if self.current.implicit else "bdf")
        self._w.fill(changing=0, at_break=1)

    def _steps_so_far(self) -> list[int]:
        steps = self._steps.copy()
        steps[_NAMES.index(self.current.name)] += self._w.steps - sum(steps)
        return steps

    def statistics(self) -> dict[str, str | int]:
        steps = self._steps_so_far()
        used = [name for name, count in zip(_NAMES, steps, strict=True) if count] or [self.current.name]
        return {
            "solver_method": ", ".join(used),
            "solver_bdf_steps": steps[1],
            "solver_method_changes": self._changes,
        }

    def save(self) -> dict[str, np.ndarray]:
        own = {"method": self.current.name, "method_steps": self._steps, "method_changes": self._changes}
        return self.current.save() | {name: np.array(value) for name, value in own.items()}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        self._use(str(state["method"]))
        self.current.restore(state)
        self._steps, self._changes = np.asarray(state["method_steps"]).tolist(), int(state["method_changes"])
