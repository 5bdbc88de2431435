"""What every method and every grid share. Each of those declares its own struct in its own folder.

A *state* is a row y with y' = -decay y + gain f, where f is its *channel*: a field's rate, a delay's
source, or the state before it in a chain. A row's *entries* are what the grid holds: cosine modes, say.
A *track* stores the past of a delay's source or of a stage. An *input* is a row that the generated
formulas read.
"""

from types import MappingProxyType

from spatialnpz._solver.runtime.pointers import Floats, Ints, Rows
from spatialnpz._solver.runtime.structs import Struct
from spatialnpz._solver.runtime.threads import Team

STENCIL = 13  # the most points that one piece of a track interpolates
BLOCK = 512  # entries in the smallest piece of work that a thread takes
FAR_NODES = 5  # Gauss points for a step of the past that is short against the kernel's features
STRIDE = 10  # the most stored points that a lag may pass in one step, lest it miss a pulse among them
# Explicit steps held back by stability before the implicit method is first tried: the least `patience`.
# A grid asks for more where that method takes longer to set up.
MIN_PATIENCE = 256
EPSILON = 2.0**-52

# Why `advance` returned.
FINISHED, PAUSED, CROWDED, OTHER_METHOD, GO_BACK, NOT_FINITE, STEP_VANISHED, HALTED = range(8)
# What the stepper asks of a track: its value at a new point, first with nothing known of the point, then
# predicted, then corrected; to keep the point; its value and measures for a record; a health check.
# Before each step it may shorten the step.
AT_RESTART, PREDICTED, CORRECTED, CLOSE, REPORT, INSPECT, LIMIT = range(7)
# What the stepper asks of a method: to forget its past; to deliver a first guess of the states at
# `trial_time`; given the rates there, to deliver better ones and their `error`; given the rates at those,
# whether the other method would do better; to keep or to drop that step and choose the next; to give the
# states at `elapsed` into the last step; to get ready for a checkpoint.
RESTART, PREDICT, CORRECT, REVIEW, ACCEPT, REJECT, INTERPOLATE, SETTLE = range(8)
# What it asks of a grid: the channels from the inputs; bounds on their rounding errors; the inputs as
# values in the cells; a health check now and then, and a quick one after each step; new `scales`, when a
# step has failed or the states have jumped. Modes also turn `operand`, a row for each state, to and fro.
EVALUATE, BOUND_ROUNDING, SHOW_CELLS, CHECK_GRID, STEPPED, REWEIGH, INTO_CELLS, INTO_ENTRIES = range(8)
# What it tells the detectors of an unstable state: a restart; some steps have passed; one implicit step has.
RESTARTED, INSPECTED, STEPPED_IMPLICITLY = range(3)
# Kinds of watch. Switches: the argument of a jump from 0 to 1, of one at each whole number, of a moving
# lag, which passes from one smooth piece of the past to the next, and of a kink.
# Smooth ones: the argument of a function that saturates, or of a sine; a denominator; one whose sign
# alone matters; the base of a high power.
STEP, FLOOR, PIECE, KINK, RAMP, WAVE, POLE, SIGN, PEAK = range(9)
UNBROKEN = 1000  # the level of a time that is no break point
# Kinds of track.
DISCRETE, DISTRIBUTED, STAGE, MOVING = range(4)
# The columns of a stage's track: ∫ speed, ∫ mortality, births / speed, births.
GROWTH, HAZARD, NEWBORN, BIRTHS = range(4)


class Weight(Struct):
    """A function of the lag: on each piece a polynomial in ξ from -1 to 1."""

    pieces: int
    terms: int
    edges: Floats
    coefficients: Rows
    smooth_until: Floats  # the first edge after each piece at which the function has a corner
    widest: Floats  # the longest step that FAR_NODES integrate on each piece


class Track(Struct):
    """Stored points. Between points p - 1 and p the past is the polynomial through p's stencil."""

    function: int  # the address of what answers the stepper's requests
    kind: int
    width: int
    count: int
    capacity: int
    unreachable: int  # the points at the beginning that nothing will look at again, as last counted
    times: Floats
    values: Floats  # count x width
    first: Ints  # each stencil's first point
    length: Ints
    scales: Floats  # count x STENCIL: the constant factors of the Lagrange polynomials
    basis: Floats
    cursor: int
    channel: int
    input: int
    lag: float  # of a discrete delay; a stage's maturity; a distributed delay's reach
    measured: int  # where in a record its pending amount or total goes, or -1
    budget: int  # the state that integrates that amount from what enters and leaves, or -1
    anchored: int  # whether a rate uses that state
    moving: int  # the address of a moving lag's own struct
    # Delays: the value is known + response * the newest point, which a step still corrects.
    diffusive: int
    decay: Floats
    lag_damping: Floats
    density: Weight
    survival: Weight
    known: Floats
    response: Floats
    sample: Floats
    damping: Floats
    forgotten: float  # the largest ratio of what has left the kernel's reach to what is in it
    # Each finished step as FAR_NODES point masses and a fading factor, made when first needed.
    mass_width: int
    masses: Floats
    has_masses: Ints
    # Stages.
    state: int  # that of GROWTH; HAZARD follows it
    marks: Floats  # GROWTH at each logged break point
    next_break: int
    passed_mark: float
    arriving: int
    profile_cells: int
    from_profile: int
    strayed: float  # how far the budget has been from the measured total
    largest: float


class TimeTable(Struct):
    pieces: int
    knots: Floats
    coefficients: Rows
    period: float
    count: int  # of places in space; each piece holds a row of them for each power
    values: Floats
    slopes: Floats


class Formulas(Struct):
    """A generated function, which computes the outputs of one of its jobs in the cells from start to stop.

    Its arguments are (job, time, constants, numbers, places, input rows, output rows, start, stop).
    """

    function: int
    numbers: Floats  # those written in the expressions, so that a new one needs no new code
    places: Ints  # the row of each of its inputs, then of each of its outputs


class Watch(Struct):
    """The argument of a node of the graph that could hide a feature. The rates compute it in passing."""

    FIELD_OF_KEY = MappingProxyType({"noise": "round_off"})
    kind: int
    row: int  # of `forcing`
    count: int  # 1 if it is the same in all cells
    past: Rows  # its values at the last two accepted points
    sharpness: float
    near: float  # a movement of less than near + far |value| leaves ample room
    far: float
    round_off: float
    # Switches. The formulas read the side in place of a jump, so that a step can overshoot it smoothly.
    located: int
    slides: int  # 1 if the state can be held on it; 2 if it can, but the Jacobian does not know how
    joint: int  # whether it is multiplied by another
    offset: float  # its value on the ramp where its argument is 0
    side: Floats
    band: Floats  # while the state slides, the slope of the narrow ramp that stands for the jump; else 0
    # Moving lags. The side is the piece between two of these break points, of which the outer are infinite.
    mark_count: int
    mark_capacity: int
    marks: Floats
    levels: Ints
    caught: int  # it is driven back to a jump from both sides


class Guards(Struct):
    count: int
    watches: list[Watch]
    switches: int
    switch_function: int  # the address of what sets and flips them, if there are any
    moved: int  # its answer: whether one has changed sides
    latest: int  # which row of each watch's past is the newer
    points: int  # how many of the two lie since the last restart
    # What the trial step met.
    room: float  # how many times as long it could have been; below 1, it was too long
    at_pole: int
    near_pole: int
    shaken: int  # set when a Jacobian may have changed much
    kinks: Floats  # the fraction of the step at which each cell passed a switch, or 0
    kinked: int
    fraction: float  # of the step, at which it first passed a switch that is located
    culprit: int
    cell: int
    upwards: int
    arrived: int  # it ends on that switch
    flips: int  # of switches, since time last moved on
    sliding: int  # cells
    caught: Ints  # in each cell, the row of a switch that has just been found to hold the state, or 0
    stuck: int  # set when the state is held on a switch that it cannot be followed along
    ambiguous: float  # when it first slid along two joint switches at once
    # Fields that must not fall below 0 unless their own equation takes them there.
    positive: Ints
    peak: Floats


class Underflows(Struct):
    """For each field, whether it fell to the end of floating-point numbers. A time is infinite until then."""

    level: float  # below which a field has underflowed
    fall_time: Floats
    regrowth_time: Floats  # when a tiny population could first have grown again
    is_washed_out: Ints  # it could grow even as it fell, so transport or events remove it


class Workspace(Struct, entries=1, stride=1, blocks=1, mean_count=1, in_cells=1, weighed=0):
    FIELD_OF_KEY = MappingProxyType(
        {"floor": "stand_in_size", "noise": "round_off", "least_size": "min_size"}
    )
    team: Team
    # The grid.
    grid: int  # the address of its own struct
    grid_function: int  # and of what answers the stepper's requests
    entries: int
    stride: int  # the entries, padded with zeros to whole vectors
    blocks: int
    decay: Rows  # the part of transport and of the rates that acts on each entry alone
    operator: Ints  # each state's row of `decay`
    operators: int
    mean_count: int  # a row's mean is its first few entries, weighted and then divided
    mean_weights: Floats
    mean_divisor: float
    in_cells: int  # whether the entries are the values in the cells
    operand: Floats
    weighed: int  # the first rows, whose errors count `scales` times as much in each entry
    scales: Rows
    transport_rate: float  # the fastest transport that is among the rates, if no implicit step masters it
    going_back: int  # set when the run must start again on another grid
    # The method, and what it tells of its step.
    method: int
    method_function: int
    error: float  # of the trial step, as a multiple of the tolerance
    stencil: int  # the points through which the past is to be interpolated over that step
    extrapolated: Rows  # its first guess of each channel that a track stores
    exposure: Floats  # for how long a rounding error in each state's channel acts
    implicit: int
    may_change: int  # whether a method may ask for the other
    changing: int
    implicit_cost: float  # of a step, against an explicit one
    patience: int  # steps held back by stability before the implicit method is tried
    # The equations.
    rates: Formulas
    rate_time: float
    constants: Floats
    fields: int
    states: int
    in_quads: int  # well mixed: the first fields, if they are many and alike, are worked four at a time
    rows: int  # error-controlled: the states, then the channels that only tracks use
    channels: int
    links: int  # the first channels, each a copy of a state; the rates are the others
    inputs: int
    channel: Ints
    link: Ints  # the state that each state's channel copies, or -1
    gain: Floats
    target: Ints  # the input that each state adds to, or -1
    share: Floats
    opens: Ints  # 1 for the first state that adds to its input
    track_count: int
    tracks: list[Track]
    table_count: int
    tables: list[TimeTable]
    # The step.
    time: float
    step: float  # the length to try next
    last_step: float
    typical_step: float
    trial_time: float
    trial_step: float
    solution: Rows  # two halves: the present and the trial, which after a step is the past
    present: int
    trial: int
    evaluated: int  # the half at which the rates are being taken
    forcing: Rows  # the channels
    cells: Rows  # the inputs
    # Error control.
    rtol: float
    atol: float
    max_step: float
    sums: Rows  # for each block: each row's error, then each row's size
    fixed_size: Floats
    size: Floats
    last_size: Floats
    tolerance: Floats
    worst: int
    failures: int
    forced: int
    roughness: float  # the latest forced step's error over its length squared
    cautious: int
    guards: Guards
    # Small values: `core/small_values.py` explains each.
    round_off: Floats
    stand_in_size: Floats
    min_size: Floats
    negligible: Floats
    root_cutoff: Floats
    underflows: Underflows
    # The detectors of an unstable state.
    detectors: int  # the address of their struct
    detectors_function: int
    # Break points.
    at_break: int
    break_level: int  # of a switch that was located at the present time
    next_stop: float
    max_level: int
    corner_count: int
    corners: Floats
    corner_levels: Ints
    next_corner: int
    log_count: int
    log_capacity: int
    log_times: Floats
    log_levels: Ints  # the lowest derivative of the stored past that jumps
    carriers: int
    carrier_lags: Floats
    carrier_smoothing: Ints
    carrier_next: Ints
    # Events and moving lags.
    events: int  # the address of their struct, or 0
    events_function: int
    moving_lags: int
    starved: int  # one of them needs room, or more of the history
    halted: int  # one of them has stopped the run
    # Output.
    save_count: int
    save_times: Floats
    saved: int
    swings: Rows  # for each field, the columns of `core/aliasing.py`
    save_gap: float
    elapsed: float
    between: Rows  # the states at a time within the last step
    record_capacity: int
    recorded: int
    records: Rows  # the inputs on the grid, the mean of each state, then what the tracks measure
    measures: int
    sampled: Floats
    budget: int
    steps: int
    rejections: int
    evaluations: int
