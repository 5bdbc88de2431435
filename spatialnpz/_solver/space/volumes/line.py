"""Transport along a single axis.

A flux is that of first order, which keeps a field positive, plus a limited correction. For diffusion the
correction gives fourth order on even cells. For advection it gives the centred value of fourth order where
mixing is strong, and elsewhere WENO-Z of fifth (Borges et al. 2008), which does not ripple at a jump.
"""

from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.array_loops import assign
from spatialnpz._solver.runtime.jit import compiled, inlined
from spatialnpz._solver.runtime.lanes import (
    Lanes,
    absolute,
    between,
    largest,
    quad,
    quad_at,
    store,
    store_at,
    where_positive,
)
from spatialnpz._solver.runtime.pointers import Floats, Rows, skip

from .limiter import advection_share, limited_flux
from .volume_structs import GHOSTS, Coefficient, Line, Mover, Volumes, volumes_at
from .walls import cross_wall

_SMOOTH = 1e-10  # of the squared values: differences below this are no jump


@compiled
def pad(grid: Volumes, values: Floats, padded: Floats) -> None:
    axis = grid.axes[0]
    assign(skip(padded, GHOSTS), 1.0, values, axis.length)
    for k in range(GHOSTS):
        padded[k] = values[axis.neighbours[k]]
        padded[GHOSTS + axis.length + k] = values[axis.neighbours[GHOSTS + axis.length + k]]


@inlined
def _blend(weights: Rows, padded: Floats, face: int) -> Lanes:
    lower = quad_at(weights[0], face) * quad_at(padded, face + 1) + quad_at(weights[1], face) * quad_at(
        padded, face + 2
    )
    return (
        lower
        + quad_at(weights[2], face) * quad_at(padded, face + 3)
        + quad_at(weights[3], face) * quad_at(padded, face + 4)
    )


@inlined
def _find_bends(line: Line, mixing: Coefficient, smooth: Floats, count: int) -> None:
    """Half of the correction belongs to the gradient, not the flux. Beside a jump only the flux is smooth."""
    for j in range(0, count + 1, 4):
        weight = 0.5 * quad_at(line.even, j) * quad_at(line.inverse_gaps, j + 1)
        weight *= quad_at(smooth, j) * quad_at(smooth, j + 1) * quad_at(smooth, j + 2)
        for side in range(2):
            own, other = quad_at(mixing.faces, j + 1), quad_at(mixing.faces, j + 2 * side)
            contrast = (other - own) / (other + own)
            # It fades where the two differ by much, since the fluxes would then sharpen a ripple.
            share = weight * (1.0 - contrast * contrast)
            store_at(mixing.bends[side], j, where_positive(share, share * (other - own), 0.0))


@compiled
def to_faces(w: Workspace, grid: Volumes, coefficient: Coefficient) -> None:
    """By a cubic, kept between the two neighbours. Across a jump, layers conduct by their harmonic mean."""
    padded, faces, count = grid.scratch[0], coefficient.faces, w.entries
    walls, smooth = (faces[1], faces[1 + count]), grid.scratch[1]
    pad(grid, w.forcing[coefficient.row], padded)
    for j in range(0, count + 1, 4):
        a, b, c, d = (
            quad_at(padded, j + 1),
            quad_at(padded, j + 2),
            quad_at(padded, j + 3),
            quad_at(padded, j + 4),
        )
        value, step = _blend(grid.line.through, padded, j), c - b
        least, most = where_positive(step, b, c), where_positive(step, c, b)
        value = between(value, least, most)
        share = quad(0.0)
        if coefficient.in_series:
            jump = (step - (b - a)) * (step - (d - c)) / (step * step + 1e-300)
            jump = where_positive(
                step - (b - a), where_positive(step, jump, 0.0), where_positive(step, 0.0, jump)
            )
            share = where_positive(jump, where_positive(jump - 1.0, 1.0, jump * jump), 0.0)
            value += share * (2.0 * b * c / (b + c + 1e-300) - value)
        if coefficient.is_diffusivity:
            value = where_positive(0.0 - value, 0.0, value)
        store_at(faces, 1 + j, value)
        store_at(smooth, 1 + j, 1.0 - share)
    if grid.periodic:
        faces[0], faces[count + 2] = faces[count], faces[2]
        smooth[0], smooth[count + 2] = smooth[count], smooth[2]
    else:
        faces[1], faces[1 + count] = walls
        smooth[1] = smooth[1 + count] = 0.0
    if coefficient.is_diffusivity:
        _find_bends(grid.line, coefficient, smooth, count)


@inlined
def _upstream(speed: Lanes, onwards: Floats, backwards: Floats, face: int) -> Lanes:
    return where_positive(0.0 - speed, quad_at(backwards, face), quad_at(onwards, face))


@inlined
def _parabola(
    table: Rows, speed: Lanes, face: int, values: tuple[Lanes, ...], boost: Lanes
) -> tuple[Lanes, Lanes]:
    """Its share, and that times its value at the face."""
    share, value = boost * _upstream(speed, table[3], table[15], face), quad(0.0)
    for k in range(3):
        value += _upstream(speed, table[k], table[12 + k], face) * values[k]
    return share, share * value


@inlined
def _roughness(bend: Lanes, slope: Lanes) -> Lanes:
    return 13 / 12 * bend * bend + 0.25 * slope * slope + _SMOOTH


@inlined
def _weno(line: Line, padded: Floats, speed: Lanes, face: int) -> Lanes:
    a, b = (
        _upstream(speed, padded, skip(padded, 5), face),
        _upstream(speed, skip(padded, 1), skip(padded, 4), face),
    )
    c = _upstream(speed, skip(padded, 2), skip(padded, 3), face)
    d = _upstream(speed, skip(padded, 3), skip(padded, 2), face)
    e = _upstream(speed, skip(padded, 4), skip(padded, 1), face)
    size = absolute(a) + absolute(b) + absolute(c) + absolute(d) + absolute(e) + 1e-300
    unit = 1.0 / size
    a, b, c, d, e = a * unit, b * unit, c * unit, d * unit, e * unit
    rough = (
        _roughness(a - 2.0 * b + c, a - 4.0 * b + 3.0 * c),
        _roughness(b - 2.0 * c + d, b - d),
        _roughness(c - 2.0 * d + e, 3.0 * c - 4.0 * d + e),
    )
    stencils, shares, total = ((a, b, c), (b, c, d), (c, d, e)), quad(1e-300), quad(0.0)
    for k in range(3):
        contrast = (rough[0] - rough[2]) / rough[k]
        share, part = _parabola(skip(line.upwind, 4 * k), speed, face, stencils[k], 1.0 + contrast * contrast)
        shares, total = shares + share, total + part
    return size * total / shares


@compiled
def _carried_values(w: Workspace, grid: Volumes, mover: Mover, padded: Floats, carried: Floats) -> None:
    line, speeds, mixing = grid.line, skip(mover.velocity.faces, 1), skip(mover.diffusivity.faces, 1)
    mover.reach = 2
    for j in range(0, w.entries + 1, 4):
        value, speed = _blend(line.centred, padded, j), quad_at(speeds, j)
        conductance = quad_at(mixing, j) * quad_at(line.inverse_gaps, j + 1)
        if largest(absolute(speed) - conductance) > 0:
            # Next to the wall that it comes from, there is no parabola from upstream.
            usable = _upstream(speed, line.upwind[7], line.upwind[19], j)
            share = where_positive(usable, advection_share(absolute(speed), conductance), 0.0)
            value += share * (_weno(line, padded, speed, j) - value)
            mover.reach = 3 if largest(share) > 0 else mover.reach
        store_at(carried, j, value)


def line_kernel(w: Workspace, mover: Mover, values: Floats, out: Floats) -> None:
    grid, count = volumes_at(w.grid), w.entries
    line, padded, plain, carried, fluxes = (
        grid.line,
        grid.scratch[0],
        grid.scratch[1],
        grid.scratch[2],
        grid.scratch[3],
    )
    mixing = mover.diffusivity.faces
    pad(grid, values, padded)
    for j in range(0, count + 3, 4):  # `plain` starts one face early
        store(
            skip(plain, j),
            0,
            quad_at(mixing, j)
            * quad_at(line.inverse_gaps, j)
            * (quad_at(padded, j + 1) - quad_at(padded, j + 2)),
        )
    if not grid.periodic:
        cross_wall(w, grid, mover, values, 0)
        cross_wall(w, grid, mover, values, 1)
        # What diffuses through a wall is known apart only if nothing is carried through it.
        plain[1] = 2 * plain[2] - plain[3] if mover.advected else -mover.walls[0].outflow
        plain[count + 1] = 2 * plain[count] - plain[count - 1] if mover.advected else mover.walls[1].outflow
    if mover.advected:
        _carried_values(w, grid, mover, padded, carried)
    for j in range(0, count + 1, 4):
        lower, upper, flux = quad_at(padded, j + 2), quad_at(padded, j + 3), quad_at(plain, j + 1)
        correction = quad_at(line.even, j) * (2.0 * flux - quad_at(plain, j) - quad_at(plain, j + 2))
        if mover.diffusivity.row >= 0:
            correction += quad_at(mover.diffusivity.bends[0], j) * (quad_at(padded, j + 1) - lower)
            correction += quad_at(mover.diffusivity.bends[1], j) * (upper - quad_at(padded, j + 4))
        speed = quad_at(mixing, j + 1) * quad_at(line.inverse_gaps, j + 1)
        if mover.advected:
            velocity = quad_at(mover.velocity.faces, j + 1)
            upstream = where_positive(velocity, lower, upper)
            flux += velocity * upstream
            correction += velocity * (quad_at(carried, j) - upstream)
            speed += absolute(velocity)
        store(
            skip(fluxes, j),
            0,
            flux + (limited_flux(correction, speed, lower, upper) if mover.limited else correction),
        )
    if grid.periodic:
        fluxes[count] = fluxes[0]
    else:
        fluxes[0], fluxes[count] = -mover.walls[0].outflow, mover.walls[1].outflow
    _add_divergence(out, fluxes, line.inverse_widths, 1 / w.gain[mover.state], count)


@compiled
def _add_divergence(out: Floats, fluxes: Floats, inverse_widths: Floats, factor: float, count: int) -> None:
    for i in range(count):
        out[i] += factor * inverse_widths[i] * (fluxes[i] - fluxes[i + 1])
