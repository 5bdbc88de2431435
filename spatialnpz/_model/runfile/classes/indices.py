"""A run file's classes: their indices, what is over them, and what P[j] and sum() mean."""

import copy
import math
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np

from spatialnpz import _limits
from spatialnpz._errors import BadKey, InputError, suggestion
from spatialnpz._model.expressions.arrays import Index, Indices, shape_of
from spatialnpz._model.expressions.classes import counter, member_names, summed, taken
from spatialnpz._model.expressions.graph import Expr, evaluate, table
from spatialnpz._model.runfile.settings import bounded

_WHOLE = 1e-9  # the rounding that a place worked out from a formula may carry


class InClass(str):
    """A formula of something over classes, to be read for the class of this `rank`, counted from 0."""

    owner: str
    over: Indices
    rank: int

    @classmethod
    def of(cls, text: str, owner: str, over: Indices, rank: int) -> "InClass":
        formula = cls(text)
        formula.owner, formula.over, formula.rank = owner, over, rank
        return formula


def family_of(name: str) -> str:
    """P for P[3], and for P."""
    return name.partition("[")[0]


def require_shape(key: str, over: Indices, shape: tuple[int, ...]) -> None:
    if not over:
        raise BadKey(key, "is a list, but is not over any class. Give one number, or add `over`.")
    if shape != shape_of(over):
        counts = " and ".join(f"{index.name} has {index.size}" for index in over)
        raise BadKey(key, f"has {' × '.join(map(str, shape))} values, but {counts} classes.")


def texts_in(value: object) -> list[str]:
    """The formulas in a value, which over classes may be a list of them."""
    items = value.flat if isinstance(value, np.ndarray) and value.dtype == object else [value]
    return [item for item in items if isinstance(item, str)]


def listed_numbers(over: Indices, values: np.ndarray) -> Expr:
    free = tuple(sorted(over))
    return table(free, values.transpose([over.index(index) for index in free]))


class Classes:
    def __init__(self) -> None:
        self.indices: dict[str, Index] = {}
        self.over: dict[str, Indices] = {}  # of each parameter, definition, field and delay that has any
        self.events: dict[str, Indices] = {}  # those that each class has for itself
        self.deciding = frozenset[str]()  # the parameters whose values have counted or picked classes
        self.turned: dict[str, str] = {}  # definitions, each with what it uses that has another order
        self._parameters: Mapping[str, Expr] = {}
        self._varied: Collection[str] = ()

    def know(self, parameters: Mapping[str, Expr], varied: Collection[str]) -> None:
        """`parameters` may still grow, each after those that it uses."""
        self._parameters, self._varied = parameters, varied

    def copy(self, parameters: Mapping[str, Expr]) -> "Classes":
        other = copy.copy(self)
        other._parameters = parameters
        return other

    def _value(self, expression: Expr) -> np.ndarray:
        if other := sorted(expression.names - self._parameters.keys()):
            raise InputError(f"a class is picked by indices and parameters, not by {other[0].lstrip('@')}.")
        if varied := sorted(expression.names & {*self._varied}):
            raise InputError(f"{varied[0]} counts or picks classes, so it cannot vary continuously.")
        values: dict[str, float] = {}
        for name, formula in self._parameters.items() if expression.names else ():
            values[name] = evaluate(formula, values)
        self.deciding |= expression.names
        for name in reversed(values):
            self.deciding |= self._parameters[name].names if name in self.deciding else frozenset()
        return np.asarray(evaluate(expression, values))

    def add(self, name: str, count: Expr) -> Expr:
        key = f"classes.{name}"
        try:
            size = float(self._value(count))
        except InputError as error:
            raise BadKey(key, str(error)) from None
        if not size <= _limits.CLASSES:
            raise BadKey(key, f"is {size:g}, but may be at most {_limits.CLASSES}.")
        self.indices[name] = Index(name, int(bounded(key, size, 1, whole=True)))
        return counter(self.indices[name])

    def declare(self, key: str, name: str, indices: Sequence[str]) -> Indices:
        for index in indices:
            if index not in self.indices:
                raise BadKey(f"{key}.over", f"{index} is not in [classes]. {suggestion(index, self.indices)}")
        if len(set(indices)) < len(indices):
            raise BadKey(f"{key}.over", "names an index twice. Declare a second one in [classes].")
        over = tuple(self.indices[index] for index in indices)
        if key.startswith(("fields.", "delays.", "events.")) and math.prod(shape_of(over)) > _limits.CLASSES:
            raise BadKey(f"{key}.over", f"gives more than {_limits.CLASSES} classes in all. Use fewer.")
        if over:
            (self.events if key.startswith("events.") else self.over)[name] = over
        return over

    def note_order(self, name: str, uses: Iterable[str]) -> None:
        """A definition that is written like K[j, i] but has the order i, j is easily picked wrongly."""
        own = self.over.get(name, ())
        for source in (self.turned.get(used, used) for used in uses):
            theirs = self.over.get(source, ())
            if [index for index in theirs if index in own] != [index for index in own if index in theirs]:
                self.turned.setdefault(name, source)

    def members(self, name: str) -> tuple[str, ...]:
        return member_names(name, self.over.get(name, ()))

    def spelt(self, name: str) -> str:
        """With its indices, if it has any."""
        return f"{name}[{', '.join(index.name for index in self.over[name])}]" if name in self.over else name

    def require_within(self, key: str, expression: Expr, over: Indices) -> None:
        for index in expression.free:
            if index not in over:
                raise BadKey(
                    key,
                    f"differs from class to class of {index.name}, but is not over {index.name}. Add them up "
                    f'with sum(..., {index.name}), pick one as in P[1], or declare over = "{index.name}".',
                )

    def picked(self, name: str, meaning: Expr, places: list[Expr]) -> Expr:
        over = self.over.get(name)
        if not over:
            raise InputError(f"{name} is not over classes. Write a product as {name}*(...).")
        if len(places) != len(over):
            raise InputError(f"write {self.spelt(name)}, with one place for each index.")
        if name in self.turned and not any(p.free == (i,) for i, p in zip(over, places, strict=True)):
            raise InputError(
                f"it is {self.spelt(name)}, in the order of [classes], though it is made from "
                f"{self.spelt(self.turned[name])}. So that no place is mistaken, give both one order."
            )
        where = {}
        for index, place in zip(over, places, strict=True):
            values = self._value(place)
            whole = np.rint(values)
            if not np.all(np.abs(values - whole) <= _WHOLE):
                raise InputError(f"what stands in {name}[...] must be a whole number. Use floor().")
            where[index] = table(place.free, np.where((whole >= 1) & (whole <= index.size), whole, 0))
        return taken(meaning, where)

    def sum(self, args: list[Expr]) -> Expr:
        index = next((i for i in self.indices.values() if args[1:] == [counter(i)]), None)
        if index is None:
            raise InputError("write sum(EXPR, j), for an index j of [classes].")
        if args[0].free and index not in args[0].free:
            raise InputError(
                f"what is summed over {index.name} depends on {args[0].free[0].name}, and not on "
                f"{index.name}. Pick its classes, as in P[{index.name}]."
            )
        return summed(args[0], index)
