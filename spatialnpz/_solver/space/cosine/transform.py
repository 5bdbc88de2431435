"""Orthonormal cosine transforms, in place, of rows that lie `stride` apart.

A grid is transformed one axis at a time, in batches of lines that threads can share.
"""

import math
from functools import lru_cache

from spatialnpz._model.domain import Domain
from spatialnpz._solver.runtime.jit import compiled, linked
from spatialnpz._solver.runtime.pointers import call, skip

from .butterflies import butterfly_tables, fft_radices
from .lines import STRIP, scratch_size, transform_columns, transform_rows
from .plans import CosineTransform, LineTransform

_BATCH_VALUES = 2048  # values that a thread transforms at once: few enough to stay in its L1 cache


def plan_transform(domain: Domain, stride: int, threads: int) -> CosineTransform:
    """Return a plan for each axis of more than one cell, with scratch space for each thread."""
    shape = [count for count in domain.shape if count > 1]
    lines = [
        _plan_axis(math.prod(shape[:axis]), length, math.prod(shape[axis + 1 :]), domain.periodic)
        for axis, length in enumerate(shape)
    ]
    sizes = [scratch_size(line.length, line.inner) for line in lines if line.passes]
    plan = CosineTransform(axes=len(shape), lines=lines, stride=stride)
    plan.allocate(scratch=(threads, max(sizes, default=0)))
    return plan


@lru_cache(maxsize=16)
def _plan_axis(outer: int, length: int, inner: int, periodic: bool) -> LineTransform:
    """Plan one axis: by `butterflies.py` where that can take it, otherwise by PocketFFT."""
    line = LineTransform(outer=outer, length=length, inner=inner, periodic=periodic)
    line.batch = max(_BATCH_VALUES // length // 16, 1) * 16
    if fft_radices(length) and (inner == 1 or inner % 4 == 0) and not periodic:
        function = transform_rows if inner == 1 else transform_columns
        line.fill(function=linked(function), **butterfly_tables(length))
        line.batch = line.batch if inner == 1 else STRIP
    else:
        from .pocket import transform_by_pocketfft

        line.fill(function=linked(transform_by_pocketfft), middle_axis=[1])
    return line


@compiled
def _batches_per_row(line: LineTransform) -> int:
    outer, inner, batch = line.outer, line.inner, line.batch
    return (outer + batch - 1) // batch if inner == 1 else outer * ((inner + batch - 1) // batch)


@compiled
def batch_count(plan: CosineTransform) -> int:
    return (plan.rows + 3) // 4 if plan.axes == 1 else plan.rows * _batches_per_row(plan.lines[plan.axis])


@compiled
def transform_batch(plan: CosineTransform, index: int, thread: int) -> None:
    """Transform batch `index` of the lines along `plan.axis`, in this thread's scratch space."""
    line = plan.lines[plan.axis]
    length, inner, batch = line.length, line.inner, line.batch
    if plan.axes == 1:  # the rows themselves are the lines
        start, count, pitch = 4 * index * plan.stride, min(4, plan.rows - 4 * index), plan.stride
    else:
        index, row = divmod(index, plan.rows)  # a thread keeps to one part of the grid, in every row
        if inner == 1:
            start, count, pitch = index * batch * length, min(batch, line.outer - index * batch), length
        else:
            slab, strip = divmod(index, (inner + batch - 1) // batch)
            start = slab * length * inner + strip * batch
            count, pitch = min(batch, inner - strip * batch), inner
        start += row * plan.stride
    call(line.function, (line, plan.kind, skip(plan.values, start), count, pitch, plan.scratch[thread]))
