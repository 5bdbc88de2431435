"""Building expressions over classes, and taking them apart. `arrays.py` says what the nodes mean."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, reduce
from itertools import product

import numpy as np

from .arrays import Index, Indices, free_indices
from .graph import ONE, Expr, apply, number, symbol, table

Place = tuple[int, ...]  # one class along each index, counted from 1
_MOST_FACTORS = 64  # of a product that is taken apart; squares of squares would have no end


@lru_cache(maxsize=256)
def counter(index: Index) -> Expr:
    """What the index's name stands for."""
    return table((index,), np.arange(1.0, index.size + 1))


def places(over: Indices) -> list[Place]:
    return list(product(*(range(1, index.size + 1) for index in over)))


@lru_cache(maxsize=1024)
def member_names(name: str, over: Indices) -> tuple[str, ...]:
    """P[1], P[2], ..., which no user can declare; or with no index, the name itself."""
    return tuple(f"{name}[{','.join(map(str, place))}]" for place in places(over)) if over else (name,)


def listed(over: Indices, items: Sequence[Expr]) -> Expr:
    return apply("list", *map(counter, over), *items) if over else items[0]


@lru_cache(maxsize=256)
def symbols(name: str, over: Indices, suffix: str = "") -> Expr:
    return listed(over, [symbol(member + suffix) for member in member_names(name, over)])


def taken(source: Expr, where: Mapping[Index, Expr]) -> Expr:
    """`source` with some indices replaced by tables of places, in which 0 stands for none."""
    pairs = {index: counter(index) for index in source.free} | dict(where)
    if not pairs:
        return source
    return apply("take", source, *(arg for i in sorted(pairs) for arg in (counter(i), pairs[i])))


@lru_cache(maxsize=1024)
def members(expression: Expr, over: Indices) -> tuple[Expr, ...]:
    """Its value in each class of `over`, which must hold all its free indices. None is written out."""
    if not expression.free:
        return (expression,) * len(places(over))
    choices = (dict(zip(over, map(number, place), strict=True)) for place in places(over))
    return tuple(taken(expression, where) for where in choices)


def for_each_class(function: Callable[..., Expr], *args: Expr) -> Expr:
    """Apply a function that knows nothing of classes."""
    over = free_indices("", args)
    return listed(over, [function(*own) for own in zip(*(members(arg, over) for arg in args), strict=True)])


def summed(body: Expr, index: Index) -> Expr:
    """Factors are grouped by their indices, so that most sums become a matrix times a vector."""
    groups: dict[Indices, tuple[list[Expr], list[Expr]]] = {}
    waiting = [(body, False)]
    for node, below in waiting:
        if node.op in ("*", "/") and len(node.free) > 1 and len(waiting) < _MOST_FACTORS:
            waiting += [(node.args[0], below), (node.args[1], below != (node.op == "/"))]
        else:
            groups.setdefault(node.free, ([], []))[below].append(node)
    inside, outside = ONE, ONE
    for free, (above, under) in groups.items():
        factor = reduce(Expr.__mul__, above, ONE) / reduce(Expr.__mul__, under, ONE)
        inside, outside = (inside * factor, outside) if index in free else (inside, outside * factor)
    return outside * apply("sum", inside, counter(index))
