"""Checks that there are enough cosine modes, and that no result depends on values too small for them.

A transform spreads the round-off of the largest values over all cells, and the ripples of a truncated
series can make a positive field negative. Where either matters, the run starts again on finite volumes.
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
from spatialnpz._solver.runtime.array_loops import magnitude, max_abs, weighted_magnitude
from spatialnpz._solver.runtime.jit import compiled, vectorised
from spatialnpz._solver.runtime.pointers import Floats

from .plans import Cosine

TAILS = (TAIL, TAIL / 2)  # where the tail and the wider tail start, as shares of the highest mode
_NOISE_GONE = 1e-6  # initial noise has decayed once no tail holds more than this share of its field
_MAX_FLOOR_GROWTH = 2.0  # e-folds by which values below the floor may grow without harm
_MIN_EMPTY_CELLS = 4  # a signed field may have fewer cells below the floor just by crossing zero
_NOISE_GREW, _WENT_NEGATIVE = range(2)  # the columns of `floor_times`


@vectorised
def _count_negative(values: Floats, count: int) -> int:
    found = 0
    for i in range(count):
        found += values[i] < 0
    return found


@compiled
def _ripple_tolerance(cells: Floats, count: int) -> float:
    return max(RIPPLE_ON_MODES * max_abs(cells, count), UNDERFLOW)


@compiled
def check_signs(w: Workspace, grid: Cosine) -> None:
    """Find out whether a positive field that is below zero got there by its equation or by ripples.

    If its rate at zero is negative, it stops counting as positive. Otherwise ask for finite volumes.
    """
    for field in range(w.fields):
        cells = w.cells[field]
        is_watched = w.guards.positive[field] and grid.floor_times[field][_WENT_NEGATIVE] == math.inf
        if not (is_watched and _count_negative(cells, w.entries)):
            continue
        grid.went_below, lowest = 1, 0
        for i in range(w.entries):
            lowest = i if cells[i] < cells[lowest] else lowest
        value = cells[lowest]
        if w.guards.near_pole or value < -_ripple_tolerance(cells, w.entries):
            cells[lowest] = 0.0
            rates_in_cells(w)
            cells[lowest] = value
            if w.extrapolated[w.channel[field]][lowest] < value * RIPPLE_ON_MODES / w.typical_step:
                w.guards.positive[field] = 0
            else:
                grid.floor_times[field][_WENT_NEGATIVE], w.change_grid = w.time, grid.can_leave


@compiled
def zero_ripples(w: Workspace) -> None:
    """Set slightly negative cells of positive fields to zero, for a record."""
    for field in range(w.fields):
        cells = w.cells[field]
        if w.guards.positive[field] and _count_negative(cells, w.entries):
            zero_between(cells, -_ripple_tolerance(cells, w.entries), 0.0, w.entries)


@compiled
def _check_floor(w: Workspace, grid: Cosine, field: int) -> None:
    """Add up the growth of a field's cells below the floor, and ask for finite volumes if it matters."""
    cells, floor = w.cells[field], CELL_FLOOR_ON_MODES * max_abs(w.cells[field], w.entries)
    empty = 0
    for i in range(w.entries):
        empty += abs(cells[i]) < floor
    if empty < (1 if w.guards.positive[field] else _MIN_EMPTY_CELLS):
        grid.floor_growth[field] = 0.0
        return
    if grid.breeds[field]:
        growth = growth_when_rare(w, field, 0.0, 0.0, floor)[1]
        grid.floor_growth[field] += max(growth - w.decay[w.operator[field]][0], 0.0) * (w.time - grid.checked)
    elif grid.coupled[field] and w.guards.positive[field]:
        # It may grow through another field, at a rate that round-off hides. Give up at the fourth check.
        grid.floor_growth[field] += 0.3 * _MAX_FLOOR_GROWTH
    if grid.floor_growth[field] > _MAX_FLOOR_GROWTH:
        grid.floor_times[field][_NOISE_GREW] = min(grid.floor_times[field][_NOISE_GREW], w.time)
        w.change_grid = grid.can_leave


@compiled
def check(w: Workspace, grid: Cosine) -> None:
    for field in range(w.fields):
        _check_floor(w, grid, field)
    grid.checked = w.time
    measure_tails(w, grid)


@compiled
def measure_tails(w: Workspace, grid: Cosine) -> None:
    """Update `roughest` with the share of each field that lies in its highest modes."""
    rough = False
    for field in range(w.fields):
        modes, roughest = w.solution[w.present + field], grid.roughest[field]
        tail = weighted_magnitude(grid.tails[0], modes, w.entries)
        size = magnitude(modes, w.entries)
        if size < MIN_SIZE_FOR_TAILS:
            continue
        share = tail / size
        rough |= share > _NOISE_GONE
        if share > roughest[0] or grid.noisy or roughest[1] < grid.smoothing_time[field]:
            roughest[0], roughest[1] = share, w.time
            grid.tail_ratio[field] = weighted_magnitude(grid.tails[1], modes, w.entries) / tail
    grid.noisy &= rough


def warnings_of(problem: Problem, w: Workspace, grid: Cosine) -> Iterator[str]:
    """Yield a warning if there were too few modes, and one for each field that reached the floor."""
    names = [field.name for field in problem.equations.fields]
    # What does not diffuse is exact in each cell, unless a delay spreads it.
    spread = any(problem.value(delay.diffusivity) for delay in problem.equations.delays)
    shares = [
        share if share > 0 and (spread or smoothed_by < math.inf) else 0.0
        for (share, _), smoothed_by in zip(grid.roughest.tolist(), grid.smoothing_time.tolist(), strict=True)
    ]
    if (share := max(shares)) > max(ON_MODES.coarse, w.rtol):
        field = shares.index(share)
        order = np.log2(np.fmax(grid.tail_ratio[field] / 5, 4))  # the wider tail has five times the modes
        when = f"by t = {grid.roughest[field, 1]:.6g}"
        yield too_coarse(problem.domain, names[field], share, ON_MODES._replace(order=order), when)
    for name, (noise_grew, negative) in zip(names, grid.floor_times.tolist(), strict=True):
        mend = "Finite volumes have no such floor: see solver.space."
        if noise_grew < np.inf:
            yield (
                f"By t = {noise_grew:.6g} {name} has reached the floor that round-off sets on modes. Its "
                f"smallest values are noise, and so is the timing of any bloom that grows from them. {mend}"
            )
        elif negative < np.inf:
            yield (
                f"By t = {negative:.6g} {name} is negative somewhere, which its equation does not allow: it "
                f"has reached the floor that the ripples of a series of modes set. {mend}"
            )
