"""The grid of cosine modes: rates are evaluated in the cells, between two transforms."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from spatialnpz._model.expressions.graph import ZERO, substitute
from spatialnpz._solver.core.evaluation import RATES, ROUNDING, run_formulas
from spatialnpz._solver.core.seams import Grid
from spatialnpz._solver.layout import BOUND_ROUNDING, CHECK_GRID, EVALUATE, INTO_CELLS, Workspace
from spatialnpz._solver.runtime.jit import compiled, linked
from spatialnpz._solver.runtime.loops import magnitude, weighted_magnitude
from spatialnpz._solver.runtime.structs import Floats, Rows, Struct, viewer
from spatialnpz._solver.runtime.threads import run_job

from .plans import TO_CELLS, TO_MODES, CosineTransform
from .transform import batch_count, plan_transform, transform_batch

_ROUND_OFF_FLOOR = 1e-13  # of a field's largest value: what a transform spreads over all cells
_RESOLVED = 1e-6  # the share of a field that its highest modes may hold
_TRANSFORMING = 2  # the job that follows RATES and ROUNDING


class Cosine(Struct):
    job_function: int
    transform: CosineTransform
    tail: Floats  # 1 for the highest modes
    roughest: Rows  # for each field: the largest share of the highest modes, and when
    noisy: int  # while the noise of the start still fills the highest modes, only the latest counts
    floored: Rows  # for each field: when it first came within round-off of zero, and first fell below


cosine_at = viewer(Cosine)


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


@compiled
def _check(w: Workspace, grid: Cosine) -> None:
    rough = False
    for field in range(w.fields):
        cells, floored, roughest = w.cells[field], grid.floored[field], grid.roughest[field]
        lowest, highest = math.inf, 0.0
        for i in range(w.entries):
            lowest = cells[i] if cells[i] < lowest else lowest
            highest = abs(cells[i]) if abs(cells[i]) > highest else highest
        if abs(lowest) < _ROUND_OFF_FLOOR * highest:
            floored[0] = min(floored[0], w.time)
        if lowest < 0:
            floored[1] = min(floored[1], w.time)
        modes = w.solution[w.present + field]
        share = weighted_magnitude(grid.tail, modes, w.entries) / magnitude(modes, w.entries)
        rough |= share > _RESOLVED
        if share > roughest[0] or grid.noisy:
            roughest[0], roughest[1] = share, w.time
    grid.noisy &= rough


def cosine_request(w: Workspace, request: int) -> None:
    grid = cosine_at(w.grid)
    if request == CHECK_GRID:
        _check(w, grid)
    elif request >= INTO_CELLS:
        transform(w, grid, w.operand, w.states, TO_CELLS if request == INTO_CELLS else TO_MODES)
    elif request == BOUND_ROUNDING:
        run_job(w.team, grid.job_function, ROUNDING, w.blocks)
    else:
        transform(w, grid, w.cells[0], w.inputs, TO_CELLS)
        if request == EVALUATE:
            run_job(w.team, grid.job_function, RATES, w.blocks)
            transform(w, grid, w.forcing[w.links], w.channels - w.links, TO_MODES)


class CosineGrid(Grid):
    name = "modes"
    in_cells = False
    SAVED = ("roughest", "noisy", "floored")

    def to_entries(self, values: np.ndarray) -> np.ndarray:
        return self.problem.domain.to_modes(values)

    def to_cells(self, entries: np.ndarray) -> np.ndarray:
        return self.problem.domain.to_cells(entries)

    def decay(self, diffusivity: float) -> np.ndarray:
        return diffusivity * self.problem.domain.squared_wavenumbers

    def attach(self, w: Workspace, start: Mapping[str, np.ndarray], noisy: bool) -> None:
        domain = self.problem.domain
        self._start = start
        self.unit = math.sqrt(domain.size)
        self.struct = Cosine(
            job_function=linked(cosine_job).address,
            transform=plan_transform(domain, w.stride, w.team.threads),
            tail=domain.highest_modes,
            roughest=np.zeros((len(start), 2)),
            noisy=noisy,
            floored=np.full((len(start), 2), np.inf),
        )
        w.fill(grid=self.struct.address, grid_function=linked(cosine_request).address)
        w.fill(mean_count=1, mean_weights=[1.0], mean_divisor=self.unit)

    def _spectral_tail(self) -> tuple[float, str, float]:
        """The largest share of a field in the highest modes, that field, and the time."""
        shares = np.fmax(self.struct.roughest[:, 0], 0)
        field = int(shares.argmax())
        return float(shares[field]), list(self._start)[field], float(self.struct.roughest[field, 1])

    def statistics(self) -> dict[str, Any]:
        return {"spectral_tail": self._spectral_tail()[0]}

    def doubts(self, w: Workspace) -> Iterator[str]:
        share, name, time = self._spectral_tail()
        # Cells that do not interact are exact on any grid.
        diffusive = (w.decay[:, 1] != w.decay[:, 0]).any() or any(track.diffusive for track in w.tracks)
        if diffusive and share > max(_RESOLVED, 10 * w.rtol):
            cells = " x ".join(map(str, self.problem.domain.cells))
            yield (
                f"The grid is too coarse: at t = {time:.6g} the highest cosine modes hold {share:.1g} of "
                f"{name}, and the error may be as large. Raise domain.cells from {cells}."
            )
        for field, (touched, negative) in zip(
            self.problem.equations.fields, self.struct.floored, strict=True
        ):
            name = field.name
            # A field whose rate vanishes with it cannot truly change sign.
            trapped = substitute(field.rate, {name: ZERO}) is ZERO and self._start[name].min() >= 0
            time = min(touched, negative if trapped else np.inf)
            if time < np.inf:
                yield (
                    f"By t = {time:.6g} {name} has reached the floor that round-off and the grid set in "
                    f"space ({_ROUND_OFF_FLOOR:g} of its largest value at best). Its smallest values are "
                    "noise, and so is the timing of any bloom that grows from them."
                )
