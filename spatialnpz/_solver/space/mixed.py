"""The grid of a well-mixed model: one cell."""

from collections.abc import Iterator, Mapping

import numpy as np

from spatialnpz._solver.core.evaluation import RATES, ROUNDING, run_formulas
from spatialnpz._solver.core.seams import Grid
from spatialnpz._solver.layout import BOUND_ROUNDING, CHECK_GRID, EVALUATE, Workspace
from spatialnpz._solver.runtime.jit import linked
from spatialnpz._solver.runtime.structs import Rows, Struct, viewer

SMALLEST_TRUSTED = 1e-295  # a little above where floating-point numbers begin to lose digits


class Mixed(Struct):
    floored: Rows  # for each field: when it first underflowed, and a number that is not used


_mixed_at = viewer(Mixed)


def mixed_request(w: Workspace, request: int) -> None:
    if request == EVALUATE:
        run_formulas(w, w.rates, RATES, w.forcing, 0)
    elif request == BOUND_ROUNDING:
        run_formulas(w, w.rates, ROUNDING, w.extrapolated, 0)
    elif request == CHECK_GRID:
        for field in range(w.fields):
            size, floored = abs(w.cells[field][0]), _mixed_at(w.grid).floored[field]
            if 0 < size < SMALLEST_TRUSTED and size <= abs(w.solution[w.trial + field][0]):
                floored[0] = min(floored[0], w.time)


class MixedGrid(Grid):
    SAVED = ("floored",)

    def attach(self, w: Workspace, start: Mapping[str, np.ndarray], noisy: bool) -> None:
        self.struct = Mixed(floored=np.full((len(start), 2), np.inf))
        w.fill(grid=self.struct.address, grid_function=linked(mixed_request).address)
        w.fill(mean_count=1, mean_weights=[1.0], mean_divisor=1.0)

    def doubts(self, w: Workspace) -> Iterator[str]:
        for field, time in zip(self.problem.equations.fields, self.struct.floored[:, 0], strict=True):
            if time < np.inf:
                yield (
                    f"By t = {time:.6g} {field.name} has fallen to {SMALLEST_TRUSTED:g}, where "
                    "floating-point numbers end. Any later recovery of it is not to be trusted."
                )
