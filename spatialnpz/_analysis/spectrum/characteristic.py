"""The characteristic matrix of one mode, Δ(σ) = σE - A - Σ h_k(σ) b_k c_kᵀ, and its determinant.

Matrices and vectors are dicts of their non-zero entries. Every entry may be an array over a batch
of problems, against which σ broadcasts. A memory is a delayed or pending value, and h its response.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from spatialnpz._numerics.batches import batch_shape, taken

from .responses import Response

Vector = dict[int, Any]
Matrix = dict[tuple[int, int], Any]
_MAX_COFACTOR_SIZE = 6  # for a larger matrix, elimination is cheaper than cofactors
_MIN_RATE = 1e-3  # keeps `rate_scale` positive in a model with no undelayed part
_POLE_RTOL = 1e-13  # poles that agree to this relative tolerance are one pole


@dataclass(frozen=True, eq=False)
class Term:
    """One memory's term h(σ) b cᵀ, as `response`, `column` and `row`. Terms of one `source` share c."""

    response: Response
    column: Vector
    row: Vector
    source: int

    @cached_property
    def weights(self) -> Matrix:
        """The matrix -b cᵀ, which multiplies h(σ) in Δ."""
        return {(i, j): -b * c for i, b in self.column.items() for j, c in self.row.items()}


@dataclass(frozen=True, eq=False)
class Characteristic:
    """The function det Δ(σ), where `dynamic` is the diagonal of E and `instant` is A.

    A row that is not dynamic has no σ: it is a constraint, such as a conserved total.
    """

    dynamic: tuple[bool, ...]
    instant: Matrix
    terms: tuple[Term, ...]
    is_essential: bool = False

    @property
    def size(self) -> int:
        return len(self.dynamic)

    def take(self, index: Any) -> Characteristic:
        """Return the function for the problems of the batch that `index` selects."""
        return taken(self, index)  # type: ignore[no-any-return]

    def diagonal(self, index: int, sigma: Any) -> Any:
        """Return one entry on the diagonal of σE - A."""
        entry = self.instant.get((index, index), 0.0)
        return sigma - entry if self.dynamic[index] else -entry

    def entries(self, sigma: Any) -> Matrix:
        entries = {(i, j): -value for (i, j), value in self.instant.items() if i != j}
        entries |= {(i, i): self.diagonal(i, sigma) for i in range(self.size)}
        for term in self.terms:
            response = term.response(sigma)
            for key, weight in term.weights.items():
                entries[key] = response * weight + entries[key] if key in entries else response * weight
        return entries

    def matrix(self, sigma: Any) -> np.ndarray:
        """Return Δ(σ) as an array (..., row, column)."""
        with np.errstate(all="ignore"):
            return dense(self.entries(np.asarray(sigma, complex)), self.size, np.shape(sigma))

    def __call__(self, sigma: Any) -> np.ndarray:
        """Return det Δ(σ)."""
        sigma = np.asarray(sigma, complex)
        with np.errstate(all="ignore"):
            entries = self.entries(sigma)
            if self.size > _MAX_COFACTOR_SIZE:
                return np.linalg.det(dense(entries, self.size, sigma.shape))  # type: ignore[no-any-return]
            value = _cofactor_expansion(entries, self.size)
        return value if np.ndim(value) >= sigma.ndim else value + 0 * sigma  # type: ignore[no-any-return]

    @property
    def essential(self) -> Characteristic:
        """The same determinant, rearranged to stay accurate far to the left, where responses are huge."""
        return self if self.is_essential else self._essential

    @cached_property
    def _essential(self) -> Characteristic:
        pruned = _without_one_way_couplings(_substitute_constraints(self))
        return replace(_without_one_way_couplings(_bordered(pruned)), is_essential=True)

    @cached_property
    def batch_shape(self) -> tuple[int, ...]:
        return batch_shape(self)

    @cached_property
    def rate_scale(self) -> Any:
        """A typical rate of the undelayed part, against which a root counts as small."""
        pairs = [(i, j) for i, j in self.instant if i <= j and self.dynamic[i] and self.dynamic[j]]
        return _MIN_RATE + sum(
            np.sqrt(np.abs(self.instant[i, j] * self.instant.get((j, i), 0))) for i, j in pairs
        )

    @property
    def min_real(self) -> Any:
        """The abscissa left of which no root is sought: the rightmost branch point, or -inf."""
        return reduce(np.maximum, (term.response.min_real for term in self.terms), -np.inf)

    def phase_rate(self, sigma: Any) -> Any:
        """Estimate the fastest that the memories can change the phase near σ, in radians per unit of σ."""
        fastest: dict[int, Any] = {}
        for term in self.terms:  # terms of one source are never multiplied together
            rate = term.response.phase_rate(sigma)
            fastest[term.source] = np.maximum(fastest[term.source], rate) if term.source in fastest else rate
        return sum(fastest.values(), np.float64(0))

    @cached_property
    def poles(self) -> list[tuple[Any, Any]]:
        """The position and order of each pole of the determinant. Call it on `essential` only."""
        groups: list[list[Term]] = []
        for term in self.terms:
            if np.any(term.response.order):
                position = term.response.singularity
                same = (g for g in groups if np.allclose(g[0].response.singularity, position, _POLE_RTOL, 0))
                if group := next(same, None):
                    group.append(term)
                else:
                    groups.append([term])
        return [(group[0].response.singularity, _pole_order(self, group)) for group in groups]


def _pole_order(function: Characteristic, group: list[Term]) -> Any:
    """Return the order of a pole that the terms of `group` share: the highest in any product of det Δ."""
    if len(group) == 1:
        return group[0].response.order
    from scipy.optimize import linear_sum_assignment

    rising = sorted(group, key=lambda term: np.mean(term.response.order))
    orders = {(i, j): term.response.order for term in rising for i in term.column for j in term.row}
    weights = np.full((function.size, function.size), -np.inf)
    for key in function.entries(np.complex128(1j)):
        weights[key] = np.mean(orders.get(key, 0))
    return sum(orders.get(key, 0) for key in zip(*linear_sum_assignment(weights, maximize=True), strict=True))


def dense(entries: Matrix, size: int, shape: tuple[int, ...]) -> np.ndarray:
    shape = np.broadcast_shapes(shape, *{np.shape(value) for value in entries.values()})
    matrix = np.zeros((*shape, size, size), complex)
    for (i, j), value in entries.items():
        matrix[..., i, j] = value
    return matrix


def _cofactor_expansion(entries: Matrix, size: int) -> Any:
    """Return the determinant, expanding from the last row up and reusing the minor of each set of columns."""
    minors = {1 << j: value for (i, j), value in entries.items() if i == size - 1}  # by bit mask of columns
    for row in reversed(range(size - 1)):
        larger: dict[int, Any] = {}
        for columns, minor in minors.items():
            for j in range(size):
                if (row, j) in entries and not columns >> j & 1:
                    key, part = columns | 1 << j, entries[row, j] * minor
                    if (columns & ((1 << j) - 1)).bit_count() % 2:  # the cofactor's sign
                        larger[key] = larger[key] - part if key in larger else -part
                    else:
                        larger[key] = larger[key] + part if key in larger else part
        minors = larger
    return minors[(1 << size) - 1]


def _substitute_constraints(function: Characteristic) -> Characteristic:
    """Add multiples of each constraint to the dynamic rows, to move its damping onto the diagonal."""
    instant, terms = dict(function.instant), list(function.terms)
    for fixed in (i for i, dynamic in enumerate(function.dynamic) if not dynamic):
        constraint = {j: value for (i, j), value in instant.items() if i == fixed and j != fixed}
        for row in [i for i, j in instant if j == fixed and function.dynamic[i]]:
            factor = -instant.pop((row, fixed)) / instant[fixed, fixed]
            instant |= {(row, j): instant.get((row, j), 0.0) + factor * a for j, a in constraint.items()}
            for index, term in enumerate(terms):
                if fixed in term.column:
                    entry = term.column.get(row, 0.0) + factor * term.column[fixed]
                    terms[index] = replace(term, column=term.column | {row: entry})
    return Characteristic(function.dynamic, instant, tuple(terms))


def _bordered(function: Characteristic) -> Characteristic:
    """Add cᵀu as an unknown where it feeds several rows. Otherwise h² appears in products only to cancel."""
    dynamic, instant, terms = list(function.dynamic), dict(function.instant), []
    for source in dict.fromkeys(term.source for term in function.terms):
        group = [term for term in function.terms if term.source == source]
        if len(group[0].row) > 1 and len({i for term in group for i in term.column}) > 1:
            new = len(dynamic)
            dynamic.append(False)
            instant |= {(new, j): c for j, c in group[0].row.items()} | {(new, new): -1.0}
            group = [replace(term, row={new: 1.0}) for term in group]
        terms += group
    return Characteristic(tuple(dynamic), instant, tuple(terms))


def _without_one_way_couplings(function: Characteristic) -> Characteristic:
    """Drop the entries that lie on no cycle of the matrix's graph: they do not enter the determinant."""
    has_path = np.eye(function.size, dtype=bool)
    delayed = [(i, j) for term in function.terms for i in term.column for j in term.row]
    for i, j in [*function.instant, *delayed]:
        has_path[i, j] = True
    for _ in range(function.size.bit_length()):
        has_path = has_path @ has_path  # doubles the length of the paths
    terms = []
    for term in function.terms:
        column = {i: b for i, b in term.column.items() if any(has_path[j, i] for j in term.row)}
        row = {j: c for j, c in term.row.items() if any(has_path[j, i] for i in term.column)}
        if column:
            terms.append(replace(term, column=column, row=row))
    instant = {(i, j): value for (i, j), value in function.instant.items() if has_path[j, i]}
    return Characteristic(function.dynamic, instant, tuple(terms))
