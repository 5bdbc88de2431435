"""The pseudospectral grid: states are cosine modes, and rates are evaluated in the cells."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from spatialnpz._model.domain import Domain
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._solver.bdf.krylov import KrylovSolver
from spatialnpz._solver.core.evaluation import RATES, ROUNDING, run_formulas
from spatialnpz._solver.core.seams import Grid
from spatialnpz._solver.layout import MIN_STIFF_STEPS, ToGrid, Workspace
from spatialnpz._solver.runtime.jit import compiled, linked
from spatialnpz._solver.runtime.pointers import Floats
from spatialnpz._solver.runtime.threads import run_job
from spatialnpz._solver.setup.assembly import Assembly

from .mode_checks import TAILS, check, check_signs, measure_tails, warnings_of, zero_ripples
from .plans import TO_CELLS, TO_MODES, Cosine, cosine_at
from .transform import batch_count, plan_transform, transform_batch

# Measure the tails after any step longer than this share of the time so far: the run may end before a check.
_LONG_STEP = 0.2
_SMOOTHING_E_FOLDS = 50  # once the highest mode has decayed this far, all above half of it have lost 12
_TRANSFORM_JOB = 2  # numbered after the jobs RATES and ROUNDING


def cosine_job(w: Workspace, job: int, block: int, thread: int) -> None:
    """Do one thread's task: transform a batch of lines, or evaluate the formulas in a block of cells."""
    if job == _TRANSFORM_JOB:
        transform_batch(cosine_at(w.grid).transform, block, thread)
    else:
        run_formulas(w, w.rates, job, w.forcing if job == RATES else w.extrapolated, block)


@compiled
def transform(w: Workspace, grid: Cosine, values: Floats, rows: int, kind: int) -> None:
    """Transform `rows` rows of `values` in place, TO_MODES or TO_CELLS, one axis at a time."""
    plan = grid.transform
    plan.values, plan.rows, plan.kind = values, rows, kind
    for axis in range(plan.axes):
        plan.axis = axis
        run_job(w.team, grid.job_function, _TRANSFORM_JOB, batch_count(plan))


def cosine_request(w: Workspace, request: int) -> None:
    """Answer one of the stepper's requests to the grid, which `layout.py` lists."""
    grid = cosine_at(w.grid)
    if request == ToGrid.STEPPED:
        check_signs(w, grid)
        if w.last_step > _LONG_STEP * w.time:
            measure_tails(w, grid)
    elif request == ToGrid.CHECK:
        check(w, grid)
    elif request in (ToGrid.INTO_CELLS, ToGrid.INTO_ENTRIES):
        transform(w, grid, w.operand, w.states, TO_CELLS if request == ToGrid.INTO_CELLS else TO_MODES)
    elif request == ToGrid.BOUND_ROUNDING:
        run_job(w.team, grid.job_function, ROUNDING, w.blocks)
    elif request == ToGrid.SHOW_CELLS:
        transform(w, grid, w.cells[0], w.inputs, TO_CELLS)
        zero_ripples(w)
    elif request == ToGrid.EVALUATE:
        transform(w, grid, w.cells[0], w.inputs, TO_CELLS)
        run_job(w.team, grid.job_function, RATES, w.blocks)
        transform(w, grid, w.forcing[w.links], w.channels - w.links, TO_MODES)


class CosineGrid(Grid):
    name = "modes"
    in_cells = False
    SAVED = (
        *("roughest", "tail_ratio as steepness", "noisy"),
        *("floor_times as floored", "floor_growth as amplified", "checked", "went_below"),
    )

    def __init__(self, problem: Problem, can_leave: bool) -> None:
        """`can_leave` says whether finite volumes could take the run."""
        super().__init__(problem)
        self._can_leave = can_leave

    def to_entries(self, values: np.ndarray) -> np.ndarray:
        return self.problem.domain.to_modes(values)

    def to_cells(self, entries: np.ndarray) -> np.ndarray:
        return self.problem.domain.to_cells(entries)

    def decay(self, diffusivity: float) -> np.ndarray:
        return diffusivity * self.problem.domain.squared_wavenumbers

    def attach(self, w: Workspace, assembly: Assembly, wiring: object) -> None:
        """Plan the transforms, make the struct for the checks, and enter both in the workspace."""
        problem, domain, count = self.problem, self.problem.domain, w.fields
        fields = problem.equations.fields
        others = problem.equations.memories.union(field.name for field in fields)
        fastest = w.decay[w.operator[:count], : w.entries]
        fastest = fastest.max(axis=1) - fastest[:, 0]
        self.unit = math.sqrt(domain.size)
        self.struct = Cosine(
            job_function=linked(cosine_job),
            transform=plan_transform(domain, w.stride, w.team.threads),
            tails=_tail_masks(domain),
            smoothing_time=[_SMOOTHING_E_FOLDS / rate if rate else np.inf for rate in fastest.tolist()],
            noisy=assembly.outline.noisy,
            breeds=[field.breeds for field in fields],
            coupled=[bool(field.rate.names & (others - {field.name})) for field in fields],
            can_leave=self._can_leave,
            floor_times=np.full((count, 2), np.inf),
        )
        self.struct.allocate(roughest=(count, 2), tail_ratio=count, floor_growth=count)
        w.fill(grid=self.struct.address, grid_function=linked(cosine_request))
        w.fill(mean_count=1, mean_weights=[1.0], mean_divisor=self.unit, stiff_limit=4 * MIN_STIFF_STEPS)

    def linear_solver(self, w: Workspace) -> KrylovSolver:
        return KrylovSolver(w)

    def may_be_at_fault(self, w: Workspace) -> bool:
        return bool(self._can_leave and (self.struct.went_below or w.error == np.inf))

    def statistics(self) -> dict[str, Any]:
        return {"spectral_tail": max(0.0, *(share for share, _ in self.struct.roughest.tolist()))}

    def doubts(self, w: Workspace) -> Iterator[str]:
        return warnings_of(self.problem, w, self.struct)


@lru_cache(maxsize=8)
def _tail_masks(domain: Domain) -> np.ndarray:
    return np.array([domain.modes_above(share) for share in TAILS])
