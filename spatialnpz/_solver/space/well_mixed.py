"""The grid of a well-mixed model: one cell."""

from spatialnpz._solver.bdf.blocks import DenseSolver
from spatialnpz._solver.core.evaluation import RATES, ROUNDING, run_formulas
from spatialnpz._solver.core.seams import Grid
from spatialnpz._solver.layout import MIN_STIFF_STEPS, ToGrid, Workspace
from spatialnpz._solver.runtime.jit import linked


def mixed_request(w: Workspace, request: int) -> None:
    """Answer one of the stepper's requests to the grid, which `layout.py` lists."""
    if request == ToGrid.EVALUATE:
        run_formulas(w, w.rates, RATES, w.forcing, 0)
    elif request == ToGrid.BOUND_ROUNDING:
        run_formulas(w, w.rates, ROUNDING, w.extrapolated, 0)


class MixedGrid(Grid):
    def attach(self, w: Workspace, assembly: object, wiring: object) -> None:
        w.fill(grid_function=linked(mixed_request, True), mean_count=1, mean_weights=[1.0], mean_divisor=1.0)
        w.stiff_limit = min(max(MIN_STIFF_STEPS, 32 * w.states), 8 * MIN_STIFF_STEPS)

    def linear_solver(self, w: Workspace) -> DenseSolver:
        return DenseSolver(w)
