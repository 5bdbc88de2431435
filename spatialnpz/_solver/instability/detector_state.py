"""The state of the detectors, and the size below which a perturbation is not resolved."""

from spatialnpz._solver.runtime.jit import compiled
from spatialnpz._solver.runtime.pointers import Floats, Ints
from spatialnpz._solver.runtime.structs import Struct

UNRESOLVED_TOLERANCES = 1e3  # a perturbation of fewer tolerances than this has under three correct digits
MIN_TOLERANCES = 10  # the same bound where rtol is loose
_ALWAYS_RESOLVED = 1e-4  # caps the first bound, as a relative size: a loose rtol asks for fewer digits


class Drift(Struct):
    """How errors grow while the state moves slowly; see `drift.py`."""

    errors: Floats  # the simulated error of each state, in tolerances
    sizes: Floats  # the states' sizes at the last check
    frequency: float  # the rate at which those errors oscillate or grow
    departure: float  # a bound on the state's relative distance from the drifting equilibrium
    checked: float  # the time of the last check
    times: Floats  # when the errors were last small, and when the departure was detected (0 until then)
    jacobian: Floats
    depends_on: Ints  # for each state, a bit for each state that it depends on, however indirectly
    matrix: Floats
    work: Floats


class Detectors(Struct):
    is_forced: int  # forcing, or a pulse in the past, can set a resting state moving
    relative_rate: float  # the largest |y'| / |y| of any state
    min_rate: float  # its minimum since the last break point
    min_rate_time: float
    rest_sizes: Floats  # each field's size at that time
    departure_times: Floats  # when an unresolved perturbation began to grow, and when it was detected
    is_uncoupled: Ints  # for each field: whether its rate depends on no other field and no memory
    front_growth: Floats  # for each field: e-folds of growth ahead of a front, from an unstable value not 0
    checked: float  # the time of the last check
    drift: Drift
    check_function: int  # the address of `check_fronts` or `check_drift`, or 0; compiled only if it applies
    sample_function: int  # likewise of `sample_jacobian`, once the implicit method is in use


@compiled
def unresolved_size(rtol: float) -> float:
    """Return the relative size below which a perturbation is not to be trusted."""
    return max(min(UNRESOLVED_TOLERANCES * rtol, _ALWAYS_RESOLVED), MIN_TOLERANCES * rtol)
