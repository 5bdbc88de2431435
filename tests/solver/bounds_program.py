"""A compiled program that reads and writes in each of the ways that the bounds checks cover."""

from spatialnpz._solver.runtime.jit import entry_point
from spatialnpz._solver.runtime.lanes import lanes, load, quad, store, total
from spatialnpz._solver.runtime.pointers import Floats, Ints, Rows, atomic_add, call, skip
from spatialnpz._solver.runtime.structs import Struct, viewer


class Item(Struct):
    number: int


class Box(Struct):
    way: int
    function: int
    values: Floats
    counts: Ints
    table: Rows
    items: list[Item]
    copied: Floats
    unset: Floats


def put(values: Floats, index: int) -> None:
    values[index] = 7.0


box_at = viewer(Box)


@entry_point
def touch(address: int, i: int) -> int:
    box = box_at(address)
    if box.way == 0:
        return int(box.values[i])
    if box.way == 1:
        box.counts[i] += 1
    elif box.way == 2:
        box.table[i][0] = 1.0
    elif box.way == 3:
        box.table[2][i] = 1.0
    elif box.way == 4:
        box.copied = skip(box.values, 30)
        call(box.function, (box.copied, i))
    elif box.way == 5:
        return int(total(load(lanes(0.0), box.values, i)))
    elif box.way == 6:
        store(skip(box.values, i), 0, quad(1.0))
    elif box.way == 7:
        return box.items[i].number
    elif box.way == 8:
        atomic_add(skip(box.counts, i), 1)
    elif box.way == 9:
        return int(box.copied[i])
    else:
        return int(box.unset[i])
    return 0
