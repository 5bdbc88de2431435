"""What the cosine transforms read."""

from spatialnpz._solver.runtime.structs import Floats, Ints, Rows, Struct

TO_MODES, TO_CELLS = 2, 3  # the types of discrete cosine transform


class LineTransform(Struct):
    """Along one axis, for which the grid is outer x length x inner."""

    function: int  # the address of what transforms a batch of lines
    outer: int
    length: int
    inner: int
    batch: int
    middle: Ints
    # The tables of `butterflies`.
    passes: int
    radices: Ints
    twiddles: Floats
    mixers: Rows
    cell_slots: Ints
    mode_slots: Ints


class CosineTransform(Struct):
    axes: int
    lines: list[LineTransform]
    stride: int
    scratch: Rows
    values: Floats
    rows: int
    kind: int
    axis: int
