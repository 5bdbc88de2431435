"""Expressions over classes as loops: a few kernels to compile, and lists of steps that call them.

Every value lives in one array, `memory`. A kernel is one loop over one index, and a step gives it a count
and addresses. So the code depends on the form of the model and not on how many classes it has. Picking a
class is only a matter of addresses, and what depends on nothing but parameters is worked out beforehand.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from .arrays import REARRANGING, Index, Indices, array_rule, in_order, shape_of
from .emit import Code, Instruction, emit
from .graph import ZERO, Evaluator, Expr, apply, number, symbol, walk
from .regrouping import regrouped

# How a kernel reads an operand: the same for the whole loop, side by side, or by a list of addresses.
ONCE, IN_A_ROW, SCATTERED = range(3)
_CACHE_LINE = 8  # values; a vector that straddles two is read twice
Operand = tuple[int, Any]  # one of those, and its address in each step


class Kernel(NamedTuple):
    """A loop that stores or sums the output of `code`; or the matrix-vector product of that name."""

    reads: tuple[int, ...]  # for each operand
    code: Code = ()
    is_sum: bool = False
    product: str = ""


class LoopProgram:
    """`fixed` names the symbols that never change in a run. Address 0 holds 0.

    inputs    the address at which each other symbol is expected
    results   for each job, the address of each expression's value
    steps     for each job, from `bounds[job, 0]` up to `bounds[job, 1]`: the kernel, the count, where the
              result goes, and the operands. The lists of addresses come first
    """

    def __init__(self, jobs: Sequence[Sequence[Expr]], fixed: frozenset[str]) -> None:
        better = regrouped([root for job in jobs for root in job], fixed)
        jobs = [[better[root] for root in job] for job in jobs]
        self.size = 1
        self.inputs: dict[str, int] = {}
        self._fixed_names = fixed
        self._fixed: dict[tuple[Expr, Indices], np.ndarray] = {}
        self.kernels: dict[Kernel, int] = {}
        self._lists: list[np.ndarray] = [np.empty(0, int)]
        self._listed = 0
        for node in walk([root for job in jobs for root in job]):
            if node.op == "symbol" and node.name not in fixed:
                self.inputs[node.name] = int(self._allocate(()))
        planned = [self._plan(job) for job in jobs]
        self.results = [results for _, results in planned]
        self.steps = np.concatenate([*self._lists, *(steps for steps, _ in planned)])
        ends = self._listed + np.cumsum([0, *(len(steps) for steps, _ in planned)])
        self.bounds = np.column_stack([ends[:-1], ends[1:]])
        self._constants = Evaluator([node for node, _ in self._fixed])
        self._unchanging = frozenset[str]().union(*(node.names for node, _ in self._fixed))
        self._latest: tuple[list[Any], np.ndarray] | None = None

    def memory(self, values: Mapping[str, Any]) -> np.ndarray:
        """With all that is fixed in place. Copy it before use."""
        key = [values[name] for name in self._unchanging]
        if (latest := self._latest) and latest[0] == key:
            return latest[1]
        memory = np.zeros(self.size)
        constants = self._constants(values)
        for ((node, order), addresses), value in zip(self._fixed.items(), constants, strict=True):
            memory[addresses] = in_order(value, node.free, order) if order else value
        self._latest = key, memory
        return memory

    def _allocate(self, shape: tuple[int, ...]) -> np.ndarray:
        start = self.size + (-self.size % _CACHE_LINE if shape else 0)
        self.size = start + math.prod(shape)
        return np.arange(start, self.size).reshape(shape)

    def _is_fixed(self, node: Expr) -> bool:
        return node.names <= self._fixed_names

    def _plan(self, roots: Sequence[Expr]) -> tuple[np.ndarray, np.ndarray]:
        nodes = [node for node in walk(roots) if not self._is_fixed(node)]
        uses = Counter(arg for node in nodes for arg in set(node.args))
        # What is needed more than once is stored. The rest is worked out in the loop that needs it.
        kept = {a for n in nodes for a in n.args if n.op == "take" or (n.op != "sum" and a.free != n.free)}
        depth: dict[Expr, int] = {}
        for node in nodes:
            depth[node] = 1 + max((depth.get(arg, 0) for arg in node.args), default=0)
        self._where: dict[Expr, np.ndarray] = {}  # with the axes of the node's free indices
        self._fused: dict[Expr, Expr] = {}  # in terms of the placeholders of stored nodes
        self._stored: dict[str, Expr] = {}
        self._placeholders: dict[Expr, Expr] = {}
        self._rows: dict[tuple[Expr, Index], np.ndarray] = {}
        self._steps: list[np.ndarray] = [np.empty(0, int)]

        def kind(node: Expr) -> tuple[int, bool, str, float]:
            exponent = node.args[1].value if node.op == "^" and node.args[1].op == "number" else 0.0
            return depth[node], bool(node.free) or node.op in REARRANGING, node.op, exponent

        for (_, over_classes, op, exponent), group in groupby(sorted(nodes, key=kind), kind):
            if op == "symbol":
                self._where |= {node: np.array(self.inputs[node.name]) for node in group}
            elif over_classes:
                for node in group:
                    self._over_classes(node, node in kept or uses[node] > 1)
            else:
                self._side_by_side(list(group), exponent)
        results = np.array([self._addresses(root, ()) for root in roots], int)
        return np.concatenate(self._steps), results

    def _addresses(self, node: Expr, order: Indices) -> np.ndarray:
        """Of its values, with its indices in that order."""
        if node in self._where:
            return in_order(self._where[node], node.free, order) if order else self._where[node]
        if node is ZERO:
            return np.array(0)
        if (node, order) not in self._fixed:
            self._fixed[node, order] = self._allocate(shape_of(order))
        return self._fixed[node, order]

    def _side_by_side(self, nodes: list[Expr], exponent: float) -> None:
        """The same operation on many single values, such as one for each class, is one loop too."""
        columns = list(zip(*(node.args for node in nodes), strict=True))[: 1 if exponent else None]
        operands = {
            f"u{k}": self._scattered(np.array([self._addresses(arg, ()) for arg in column]))
            for k, column in enumerate(columns)
        }
        out = self._allocate((len(nodes),))
        formula = apply(nodes[0].op, *map(symbol, operands), *([exponent] if exponent else []))
        self._add_steps(formula, operands, len(nodes), out[0])
        self._where |= zip(nodes, out, strict=True)

    def _over_classes(self, node: Expr, stored: bool) -> None:
        if node.op in ("list", "take"):
            moved = node.args[len(node.free) :] if node.op == "list" else node.args[:1]
            found = {arg: self._addresses(arg, arg.free) for arg in moved}
            self._where[node] = array_rule(node.op, node.args)(*(found.get(arg) for arg in node.args))
        elif node.op == "sum":
            self._where[node] = out = self._allocate(shape_of(node.free))
            if self._is_product(node):
                self._multiply(node, out)
            else:
                self._loop(self._formula(node.args[0]), node.free, node.args[1].free[0], out, summing=True)
        else:
            self._fused[node] = apply(node.op, *map(self._formula, node.args))
            if stored:
                self._where[node] = out = self._allocate(shape_of(node.free))
                self._loop(self._fused.pop(node), node.free[:-1], node.free[-1], out[..., 0])

    def _is_product(self, node: Expr) -> bool:
        """Whether a sum is a fixed matrix times a vector."""
        body, index = node.args
        if body.op != "*" or len(node.free) != 1:
            return False
        matrix, vector = body.args
        return self._is_fixed(matrix) and len(matrix.free) == 2 and vector.free == index.free

    def _multiply(self, node: Expr, out: np.ndarray) -> None:
        (matrix, vector), [index] = node.args[0].args, node.args[1].free
        by_rows = (matrix, (*node.free, index)) in self._fixed
        order, name = ((*node.free, index), "by_rows") if by_rows else ((index, *node.free), "by_columns")
        kernel = self.kernels.setdefault(Kernel((ONCE,) * 3, product=name), len(self.kernels))
        operands = self._addresses(matrix, order)[0, 0], self._row_starts(vector, (), index)
        self._steps.append(np.array([kernel, len(out), out[0], *operands, index.size]))

    def _formula(self, node: Expr) -> Expr:
        if node.op == "number" or node in self._fused:
            return self._fused.get(node, node)
        if node not in self._placeholders:
            self._placeholders[node] = symbol(f"u{len(self._stored)}")
            self._stored[self._placeholders[node].name] = node
        return self._placeholders[node]

    def _loop(
        self, formula: Expr, outer: Indices, inner: Index, out: np.ndarray, summing: bool = False
    ) -> None:
        operands = {}
        for name in (node.name for node in walk([formula]) if node.name):
            node = self._stored[name]
            others = tuple(index for index in node.free if index != inner)
            if inner in node.free:
                operands[name] = IN_A_ROW, in_order(self._row_starts(node, others, inner), others, outer)
            else:
                operands[name] = ONCE, in_order(self._addresses(node, others), others, outer)
        self._add_steps(formula, operands, inner.size, out, summing)

    def _row_starts(self, node: Expr, others: Indices, inner: Index) -> np.ndarray:
        """Values that do not lie side by side along that index are first copied so that they do."""
        if (node, inner) not in self._rows:
            addresses = self._addresses(node, (*others, inner))
            if (np.diff(addresses) != 1).any():
                operands, addresses = {"u0": self._scattered(addresses)}, self._allocate(addresses.shape)
                self._add_steps(symbol("u0"), operands, addresses.size, addresses.flat[0])
            self._rows[node, inner] = addresses[..., 0]
        return self._rows[node, inner]

    def _scattered(self, addresses: np.ndarray) -> Operand:
        self._lists.append(addresses.ravel())
        self._listed += addresses.size
        return SCATTERED, self._listed - addresses.size

    def _add_steps(
        self, formula: Expr, operands: Mapping[str, Operand], count: int, out: Any, summing: bool = False
    ) -> None:
        """Add a step for each address in `out`."""
        every = list(operands.values())

        def read_number(value: float) -> Instruction:
            every.append((ONCE, self._addresses(number(value), ())))
            return "operand", len(every) - 1

        code = emit([formula], {name: ("operand", k) for k, name in enumerate(operands)}, read_number)
        kernel = Kernel(tuple(how for how, _ in every), code, summing)
        index = self.kernels.setdefault(kernel, len(self.kernels))
        columns = np.broadcast_arrays(index, count, out, *(address for _, address in every))
        self._steps.append(np.stack(columns, axis=-1).ravel())
