"""The steady equations of a model's rows on its grid, at one value of each parameter.

With d the drives plus the transport, they are F(y) = L y + M d(y) = 0, where L and M are constant.
"""

from collections.abc import Mapping
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from spatialnpz._model.domain import Domain
from spatialnpz._model.expressions.graph import Evaluator, evaluate
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._model.transport import moves
from spatialnpz._solver.setup.start import ambient_values

from .local_equations import Row, Rows
from .pencil import Memory, Pencil
from .transport_jacobian import OnCells, OnModes, mode_matrix, propagator

Kinds = tuple[tuple[str, int | None], ...]  # each row's kind and anchor
EXTINCT = 1e-9  # a field that is everywhere below this fraction of its size is 0 but for round-off


@lru_cache(maxsize=16)
def _constant_parts(kinds: Kinds, domain: Domain) -> tuple[Any, Any, np.ndarray]:
    """Return L, M without the memories, and a mask of the equations that have a time derivative."""
    count, volumes = domain.size, domain.volumes
    unit, before = sparse.eye_array(count), sparse.csr_array(sparse.eye_array(count + 1, k=-1))[:-1, :-1]
    lefts, rights, dynamic = [], [], []
    for kind, anchor in kinds:
        holds = np.ones(count) if anchor is None else np.eye(1, count, anchor % count)[0]
        left, right = -unit, sparse.diags_array(holds * (kind not in ("delayed", "pending")))
        if kind == "above":
            left, right = before - unit, (unit + before) @ sparse.diags_array(volumes / 2)
        elif kind == "mean":
            left, right = before - unit, sparse.diags_array(volumes / volumes.sum())
        elif anchor is not None:
            left = (before.T if anchor else before) - unit  # copies the cell nearer the anchor
        lefts.append(left + sparse.diags_array(holds) if kind == "rate" else left)
        rights.append(right)
        dynamic.append(holds * (kind == "rate"))
    left, right = (sparse.csr_array(sparse.block_diag(blocks)) for blocks in (lefts, rights))
    return left, right, np.concatenate(dynamic)


@lru_cache(maxsize=16)
def _factored_block(kinds: Kinds, domain: Domain, rows: tuple[int, ...]) -> tuple[np.ndarray, Any]:
    """Return the indices of these rows' unknowns, and the LU factors of their block of L."""
    own = np.flatnonzero(np.repeat(np.isin(np.arange(len(kinds)), rows), domain.size))
    return own, splu(sparse.csc_array(_constant_parts(kinds, domain)[0][own][:, own])) if rows else None


class SteadyEquations:
    """F(y) and its derivatives, for a state `y` (row x cell). `sizes` holds a positive size for each row."""

    def __init__(self, rows: Rows, problem: Problem) -> None:
        self.rows, self.problem, self.domain = rows, problem, problem.domain
        self.shape = len(rows.rows), self.domain.size
        self.transport = (OnModes if rows.on_modes else OnCells)(rows, problem)
        parts = [*(row.drive for row in rows.rows), *rows.outputs.values()]
        names = frozenset[str]().union(*(part.names for part in parts))
        self.values = problem.parameters | ambient_values(problem, names, t=0.0)
        self.values["#volume"] = self.domain.volumes.sum()
        self._kinds = kinds = tuple((row.kind, row.anchor) for row in rows.rows)
        self._left, self._instant, self.dynamic = _constant_parts(kinds, self.domain)
        memories = [i for i, row in enumerate(rows.rows) if row.kind in ("delayed", "pending")]
        self._memories = [self._memory(i, rows.rows[i]) for i in memories]

    def _memory(self, index: int, row: Row) -> Memory:
        assert row.delay
        problem, delay, count = self.problem, row.delay, self.domain.size
        unknowns, kernel = slice(index * count, (index + 1) * count), delay.kernel(problem.parameters)
        if count > 1 and kernel.mean and moves(delay, problem.parameters):
            if self.rows.on_modes:
                decay = problem.value(delay.diffusivity) * self.domain.squared_wavenumbers
                return Memory(unknowns, kernel, row.kind == "pending", decay, mode_matrix(self.domain))
            if row.kind == "delayed":  # what is pending serves only in a stock, which transport conserves
                return Memory(unknowns, kernel, False, propagator=propagator(problem, delay))
        return Memory(unknowns, kernel, row.kind == "pending")

    @cached_property
    def _right(self) -> Any:
        """The matrix M, with each memory's steady response."""
        right = self._instant
        for memory in self._memories:
            block, first = sparse.coo_array(memory.steady()), memory.unknowns.start
            index = first + block.row, first + block.col
            right = right + sparse.csr_array((block.data, index), right.shape)
        return right

    def evaluated(self, evaluator: Evaluator, y: np.ndarray) -> np.ndarray:
        results = evaluator(self.values | dict(zip(self.rows.names, y, strict=True)))
        stacked = np.empty((len(results), self.domain.size))
        for row, result in zip(stacked, results, strict=True):
            row[:] = result
        return stacked

    def drives(self, y: np.ndarray) -> np.ndarray:
        return self.evaluated(self.rows.drives, y) + self.transport(y)

    def residual(self, y: np.ndarray) -> np.ndarray:
        return self._left @ y.ravel() + self._right @ self.drives(y).ravel()

    def _slopes(self, y: np.ndarray, sizes: np.ndarray) -> sparse.csr_array:
        """Return the Jacobian of d, the drives plus the transport."""
        (pairs, evaluator), cells = self.rows.slopes, np.arange(self.domain.size)
        blocks = [
            (row * len(cells) + cells, column * len(cells) + cells, values)
            for (row, column), values in zip(pairs, self.evaluated(evaluator, y), strict=True)
        ]
        blocks += [(cells[:1], cells[:1], np.zeros(1)), *self.transport.blocks(y, sizes)]  # type: ignore[list-item]
        rows, columns, values = map(np.concatenate, zip(*blocks, strict=True))
        return sparse.csr_array((values, (rows, columns)), (y.size, y.size))

    def jacobian(self, y: np.ndarray, sizes: np.ndarray) -> sparse.csr_array:
        return self._left + self._right @ self._slopes(y, sizes)

    def pencil(self, y: np.ndarray, sizes: np.ndarray) -> Pencil | None:
        """Return the characteristic matrix at y, or None if the rates have no derivative there."""
        y = without_roundoff(self.rows, y, sizes)
        slopes = self._slopes(y, sizes)
        if not np.isfinite(slopes.data).all():
            return None
        pairs, evaluator = self.rows.slopes
        coupling = np.zeros((len(y), len(y)))
        for (row, column), values in zip(pairs, self.evaluated(evaluator, y), strict=True):
            if row != column and self.rows.rows[row].kind == self.rows.rows[column].kind == "rate":
                coupling[row, column] = np.abs(values).max()
        return Pencil(
            self._left + self._instant @ slopes,
            [(memory, slopes[memory.unknowns]) for memory in self._memories],
            self.dynamic,
            np.repeat(sizes, self.domain.size),
            cells=self.domain.size,
            degree=int(self.dynamic.sum()) - self.rows.stocks,
            fastest_cycle=float(np.abs(np.linalg.eigvals(coupling)).max()),
        )

    def completed(self, fields: Mapping[str, Any]) -> np.ndarray:
        """Return a whole state from the given rows, with the others at their steady values for those."""
        rows, count = self.rows.rows, self.domain.size
        y = np.array([np.broadcast_to(fields.get(row.name, 0.0), count) for row in rows])
        others = [i for i, row in enumerate(rows) if row.name not in fields and not row.name.startswith("#")]
        algebraic = tuple(i for i in others if rows[i].kind != "rate")
        summed, solver = _factored_block(self._kinds, self.domain, algebraic)
        for _ in range(len(others)):  # each round settles at least one more
            before = y.copy()
            if solver:
                y.ravel()[summed] = -solver.solve((self._right @ self.drives(y).ravel())[summed])
            for index in others:
                if feeder := rows[index].feeder:
                    y[index] = evaluate(feeder, self.values | dict(zip(self.rows.names, y, strict=True)))
            if np.array_equal(y, before):
                break
        return y


def without_roundoff(rows: Rows, y: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Set to 0 the round-off in rows that have died out, and below 0 in the tails of positive fields."""
    y, least = y.copy(), EXTINCT * sizes[:, None]
    y[(np.abs(y) < least).all(axis=1)] = 0
    for field, values, limit in zip(rows.fields, y, least, strict=False):
        values[(values < 0) & (values > -limit) & (not field.signed)] = 0
    return y
