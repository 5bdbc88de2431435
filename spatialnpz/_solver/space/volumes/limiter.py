"""The limiter, which keeps a high-order flux from emptying a cell, and the blend of advection schemes."""

from spatialnpz._solver.runtime.jit import inlined
from spatialnpz._solver.runtime.lanes import Lanes, absolute, where_positive

_BOUND_FACTOR = 1.7  # with this, a limited correction never exceeds 0.97 times its bound


@inlined
def limit(correction: Lanes, bound: Lanes) -> Lanes:
    """Return c / (1 + (c / 1.7 bound)⁴): a small correction c to fifth order, and always below the bound.

    This has no corner to hinder Newton's method, and no scale, so it treats a tail of 1e-200 like any other.
    """
    ratio = correction / (_BOUND_FACTOR * absolute(bound) + 1e-300)
    square = ratio * ratio
    return correction / (1.0 + square * square)


@inlined
def limit_flux(correction: Lanes, speed: Lanes, lower: Lanes, upper: Lanes) -> Lanes:
    """Limit a face's flux correction by what a first-order flux could take from the cell that it drains."""
    return limit(correction, speed * where_positive(correction, lower, upper))


@inlined
def upwind_share(speed: Lanes, conductance: Lanes) -> Lanes:
    """Return a smooth step from 0 at Péclet number 1 to 1 at 2.5, past which centred fluxes ripple."""
    x = (speed / conductance - 1.0) * (1 / 1.5)
    x = where_positive(2.5 * conductance - speed, where_positive(x, x, 0.0), 1.0)
    return x * x * x * (10.0 + x * (6.0 * x - 15.0))
