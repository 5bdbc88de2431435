"""Transforms of a grid's lines, which are copied four at a time to and from the buffers of `butterflies`."""

from spatialnpz._solver.runtime.jit import inlined
from spatialnpz._solver.runtime.lanes import load, load_at, quad, quad_at, store, store_at, transposed
from spatialnpz._solver.runtime.pointers import Floats, Ints, skip

from .butterflies import transform_buffer
from .plans import TO_CELLS, LineTransform

STRIP = 16  # neighbouring lines that are fetched together, so that whole cache lines are used
_PADDING = 40  # between buffers, which would otherwise compete for the same cache sets


def scratch_size(length: int, inner: int) -> int:
    """Return the floats that a thread needs: a buffer for each four lines in hand, and a spare one."""
    return (2 if inner == 1 else STRIP // 4 + 1) * (4 * length + _PADDING)


@inlined
def _slots(plan: LineTransform, kind: int) -> tuple[Ints, Ints]:
    """Return the buffer offsets at which to store each value, and at which to read each result."""
    into = skip(plan.slots, 2 * plan.length if kind == TO_CELLS else 0)
    return into, skip(into, plan.length)


def transform_rows(
    plan: LineTransform, kind: int, values: Floats, lines: int, pitch: int, scratch: Floats
) -> None:
    """Transform, in place, contiguous lines that start `pitch` apart. Spare lanes repeat the last line."""
    (into, out), length = _slots(plan, kind), plan.length
    for first in range(0, lines, 4):
        a, b = skip(values, first * pitch), skip(values, min(first + 1, lines - 1) * pitch)
        c = skip(values, min(first + 2, lines - 1) * pitch)
        d = skip(values, min(first + 3, lines - 1) * pitch)
        for start in range(0, length, 4):
            i = min(start, length - 4)  # the last quad may overlap the one before
            columns = transposed((quad_at(a, i), quad_at(b, i), quad_at(c, i), quad_at(d, i)))
            for j in range(4):
                store_at(scratch, into[i + j], columns[j])
        result = transform_buffer(plan, kind, scratch, skip(scratch, 4 * length + _PADDING))
        for start in range(0, length, 4):
            i = min(start, length - 4)
            slots = skip(out, i)
            low = quad_at(result, slots[0]), quad_at(result, slots[1])
            rows = transposed((low[0], low[1], quad_at(result, slots[2]), quad_at(result, slots[3])))
            for j, line in enumerate((a, b, c, d)):
                store_at(line, i, rows[j])


def transform_columns(
    plan: LineTransform, kind: int, values: Floats, lines: int, pitch: int, scratch: Floats
) -> None:
    """Transform, in place, up to STRIP adjacent lines (a multiple of 4) whose values lie `pitch` apart."""
    (into, out), zero, length = _slots(plan, kind), quad(0.0), plan.length
    size, quads = 4 * length + _PADDING, lines // 4
    for i in range(length):
        slot = skip(scratch, size + into[i])
        for q in range(quads):
            store_at(slot, q * size, load(zero, skip(values, i * pitch), q))
    # After an odd number of passes each result lies one buffer lower than its values did.
    moved = (plan.passes + 1) % 2
    for q in range(quads):
        transform_buffer(plan, kind, skip(scratch, (q + 1) * size), skip(scratch, moved * q * size))
    for i in range(length):
        slot = skip(scratch, (1 - moved) * size + out[i])
        for q in range(quads):
            store(skip(values, i * pitch), q, load_at(zero, slot, q * size))
