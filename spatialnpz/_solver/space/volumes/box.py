"""Diffusion on two or three axes, a line along x at a time, with the fluxes of `line.py`."""

from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.jit import compiled, inlined
from spatialnpz._solver.runtime.lanes import Lanes, load_at, quad, store_at, where_positive
from spatialnpz._solver.runtime.pointers import Floats, skip
from spatialnpz._solver.runtime.threads import run_job

from .limiter import limit_flux
from .line import pad
from .volume_structs import GHOSTS, Tracer, volumes_at

Stencil = tuple[Floats, Floats, Floats, Floats, Floats]  # a line shifted by -2 to 2 cells along one axis


@inlined
def _face_mean(zero: Lanes, mixing: Stencil, index: int, i: int) -> Lanes:
    """Return the diffusivity, at least 0, at the face between points `index` and `index + 1`."""
    mean = 0.5 * (load_at(zero, mixing[index], i) + load_at(zero, mixing[index + 1], i))
    return where_positive(0.0 - mean, 0.0, mean)


@inlined
def _add_at(
    zero: Lanes, out: Floats, values: Stencil, mixing: Stencil, i: int, factor: float, limited: int
) -> None:
    """Add the net flux along one axis to cell i, or a quad. Faces are done twice: threads share nothing."""
    a, b, c = load_at(zero, values[0], i), load_at(zero, values[1], i), load_at(zero, values[2], i)
    d, e = load_at(zero, values[3], i), load_at(zero, values[4], i)
    below, above = _face_mean(zero, mixing, 1, i), _face_mean(zero, mixing, 2, i)
    lower, upper = below * (b - c), above * (c - d)
    into = (2.0 * lower - _face_mean(zero, mixing, 0, i) * (a - b) - upper) * (1 / 12)
    onwards = (2.0 * upper - lower - _face_mean(zero, mixing, 3, i) * (d - e)) * (1 / 12)
    if limited:
        into, onwards = limit_flux(into, below, b, c), limit_flux(onwards, above, c, d)
    store_at(out, i, load_at(zero, out, i) + factor * ((lower + into) - (upper + onwards)))


@compiled
def _add_line(out: Floats, values: Stencil, mixing: Stencil, count: int, factor: float, limited: int) -> None:
    whole = count - count % 4
    for i in range(0, whole, 4):
        _add_at(quad(0.0), out, values, mixing, i, factor, limited)
    for i in range(whole, count):
        _add_at(0.0, out, values, mixing, i, factor, limited)


@inlined
def _stencil(values: Floats, a: int, b: int, c: int, d: int, e: int) -> Stencil:
    return skip(values, a), skip(values, b), skip(values, c), skip(values, d), skip(values, e)


def box_job(w: Workspace, job: int, block: int, thread: int) -> None:
    """Add the diffusion along every axis to one block of the lines along x."""
    grid = volumes_at(w.grid)
    tracer, count, lines = grid.tracer, grid.axes[0].length, grid.axes[0].outer
    varies, constant = tracer.diffusivity.row >= 0, _stencil(tracer.diffusivity.faces, 0, 0, 0, 0, 0)
    mixing = w.forcing[tracer.diffusivity.row] if varies else tracer.diffusivity.faces
    for line in range(lines * block // w.blocks, lines * (block + 1) // w.blocks):
        start, out = line * count, skip(grid.out, line * count)
        for index in range(grid.axis_count):
            axis = grid.axes[index]
            if index == 0:
                padded, padded_mixing = grid.scratch[2 * thread], grid.scratch[2 * thread + 1]
                pad(grid, skip(grid.values, start), padded)
                if varies:
                    pad(grid, skip(mixing, start), padded_mixing)
                offsets = GHOSTS - 2, GHOSTS - 1, GHOSTS, GHOSTS + 1, GHOSTS + 2
                values, varying = _stencil(padded, *offsets), _stencil(padded_mixing, *offsets)
            else:
                place, step = start // axis.inner % axis.length, axis.inner
                near, first = skip(axis.neighbours, GHOSTS + place), start - place * step
                a, b = first + near[-2] * step, first + near[-1] * step
                offsets = a, b, start, first + near[1] * step, first + near[2] * step
                values, varying = _stencil(grid.values, *offsets), _stencil(mixing, *offsets)
            factor = 1 / (axis.spacing * axis.spacing * w.gain[tracer.state])
            _add_line(out, values, varying if varies else constant, count, factor, tracer.limited)


def add_box_diffusion(w: Workspace, tracer: Tracer, values: Floats, out: Floats) -> None:
    """Add ∇·(K ∇u), divided by the state's gain, to `out`."""
    grid = volumes_at(w.grid)
    grid.tracer, grid.values, grid.out = tracer, values, out
    run_job(w.team, grid.box_function, 0, w.blocks)
