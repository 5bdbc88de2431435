"""Orthonormal cosine transforms, in place, of rows that lie `stride` apart.

A grid is transformed one axis at a time, in batches of lines that threads can share.
"""

import math
from functools import lru_cache

from spatialnpz._model.domain import Domain
from spatialnpz._solver.runtime.jit import compiled, linked
from spatialnpz._solver.runtime.pointers import call, skip

from .butterflies import butterfly_tables, radices_of
from .lines import STRIP, along_columns, along_rows, scratch_size
from .plans import CosineTransform, LineTransform

_BATCH_VALUES = 2048  # in the lines that a thread takes at once, which so stay in its first cache


def plan_transform(domain: Domain, stride: int, threads: int) -> CosineTransform:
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
    line = LineTransform(outer=outer, length=length, inner=inner, periodic=periodic)
    line.batch = max(_BATCH_VALUES // length // 16, 1) * 16
    if radices_of(length) and (inner == 1 or inner % 4 == 0) and not periodic:
        line.fill(function=linked(along_rows if inner == 1 else along_columns), **butterfly_tables(length))
        line.batch = line.batch if inner == 1 else STRIP
    else:
        from .pocket import along_any

        line.fill(function=linked(along_any), middle=[1])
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
            start, count, pitch = (
                slab * length * inner + strip * batch,
                min(batch, inner - strip * batch),
                inner,
            )
        start += row * plan.stride
    call(line.function, (line, plan.kind, skip(plan.values, start), count, pitch, plan.scratch[thread]))
