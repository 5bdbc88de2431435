"""The value and the flux at each wall of a line, from a parabola through it and the two nearest centres."""

import math

from spatialnpz._solver.layout import EPSILON, Workspace
from spatialnpz._solver.runtime.jit import compiled, inlined
from spatialnpz._solver.runtime.pointers import Floats, call

from .limiter import advection_share, limited
from .volume_structs import EXTRAPOLATED, FIXED, INFLOW, OPEN, TOP, VALUE, Mover, Volumes

_NEWTON_ROUNDS, _CAUTIOUS_ROUNDS, _MOST_ROUNDS = 8, 30, 90
_NOISY = 1e-12
_SETTLED = 8 * EPSILON
_DEEPEST_CUT = 0.1  # of a wall's value in one round, lest Newton's method jump the pole of an uptake


@inlined
def values_of(w: Workspace, mover: Mover) -> Floats:
    return w.cells[mover.state] if mover.state < w.fields else w.solution[w.evaluated + mover.state]


@compiled
def _extrapolated(w: Workspace, grid: Volumes, values: Floats, side: int, is_limited: int) -> float:
    first, second = (values[w.entries - 1], values[w.entries - 2]) if side else (values[0], values[1])
    change = (first - second) * grid.line.near[side] / (grid.line.far[side] - grid.line.near[side])
    return first + (limited(change, first) if is_limited and change * first < 0 else change)


@compiled
def cross_wall(w: Workspace, grid: Volumes, mover: Mover, values: Floats, side: int) -> None:
    """Set the wall's `value` and `outflow`."""
    wall, near, far = mover.walls[side], grid.line.near[side], grid.line.far[side]
    first, second = (values[w.entries - 1], values[w.entries - 2]) if side else (values[0], values[1])
    face = 1 + side * w.entries
    conductance = mover.diffusivity.faces[face] * (1 / near + 1 / far)
    outwards = mover.velocity.faces[face] * (2 * side - 1)
    # With no slope at the wall the value there would be `level`; the slope is in proportion to the excess.
    change = (first - second) * near * near / (far * far - near * near)
    level = first + (limited(change, first) if mover.limited and wall.kind != VALUE else change)
    # A layer against the wall that is thinner than a cell cannot be seen, only the flux that it passes.
    thin = advection_share(outwards, 3 / 8 * conductance) if outwards >= 0 else 0.0
    arriving = _extrapolated(w, grid, values, side, mover.limited) if thin else 0.0
    if wall.kind == VALUE or wall.pinned:
        held = wall.about if wall.pinned else wall.given
        resolved = outwards * held - conductance * (held - level)
        wall.value, wall.outflow = held, (1 - thin) * resolved + thin * outwards * arriving
    elif wall.kind == OPEN and outwards > 0:
        wall.value = (1 - thin) * level + thin * arriving
        wall.outflow = outwards * wall.value
    else:
        wall.value = thin * (first if outwards else arriving)
        if thin < 1:
            gained = conductance * level + wall.given - wall.slope * wall.about
            wall.value += (1 - thin) * gained / (conductance - outwards - wall.slope)
        # To the last bit what the formula gave, so that a pool can take up just what the wall loses.
        moved = wall.value - wall.about
        wall.outflow = -(
            wall.given + (wall.slope * moved if abs(moved) > _SETTLED * abs(wall.value) else 0.0)
        )


@compiled
def missed_at_wall(w: Workspace, grid: Volumes, mover: Mover, side: int) -> float:
    """How far the cells point past a wall's given value. A layer where the flow leaves does no harm."""
    face = 1 + side * w.entries
    conductance = mover.diffusivity.faces[face] / grid.line.near[side]
    if mover.walls[side].kind != VALUE or 2 * mover.velocity.faces[face] * (2 * side - 1) >= conductance:
        return 0.0
    return abs(mover.walls[side].given - _extrapolated(w, grid, values_of(w, mover), side, 0))


@compiled
def _update(w: Workspace, grid: Volumes, mover: Mover, side: int, attempt: int) -> bool:
    """One round of Newton's method for a mover's value at a wall. True if that has changed."""
    wall, is_field = mover.walls[side], mover.state < w.fields
    earlier = grid.wall_inputs[mover.state][side] if is_field else 0.0
    if attempt == 0:
        wall.lowest, wall.highest, wall.pinned = -math.inf, math.inf, 0
    if wall.kind >= VALUE:
        wall.given, wall.slope = grid.wall_outputs[wall.row][side], 0.0
    if wall.kind == INFLOW:
        slope = grid.wall_outputs[wall.row + 1][side]
        wall.slope = slope if -1e300 < slope < 0 else 0.0  # an inflow that feeds itself is simply repeated
        wall.about = earlier
    cross_wall(w, grid, mover, values_of(w, mover), side)
    if not is_field:
        return False
    value = wall.value
    if wall.kind == INFLOW and mover.limited and wall.slope and attempt < _CAUTIOUS_ROUNDS:
        value = max(value, _DEEPEST_CUT * earlier)
    elif wall.kind == INFLOW and attempt >= _NEWTON_ROUNDS and abs(value - earlier) > _NOISY * abs(value):
        # Newton's method has not settled, as it cannot across a jump, so bisect.
        wall.lowest, wall.highest = (earlier, wall.highest) if value > earlier else (wall.lowest, earlier)
        wall.pinned = wall.highest - wall.lowest < _NOISY * abs(value - earlier)
        if not wall.lowest < value < wall.highest:
            value = earlier if wall.pinned else (wall.lowest + wall.highest) / 2
        cross_wall(w, grid, mover, values_of(w, mover), side)
    changed = abs(value - earlier) > _SETTLED * abs(value)
    grid.wall_inputs[mover.state][side] = value if changed else earlier
    return changed


@compiled
def settle_walls(w: Workspace, grid: Volumes, job: int) -> None:
    """What the walls' formulas give may depend on the values at the walls, and those on it."""
    inputs, outputs, formulas = grid.wall_inputs, grid.wall_outputs, grid.wall_formulas
    for row in range(grid.input_rows):
        for side in range(2 if grid.wall_rules[row] != FIXED else 0):
            inputs[row][side] = w.cells[row][side * (w.entries - 1)]
            if grid.wall_rules[row] == EXTRAPOLATED:
                inputs[row][side] = _extrapolated(w, grid, w.cells[row], side, 1)
    for index in range(grid.early, grid.reduction_count):  # so that no earlier evaluation leaves a trace
        inputs[grid.reductions[index].row][0] = inputs[grid.reductions[index].row][1] = 0.0
    for attempt in range(_MOST_ROUNDS):
        numbers, places = formulas.numbers, formulas.places
        call(formulas.function, (job, w.rate_time, w.constants, numbers, places, inputs, outputs, 0, 2))
        changed = False
        for index in range(grid.coefficient_count):
            coefficient = grid.coefficients[index]
            for side in range(2):
                value = outputs[coefficient.wall_row][side]
                coefficient.faces[1 + side * w.entries] = (
                    max(value, 0.0) if coefficient.is_diffusivity else value
                )
        for index in range(grid.mover_count):
            for side in range(2):
                changed |= _update(w, grid, grid.movers[index], side, attempt)
        for index in range(grid.early, grid.reduction_count):
            reduction = grid.reductions[index]
            if reduction.kind >= TOP:
                value = outputs[reduction.place][reduction.kind - TOP]
                changed |= value != inputs[reduction.row][0]
                inputs[reduction.row][0] = inputs[reduction.row][1] = value
        if not changed:
            return
