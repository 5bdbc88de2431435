"""The structs of the cosine grid and of its transforms."""

from spatialnpz._solver.runtime.pointers import Floats, Ints, Rows
from spatialnpz._solver.runtime.structs import Struct, viewer

TO_MODES, TO_CELLS = 2, 3  # the types of discrete cosine transform


class LineTransform(Struct):
    """The plan for one axis. The grid is viewed as an array (outer, length, inner)."""

    function: int  # the address of the function that transforms a batch of lines
    outer: int
    length: int
    inner: int
    batch: int  # lines in a batch
    middle_axis: Ints  # [1], as PocketFFT's list of axes
    periodic: int
    # The tables of `butterflies`.
    passes: int
    radices: Ints
    twiddles: Floats
    mirror_weights: Rows  # for the transform to modes, then to cells
    slots: Ints  # buffer offsets of the values and of the results: to modes, then to cells


class CosineTransform(Struct):
    axes: int
    lines: list[LineTransform]
    stride: int
    scratch: Rows
    values: Floats  # this and the rest describe the current job, for the threads
    rows: int
    kind: int
    axis: int


class Cosine(Struct):
    job_function: int
    transform: CosineTransform
    # How well the grid resolves each field. Its tail is its highest modes.
    tails: Rows  # two masks: of the tail, and of a wider tail that starts half as high
    smoothing_time: Floats  # by which diffusion has smoothed a rough start; infinite without diffusion
    roughest: Rows  # the tail's largest share of the field since then (until then, its latest), and when
    tail_ratio: Floats  # the wider tail's size over the tail's, at that time
    noisy: int  # whether initial noise still fills the tails, so that only the latest share counts
    # How near each field has come to the floor that round-off sets.
    breeds: Ints  # whether its rate vanishes with it
    coupled: Ints  # whether its rate depends on other fields or on memories
    floor_growth: Floats  # e-folds by which round-off has grown in cells that hold nothing else
    checked: float  # the time of the last check
    went_below: int  # whether any positive field has been below zero, however slightly
    floor_times: Rows  # when that growth began to matter, and when ripples made the field negative
    can_leave: int  # whether the run could start again on finite volumes


cosine_at = viewer(Cosine)
