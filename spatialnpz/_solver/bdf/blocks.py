"""LU factors of I - γ J within each cell, in all cells at once. Well mixed, that is the whole matrix.

There is no pivoting. Exchanging rows would leak round-off from large fields into one that is tiny or extinct,
which could then invade; and a poor pivot only slows Newton's method, which shortens the step.
"""

from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.array_loops import accumulate, fill
from spatialnpz._solver.runtime.dense import factor_blocks, solve_blocks
from spatialnpz._solver.runtime.jit import compiled, linked
from spatialnpz._solver.runtime.pointers import Floats, skip
from spatialnpz._solver.runtime.structs import Struct, viewer

from .bdf_state import FACTOR, Bdf, bdf_at
from .jacobian import evaluate_term
from .linear import LinearSolver

_ALWAYS_REFACTOR_UP_TO = 8  # states: so few cost no more to factor than the iterations that this saves
MAX_MATRIX_AGE = 20  # steps for which a factored matrix is otherwise reused


@compiled
def assemble_blocks(w: Workspace, bdf: Bdf, matrix: Floats) -> None:
    """Set `matrix`, (state, state, cell), to I - γ J. Each state's decay is that of its first entry."""
    jacobian, states = bdf.jacobian, w.states
    fill(matrix, 0.0, states * states * w.stride)
    for state in range(states):
        diagonal = 1 + bdf.gamma * w.decay[w.operator[state]][0]
        fill(skip(matrix, state * (states + 1) * w.stride), diagonal, w.stride)
    for term in range(jacobian.terms):
        evaluate_term(w, jacobian, term)
        place = (jacobian.of_state[term] * states + jacobian.by_state[term]) * w.stride
        accumulate(skip(matrix, place), -bdf.gamma, jacobian.values, w.entries)


class Dense(Struct):
    matrix: Floats


_dense_at = viewer(Dense)


def dense_request(w: Workspace, request: int) -> None:
    bdf = bdf_at(w.method)
    matrix = _dense_at(bdf.solver).matrix
    if request == FACTOR:
        assemble_blocks(w, bdf, matrix)
        factor_blocks(0.0, matrix, w.states, 1)
    else:
        solve_blocks(0.0, matrix, bdf.residual, w.states, 1)


class DenseSolver(LinearSolver):
    SAVED = ("matrix",)

    def __init__(self, w: Workspace) -> None:
        self.struct = Dense()
        self.struct.allocate(matrix=w.states**2)
        self.function = linked(dense_request, True)
        self.max_age = 1 if w.states <= _ALWAYS_REFACTOR_UP_TO else MAX_MATRIX_AGE
        self.cost = 2.5 + w.states / 40
