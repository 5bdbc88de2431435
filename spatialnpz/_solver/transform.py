"""Orthonormal cosine transforms, in place, of rows that lie `stride` apart.

A small grid is multiplied by a matrix. A large one is transformed one axis at a time, in batches of
lines that threads can share.
"""

import math
from functools import lru_cache

import numba
import numpy as np
import rocket_fft

from .._model.domain import Domain
from .jit import compiled, unboxed
from .lanes import LANES, lanes, load, store
from .layout import CosineTransform
from .structs import Floats, skip

TO_MODES, TO_CELLS = 2, 3  # the types of discrete cosine transform
MATRIX_MODES = 64
_BATCH_VALUES = 8192


def plan_transform(domain: Domain, stride: int) -> CosineTransform:
    shape = [count for count in domain.shape if count > 1]
    plan = CosineTransform(
        axes=len(shape),
        stride=stride,
        outer=[math.prod(shape[:axis]) for axis in range(len(shape))],
        length=shape,
        inner=[math.prod(shape[axis + 1 :]) for axis in range(len(shape))],
        batch=[max(_BATCH_VALUES // length // 16, 1) * 16 for length in shape],
        middle=[1],
    )
    if 1 < domain.size <= MATRIX_MODES:
        plan.matrices = _matrices(domain.cells, stride)
    return plan


@lru_cache(maxsize=16)
def _matrices(cells: tuple[int, ...], stride: int) -> np.ndarray:
    size = math.prod(cells)
    to_modes = Domain((1.0,) * len(cells), cells).to_modes(np.eye(size))
    matrices = np.zeros((2, size, stride))
    matrices[:, :, :size] = to_modes, to_modes.T
    return matrices.reshape(2, size, -1, LANES).transpose(0, 2, 1, 3).reshape(2, -1)


def padded_rows(domain: Domain, rows: int) -> int:
    """Four lines go through the vector unit together in less time than three."""
    return rows + (len(domain.axes) == 1 and domain.size > MATRIX_MODES and rows % 4 == 3)


@compiled
def multiply(matrix: Floats, values: Floats, scratch: Floats, count: int) -> None:
    """values = values @ matrix, which is stored in strips of LANES columns."""
    zero, vectors = lanes(0.0), (count + LANES - 1) // LANES
    for vector in range(vectors):
        even = odd = zero
        for j in range(0, count - 1, 2):
            even += values[j] * load(zero, matrix, vector * count + j)
            odd += values[j + 1] * load(zero, matrix, vector * count + j + 1)
        if count % 2:
            even += values[count - 1] * load(zero, matrix, vector * count + count - 1)
        store(scratch, vector, even + odd)
    for vector in range(vectors):
        store(values, vector, load(zero, scratch, vector))


@compiled
def _batches_per_row(plan: CosineTransform, axis: int) -> int:
    outer, inner, batch = plan.outer[axis], plan.inner[axis], plan.batch[axis]
    return (outer + batch - 1) // batch if inner == 1 else outer * ((inner + batch - 1) // batch)


@compiled
def batch_count(plan: CosineTransform, axis: int) -> int:
    return (plan.rows + 3) // 4 if plan.axes == 1 else plan.rows * _batches_per_row(plan, axis)


@unboxed(_nrt=True)
def transform_batch(plan: CosineTransform, index: int) -> None:
    axis = plan.axis
    length, inner, batch = plan.length[axis], plan.inner[axis], plan.batch[axis]
    if plan.axes == 1:  # the rows themselves are the lines
        start, count, pitch, strip = 4 * index * plan.stride, min(4, plan.rows - 4 * index), plan.stride, 0
    else:
        row, index = divmod(index, _batches_per_row(plan, axis))
        first, strip = (index * batch, 0) if inner == 1 else divmod(index, (inner + batch - 1) // batch)
        count = min(batch, plan.outer[axis] - first) if inner == 1 else 1
        start, pitch = row * plan.stride + first * length * inner, length
    lines = numba.carray(skip(plan.values, start), (count, pitch, inner))[
        :, :length, strip * batch : (strip + 1) * batch
    ]
    rocket_fft.dct(lines, lines, numba.carray(plan.middle, 1), plan.kind, 1 / math.sqrt(2 * length), True, 1)
