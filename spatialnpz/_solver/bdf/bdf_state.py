"""What the BDF method keeps from step to step, and what it needs of a linear solver."""

from typing import ClassVar

from spatialnpz._solver.layout import Formulas
from spatialnpz._solver.runtime.pointers import Floats, Ints, Rows
from spatialnpz._solver.runtime.structs import Struct, viewer

MAX_ORDER = 5
MAX_SCREENED_STATES = 32  # with more, Gershgorin's test of a sampled Jacobian costs more than the steps
# The requests to a linear solver: factor I - γ J, with the Jacobian J of the latest evaluation; replace
# `residual` by the solution x of (I - γ J) x = residual.
FACTOR, SOLVE = range(2)


class Jacobian(Struct):
    """The derivatives of the states' rates in each cell by the states in that cell, as a sparse sum of terms.

    Term k adds factor[k] × partials[partial[k]] to the element (of_state[k], by_state[k]). Through a lag
    shorter than the step, that is also times partials[source[k]] and track[k]'s response to its newest point.
    """

    formulas: Formulas
    partials: Rows  # (partial_count, cell); the last row is all ones
    partial_count: int
    terms: int
    of_state: Ints
    by_state: Ints
    factor: Floats
    partial: Ints
    track: Ints  # or -1 for a term without a delay
    source: Ints
    values: Floats  # the term last evaluated, in each cell
    probe: Rows  # the power method's vector and its image, each (state, cell)
    stiffness: float  # an estimate of the spectral radius
    fastest: float  # the largest -∂f_i/∂y_i of any state in any cell
    longest: float  # the longest step that resolves every lag strong enough to cause an oscillation
    damping: Floats  # for each state, its decay plus the least -∂f_i/∂y_i over the cells


class Bdf(Struct):
    order: int
    last_order: int
    max_order: int
    held_steps: int  # steps since the step size and order were last reconsidered
    at_restart: int  # no step has been taken since the restart; the first difference is still the slope
    depth: int  # how many differences are valid
    differences: Rows  # modified divided differences, (term, row × entry)
    first_slope: Floats
    gaps: Floats  # the time from the present back to each earlier point
    trial_gaps: Floats
    ratios: Floats  # the weight of each difference in the predicted value
    slope_ratios: Floats  # and in the predicted slope
    # The step solves y = predicted + γ (f(y) - slope).
    gamma: float
    predicted: Floats
    slope: Floats
    residual: Floats
    jacobian: Jacobian
    solver: int  # the address of the linear solver's struct
    solver_function: int
    solved: int  # cleared by a linear solver that fails to converge
    factored_gamma: float  # the γ of the factored matrix
    age: int  # steps since it was factored
    max_age: int
    goal_factor: float  # see `LinearSolver`
    diverged: int
    nonstiff_steps: int  # a running count of the steps that Adams would have taken more cheaply
    has_saved_work: int  # some step since BDF took over was ten times cheaper than by Adams
    # Samples for `instability/damped_growth.py`: the time, the step, the first cell's states and partials.
    samples: Rows
    sampled: int
    sample_room: int
    next_sample: float
    screen: Floats  # workspace for Gershgorin's test


bdf_at = viewer(Bdf)


class LinearSolver:
    SAVED: ClassVar[tuple[str, ...]]  # the fields of its struct that hold the factored matrix
    struct: Struct
    function: int  # the address of the function that answers FACTOR and SOLVE
    inner: "LinearSolver | None" = None  # a solver to which it delegates part of the matrix
    goal_factor = 1.0  # multiplies the convergence tolerance of Newton's method
    max_age: int  # steps for which a factored matrix is used
    cost: float  # the cost of a BDF step, in Adams steps: a rough figure, which only picks the method
