"""The grid of a well-mixed model: one cell."""

from collections.abc import Iterator

from spatialnpz._solver.core.drifting import check_drift
from spatialnpz._solver.core.evaluation import RATES, ROUNDING, run_formulas
from spatialnpz._solver.core.seams import Grid
from spatialnpz._solver.layout import BOUND_ROUNDING, CHECK_GRID, EVALUATE, Workspace
from spatialnpz._solver.runtime.jit import linked


def mixed_request(w: Workspace, request: int) -> None:
    if request == EVALUATE:
        run_formulas(w, w.rates, RATES, w.forcing, 0)
    elif request == BOUND_ROUNDING:
        run_formulas(w, w.rates, ROUNDING, w.extrapolated, 0)
    elif request == CHECK_GRID:
        check_drift(w, w.drift)


class MixedGrid(Grid):
    SAVED, struct = (), None

    def attach(self, w: Workspace, noisy: bool) -> None:
        w.fill(grid_function=linked(mixed_request, True))
        w.fill(mean_count=1, mean_weights=[1.0], mean_divisor=1.0)

    def doubts(self, w: Workspace) -> Iterator[str]:
        return iter(())
