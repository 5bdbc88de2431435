"""Transport along a single axis.

A flux is that of first order, which keeps a field positive, plus a limited correction. For diffusion the
correction gives fourth order on even cells. For advection it gives the centred value of fourth order where
mixing is strong, and elsewhere WENO-Z of fifth (Borges et al. 2008), which does not ripple at a jump.
"""

from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.jit import compiled, inlined
from spatialnpz._solver.runtime.lanes import Lanes, absolute, largest, load, quad, store, where_positive
from spatialnpz._solver.runtime.loops import assign
from spatialnpz._solver.runtime.structs import Floats, Rows, skip

from .limiter import advection_share, limited_flux
from .state import GHOSTS, Coefficient, Mover, Volumes, volumes_at
from .walls import cross_wall

_SMOOTH = 1e-10  # of the squared values: differences below this are no jump


@inlined
def _at(values: Floats, index: int) -> Lanes:
    return load(quad(0.0), skip(values, index), 0)


@compiled
def pad(grid: Volumes, values: Floats, padded: Floats) -> None:
    axis = grid.axes[0]
    assign(skip(padded, GHOSTS), 1.0, values, axis.length)
    for k in range(GHOSTS):
        padded[k] = values[axis.neighbours[k]]
        padded[GHOSTS + axis.length + k] = values[axis.neighbours[GHOSTS + axis.length + k]]


@inlined
def _blend(weights: Rows, padded: Floats, face: int) -> Lanes:
    lower = _at(weights[0], face) * _at(padded, face + 1) + _at(weights[1], face) * _at(padded, face + 2)
    return (
        lower + _at(weights[2], face) * _at(padded, face + 3) + _at(weights[3], face) * _at(padded, face + 4)
    )


@compiled
def to_faces(w: Workspace, grid: Volumes, coefficient: Coefficient) -> None:
    """By a cubic, kept between the two neighbours. Across a jump, layers conduct by their harmonic mean."""
    padded, faces, count = grid.scratch[0], coefficient.faces, w.entries
    walls = faces[1], faces[1 + count]
    pad(grid, w.forcing[coefficient.row], padded)
    for j in range(0, count + 1, 4):
        a, b, c, d = _at(padded, j + 1), _at(padded, j + 2), _at(padded, j + 3), _at(padded, j + 4)
        value, step = _blend(grid.line.through, padded, j), c - b
        least, most = where_positive(step, b, c), where_positive(step, c, b)
        value = where_positive(least - value, least, where_positive(value - most, most, value))
        if coefficient.in_series:
            jump = (step - (b - a)) * (step - (d - c)) / (step * step + 1e-300)
            jump = where_positive(
                step - (b - a), where_positive(step, jump, 0.0), where_positive(step, 0.0, jump)
            )
            share = where_positive(jump, where_positive(jump - 1.0, 1.0, jump * jump), 0.0)
            value += share * (2.0 * b * c / (b + c + 1e-300) - value)
        if coefficient.is_diffusivity:
            value = where_positive(0.0 - value, 0.0, value)
        store(skip(faces, 1 + j), 0, value)
    if grid.periodic:
        faces[0], faces[count + 2] = faces[count], faces[2]
    else:
        faces[1], faces[1 + count] = walls


@compiled
def _weno(padded: Floats, face: int, backwards: int, table: Floats) -> float:
    first, step = (face + 5, -1) if backwards else (face, 1)
    a, b, c = padded[first], padded[first + step], padded[first + 2 * step]
    d, e = padded[first + 3 * step], padded[first + 4 * step]
    size = abs(a) + abs(b) + abs(c) + abs(d) + abs(e) + 1e-300
    unit = 1 / size
    a, b, c, d, e = a * unit, b * unit, c * unit, d * unit, e * unit
    rough0 = 13 / 12 * (a - 2 * b + c) ** 2 + (a - 4 * b + 3 * c) ** 2 / 4 + _SMOOTH
    rough1 = 13 / 12 * (b - 2 * c + d) ** 2 + (b - d) ** 2 / 4 + _SMOOTH
    rough2 = 13 / 12 * (c - 2 * d + e) ** 2 + (3 * c - 4 * d + e) ** 2 / 4 + _SMOOTH
    contrast = (rough0 - rough2) ** 2
    share0, share1 = table[3] * (1 + contrast / rough0**2), table[7] * (1 + contrast / rough1**2)
    share2 = table[11] * (1 + contrast / rough2**2)
    total = share0 * (table[0] * a + table[1] * b + table[2] * c)
    total += share1 * (table[4] * b + table[5] * c + table[6] * d)
    total += share2 * (table[8] * c + table[9] * d + table[10] * e)
    return size * total / (share0 + share1 + share2)


@compiled
def _carried_values(w: Workspace, grid: Volumes, mover: Mover, padded: Floats, carried: Floats) -> None:
    line, speeds, mixing = grid.line, skip(mover.velocity.faces, 1), skip(mover.diffusivity.faces, 1)
    excess = quad(0.0)
    for j in range(0, w.entries + 1, 4):
        store(skip(carried, j), 0, _blend(line.centred, padded, j))
        over = absolute(_at(speeds, j)) - _at(mixing, j) * _at(line.inverse_gaps, j + 1)
        excess = where_positive(over, over, excess)
    mover.reach = 2
    for j in range(1 - grid.periodic, w.entries + grid.periodic if largest(excess) > 0 else 0):
        share = advection_share(abs(speeds[j]), mixing[j] * line.inverse_gaps[j + 1])
        backwards = int(speeds[j] < 0)
        table = line.upwind[2 * j + backwards]
        if share and table[7]:  # next to the wall that it comes from, there is no parabola from upstream
            carried[j] += share * (_weno(padded, j, backwards, table) - carried[j])
            mover.reach = 3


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
            _at(mixing, j) * _at(line.inverse_gaps, j) * (_at(padded, j + 1) - _at(padded, j + 2)),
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
        lower, upper, flux = _at(padded, j + 2), _at(padded, j + 3), _at(plain, j + 1)
        correction = _at(line.even, j) * (2.0 * flux - _at(plain, j) - _at(plain, j + 2))
        speed = _at(mixing, j + 1) * _at(line.inverse_gaps, j + 1)
        if mover.advected:
            velocity = _at(mover.velocity.faces, j + 1)
            upstream = where_positive(velocity, lower, upper)
            flux += velocity * upstream
            correction += velocity * (_at(carried, j) - upstream)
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
