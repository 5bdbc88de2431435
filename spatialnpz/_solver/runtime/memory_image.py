"""Putting structs back as they were made, which takes far less time than making them again."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .structs import Struct, made

_MOST_BYTES = 2**22  # beyond this, the steps outweigh the making


class Image:
    def __init__(self) -> None:
        self.is_whole = True  # else it cannot restore
        self._bytes = 0
        self._held: list[tuple[Struct, dict[int, Any]]] = []
        self._memory: list[tuple[memoryview, bytes]] = []

    @contextmanager
    def taking(self) -> Iterator[None]:
        """Add every struct that is made inside, as it is at the end. So none can be forgotten."""
        structs: list[Struct] = []
        token, was_whole, self.is_whole = made.set(structs), self.is_whole, False
        try:
            yield
        finally:
            made.reset(token)
        arrays = {id(array): array for struct in structs for array in struct.arrays()}.values()
        self._bytes += sum(array.nbytes for array in arrays)
        if was_whole and self._bytes <= _MOST_BYTES:
            places = [*(array.data for array in arrays), *(struct.integers for struct in structs)]
            # Where two overlap, the earlier is restored last.
            self._memory[:0] = [(place.cast("B"), place.tobytes()) for place in places]
            self._held += [(struct, struct.held.copy()) for struct in structs]
            self.is_whole = True

    def restore(self) -> None:
        for struct, held in self._held:
            struct.held = held.copy()
        for place, content in self._memory:
            place[:] = content
