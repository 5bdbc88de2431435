"""The value and the flux at each wall of a line. `end` is 0 for the wall at face 0, and 1 for the other.

A flux comes from the parabola through the wall and the two nearest centres. The first guess of a value, and
the value that advection brings to a wall, are extrapolated linearly.
"""

import math

from spatialnpz._solver.layout import EPSILON, Workspace
from spatialnpz._solver.runtime.jit import compiled, inlined
from spatialnpz._solver.runtime.pointers import Floats, call

from .limiter import limit, upwind_share
from .volume_structs import EXTRAPOLATED, FIXED, INFLOW, OPEN, TOP, VALUE, Tracer, Volumes

_MAX_ITERATIONS = 90
_BISECT_AFTER = 8  # iterations of Newton's method, unless it is still damped
_DAMPED_ITERATIONS = 30  # during which a positive value at a wall falls at most to _MIN_RATIO of itself
_MIN_RATIO = 0.1  # so that Newton's method does not jump over the pole of an uptake
_TOLERANCE = 8 * EPSILON  # the relative change at which a wall's value has converged
_ROUND_OFF = 1e-12  # a smaller relative change may be round-off, and is no reason to bisect


@inlined
def tracer_values(w: Workspace, tracer: Tracer) -> Floats:
    return w.cells[tracer.state] if tracer.state < w.fields else w.solution[w.evaluated + tracer.state]


@compiled
def _extrapolated(w: Workspace, grid: Volumes, values: Floats, end: int, is_limited: int) -> float:
    """Return the value at a wall of the straight line through the two nearest centres."""
    first, second = (values[w.entries - 1], values[w.entries - 2]) if end else (values[0], values[1])
    change = (first - second) * grid.line.near[end] / (grid.line.far[end] - grid.line.near[end])
    return first + (limit(change, first) if is_limited and change * first < 0 else change)


@compiled
def set_wall_flux(w: Workspace, grid: Volumes, tracer: Tracer, values: Floats, end: int) -> None:
    """Set a tracer's `value` and `outflow` at one wall, from its boundary condition."""
    wall, near, far = tracer.walls[end], grid.line.near[end], grid.line.far[end]
    first, second = (values[w.entries - 1], values[w.entries - 2]) if end else (values[0], values[1])
    face = 1 + end * w.entries
    conductance = tracer.diffusivity.faces[face] * (1 / near + 1 / far)
    outwards = tracer.velocity.faces[face] * (2 * end - 1)
    # The wall's value would be `flat` at zero gradient. The diffusive inflow is conductance (value - flat).
    change = (first - second) * near * near / (far * far - near * near)
    flat = first + (limit(change, first) if tracer.limited and wall.kind != VALUE else change)
    # A boundary layer thinner than a cell is not resolved: `thin` is the share that takes only its flux.
    thin = upwind_share(outwards, 3 / 8 * conductance) if outwards >= 0 else 0.0  # K / h on even cells
    arriving = _extrapolated(w, grid, values, end, tracer.limited) if thin else 0.0
    if wall.kind == VALUE or wall.pinned:
        held = wall.base_value if wall.pinned else wall.given
        resolved = outwards * held - conductance * (held - flat)
        wall.value, wall.outflow = held, (1 - thin) * resolved + thin * outwards * arriving
    elif wall.kind == OPEN and outwards > 0:
        wall.value = (1 - thin) * flat + thin * arriving
        wall.outflow = outwards * wall.value
    else:
        wall.value = thin * (first if outwards else arriving)
        if thin < 1:
            gained = conductance * flat + wall.given - wall.slope * wall.base_value
            wall.value += (1 - thin) * gained / (conductance - outwards - wall.slope)
        # Once converged, match the formula to the last bit, so that a pool gains just what the wall loses.
        moved = wall.value - wall.base_value
        has_moved = abs(moved) > _TOLERANCE * abs(wall.value)
        wall.outflow = -(wall.given + (wall.slope * moved if has_moved else 0.0))


@compiled
def wall_mismatch(w: Workspace, grid: Volumes, tracer: Tracer, end: int) -> float:
    """Return how far a wall's prescribed value lies from the linear extrapolation of the cells.

    Return 0 if none is prescribed, or if outward velocity × distance to the first centre / diffusivity ≥ 1/2:
    the cells upstream of so thin a boundary layer are right without resolving it.
    """
    face = 1 + end * w.entries
    outwards, diffusivity = tracer.velocity.faces[face] * (2 * end - 1), tracer.diffusivity.faces[face]
    if tracer.walls[end].kind != VALUE or 2 * outwards >= diffusivity / grid.line.near[end]:
        return 0.0
    return abs(tracer.walls[end].given - _extrapolated(w, grid, tracer_values(w, tracer), end, 0))


@compiled
def _iterate_wall(w: Workspace, grid: Volumes, tracer: Tracer, end: int, iteration: int) -> bool:
    """Set a wall's flux, and take a Newton or bisection step for its value. Return whether that changed."""
    wall, is_field = tracer.walls[end], tracer.state < w.fields
    old = grid.wall_inputs[tracer.state][end] if is_field else 0.0
    if iteration == 0:
        wall.lowest, wall.highest, wall.pinned = -math.inf, math.inf, 0
    if wall.kind == VALUE or wall.kind == INFLOW:
        wall.given, wall.slope = grid.wall_outputs[wall.row][end], 0.0
    if wall.kind == INFLOW:
        slope = grid.wall_outputs[wall.row + 1][end]
        wall.slope = slope if -1e300 < slope < 0 else 0.0  # positive feedback: fixed-point iteration
        wall.base_value = old
    set_wall_flux(w, grid, tracer, tracer_values(w, tracer), end)
    if not is_field:
        return False
    value = wall.value
    if wall.kind == INFLOW and tracer.limited and wall.slope and iteration < _DAMPED_ITERATIONS:
        value = max(value, _MIN_RATIO * old)
    elif wall.kind == INFLOW and iteration >= _BISECT_AFTER and abs(value - old) > _ROUND_OFF * abs(value):
        # Newton's method has not converged, as it cannot across a jump, so bisect.
        wall.lowest, wall.highest = (old, wall.highest) if value > old else (wall.lowest, old)
        wall.pinned = wall.highest - wall.lowest < _ROUND_OFF * abs(value - old)
        if not wall.lowest < value < wall.highest:
            value = old if wall.pinned else (wall.lowest + wall.highest) / 2
        set_wall_flux(w, grid, tracer, tracer_values(w, tracer), end)
    changed = abs(value - old) > _TOLERANCE * abs(value)
    grid.wall_inputs[tracer.state][end] = value if changed else old
    return changed


@compiled
def solve_walls(w: Workspace, grid: Volumes, job: int) -> None:
    """Iterate the walls' formulas and the values at the walls, which may depend on each other."""
    inputs, outputs, formulas = grid.wall_inputs, grid.wall_outputs, grid.wall_formulas
    for row in range(grid.input_rows):
        for end in range(2 if grid.wall_rules[row] != FIXED else 0):
            inputs[row][end] = w.cells[row][end * (w.entries - 1)]
            if grid.wall_rules[row] == EXTRAPOLATED:
                inputs[row][end] = _extrapolated(w, grid, w.cells[row], end, 1)
    for index in range(grid.before_walls, grid.reduction_count):  # forget the previous evaluation
        inputs[grid.reductions[index].row][0] = inputs[grid.reductions[index].row][1] = 0.0
    for iteration in range(_MAX_ITERATIONS):
        numbers, places = formulas.numbers, formulas.places
        call(formulas.function, (job, w.rate_time, w.constants, numbers, places, inputs, outputs, 0, 2))
        changed = False
        for index in range(grid.coefficient_count):
            coefficient, faces = grid.coefficients[index], grid.coefficients[index].faces
            for end in range(2):
                value = outputs[coefficient.wall_row][end]
                faces[1 + end * w.entries] = max(value, 0.0) if coefficient.is_diffusivity else value
        for index in range(grid.tracer_count):
            for end in range(2):
                changed |= _iterate_wall(w, grid, grid.tracers[index], end, iteration)
        for index in range(grid.before_walls, grid.reduction_count):
            reduction = grid.reductions[index]
            if reduction.kind >= TOP:
                value = outputs[reduction.source][reduction.kind - TOP]
                changed |= value != inputs[reduction.row][0]
                inputs[reduction.row][0] = inputs[reduction.row][1] = value
        if not changed:
            return
