"""What the grid of modes and its transforms keep."""

from spatialnpz._solver.runtime.pointers import Floats, Ints, Rows
from spatialnpz._solver.runtime.structs import Struct, viewer

TO_MODES, TO_CELLS = 2, 3  # the types of discrete cosine transform


class LineTransform(Struct):
    """Along one axis, for which the grid is outer x length x inner."""

    function: int  # the address of what transforms a batch of lines
    outer: int
    length: int
    inner: int
    batch: int
    middle: Ints
    periodic: int
    # The tables of `butterflies`.
    passes: int
    radices: Ints
    twiddles: Floats
    mixers: Rows
    slots: Ints


class CosineTransform(Struct):
    axes: int
    lines: list[LineTransform]
    stride: int
    scratch: Rows
    values: Floats
    rows: int
    kind: int
    axis: int


class Cosine(Struct):
    job_function: int
    transform: CosineTransform
    # How well the grid resolves each field.
    tails: Rows  # 1 for the highest modes, and for those above half as high
    settled: Floats  # when diffusion has smoothed what was rough in the start; never, without diffusion
    roughest: Rows  # the largest share of the highest modes since then, or else the latest, and when
    steepness: Floats  # how many times as much the wider tail held at the roughest
    noisy: int  # while the noise of the start still fills the highest modes, only the latest counts
    # How near each has come to zero.
    breeds: Ints
    coupled: Ints  # whether its rate depends on other fields or on memories
    amplified: Floats  # e-folds by which rounding errors have grown in cells that hold nothing else
    checked: float
    went_below: int
    floored: Rows  # when those errors began to matter, and when it fell below zero against its equation
    can_leave: int


cosine_at = viewer(Cosine)
