"""Diffusion on two or three axes, a line along x at a time, with the fluxes of `line.py`."""

from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.jit import compiled, inlined
from spatialnpz._solver.runtime.lanes import Lanes, load_at, quad, store_at, where_positive
from spatialnpz._solver.runtime.pointers import Floats, skip
from spatialnpz._solver.runtime.threads import run_job

from .limiter import limited_flux
from .line import pad
from .volume_structs import GHOSTS, Mover, volumes_at

Five = tuple[Floats, Floats, Floats, Floats, Floats]


@inlined
def _mixing(zero: Lanes, mixing: Five, index: int, i: int) -> Lanes:
    mean = 0.5 * (load_at(zero, mixing[index], i) + load_at(zero, mixing[index + 1], i))
    return where_positive(0.0 - mean, 0.0, mean)


@inlined
def _add(
    zero: Lanes, out: Floats, values: Five, mixing: Five, i: int, factor: float, is_limited: int
) -> None:
    """Each cell works out both its fluxes, so that threads share nothing."""
    a, b, c = load_at(zero, values[0], i), load_at(zero, values[1], i), load_at(zero, values[2], i)
    d, e = load_at(zero, values[3], i), load_at(zero, values[4], i)
    below, above = _mixing(zero, mixing, 1, i), _mixing(zero, mixing, 2, i)
    lower, upper = below * (b - c), above * (c - d)
    into = (2.0 * lower - _mixing(zero, mixing, 0, i) * (a - b) - upper) * (1 / 12)
    onwards = (2.0 * upper - lower - _mixing(zero, mixing, 3, i) * (d - e)) * (1 / 12)
    if is_limited:
        into, onwards = limited_flux(into, below, b, c), limited_flux(onwards, above, c, d)
    store_at(out, i, load_at(zero, out, i) + factor * ((lower + into) - (upper + onwards)))


@compiled
def _add_line(out: Floats, values: Five, mixing: Five, count: int, factor: float, is_limited: int) -> None:
    whole = count - count % 4
    for i in range(0, whole, 4):
        _add(quad(0.0), out, values, mixing, i, factor, is_limited)
    for i in range(whole, count):
        _add(0.0, out, values, mixing, i, factor, is_limited)


@inlined
def _five(values: Floats, a: int, b: int, c: int, d: int, e: int) -> Five:
    return skip(values, a), skip(values, b), skip(values, c), skip(values, d), skip(values, e)


def box_job(w: Workspace, job: int, block: int, thread: int) -> None:
    grid = volumes_at(w.grid)
    mover, count, lines = grid.mover, grid.axes[0].length, grid.axes[0].outer
    varies, constant = mover.diffusivity.row >= 0, _five(mover.diffusivity.faces, 0, 0, 0, 0, 0)
    mixing = w.forcing[mover.diffusivity.row] if varies else mover.diffusivity.faces
    for line in range(lines * block // w.blocks, lines * (block + 1) // w.blocks):
        start = line * count
        for index in range(grid.axis_count):
            axis = grid.axes[index]
            if index == 0:
                pad(grid, skip(grid.values, start), grid.scratch[2 * thread])
                if varies:
                    pad(grid, skip(mixing, start), grid.scratch[2 * thread + 1])
                places = GHOSTS - 2, GHOSTS - 1, GHOSTS, GHOSTS + 1, GHOSTS + 2
                values, own = (
                    _five(grid.scratch[2 * thread], *places),
                    _five(grid.scratch[2 * thread + 1], *places),
                )
            else:
                place = start // axis.inner % axis.length
                near, first, step = (
                    skip(axis.neighbours, GHOSTS + place),
                    start - place * axis.inner,
                    axis.inner,
                )
                places = (
                    first + near[-2] * step,
                    first + near[-1] * step,
                    start,
                    first + near[1] * step,
                    first + near[2] * step,
                )
                values, own = _five(grid.values, *places), _five(mixing, *places)
            factor = 1 / (axis.spacing * axis.spacing * w.gain[mover.state])
            _add_line(
                skip(grid.out, start), values, own if varies else constant, count, factor, mover.limited
            )


def box_kernel(w: Workspace, mover: Mover, values: Floats, out: Floats) -> None:
    grid = volumes_at(w.grid)
    grid.mover, grid.values, grid.out = mover, values, out
    run_job(w.team, grid.box_function, 0, w.blocks)
