"""What the BDF method needs of a solver for I - γ J."""

from typing import ClassVar

from spatialnpz._solver.runtime.structs import Struct


class LinearSolver:
    SAVED: ClassVar[tuple[str, ...]]  # the fields of its struct that hold the factored matrix
    struct: Struct
    function: int  # the address of what answers FACTOR and SOLVE
    inner: "LinearSolver | None" = None  # one that it leaves a part to
    exactness = 1.0  # of the usual goal of Newton's method
    max_age: int  # steps for which a factored matrix is used
    cost: float  # of an implicit step, against an explicit one
