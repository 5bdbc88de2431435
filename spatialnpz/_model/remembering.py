"""Working a thing out once, and knowing when it must be worked out again."""

from collections.abc import Callable, Hashable, Iterator, KeysView, Mapping
from typing import Any, TypeVar

T = TypeVar("T")


class Remembering:
    def remember(self, key: Hashable, compute: Callable[[], T]) -> T:
        """The result of `compute`, which must follow from this object alone."""
        known = vars(self).setdefault("_remembered", {})
        if key not in known:
            known[key] = compute()
        return known[key]  # type: ignore[no-any-return]

    def forget(self) -> None:
        vars(self).pop("_remembered", None)


class NotedValues(Mapping[str, float]):
    """Values that note which of them are read. What was made from them holds for any others that agree in
    those. Copying reads them all, so a careless reader loses only time."""

    def __init__(self, values: Mapping[str, float]) -> None:
        self._values, self._read = values, dict[str, float]()

    def __getitem__(self, name: str) -> float:
        value = self._read[name] = self._values[name]
        return value

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def keys(self) -> KeysView[str]:
        return self._values.keys()

    def __or__(self, other: Mapping[str, Any]) -> dict[str, Any]:
        return {**self, **other}

    def __ror__(self, other: Mapping[str, Any]) -> dict[str, Any]:
        return {**other, **self}

    def agree_with(self, values: Mapping[str, float]) -> bool:
        return self._read.items() <= values.items()

    def follow(self, values: Mapping[str, float]) -> bool:
        """Stand for these from now on, if they agree."""
        if agreed := self.agree_with(values):
            self._values = values
        return agreed
