"""Diffusion and advection on a grid with one axis, four faces at a time.

As in flux-corrected transport (Zalesak 1979), a flux is one of first order, which keeps a field positive,
plus a limited correction. For diffusion the correction gives fourth order on even cells. For advection it
gives the centred value of fourth order at low Péclet numbers, and elsewhere WENO-Z of fifth order (Borges
et al. 2008), which does not ripple at a jump. In a padded line, face j lies between entries j + 2 and j + 3.
"""

from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.array_loops import assign
from spatialnpz._solver.runtime.jit import compiled, inlined
from spatialnpz._solver.runtime.lanes import (
    Lanes,
    absolute,
    clamp,
    largest,
    quad,
    quad_at,
    store_at,
    where_positive,
)
from spatialnpz._solver.runtime.pointers import Floats, Rows, skip

from .limiter import limit_flux, upwind_share
from .volume_structs import GHOSTS, Coefficient, Line, Tracer, Volumes, volumes_at
from .walls import set_wall_flux

_WENO_EPSILON = 1e-10  # squared relative differences below this do not count as a jump


@compiled
def pad(grid: Volumes, values: Floats, padded: Floats) -> None:
    """Copy a line along x into `padded`, between ghost cells that mirror it or, if periodic, wrap it."""
    axis = grid.axes[0]
    assign(skip(padded, GHOSTS), 1.0, values, axis.length)
    for k in range(GHOSTS):
        padded[k] = values[axis.neighbours[k]]
        padded[GHOSTS + axis.length + k] = values[axis.neighbours[GHOSTS + axis.length + k]]


@inlined
def _apply_stencil(weights: Rows, padded: Floats, face: int) -> Lanes:
    """Return the weighted sum of the four cells about a face."""
    total = quad_at(weights[0], face) * quad_at(padded, face + 1)
    total += quad_at(weights[1], face) * quad_at(padded, face + 2)
    total += quad_at(weights[2], face) * quad_at(padded, face + 3)
    return total + quad_at(weights[3], face) * quad_at(padded, face + 4)


@inlined
def _set_gradient_weights(line: Line, diffusivity: Coefficient, smooth: Floats, count: int) -> None:
    """Set the weights that move half of the diffusive correction from the flux to the gradient.

    Fourth order needs that where the diffusivity varies. Beside a jump only the flux is smooth: none moves.
    """
    for j in range(0, count + 1, 4):
        weight = 0.5 * quad_at(line.even, j) * quad_at(line.inverse_gaps, j + 1)
        weight *= quad_at(smooth, j) * quad_at(smooth, j + 1) * quad_at(smooth, j + 2)
        for k in range(2):
            own, other = quad_at(diffusivity.faces, j + 1), quad_at(diffusivity.faces, j + 2 * k)
            contrast = (other - own) / (other + own)
            # Fade out where the two faces differ by much, since the fluxes would then sharpen a ripple.
            share = weight * (1.0 - contrast * contrast)
            store_at(diffusivity.gradient_weights[k], j, where_positive(share, share * (other - own), 0.0))


@compiled
def interpolate_to_faces(w: Workspace, grid: Volumes, coefficient: Coefficient) -> None:
    """Interpolate a coefficient from the centres to the faces by a cubic, kept between the two neighbours.

    At a jump, a diffusivity blends into the harmonic mean (Patankar 1980). The walls keep their own values.
    """
    padded, faces, count = grid.scratch[0], coefficient.faces, w.entries
    walls, smooth = (faces[1], faces[1 + count]), grid.scratch[1]
    pad(grid, w.forcing[coefficient.row], padded)
    for j in range(0, count + 1, 4):
        a, b = quad_at(padded, j + 1), quad_at(padded, j + 2)
        c, d = quad_at(padded, j + 3), quad_at(padded, j + 4)
        value, step = _apply_stencil(grid.line.from_points, padded, j), c - b
        least, most = where_positive(step, b, c), where_positive(step, c, b)
        value = clamp(value, least, most)
        share = quad(0.0)
        if coefficient.is_harmonic:
            excess = step - (b - a)
            jump = excess * (step - (d - c)) / (step * step + 1e-300)  # 0 on a straight line, 1 at a jump
            jump = where_positive(excess, where_positive(step, jump, 0.0), where_positive(step, 0.0, jump))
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
        _set_gradient_weights(grid.line, coefficient, smooth, count)


@inlined
def _upstream(speed: Lanes, onwards: Floats, backwards: Floats, face: int) -> Lanes:
    """Read `onwards` at the faces where the speed is ≥ 0, and `backwards` at the others."""
    return where_positive(0.0 - speed, quad_at(backwards, face), quad_at(onwards, face))


@inlined
def _parabola(
    table: Rows, speed: Lanes, face: int, values: tuple[Lanes, ...], boost: Lanes
) -> tuple[Lanes, Lanes]:
    """Return one WENO parabola's weight, and that weight times the parabola's value at the face."""
    share, value = boost * _upstream(speed, table[3], table[15], face), quad(0.0)
    for k in range(3):
        value += _upstream(speed, table[k], table[12 + k], face) * values[k]
    return share, share * value


@inlined
def _smoothness_indicator(curvature: Lanes, slope: Lanes) -> Lanes:
    return 13 / 12 * curvature * curvature + 0.25 * slope * slope + _WENO_EPSILON


@inlined
def _weno(line: Line, padded: Floats, speed: Lanes, face: int) -> Lanes:
    """Return the WENO-Z value at a face, from the five cells a to e, which are listed from upstream."""
    a = _upstream(speed, padded, skip(padded, 5), face)
    b = _upstream(speed, skip(padded, 1), skip(padded, 4), face)
    c = _upstream(speed, skip(padded, 2), skip(padded, 3), face)
    d = _upstream(speed, skip(padded, 3), skip(padded, 2), face)
    e = _upstream(speed, skip(padded, 4), skip(padded, 1), face)
    size = absolute(a) + absolute(b) + absolute(c) + absolute(d) + absolute(e) + 1e-300
    unit = 1.0 / size
    a, b, c, d, e = a * unit, b * unit, c * unit, d * unit, e * unit
    beta = (  # Jiang and Shu (1996)
        _smoothness_indicator(a - 2.0 * b + c, a - 4.0 * b + 3.0 * c),
        _smoothness_indicator(b - 2.0 * c + d, b - d),
        _smoothness_indicator(c - 2.0 * d + e, 3.0 * c - 4.0 * d + e),
    )
    stencils, shares, total = ((a, b, c), (b, c, d), (c, d, e)), quad(1e-300), quad(0.0)
    for k in range(3):
        contrast = (beta[0] - beta[2]) / beta[k]
        share, part = _parabola(skip(line.weno, 4 * k), speed, face, stencils[k], 1.0 + contrast * contrast)
        shares, total = shares + share, total + part
    return size * total / shares


@compiled
def _advected_face_values(w: Workspace, grid: Volumes, tracer: Tracer, padded: Floats, out: Floats) -> None:
    """Set the tracer's value at each face: centred, or WENO-Z as the Péclet number grows."""
    line, speeds, diffusivity = grid.line, skip(tracer.velocity.faces, 1), skip(tracer.diffusivity.faces, 1)
    tracer.radius = 2
    for j in range(0, w.entries + 1, 4):
        value, speed = _apply_stencil(line.from_averages, padded, j), quad_at(speeds, j)
        conductance = quad_at(diffusivity, j) * quad_at(line.inverse_gaps, j + 1)
        if largest(absolute(speed) - conductance) > 0:
            # Next to an inflow wall no upwind stencil fits, so the value stays centred.
            usable = _upstream(speed, line.weno[7], line.weno[19], j)  # the middle parabola's weight
            share = where_positive(usable, upwind_share(absolute(speed), conductance), 0.0)
            value += share * (_weno(line, padded, speed, j) - value)
            tracer.radius = 3 if largest(share) > 0 else tracer.radius
        store_at(out, j, value)


def add_transport(w: Workspace, tracer: Tracer, values: Floats, out: Floats) -> None:
    """Add ∂/∂x (K ∂u/∂x − v u), divided by the state's gain, to `out`."""
    grid, count = volumes_at(w.grid), w.entries
    line, padded, diffusive_flux = grid.line, grid.scratch[0], grid.scratch[1]
    face_values, fluxes, diffusivity = grid.scratch[2], grid.scratch[3], tracer.diffusivity.faces
    pad(grid, values, padded)
    for j in range(0, count + 3, 4):  # `diffusive_flux` starts one face early
        conductance = quad_at(diffusivity, j) * quad_at(line.inverse_gaps, j)
        store_at(diffusive_flux, j, conductance * (quad_at(padded, j + 1) - quad_at(padded, j + 2)))
    if not grid.periodic:
        set_wall_flux(w, grid, tracer, values, 0)
        set_wall_flux(w, grid, tracer, values, 1)
        if tracer.advected:  # a wall's outflow then includes advection, so extrapolate the diffusive part
            diffusive_flux[1] = 2 * diffusive_flux[2] - diffusive_flux[3]
            diffusive_flux[count + 1] = 2 * diffusive_flux[count] - diffusive_flux[count - 1]
        else:
            diffusive_flux[1], diffusive_flux[count + 1] = -tracer.walls[0].outflow, tracer.walls[1].outflow
    if tracer.advected:
        _advected_face_values(w, grid, tracer, padded, face_values)
    for j in range(0, count + 1, 4):
        lower, upper, flux = quad_at(padded, j + 2), quad_at(padded, j + 3), quad_at(diffusive_flux, j + 1)
        correction = quad_at(line.even, j)
        correction *= 2.0 * flux - quad_at(diffusive_flux, j) - quad_at(diffusive_flux, j + 2)
        if tracer.diffusivity.row >= 0:
            weights = tracer.diffusivity.gradient_weights
            correction += quad_at(weights[0], j) * (quad_at(padded, j + 1) - lower)
            correction += quad_at(weights[1], j) * (upper - quad_at(padded, j + 4))
        speed = quad_at(diffusivity, j + 1) * quad_at(line.inverse_gaps, j + 1)
        if tracer.advected:
            velocity = quad_at(tracer.velocity.faces, j + 1)
            upstream = where_positive(velocity, lower, upper)
            flux += velocity * upstream
            correction += velocity * (quad_at(face_values, j) - upstream)
            speed += absolute(velocity)
        if tracer.limited:
            correction = limit_flux(correction, speed, lower, upper)
        store_at(fluxes, j, flux + correction)
    if grid.periodic:
        fluxes[count] = fluxes[0]
    else:
        fluxes[0], fluxes[count] = -tracer.walls[0].outflow, tracer.walls[1].outflow
    _add_divergence(out, fluxes, line.inverse_widths, 1 / w.gain[tracer.state], count)


@compiled
def _add_divergence(out: Floats, fluxes: Floats, inverse_widths: Floats, factor: float, count: int) -> None:
    for i in range(count):
        out[i] += factor * inverse_widths[i] * (fluxes[i] - fluxes[i + 1])
