"""Numbers that stand for a missing value: those that are declared, and those that custom suggests."""

from collections.abc import Iterable

import numpy as np

_SINGLE_PRECISION = 2e-7  # a code may have been stored in it
_NINES = [digits + tail for digits in (999, 9999, 99999, 999999) for tail in (0, 0.9, 0.99)]
_PLAIN_CODES = [-99, -99.9, -99.99, -32767, -32768, -2147483647, *_NINES[3:], *(-code for code in _NINES)]
_HUGE = 1e20  # and above, a code whatever its digits
_FAR, _FAR_IF_HUGE = 5, 1e9  # how many times larger than all else in its column a plain code is
# These are also everyday values, so they count only where they stand out, and are never taken for gaps.
_POSSIBLE_CODES = [-9, -9.9, -9.99, -9.999, 99, 99.9, 99.99, 99.999, -888, -8888, *_NINES[:3], *_PLAIN_CODES]
_NEIGHBOURS = 5  # on either side
_STANDS_OUT, _SMALL_STANDS_OUT = 2, 3  # times the largest neighbour; the second is for -9 and its like


def is_among(values: np.ndarray, codes: Iterable[str | float]) -> np.ndarray:
    found = np.zeros(values.shape, bool)
    for code in codes:
        if not isinstance(code, str):
            found |= np.abs(values - code) <= _SINGLE_PRECISION * abs(code)
    return found


def plain_codes(values: np.ndarray) -> np.ndarray:
    """Where a code such as -999 or 1e20 stands far from all the rest."""
    huge = np.abs(values) >= _HUGE
    suspect = is_among(values, _PLAIN_CODES) | huge
    rest = values[~suspect & ~np.isnan(values)]
    if not rest.any():  # beside nothing but zeros, a large number may be a pulse
        return suspect & (huge | (values < 0)) & bool(rest.size)
    far = np.abs(values) / np.where(huge, _FAR_IF_HUGE, _FAR) > np.abs(rest).max()
    return suspect & (far | ((values < 0) & (rest.min() >= 0)))


def possible_codes(values: np.ndarray) -> np.ndarray:
    """The rows at which a number such as 99 or -9 stands far from its neighbours."""
    suspect = is_among(values, _POSSIBLE_CODES)
    rows, others = np.flatnonzero(suspect), np.flatnonzero(~suspect & ~np.isnan(values))
    if not values[others].any():
        return rows[:0]
    near = np.searchsorted(others, rows)[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS)
    largest = np.abs(values[others[np.clip(near, 0, len(others) - 1)]]).max(axis=1)
    codes = values[rows]
    stands_out = np.abs(codes) > np.where(np.abs(codes) < 10, _SMALL_STANDS_OUT, _STANDS_OUT) * largest
    return rows[stands_out | ((codes < 0) & (values[others].min() >= 0))]
