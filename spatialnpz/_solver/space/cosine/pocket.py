"""Transforms by PocketFFT: cosine transforms of any length, and Hartley transforms for periodic domains."""

import math

import numba
import rocket_fft

from spatialnpz._solver.runtime.pointers import Floats, bare

from .plans import LineTransform


def transform_by_pocketfft(
    plan: LineTransform, kind: int, values: Floats, lines: int, pitch: int, scratch: Floats
) -> None:
    """Transform, in place, a batch of lines that is laid out as for `lines.py`."""
    length = plan.length
    if plan.inner == 1:
        batch = numba.carray(bare(values, (lines - 1) * pitch + length), (lines, pitch, 1))[:, :length]
    else:
        batch = numba.carray(bare(values, (length - 1) * pitch + lines), (1, length, pitch))[:, :, :lines]
    axis = numba.carray(bare(plan.middle_axis, 1), 1)
    if plan.periodic:
        rocket_fft.r2r_separable_hartley(batch, batch, axis, 1 / math.sqrt(length), 1)
    else:
        rocket_fft.dct(batch, batch, axis, kind, 1 / math.sqrt(2 * length), True, 1)
