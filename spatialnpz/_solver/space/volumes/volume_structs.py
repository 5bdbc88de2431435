"""The structs of the finite volumes. Face j lies between cells j - 1 and j; face 0 is the wall at end 0."""

from spatialnpz._solver.layout import Formulas
from spatialnpz._solver.runtime.pointers import Floats, Ints, Rows
from spatialnpz._solver.runtime.structs import Struct, viewer

GHOSTS = 3  # ghost cells beyond each end of a padded line
CLOSED, OPEN, VALUE, INFLOW = range(4)  # kinds of boundary
ABOVE, INTEGRAL, TOP, BOTTOM = range(4)  # kinds of reduction. Those from TOP on are at the end kind - TOP
FIXED, EXTRAPOLATED, NEAREST = range(3)  # how a row of inputs gets its values at the walls


class Coefficient(Struct):
    """A diffusivity or a velocity."""

    row: int  # the row of `forcing` to which the rates write it; -1 if it is constant
    wall_row: int  # its row of `wall_outputs`
    is_diffusivity: int
    is_harmonic: int  # whether a face at a jump takes the harmonic mean, as for layers in series
    faces: Floats  # on a line, face j is at index j + 1; in a box, one line of it if it is constant
    gradient_weights: Rows  # at each face: the flux that its variation adds, per difference before and after


class Boundary(Struct):
    """One tracer's condition at one wall. An inflow is linearised: given + slope (value - base_value)."""

    kind: int
    row: int  # the row of `wall_outputs` with the value or the inflow; the next has the inflow's derivative
    given: float
    slope: float
    base_value: float
    lowest: float  # these two bracket the wall's value, for an inflow that jumps
    highest: float
    pinned: int  # whether the value is held on that jump
    value: float
    outflow: float
    record_slot: int  # where in a record the inflow goes, or -1


class Tracer(Struct):
    """A state that is transported. Its channel gets the transport, divided by the state's gain."""

    state: int
    origin: int  # the channel to which the transport is added, or -1
    feeder: int  # or else the previous state in its chain, or -1
    limited: int  # whether the limiter keeps it from falling below zero
    advected: int
    diffusivity: Coefficient
    velocity: Coefficient
    walls: list[Boundary]
    radius: int  # of its latest stencil: 3 cells if any face used WENO, else 2


class Reduction(Struct):
    """One use of above(), integral(), top() or bottom()."""

    kind: int
    row: int  # the row of the inputs that gets the result
    source: int  # the job that gives the integrand, or for TOP and BOTTOM the row of `wall_outputs`


class Axis(Struct):
    """One axis. The grid is viewed as an array (outer, length, inner)."""

    outer: int
    length: int
    inner: int
    spacing: float
    neighbours: Ints  # the cell whose value each place of a padded line holds
    fourth_difference: Rows  # (cell, 5): weights that give the fourth derivative times the width⁴


class Band(Struct):
    """A matrix along one axis, each row of which is zero but for one run of columns, which may wrap."""

    first: Ints
    count: int
    weights: Rows


class CarriedDelay(Struct):
    """A transported discrete delay: input `row` is input `recalled`, times a matrix along each axis."""

    recalled: int
    row: int
    bands: list[Band]


class Line(Struct):
    """The geometry of a grid with one axis. Arrays are indexed by face unless they say otherwise."""

    inverse_widths: Floats  # by cell
    inverse_gaps: Floats  # 1 / the distance between the centres beside face j, at index j + 1
    even: Floats  # 1/12 where the four cells about a face are equally wide, else 0
    from_averages: Rows  # (4, face): the centred stencil for a field, whose values are cell averages
    from_points: Rows  # (4, face): that for a coefficient, whose values are taken at the centres
    weno: Rows  # (24, face): row 12 direction + 4 parabola + k is stencil weight k; 3 is the ideal weight
    near: Floats  # by end: the distance from the wall to the nearest centre
    far: Floats  # and to the next


class Volumes(Struct):
    transport_function: int  # the address of `add_transport` or `add_box_diffusion`
    job_function: int
    box_function: int
    periodic: int
    axis_count: int
    axes: list[Axis]
    line: Line
    volumes: Floats
    scratch: Rows  # for each thread, a few padded lines
    spare: Rows  # one whole row
    tracer_count: int
    tracers: list[Tracer]
    coefficient_count: int
    coefficients: list[Coefficient]  # those that vary
    delay_function: int
    delay_count: int
    delays: list[CarriedDelay]
    # The arguments of `add_box_diffusion`, for the threads.
    tracer: Tracer
    values: Floats
    out: Floats
    # Reductions: integrals over the cells, and values at a wall.
    reduction_count: int
    before_walls: int  # this many come first, and need no value at a wall
    reductions: list[Reduction]
    integrands: Formulas
    # The walls have their own formulas, whose inputs and outputs are arrays (row, end).
    has_walls: int
    wall_formulas: Formulas
    input_rows: int
    wall_rules: Ints
    wall_inputs: Rows
    wall_outputs: Rows
    # Records have jobs that hold no switch, since a record may lie before one that has just been flipped.
    record_job_offset: int
    wall_record_job: int
    # Error control and checks. Arrays are indexed by field.
    scales: Rows
    floors: Floats
    floor_depth: float  # the floor as a share of the field's mean
    slack: float  # the factor by which the relative error of a tiny value may exceed the tolerance
    breeds: Ints  # whether its rate vanishes with it
    floor_growth: Floats  # e-folds by which values below the floor may have grown
    can_deepen: int  # whether the run could start again with a lower floor
    front_lag: Floats  # e-folds by which the grid has held back a front's leading edge
    smearing: Floats  # the share of an advected field that numerical diffusion has removed
    roughest: Rows  # the largest error, its time, whether the start was smooth by then; the largest value
    checked: float  # the time of the last check
    negative_since: float  # when a diffusivity was first negative


volumes_at = viewer(Volumes)
