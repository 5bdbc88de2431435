"""The grid of finite volumes: the rates in each cell, plus what flows through its faces."""

from collections.abc import Iterator

import numpy as np

from spatialnpz._model.runfile.problem import Problem
from spatialnpz._solver.bdf.krylov import KrylovSolver
from spatialnpz._solver.core.evaluation import RATES, ROUNDING, run_formulas
from spatialnpz._solver.core.seams import Grid
from spatialnpz._solver.core.small_values import CELL_FLOOR_DEPTHS, MIN_SIZE_ON_CELLS, UNDERFLOW, zero_between
from spatialnpz._solver.layout import MIN_STIFF_STEPS, ToGrid, Workspace
from spatialnpz._solver.runtime.array_loops import assign, fill
from spatialnpz._solver.runtime.jit import compiled, linked
from spatialnpz._solver.runtime.pointers import Floats, call, skip
from spatialnpz._solver.runtime.threads import run_job
from spatialnpz._solver.setup.assembly import Assembly
from spatialnpz._solver.setup.rates import GridExpressions
from spatialnpz._solver.setup.start import Start
from spatialnpz._solver.setup.wiring import Wiring

from .banded import BandedSolver
from .cell_checks import check, update_error_weights, warnings_of
from .initial_mixing import fastest_mixing
from .line import interpolate_to_faces
from .volume_setup import make_volumes, transport_expressions
from .volume_structs import ABOVE, TOP, Reduction, Volumes, volumes_at
from .walls import solve_walls, tracer_values

_STIFF_MIXING = 30  # a line starts with the implicit method if diffusivity / width² exceeds this, per day
_REWEIGH_EVERY = 4  # steps between updates of the error weights; no controlled value changes much in so few


def volumes_job(w: Workspace, job: int, block: int, thread: int) -> None:
    run_formulas(w, w.rates, job, w.forcing if job == RATES else w.extrapolated, block)


@compiled
def _reduce(w: Workspace, grid: Volumes, reduction: Reduction, job: int) -> None:
    """Fill a reduction's input with a wall's value, or the midpoint-rule integral (so far, for ABOVE)."""
    out, integrand, volumes, total = w.cells[reduction.row], grid.spare[0], grid.volumes, 0.0
    if reduction.kind >= TOP:
        fill(out, grid.wall_inputs[reduction.row][0], w.entries)
        return
    for block in range(w.blocks):
        run_formulas(w, grid.integrands, job, grid.spare, block)
    for i in range(w.entries):
        out[i] = total + 0.5 * integrand[i] * volumes[i]
        total += integrand[i] * volumes[i]
    if reduction.kind != ABOVE:
        fill(out, total, w.entries)
    grid.wall_inputs[reduction.row][0] = 0.0 if reduction.kind == ABOVE else total
    grid.wall_inputs[reduction.row][1] = total


@compiled
def _complete_inputs(w: Workspace, grid: Volumes, for_record: int) -> None:
    """Compute the inputs that depend on more than one cell: carried delays, reductions and the walls."""
    if grid.delay_count:
        call(grid.delay_function, (w,))
    for index in range(grid.reduction_count + 1):
        if index == grid.before_walls and grid.has_walls:
            solve_walls(w, grid, for_record * grid.wall_record_job)
        if index < grid.reduction_count:
            reduction = grid.reductions[index]
            _reduce(w, grid, reduction, reduction.source + for_record * grid.record_job_offset)


@compiled
def _evaluate(w: Workspace, grid: Volumes) -> None:
    """Compute every channel: the rates in each cell, plus each tracer's transport."""
    for field in range(w.fields):  # negligible values must not grow, nor make a square root NaN
        zero_between(w.cells[field], -w.negligible[field] * w.guards.positive[field], UNDERFLOW, w.entries)
    _complete_inputs(w, grid, 0)
    run_job(w.team, grid.job_function, RATES, w.blocks)
    for index in range(grid.coefficient_count if grid.axis_count == 1 else 0):
        interpolate_to_faces(w, grid, grid.coefficients[index])
    for index in range(grid.tracer_count):
        tracer = grid.tracers[index]
        out = w.forcing[w.channel[tracer.state]]
        if tracer.feeder >= 0:
            assign(out, 1.0, w.solution[w.evaluated + tracer.feeder], w.entries)
        elif tracer.origin != w.channel[tracer.state]:
            assign(out, 1.0, w.forcing[tracer.origin], w.entries)
        call(grid.transport_function, (w, tracer, tracer_values(w, tracer), out))


def volumes_request(w: Workspace, request: int) -> None:
    """Answer one of the stepper's requests to the grid, which `layout.py` lists."""
    grid = volumes_at(w.grid)
    if request == ToGrid.EVALUATE:
        _evaluate(w, grid)
    elif request == ToGrid.UPDATE_SCALES or (request == ToGrid.STEPPED and w.steps % _REWEIGH_EVERY == 0):
        update_error_weights(w, grid, request == ToGrid.UPDATE_SCALES and not w.at_break)
    elif request == ToGrid.BOUND_ROUNDING:
        run_job(w.team, grid.job_function, ROUNDING, w.blocks)
    elif request == ToGrid.CHECK:
        check(w, grid)
    elif request == ToGrid.SHOW_CELLS:
        _complete_inputs(w, grid, 1)
        for index in range(grid.tracer_count if grid.has_walls else 0):
            for end in range(2):
                wall = grid.tracers[index].walls[end]
                if wall.record_slot >= 0:
                    w.sampled[wall.record_slot] = 0.0 - wall.outflow


def apply_transport(w: Workspace, gamma: float, values: Floats, out: Floats) -> None:
    """Set `out` to -γ times the transport of `values`, for GMRES. The nonlinear limiter is off."""
    grid = volumes_at(w.grid)
    for index in range(grid.tracer_count):
        tracer = grid.tracers[index]
        row, limited = skip(out, tracer.state * w.stride), tracer.limited
        tracer.limited = 0
        call(grid.transport_function, (w, tracer, skip(values, tracer.state * w.stride), row))
        tracer.limited = limited
        assign(row, -gamma * w.gain[tracer.state], row, w.entries)


class VolumesGrid(Grid):
    name, has_fluxes, min_size = "cells", True, MIN_SIZE_ON_CELLS
    SAVED = (
        *("floor_growth as amplified", "front_lag as lag", "smearing as wear"),
        *("roughest", "checked", "negative_since", "scales", "floors"),
    )

    def __init__(self, problem: Problem, attempt: int) -> None:
        super().__init__(problem)
        self.attempt, self.unit = max(attempt, 1), float(problem.domain.size)
        self._is_line = len(problem.domain.axes) == 1

    def extra_expressions(self, assembly: Assembly) -> GridExpressions:
        return transport_expressions(assembly)

    def starts_stiff(self, start: Start, end: float) -> bool:
        return fastest_mixing(start, end) > _STIFF_MIXING * self.problem.clock.days and self._is_line

    def attach(self, w: Workspace, assembly: Assembly, wiring: Wiring) -> None:
        """Make the struct, with the floor of this attempt, and enter it in the workspace."""
        count, volumes = w.fields, self.problem.domain.volumes
        self.struct = make_volumes(w, assembly, wiring)
        self.struct.fill(
            job_function=linked(volumes_job),
            floor_depth=CELL_FLOOR_DEPTHS[self.attempt - 1],
            can_deepen=self.attempt < len(CELL_FLOOR_DEPTHS),
            # The error of a tiny value then still falls with the tolerance, as rtol^(2/3).
            slack=self.problem.solver.rtol ** (-1 / 3),
            breeds=[field.breeds for field in self.problem.equations.fields],
            negative_since=np.inf,
        )
        per_field = dict.fromkeys(("floor_growth", "floors", "smearing", "front_lag"), count)
        self.struct.allocate(scales=(count, w.stride), roughest=(count, 4), **per_field)
        w.fill(grid=self.struct.address, grid_function=linked(volumes_request))
        w.fill(mean_count=w.entries, mean_weights=volumes, mean_divisor=volumes.sum())
        w.fill(scaled_rows=count, scales=self.struct.scales)
        w.stiff_limit = MIN_STIFF_STEPS * (1 if self._is_line else 4)

    def linear_solver(self, w: Workspace) -> BandedSolver | KrylovSolver:
        return BandedSolver(w, self.struct) if self._is_line else KrylovSolver(w, linked(apply_transport))

    def doubts(self, w: Workspace) -> Iterator[str]:
        return warnings_of(self.problem, w, self.struct)
