"""LU factors of I - γ J within each cell, in all cells at once. Well mixed, that is the whole matrix.

There is no pivoting. Exchanging rows would leak round-off from large fields into one that is tiny or extinct,
which could then invade; and a poor pivot only slows Newton's method, which shortens the step.
"""

from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.array_loops import accumulate, fill
from spatialnpz._solver.runtime.jit import compiled, inlined, linked
from spatialnpz._solver.runtime.lanes import Lanes, absolute, load, store, total, width
from spatialnpz._solver.runtime.pointers import Floats, skip
from spatialnpz._solver.runtime.structs import Struct, viewer

from .bdf_state import FACTOR, Bdf, LinearSolver, bdf_at
from .jacobian import evaluate_term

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


@inlined
def factor_blocks(zero: Lanes, matrix: Floats, states: int, stride: int) -> None:
    """Factor a (row, column, cell) matrix in place, by Gaussian elimination without pivoting.

    The diagonal is left holding the reciprocals of the pivots.
    """
    vectors = stride // width(zero)
    for k in range(states):
        pivots = skip(matrix, k * states * stride)
        for v in range(vectors):
            store(pivots, k * vectors + v, 1.0 / load(zero, pivots, k * vectors + v))
        for i in range(k + 1, states):
            row = skip(matrix, i * states * stride)
            for v in range(vectors):
                factor = load(zero, row, k * vectors + v) * load(zero, pivots, k * vectors + v)
                store(row, k * vectors + v, factor)
                if total(absolute(factor)):
                    for j in range((k + 1) * vectors + v, states * vectors, vectors):
                        store(row, j, load(zero, row, j) - factor * load(zero, pivots, j))


@inlined
def solve_blocks(zero: Lanes, matrix: Floats, values: Floats, states: int, stride: int) -> None:
    """Overwrite `values` (row, cell) with the solution, using the LU factors from `factor_blocks`."""
    vectors = stride // width(zero)
    for v in range(vectors):
        for i in range(1, states):
            row, value = skip(matrix, i * states * stride), load(zero, values, i * vectors + v)
            for j in range(i):
                value -= load(zero, row, j * vectors + v) * load(zero, values, j * vectors + v)
            store(values, i * vectors + v, value)
        for i in range(states - 1, -1, -1):
            row, value = skip(matrix, i * states * stride), load(zero, values, i * vectors + v)
            for j in range(i + 1, states):
                value -= load(zero, row, j * vectors + v) * load(zero, values, j * vectors + v)
            store(values, i * vectors + v, value * load(zero, row, i * vectors + v))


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
