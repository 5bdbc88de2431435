"""What the detectors of an unstable state keep, and the size of a disturbance that is not resolved."""

from spatialnpz._solver.runtime.jit import compiled
from spatialnpz._solver.runtime.pointers import Floats, Ints
from spatialnpz._solver.runtime.structs import Struct

UNRESOLVED_TOLERANCES = 1e3  # errors of one tolerance a step leave no three digits of a smaller disturbance
MIN_TOLERANCES = 10
_ALWAYS_RESOLVED = 1e-4  # a loose tolerance does not ask for three digits


class Drift(Struct):
    """How errors grow while the state moves slowly; see `drift.py`."""

    watched: int
    errors: Floats  # of each state, in tolerances
    sizes: Floats  # of the states then
    frequency: float  # at which they turn or grow
    departure: float  # the most by which the state then lay off the drifting equilibrium
    checked: float
    times: Floats  # when they were last small, and when they were found to have taken over
    jacobian: Floats
    reaches: Ints  # for each state, a bit for each one that it depends on
    matrix: Floats
    work: Floats


class Detectors(Struct):
    is_forced: int  # forcing, or a pulse in the past, can set a resting state moving
    pace: float  # the fastest relative change of any state
    least_pace: float  # the least since the last break point, and when
    stillest: float
    at_rest: Floats  # each field's size then
    amplified: Floats  # when a disturbance below the tolerance began to grow, and when it had
    alone: Ints  # for each field: whether its rate depends on no other, and on no memory
    poised: Floats  # e-folds of growth from an unstable value other than 0, ahead of a front
    checked: float
    drift: Drift


@compiled
def unresolved(rtol: float) -> float:
    """Return the relative size below which a disturbance is not to be trusted."""
    return max(min(UNRESOLVED_TOLERANCES * rtol, _ALWAYS_RESOLVED), MIN_TOLERANCES * rtol)
