"""Everything that the compiled core reads and writes.

A *state* is a row of cosine coefficients y with y' = -decay y + gain f, where f is its *channel*: a
field's rate, a delay's source, or the state before it in a chain. A *track* stores the past of a
delay's source or of a stage. An *input* is a row that the generated rate function reads.
"""

from spatialnpz._solver.runtime.structs import Floats, Ints, Rows, Struct

MAX_ORDER = 12
STENCIL = MAX_ORDER + 1  # the most points that one piece of a track interpolates
BLOCK = 512  # modes in the smallest piece of work that a thread takes
FAR_NODES = 5
STRIDE = 10  # the most stored points that a lag may pass in one step, lest it miss a pulse among them
EPSILON = 2.0**-52

# Why `advance` returned.
FINISHED, PAUSED, CROWDED, NOT_FINITE, STEP_VANISHED = range(5)
# What the stepper asks of a track: its value at a new point, first with nothing known of the point, then
# predicted, then corrected; to keep the point; its value and measures for a record; a health check.
# Before each step it may shorten the step.
AT_RESTART, PREDICTED, CORRECTED, CLOSE, REPORT, INSPECT, LIMIT = range(7)
TO_MODES, TO_CELLS = 2, 3  # the types of discrete cosine transform
# Kinds of track.
DISCRETE, DISTRIBUTED, STAGE = range(3)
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
    slot: int  # the constant that holds its value; its slope follows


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


class Workspace(Struct):
    # The grid.
    modes: int
    blocks: int
    transform: CosineTransform
    tail: Floats  # 1 for the highest modes
    # Jobs, and the threads that share them.
    job_function: int
    job: int
    job_blocks: int
    job_tickets: int  # for each thread
    threads: int
    signals: Ints
    yield_function: int
    rate_time: float
    measured_order: int
    elapsed: float
    # The equations.
    rate_function: int
    constants: Floats
    places: Ints  # the row of each input, then of each output, of the rate function
    fields: int
    states: int
    rows: int  # error-controlled: the states, then the channels that only tracks use
    channels: int
    links: int  # the first channels, each a copy of a state; the rate function writes the others
    inputs: int
    channel: Ints
    link: Ints  # the state that each state's channel copies, or -1
    operator: Ints  # which row of `decay`
    gain: Floats
    target: Ints  # the input that each state adds to, or -1
    share: Floats
    opens: Ints  # 1 for the first state that adds to its input
    operators: int
    decay: Rows
    track_count: int
    tracks: list[Track]
    table_count: int
    tables: list[TimeTable]
    # The step.
    time: float
    step: float
    typical_step: float
    order: int
    last_order: int
    depth: int  # valid differences
    gaps: Floats  # from `time` back to each earlier point
    terms: int  # room for differences or weights
    differences: Floats  # modified divided differences: vector x channel x term x lane
    solution: Rows  # two halves: the present and the trial, which after a step is the past
    present: int
    trial: int
    trial_time: float
    trial_gaps: Floats
    ratios: Floats
    unshifted: int  # the differences still end at the point before `time`
    shift_ratios: Floats
    polynomials: Rows
    sample_polynomials: Rows
    weights: Floats  # vector x operator x term x lane
    spans: Rows  # copies of the first and the last weight, which are read without the others
    correctors: Rows
    lanes: int
    new_weights: int
    weighted_gaps: Floats  # the trial gaps and the gaps for which the basis and the weights were made
    weighted_past: Floats
    weighted_order: int
    forcing: Rows
    extrapolated: Rows
    cells: Rows
    scratch: Rows
    sums: Rows  # blocks x 2 rows
    # Error control.
    rtol: float
    atol: float
    max_step: float
    max_order: int
    fixed_size: Floats
    size: Floats
    floor: Floats
    noise: Floats
    tolerance: Floats
    worst: int
    ramping: int
    held_steps: int
    failures: int
    forced: int
    cautious: int
    # Break points.
    at_break: int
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
    # Output.
    save_count: int
    save_times: Floats
    saved: int
    record_capacity: int
    recorded: int
    records: Rows  # the inputs on the grid, the mean of each state, then what the tracks measure
    measures: int
    sampled: Floats
    budget: int
    steps: int
    rejections: int
    evaluations: int
    roughest: Floats  # for each field: the largest share of the highest modes, and when
    noisy: int  # while the noise of the start still fills the highest modes, only the latest counts
    floored: Floats  # for each field: when it first came within round-off of zero, and first fell below
