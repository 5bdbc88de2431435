"""The grid of cosine modes: rates are evaluated in the cells, between two transforms."""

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
from spatialnpz._solver.layout import (
    BOUND_ROUNDING,
    CHECK_GRID,
    EVALUATE,
    INTO_CELLS,
    MIN_PATIENCE,
    SHOW_CELLS,
    STEPPED,
    Workspace,
)
from spatialnpz._solver.runtime.jit import compiled, linked
from spatialnpz._solver.runtime.pointers import Floats
from spatialnpz._solver.runtime.threads import run_job
from spatialnpz._solver.setup.assembly import Assembly

from .mode_checks import SETTLED, TAILS, check, check_signs, describe, measure_tails, tidy
from .plans import TO_CELLS, TO_MODES, Cosine, cosine_at
from .transform import batch_count, plan_transform, transform_batch

_LONG_STEP = 0.2  # of the time so far: on such steps a run may be over between two health checks
_TRANSFORMING = 2  # the job that follows RATES and ROUNDING


def cosine_job(w: Workspace, job: int, block: int, thread: int) -> None:
    if job == _TRANSFORMING:
        transform_batch(cosine_at(w.grid).transform, block, thread)
    else:
        run_formulas(w, w.rates, job, w.forcing if job == RATES else w.extrapolated, block)


@compiled
def transform(w: Workspace, grid: Cosine, values: Floats, rows: int, kind: int) -> None:
    plan = grid.transform
    plan.values, plan.rows, plan.kind = values, rows, kind
    for axis in range(plan.axes):
        plan.axis = axis
        run_job(w.team, grid.job_function, _TRANSFORMING, batch_count(plan))


def cosine_request(w: Workspace, request: int) -> None:
    grid = cosine_at(w.grid)
    if request == STEPPED:
        check_signs(w, grid)
        if w.last_step > _LONG_STEP * w.time:
            measure_tails(w, grid)
    elif request == CHECK_GRID:
        check(w, grid)
    elif request >= INTO_CELLS:
        transform(w, grid, w.operand, w.states, TO_CELLS if request == INTO_CELLS else TO_MODES)
    elif request == BOUND_ROUNDING:
        run_job(w.team, grid.job_function, ROUNDING, w.blocks)
    elif request == SHOW_CELLS:
        transform(w, grid, w.cells[0], w.inputs, TO_CELLS)
        tidy(w, grid)
    elif request == EVALUATE:
        transform(w, grid, w.cells[0], w.inputs, TO_CELLS)
        run_job(w.team, grid.job_function, RATES, w.blocks)
        transform(w, grid, w.forcing[w.links], w.channels - w.links, TO_MODES)


class CosineGrid(Grid):
    name = "modes"
    in_cells = False
    SAVED = ("roughest", "steepness", "noisy", "floored", "amplified", "checked", "went_below")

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
        problem, domain, count = self.problem, self.problem.domain, w.fields
        fields = problem.equations.fields
        others = problem.equations.memories.union(field.name for field in fields)
        fastest = w.decay[w.operator[:count], : w.entries]
        fastest = fastest.max(axis=1) - fastest[:, 0]
        self.unit = math.sqrt(domain.size)
        self.struct = Cosine(
            job_function=linked(cosine_job),
            transform=plan_transform(domain, w.stride, w.team.threads),
            tails=_tails(domain),
            settled=[SETTLED / rate if rate else np.inf for rate in fastest.tolist()],
            noisy=assembly.outline.noisy,
            breeds=[field.breeds for field in fields],
            coupled=[bool(field.rate.names & (others - {field.name})) for field in fields],
            can_leave=self._can_leave,
            floored=np.full((count, 2), np.inf),
        )
        self.struct.allocate(roughest=(count, 2), steepness=count, amplified=count)
        w.fill(grid=self.struct.address, grid_function=linked(cosine_request))
        w.fill(mean_count=1, mean_weights=[1.0], mean_divisor=self.unit, patience=4 * MIN_PATIENCE)

    def linear_solver(self, w: Workspace) -> KrylovSolver:
        return KrylovSolver(w)

    def has_faltered(self, w: Workspace) -> bool:
        return bool(self._can_leave and (self.struct.went_below or w.error == np.inf))

    def statistics(self) -> dict[str, Any]:
        return {"spectral_tail": max(0.0, *(share for share, _ in self.struct.roughest.tolist()))}

    def doubts(self, w: Workspace) -> Iterator[str]:
        return describe(self.problem, w, self.struct)


@lru_cache(maxsize=8)
def _tails(domain: Domain) -> np.ndarray:
    return np.array([domain.modes_above(share) for share in TAILS])
