"""Memory for compiled code: addresses, alignment, and many arrays in one block."""

import ctypes
import math
from collections.abc import Sequence

import numpy as np

Shape = int | tuple[int, ...]
_CACHE_LINE = 8  # words


def address_of(array: np.ndarray) -> int:
    try:  # three times as fast as the general way
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # read-only or empty
        return array.ctypes.data


class BlockPlan:
    """Where arrays lie in a block of words: the pointers to all their rows, then each on a cache line."""

    def __init__(self, arrays: Sequence[tuple[int, Shape, bool]]) -> None:
        """Plan arrays, each given by a key, a shape, and whether it is reached through row pointers."""
        shaped = [(key, (shape,) if isinstance(shape, int) else shape, rows) for key, shape, rows in arrays]
        self._size = sum(shape[0] for _, shape, by_rows in shaped if by_rows)
        self.places: dict[int, tuple[int, tuple[int, ...]]] = {}  # the first word, and the shape
        self.pointers: list[tuple[int, int]] = []  # the key, and the bytes into the block
        rows: list[int] = []
        for key, shape, by_rows in shaped:
            start = -(-self._size // _CACHE_LINE) * _CACHE_LINE
            self.places[key], self._size = (start, shape), start + math.prod(shape)
            self.pointers.append((key, 8 * (len(rows) if by_rows else start)))
            rows += [8 * (start + row * shape[1]) for row in range(shape[0])] if by_rows else []
        self._rows = np.array(rows, np.int64)

    def block(self) -> tuple[np.ndarray, int]:
        """Allocate a block of zeros with its row pointers set, and return it and its address."""
        words = np.zeros(self._size + _CACHE_LINE, np.int64)
        address = address_of(words)
        gap = -address % (8 * _CACHE_LINE)
        words = words[gap // 8 :]
        if len(self._rows):
            words[: len(self._rows)] = self._rows + (address + gap)
        return words, address + gap
