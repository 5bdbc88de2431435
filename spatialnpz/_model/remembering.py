"""Working a thing out once, and knowing when it must be worked out again."""

from collections.abc import Callable, Hashable, Iterator, KeysView, Mapping
from typing import Any, TypeVar

from .expressions.graph import Expr, evaluate

T = TypeVar("T")


class Remembering:
    def remember(self, key: Hashable, compute: Callable[[], T]) -> T:
        """The result of `compute`, which must follow from this object alone."""
        known = vars(self).setdefault("_remembered", {})
        if key not in known:
            known[key] = compute()
        return known[key]  # type: ignore[no-any-return]


class NotedValues(Mapping[str, float]):
    """Values that note which of them are read. What was made from them holds for any others that agree in
    those. Copying reads them all, so a careless reader loses only time."""

    def __init__(self, values: Mapping[str, float]) -> None:
        self.source, self._read = values, dict[str, float]()
        self._verdicts: dict[Expr, float] = {}

    def __getitem__(self, name: str) -> float:
        value = self._read[name] = self.source[name]
        return value

    def __contains__(self, name: object) -> bool:
        return name in self.source

    def __iter__(self) -> Iterator[str]:
        return iter(self.source)

    def __len__(self) -> int:
        return len(self.source)

    def keys(self) -> KeysView[str]:
        return self.source.keys()

    def __or__(self, other: Mapping[str, Any]) -> dict[str, Any]:
        return {**self, **other}

    def __ror__(self, other: Mapping[str, Any]) -> dict[str, Any]:
        return {**other, **self}

    def verdict(self, condition: Expr) -> bool:
        """Return whether a condition holds. Only that is noted, and not the values that decide it."""
        value = evaluate(condition, self.source)
        self._verdicts |= {condition: value} if condition.names else {}
        return bool(value == 1)

    def agree_with(self, values: Mapping[str, Any]) -> Any:
        """Return whether these values agree in all that was noted; an array, if some of them are arrays."""
        agreed: Any = True
        for name, value in self._read.items():
            agreed = agreed & (values[name] == value)
        for condition, value in self._verdicts.items():
            agreed = agreed & (evaluate(condition, values) == value)
        return agreed
