"""Whether modes can serve a run: are there enough, and does anything hang on what is tiny?

A transform spreads the rounding errors of the largest values over all cells, and the ripples of a series
that is cut short know no sign. Where either matters, the run starts again on finite volumes.
"""

import math
from collections.abc import Iterator

import numpy as np

from spatialnpz._model.resolution import ON_MODES, TAIL, too_coarse
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._solver.core.evaluation import rates_in_cells
from spatialnpz._solver.core.small_values import (
    CELL_FLOOR_ON_MODES,
    MIN_SIZE_FOR_TAILS,
    RIPPLE_ON_MODES,
    UNDERFLOW,
    growth_when_rare,
    zero_between,
)
from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.array_loops import largest_of, magnitude, weighted_magnitude
from spatialnpz._solver.runtime.jit import compiled, vectorised
from spatialnpz._solver.runtime.pointers import Floats

from .plans import Cosine

TAILS = (TAIL, TAIL / 2)
SETTLED = 50  # e-folds of the highest mode, by which the modes above half of it have lost 12
_NOISE_GONE = 1e-6
_HARMLESS_GROWTH = 2.0  # e-folds of what lies below the floor
_FEW_CELLS = 4  # below the floor, which the nodes of a field of either sign do not fill


@vectorised
def _negatives(values: Floats, count: int) -> int:
    found = 0
    for i in range(count):
        found += values[i] < 0
    return found


@compiled
def _ripple(cells: Floats, count: int) -> float:
    return max(RIPPLE_ON_MODES * largest_of(cells, count), UNDERFLOW)


@compiled
def check_signs(w: Workspace, grid: Cosine) -> None:
    """After each step. A field falls below zero by its own equation, and then it may, or by the grid."""
    for field in range(w.fields):
        cells = w.cells[field]
        if not (
            w.guards.positive[field] and grid.floored[field][1] == math.inf and _negatives(cells, w.entries)
        ):
            continue
        grid.went_below, lowest = 1, 0
        for i in range(w.entries):
            lowest = i if cells[i] < cells[lowest] else lowest
        value = cells[lowest]
        if w.guards.near_pole or value < -_ripple(cells, w.entries):
            cells[lowest] = 0.0
            rates_in_cells(w)
            cells[lowest] = value
            if w.extrapolated[w.channel[field]][lowest] < value * RIPPLE_ON_MODES / w.typical_step:
                w.guards.positive[field] = 0
            else:
                grid.floored[field][1], w.going_back = w.time, grid.can_leave


@compiled
def tidy(w: Workspace, grid: Cosine) -> None:
    for field in range(w.fields):
        cells = w.cells[field]
        if w.guards.positive[field] and _negatives(cells, w.entries):
            zero_between(cells, -_ripple(cells, w.entries), 0.0, w.entries)


@compiled
def _check_floor(w: Workspace, grid: Cosine, field: int) -> None:
    cells, floor = w.cells[field], CELL_FLOOR_ON_MODES * largest_of(w.cells[field], w.entries)
    empty = 0
    for i in range(w.entries):
        empty += abs(cells[i]) < floor
    if empty < (1 if w.guards.positive[field] else _FEW_CELLS):
        grid.amplified[field] = 0.0
        return
    if grid.breeds[field]:
        growth = growth_when_rare(w, field, 0.0, 0.0, floor)[1]
        grid.amplified[field] += max(growth - w.decay[w.operator[field]][0], 0.0) * (w.time - grid.checked)
    elif (
        grid.coupled[field] and w.guards.positive[field]
    ):  # it may breed through another, at a rate that noise hides
        grid.amplified[field] += 0.3 * _HARMLESS_GROWTH
    if grid.amplified[field] > _HARMLESS_GROWTH:
        grid.floored[field][0], w.going_back = min(grid.floored[field][0], w.time), grid.can_leave


@compiled
def check(w: Workspace, grid: Cosine) -> None:
    for field in range(w.fields):
        _check_floor(w, grid, field)
    grid.checked = w.time
    measure_tails(w, grid)


@compiled
def measure_tails(w: Workspace, grid: Cosine) -> None:
    rough = False
    for field in range(w.fields):
        modes, roughest = w.solution[w.present + field], grid.roughest[field]
        tail = weighted_magnitude(grid.tails[0], modes, w.entries)
        size = magnitude(modes, w.entries)
        if size < MIN_SIZE_FOR_TAILS:
            continue
        share = tail / size
        rough |= share > _NOISE_GONE
        if share > roughest[0] or grid.noisy or roughest[1] < grid.settled[field]:
            roughest[0], roughest[1] = share, w.time
            grid.steepness[field] = weighted_magnitude(grid.tails[1], modes, w.entries) / tail
    grid.noisy &= rough


def describe(problem: Problem, w: Workspace, grid: Cosine) -> Iterator[str]:
    names = [field.name for field in problem.equations.fields]
    # What does not diffuse is exact in each cell, unless a delay spreads it.
    spread = any(problem.value(delay.diffusivity) for delay in problem.equations.delays)
    shares = [
        share if share > 0 and (spread or settled < math.inf) else 0.0
        for (share, _), settled in zip(grid.roughest.tolist(), grid.settled.tolist(), strict=True)
    ]
    if (share := max(shares)) > max(ON_MODES.coarse, w.rtol):
        field = shares.index(share)
        order = np.log2(np.fmax(grid.steepness[field] / 5, 4))  # the wider tail has five times the modes
        when = f"by t = {grid.roughest[field, 1]:.6g}"
        yield too_coarse(problem.domain, names[field], share, ON_MODES._replace(order=order), when)
    for name, (amplified, negative) in zip(names, grid.floored.tolist(), strict=True):
        mend = "Finite volumes have no such floor: see solver.space."
        if amplified < np.inf:
            yield (
                f"By t = {amplified:.6g} {name} has reached the floor that round-off sets on modes. Its "
                f"smallest values are noise, and so is the timing of any bloom that grows from them. {mend}"
            )
        elif negative < np.inf:
            yield (
                f"By t = {negative:.6g} {name} is negative somewhere, which its equation does not allow: it "
                f"has reached the floor that the ripples of a series of modes set. {mend}"
            )
