"""What the BDF method keeps from step to step."""

from spatialnpz._solver.layout import Formulas
from spatialnpz._solver.runtime.pointers import Floats, Ints, Rows
from spatialnpz._solver.runtime.structs import Struct, viewer

MAX_ORDER = 5
MOST_SCREENED = 32  # states; with more, screening a sample of the Jacobian would cost more than the steps
# What Newton's method asks of a linear solver: to take in the Jacobian J of the latest evaluation, and
# get ready for I - γ J; to replace `residual` by that matrix's inverse times it.
FACTOR, SOLVE = range(2)


class Jacobian(Struct):
    """How the states' rates in a cell depend on the states in that cell, as a list of terms.

    A term is a factor times a row of `partials`. Through a lag shorter than the step, it is also times the
    partial derivative of what is delayed, and times that track's response to its newest point.
    """

    formulas: Formulas
    partials: Rows
    partial_count: int
    terms: int
    of_state: Ints
    by_state: Ints
    factor: Floats
    partial: Ints
    track: Ints  # or -1
    source: Ints
    values: Floats  # of the term at hand, in each cell
    probe: Rows  # two rows for each state
    stiffness: float  # the spectral radius, roughly
    fastest: float  # the greatest rate at which any state, in any cell, forgets a disturbance of its own
    longest: float  # step, for a lag that is strong enough to make the state oscillate
    damping: Floats  # the least rate at which each state forgets a disturbance of its own


class Bdf(Struct):
    order: int
    last_order: int
    max_order: int
    held_steps: int
    fresh: int  # no step since the restart; the first difference is still the slope
    depth: int  # valid differences
    differences: Rows  # modified divided differences of the rows, each of them all rows end to end
    first_slope: Floats
    gaps: Floats  # from the present time back to each earlier point
    trial_gaps: Floats
    ratios: Floats  # by which each difference enters the predicted value
    slope_ratios: Floats  # and the predicted slope
    # The step solves y = predicted + γ (y' - slope).
    gamma: float
    predicted: Floats
    slope: Floats
    residual: Floats
    jacobian: Jacobian
    solver: int  # the address of the linear solver's struct
    solver_function: int
    solved: int  # cleared by a linear solver that gives up
    factored_gamma: float
    age: int  # steps since then
    max_age: int
    exactness: float  # of the usual goal of Newton's method
    diverged: int
    mild_steps: int  # recent ones that an explicit method would have taken more cheaply
    has_paid: int
    # For `instability/damped_growth.py`, now and then: the time, the step, and the first cell's states and
    # partial derivatives.
    samples: Rows
    sampled: int
    sample_room: int
    next_sample: float
    screen: Floats  # a matrix to work in


bdf_at = viewer(Bdf)
