"""A copy of structs as they were made. Restoring it takes far less time than making them again."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from .allocation import address_of
from .jit import entry_point
from .pointers import ints_at, skip
from .structs import Struct, new_structs

_MAX_BYTES = 2**22  # a larger workspace takes longer to step than to make


def _copy_back(address: int, end: int) -> int:
    """Restore the memory from an image: for each array its address, its count of words, and those words."""
    image, at = ints_at(address), 0
    while at < end:
        target, count, words = ints_at(image[at]), image[at + 1], skip(image, at + 2)
        for i in range(count):
            target[i] = words[i]
        at += 2 + count
    return 0


_compiled_copy_back = cache(lambda: entry_point(_copy_back))


class MemoryImage:
    def __init__(self) -> None:
        self.is_complete = True  # if not, `restore` must not be used
        self._held: list[tuple[Struct, dict[int, Any]]] = []
        self._words, self._address = np.empty(0, np.int64), 0

    @contextmanager
    def capturing(self) -> Iterator[None]:
        """Add every struct that is made inside the block, as it is at the end, so that none is forgotten."""
        structs: list[Struct] = []
        token, was_complete, self.is_complete = new_structs.set(structs), self.is_complete, False
        try:
            yield
        finally:
            new_structs.reset(token)
        arrays = [*{id(array): array for struct in structs for array in struct.arrays()}.values()]
        arrays += [np.asarray(struct.integers) for struct in structs]
        if was_complete and self._words.nbytes + sum(array.nbytes for array in arrays) <= _MAX_BYTES:
            parts = [part for a in arrays for part in ((address_of(a), a.size), a.view(np.int64).ravel())]
            # Where two arrays overlap, the earlier copy is restored last.
            self._words = np.concatenate([*parts, self._words])
            self._held += [(struct, struct.held.copy()) for struct in structs]
            self._address, self.is_complete = address_of(self._words), True

    def restore(self) -> None:
        for struct, held in self._held:
            struct.held = held.copy()
        _compiled_copy_back()(self._address, len(self._words))
