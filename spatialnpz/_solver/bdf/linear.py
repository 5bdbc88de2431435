"""What the BDF method needs of a solver for I - γ J."""

from typing import ClassVar

from spatialnpz._solver.runtime.structs import Struct


class LinearSolver:
    SAVED: ClassVar[tuple[str, ...]]  # the fields of its struct that hold the factored matrix
    struct: Struct
    function: int  # the address of the function that answers FACTOR and SOLVE
    inner: "LinearSolver | None" = None  # a solver to which it delegates part of the matrix
    goal_factor = 1.0  # multiplies the convergence tolerance of Newton's method
    max_age: int  # steps for which a factored matrix is used
    cost: float  # the cost of a BDF step, in Adams steps
