"""Orthonormal cosine transforms, in place, of rows that lie end to end."""

import math

import numba
import rocket_fft

from .layout import Workspace
from .structs import Floats

TO_MODES, TO_CELLS = 2, 3  # the types of discrete cosine transform


@numba.njit(_nrt=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def transform(w: Workspace, values: Floats, rows: int, kind: int) -> None:
    if w.modes == 1:
        return
    grid = numba.carray(values, (rows, w.shape[0], w.shape[1], w.shape[2]))
    scale = 1 / math.sqrt(w.modes * (1 << w.axis_count))
    rocket_fft.dct(grid, grid, numba.carray(w.axes, w.axis_count), kind, scale, True, 1)
