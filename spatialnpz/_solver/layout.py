"""The structs and requests that every method and every grid share. Each declares its own in its own folder.

A *row* is one quantity over the whole grid, and its *entries* are cosine modes or the values in the cells.
A *state* is a row y with y' = -decay y + gain f, where f is its *channel*: a field's rate, a delay's source,
or the state before it in a chain. An *input* is a row that the generated formulas read. A *track* stores the
past of a delay's source or of a stage. A break point's *level* is the lowest derivative that jumps there.
"""

from enum import IntEnum

from spatialnpz._solver.runtime.pointers import Floats, Ints, Rows
from spatialnpz._solver.runtime.structs import Struct
from spatialnpz._solver.runtime.threads import Team

STENCIL = 13  # the most points that one piece of a track interpolates
BLOCK = 512  # entries in the smallest piece of work that a thread takes
FAR_NODES = 5  # Gauss points for a step of the past that is short against the kernel's features
MIN_STIFF_STEPS = 256  # explicit steps limited by stability before BDF is tried; more if slow to set up
EPSILON = 2.0**-52

# Kinds of watch, by what is watched. The order matters: those up to KINK are switches, the others smooth.
STEP, FLOOR = 0, 1  # the argument of a jump: from 0 to 1; at each whole number
PIECE = 2  # t - lag of a moving lag, which passes from one smooth piece of the past to the next
KINK = 3  # the argument of abs, or the difference of those of min or max
SATURATING, WAVE = 4, 5  # the argument of exp, tanh and the like; of sin, cos or tan
POLE, SIGN = 6, 7  # a denominator; one of which only the sign matters
PEAK = 8  # the base of a high power

NO_BREAK = 1000  # the level of a time that is no break point
# Kinds of track: a constant lag, a kernel, a size-structured stage, a lag that moves.
DISCRETE, DISTRIBUTED, STAGE, MOVING = range(4)
# The columns of a stage's track: ∫ speed, ∫ mortality, births / speed, births.
GROWTH, HAZARD, NEWBORN, BIRTHS = range(4)


class Status(IntEnum):  # why the time loop returned to Python
    FINISHED, PAUSED = 0, 1  # all times are saved; this call's attempts or its records are used up
    NEEDS_MEMORY = 2  # a track or a log is full, or a moving lag needs more history
    OTHER_METHOD, OTHER_GRID = 3, 4  # go on with the other method; start again on another grid
    NOT_FINITE, STEP_VANISHED = 5, 6  # the shortest step failed: its error is not finite; otherwise
    HALTED = 7  # an event or a moving lag has stopped the run


class ToTrack(IntEnum):  # the time loop's requests to a track
    AT_RESTART, PREDICTED, CORRECTED = 0, 1, 2  # give the value at a new point: at a restart, or in a trial
    STORE = 3  # keep that point. The order matters: the requests that follow add no point
    REPORT = 4  # give the value and the measured amounts at a saved time
    INSPECT = 5  # check the accuracy, every few steps
    LIMIT = 6  # shorten the next step if need be


class ToMethod(IntEnum):  # its requests to a time method
    RESTART = 0  # discard the earlier steps, and start from the lowest order
    PREDICT = 1  # set the states at `trial_time` to a first guess
    CORRECT = 2  # given the rates at that guess, correct the states and set `error`
    REVIEW = 3  # given the rates at the corrected states, recheck `error` and test for stiffness
    ACCEPT, REJECT = 4, 5  # keep or drop the trial step, and choose the next step size and order
    INTERPOLATE = 6  # set `between` to the states at `elapsed` into the last step
    FLUSH = 7  # finish any deferred update, so that a checkpoint can be taken


class ToGrid(IntEnum):  # its requests to a grid
    EVALUATE, BOUND_ROUNDING = 0, 1  # compute from the inputs: the channels; bounds on their round-off
    SHOW_CELLS = 2  # set `cells` to the inputs' values in the cells, for a record
    CHECK, STEPPED = 3, 4  # check the accuracy: fully, every few steps; quickly, after each step
    UPDATE_SCALES = 5  # recompute `scales`, after a step has failed or the states have jumped
    INTO_CELLS, INTO_ENTRIES = 6, 7  # transform `operand` from modes to cells, or back


class ToDetectors(IntEnum):  # what it tells the detectors of an unstable state
    RESTARTED, INSPECTED, STEPPED_IMPLICITLY = 0, 1, 2  # a restart; some steps have passed; an implicit one


class Weight(Struct):
    """A function of the lag: on each piece a polynomial in ξ from -1 to 1."""

    pieces: int
    terms: int  # coefficients on each piece
    edges: Floats
    coefficients: Rows
    smooth_until: Floats  # the first edge after each piece at which the function has a corner
    widest: Floats  # the longest step that FAR_NODES integrate on each piece


class Track(Struct):
    """Stored points. Between points p - 1 and p the past is the polynomial through p's stencil."""

    function: int  # the address of what answers the stepper's requests
    kind: int
    width: int  # values at each point
    count: int
    capacity: int
    unreachable: int  # how many of the oldest points will never be read again, as last counted
    times: Floats
    values: Floats  # count x width
    first: Ints  # each stencil's first point
    length: Ints  # each stencil's number of points
    scales: Floats  # count x STENCIL: the constant factors of the Lagrange polynomials
    basis: Floats  # the Lagrange polynomials at the time last asked for
    cursor: int  # the point that the last search found
    channel: int  # the channel that it stores
    input: int  # the input that it sets
    lag: float  # of a discrete delay; a stage's maturity; a kernel's *reach*: the longest lag that counts
    measured: int  # where in a record its pending amount or total goes, or -1
    budget: int  # the state that integrates that amount from what enters and leaves, or -1
    budget_in_rates: int  # whether a rate uses that state
    moving: int  # the address of a moving lag's own struct
    # Delays: the value is known + response * the newest point, which a step still corrects.
    diffusive: int  # whether `decay` differs between entries
    decay: Floats  # each mode's rate of damping by diffusion
    lag_damping: Floats  # exp(-decay lag), for a discrete delay
    density: Weight  # the kernel
    survival: Weight  # the share that still waits after each lag
    known: Floats
    response: Floats
    sample: Floats  # scratch: the past at one lag
    damping: Floats  # scratch: exp(-decay s) at that lag s
    tail_ratio: float  # the largest ratio so far of the source at the kernel's reach to the present values
    # Each finished step as FAR_NODES point masses and a decay factor, made when first needed.
    mass_width: int  # entries in each mass
    masses: Floats
    has_masses: Ints
    # Stages.
    state: int  # the state that is GROWTH; HAZARD follows it
    break_growths: Floats  # GROWTH at each logged break point
    next_break: int  # the first of those that has not yet reached maturity
    passed_growth: float  # GROWTH just after the last one that has
    arriving: int  # whether the next one does so at the end of the trial step
    profile_cells: int  # sizes at which the spectrum is saved
    from_profile: int  # whether the past before t = 0 stands for an initial size spectrum
    mismatch: float  # the largest difference so far between the budget and the measured total
    largest: float  # the largest total so far, against which that difference is judged


class TimeTable(Struct):
    """A table of data in time, as a piecewise cubic."""

    pieces: int
    knots: Floats  # the times between the cubic pieces
    coefficients: Rows
    period: float  # or 0
    count: int  # of points in space; each piece holds a row of them for each power
    values: Floats  # where the formulas read it, at the time last set
    slopes: Floats


class Formulas(Struct):
    """A generated function, which computes the outputs of one of its jobs in the cells from start to stop.

    Its arguments are (job, time, constants, numbers, places, input rows, output rows, start, stop).
    """

    function: int
    numbers: Floats  # those written in the expressions, so that a new one needs no new code
    places: Ints  # the row of each of its inputs, then of each of its outputs


class Watch(Struct):
    """The argument of a function, such as step or exp, that could hide a feature within a step."""

    kind: int
    row: int  # the row of `forcing` to which the rates write the argument
    count: int  # 1 if it is the same in all cells
    past: Rows  # its values at the last two accepted points
    sharpness: float  # the exponent of a PEAK
    abs_limit: float  # a movement below this absolute limit, plus the relative one times |value|,
    rel_limit: float  # needs no closer check
    round_off: float
    # Switches. A switch's *side* numbers the interval, between its jumps, in which its argument lies. The
    # formulas read the side in place of the jump, so that a step can overshoot it smoothly.
    located: int  # whether steps are made to end on it; if not, it is left to error control
    slides: int  # whether the state can slide along it: one of the constants in `core/switches.py`
    joint: int  # whether it is multiplied by another switch
    offset: float  # its value on the ramp where its argument is 0
    side: Floats  # in each cell: 0 or 1, the whole number of a FLOOR, or the index of a PIECE
    ramp_slope: Floats  # while the state slides: of the narrow ramp that stands for the jump; else 0
    # Moving lags. The side is the piece between two of these break points, of which the outer are infinite.
    break_count: int
    break_capacity: int
    breaks: Floats
    levels: Ints  # of those break points
    has_no_solution: int  # the argument is driven back to a jump from both sides, so that no solution goes on


class Guards(Struct):
    """The watches, and what they found in the trial step: see `core/guards.py` and `core/switches.py`."""

    count: int
    watches: list[Watch]
    switches: int  # how many of the watches are located
    switch_function: int  # the address of what sets and flips them, if there are any
    moved: int  # its answer: whether one has changed sides
    latest: int  # which row of each watch's past is the newer
    points: int  # how many of the two lie since the last restart
    # What the trial step met.
    max_step_ratio: float  # how many times as long it could have been; below 1, it was too long
    at_pole: int  # whether a denominator changed sign
    near_pole: int  # whether one came close enough to 0 to limit the step
    jacobian_outdated: int  # set when the Jacobian may have changed much
    kinks: Floats  # the fraction of the step at which each cell passed a kink that is not located, or 0
    kinked: int  # whether any cell did
    fraction: float  # of the step, at which it first crossed a located switch; infinite if it crossed none
    crossed_watch: int  # the index of that switch
    cell: int  # where it was crossed
    upwards: int  # whether its argument was rising
    ends_on_switch: int  # whether the step was made to end on it
    flips: int  # of switches, since time last moved on
    sliding: int  # how many switches the state slides along, counting each cell
    sliding_row: Ints  # in each cell, the row of a switch along which sliding is about to start, or 0
    cannot_slide: int  # set when the state starts to slide along a switch that is CANNOT_FOLLOW
    joint_since: float  # when it first slid along two joint switches at once, or infinity
    # Fields that must not fall below 0 unless their own equation takes them there.
    positive: Ints
    peak: Floats  # each row's largest size so far


class Underflows(Struct):
    """For each field, whether it fell to the end of floating-point numbers. A time is infinite until then."""

    threshold: float  # below which a field has underflowed
    fall_time: Floats
    regrowth_time: Floats  # when a tiny population could first have grown again
    is_washed_out: Ints  # it could grow even as it fell, so transport or events remove it


class Workspace(Struct, entries=1, stride=1, blocks=1, mean_count=1, in_cells=1, scaled_rows=0):
    """All the data of a run that compiled code shares. The class's keywords hold in well-mixed runs."""

    team: Team  # the threads
    # The grid.
    grid: int  # the address of its own struct
    grid_function: int  # and of what answers the stepper's requests
    entries: int
    stride: int  # the entries, padded with zeros to whole vectors
    blocks: int  # pieces of BLOCK entries
    decay: Rows  # the part of transport and of the rates that acts on each entry alone
    operator: Ints  # each state's row of `decay`
    operators: int  # rows of `decay`
    mean_count: int  # a row's mean is its first few entries, weighted and then divided
    mean_weights: Floats
    mean_divisor: float
    in_cells: int  # whether the entries are the values in the cells
    operand: Floats  # a row for each state, for the grid to transform
    scaled_rows: int  # how many of the first rows have their errors weighted by `scales`, entry by entry
    scales: Rows
    transport_rate: float  # the fastest rate of transport that implicit steps would not help with, or 0
    change_grid: int  # set when the run must start again on another grid
    # The method, and what it tells of its step.
    method: int  # the address of its own struct
    method_function: int
    error: float  # of the trial step, as a multiple of the tolerance
    stencil: int  # the points through which the past is to be interpolated over that step
    extrapolated: Rows  # the predicted channels; also scratch for rates and their round-off
    round_off_time: Floats  # for how long a rounding error in each state's channel acts
    implicit: int  # whether the present method is implicit
    may_change: int  # whether a method may ask for the other
    change_method: int  # set when it asks
    implicit_cost: float  # of a step, against an explicit one
    stiff_limit: int  # steps limited by stability before the implicit method is tried
    # The equations.
    rates: Formulas
    rate_time: float  # the time at which the rates are evaluated
    constants: Floats  # parameters, and all else that the formulas read and is the same in all cells
    fields: int
    states: int
    in_quads: int  # well mixed: the first fields, if they are many and alike, are worked four at a time
    rows: int  # error-controlled: the states, then the channels that only tracks use
    channels: int
    links: int  # the first channels, each a copy of a state; the rates are the others
    inputs: int
    channel: Ints  # each row's channel
    link: Ints  # the state that each state's channel copies, or -1
    gain: Floats
    target: Ints  # the input that each state adds to, or -1
    share: Floats  # the weight with which it adds to that input
    is_first_share: Ints  # 1 for the first state that adds to its input
    track_count: int
    tracks: list[Track]
    table_count: int
    tables: list[TimeTable]
    # The step.
    time: float
    step: float  # the length to try next
    last_step: float
    typical_step: float  # the longest recent step
    trial_time: float
    trial_step: float
    solution: Rows  # two halves: the present and the trial, which after a step is the past
    present: int  # the first row of that half
    trial: int  # and of the other
    evaluated: int  # the half at which the rates are being taken
    forcing: Rows  # the channels, then the formulas' other outputs: for events, transport and watches
    cells: Rows  # the inputs
    # Error control.
    rtol: float
    atol: float
    max_step: float
    sums: Rows  # for each block: the 1-norm of each row's error, then that of each row
    fixed_size: Floats  # if above 0, it replaces `size`: for an integral, of which only differences matter
    size: Floats  # what each row's error is relative to: its 1-norm, or a recent larger one
    last_size: Floats  # each row's 1-norm at the present time
    tolerance: Floats
    worst_row: int  # the row with the largest error against its tolerance
    failures: int  # rejections by error control since the last accepted step
    forced_steps: int  # steps in a row that were accepted despite their error, since none could be shorter
    forced_error: float  # the latest forced step's error over its length squared
    stop_at_end: int  # set when the rates were not finite: the next step must not pass the last saved time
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
    at_break: int  # whether the method must restart before the next step
    break_level: int  # the level of a switch or an event at the present time
    next_stop: float  # the next known break point, which no step may pass
    max_level: int  # break points of a higher level are ignored
    corner_count: int
    corners: Floats  # the break points that are known in advance
    corner_levels: Ints
    next_corner: int
    log_count: int
    log_capacity: int
    log_times: Floats  # the break points passed so far
    log_levels: Ints  # the lowest derivative of the stored past that jumps
    lag_count: int  # constant lags and corners of kernels, each of which propagates every logged break point
    fixed_lags: Floats
    lag_smoothing: Ints  # by how much each raises the level
    lag_next_break: Ints  # the next logged break point that each will propagate
    # Events and moving lags.
    events: int  # the address of their struct, or 0
    events_function: int
    moving_lags: int  # how many there are
    needs_memory: int  # set when the log of events is full, or a lag needs more history
    halted: int  # set when an event or a lag has stopped the run
    # Output.
    save_count: int
    save_times: Floats
    saved: int  # how many of those times are done
    swings: Rows  # each field's turning points, in the columns of `core/aliasing.py`
    save_gap: float  # between the first two saved times
    elapsed: float  # from the start of the last step to the time being saved
    between: Rows  # the states at that time; also scratch
    record_capacity: int
    recorded: int  # records that Python has not yet taken
    records: Rows  # the inputs on the grid, the mean of each state, then what the tracks measure
    measures: int  # the length of `sampled`
    sampled: Floats  # the part of a record that follows the inputs
    attempts_left: int  # passes of the time loop before it returns to Python
    steps: int
    rejections: int
    evaluations: int
