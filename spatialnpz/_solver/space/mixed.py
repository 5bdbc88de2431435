"""The grid of a well-mixed model: one cell."""

import math
from collections.abc import Iterator

import numpy as np

from spatialnpz._solver.core.drifting import check_drift
from spatialnpz._solver.core.evaluation import RATES, ROUNDING, run_formulas
from spatialnpz._solver.core.seams import Grid
from spatialnpz._solver.layout import BOUND_ROUNDING, CHECK_GRID, EVALUATE, STEPPED, Workspace
from spatialnpz._solver.runtime.jit import compiled, linked
from spatialnpz._solver.runtime.pointers import Rows
from spatialnpz._solver.runtime.structs import Struct, viewer

SMALLEST_TRUSTED = 1e-295  # a little above where floating-point numbers begin to lose digits
_TRACE = 1e-250
_SUPPLIED = 1e100  # a trace that grows at this rate is fed from elsewhere, and its size does not matter


class Mixed(Struct):
    floored: Rows  # for each field: when it first underflowed, and when it would first have recovered


_mixed_at = viewer(Mixed)


@compiled
def _check(w: Workspace, floored: Rows) -> None:
    """A field that has underflowed is rightly 0, unless a trace of it would grow."""
    for field in range(w.fields):
        value, times = w.cells[field][0], floored[field]
        if abs(value) >= SMALLEST_TRUSTED:
            continue
        if value and abs(value) <= abs(w.solution[w.trial + field][0]):
            times[0] = min(times[0], w.time)
        if times[0] < math.inf:
            w.cells[field][0] = _TRACE
            run_formulas(w, w.rates, RATES, w.extrapolated, 0)
            w.cells[field][0] = value
            if w.decay[w.operator[field]][0] < w.extrapolated[w.channel[field]][0] / _TRACE < _SUPPLIED:
                times[1] = min(times[1], w.time)


def mixed_request(w: Workspace, request: int) -> None:
    if request == EVALUATE:
        run_formulas(w, w.rates, RATES, w.forcing, 0)
    elif request == BOUND_ROUNDING:
        run_formulas(w, w.rates, ROUNDING, w.extrapolated, 0)
    elif request in (STEPPED, CHECK_GRID):
        _check(w, _mixed_at(w.grid).floored)
        if request == CHECK_GRID:
            check_drift(w, w.drift)


class MixedGrid(Grid):
    SAVED = ("floored",)

    def attach(self, w: Workspace, noisy: bool) -> None:
        self.struct = Mixed(floored=np.full((w.fields, 2), np.inf))
        w.fill(grid=self.struct.address, grid_function=linked(mixed_request, True))
        w.fill(mean_count=1, mean_weights=[1.0], mean_divisor=1.0)

    def doubts(self, w: Workspace) -> Iterator[str]:
        for index in np.isfinite(self.struct.floored[:, 1]).nonzero()[0]:
            field, (fallen, growing) = self.problem.equations.fields[index], self.struct.floored[index]
            yield (
                f"By t = {fallen:.6g} {field.name} has fallen to {SMALLEST_TRUSTED:g}, where "
                f"floating-point numbers end, and by t = {growing:.6g} it could grow again. Its recovery "
                "is not to be trusted. Write the equation for its logarithm."
            )
