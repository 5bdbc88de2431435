"""What the finite volumes keep."""

from spatialnpz._solver.layout import Formulas
from spatialnpz._solver.runtime.pointers import Floats, Ints, Rows
from spatialnpz._solver.runtime.structs import Struct, viewer

GHOSTS = 3  # cells beyond each end of a padded line
CLOSED, OPEN, VALUE, INFLOW = range(4)
ABOVE, INTEGRAL, TOP, BOTTOM = range(4)
FIXED, EXTRAPOLATED, NEAREST = range(3)  # how a row of inputs gets its values at the walls


class Coefficient(Struct):
    """A diffusivity or a velocity."""

    row: int  # of `forcing`, to which the rates write it; -1 if it is constant
    wall_row: int
    is_diffusivity: int
    in_series: int  # whether layers of it resist one after the other
    faces: Floats  # on a line, from the face before the first on; in a box, a line of it if it is constant
    bends: Rows  # at each face: what its change adds to the weights of the differences before and after


class Boundary(Struct):
    """One wall of one mover. An inflow is `given` + `slope` times the value's excess over `about`."""

    kind: int
    row: int  # of the walls' formulas: the value or the inflow, and then the inflow's derivative
    given: float
    slope: float
    about: float
    lowest: float  # a bracket of the wall's value, for an inflow that jumps
    highest: float
    pinned: int  # the value rests on that jump, and is held there
    value: float
    outflow: float
    measure: int  # where in a record the inflow goes, or -1


class Mover(Struct):
    """A state that is transported. Its channel gets the transport, divided by the state's gain."""

    state: int
    origin: int  # the channel that its own starts from, or -1
    feeder: int  # or the state, or -1
    limited: int  # whether its fluxes keep it from falling below zero
    advected: int
    diffusivity: Coefficient
    velocity: Coefficient
    walls: list[Boundary]
    reach: int  # cells on either side that its latest fluxes used


class Reduction(Struct):
    kind: int
    row: int  # of the inputs, for the result
    place: int  # the job that gives the integrand, or the row of the walls' formulas


class Axis(Struct):
    """Along it the grid is outer x length x inner."""

    outer: int
    length: int
    inner: int
    spacing: float
    neighbours: Ints  # the cell that stands at each place of a padded line
    roughness: Rows  # five weights at each place, for the fourth derivative times the width to the fourth


class Band(Struct):
    """A matrix along one axis, each row of which is zero but for one run of columns, which may wrap."""

    first: Ints
    count: int
    weights: Rows


class Spread(Struct):
    """A discrete delay that moves: its track recalls the source as it was, and this carries it on."""

    recalled: int
    row: int
    bands: list[Band]


class Line(Struct):
    """The geometry of a single axis. Each array counts faces, from the lower wall on, but for the first."""

    inverse_widths: Floats
    inverse_gaps: Floats  # between the centres on either side; it starts one face early
    even: Floats  # 1/12 where the four cells about a face are alike, else 0
    centred: Rows  # four weights that give a field's value at the face
    through: Rows  # four that give a coefficient's
    upwind: Rows  # for each direction: three parabolas' weights, and each one's ideal share
    near: Floats  # from each wall to the nearest centre, and to the next
    far: Floats


class Volumes(Struct):
    kernel: int  # the address of what adds a mover's transport to a row
    job_function: int
    box_function: int
    periodic: int
    axis_count: int
    axes: list[Axis]
    line: Line
    volumes: Floats
    scratch: Rows  # for each thread, a few padded lines
    spare: Rows  # one whole row
    mover_count: int
    movers: list[Mover]
    coefficient_count: int
    coefficients: list[Coefficient]
    spread_function: int
    spread_count: int
    spreads: list[Spread]
    # The job at hand, for the threads.
    mover: Mover
    values: Floats
    out: Floats
    # Sums over the cells: the first `early` need nothing of the walls.
    reduction_count: int
    early: int
    reductions: list[Reduction]
    integrands: Formulas
    # The walls: a copy of the inputs with two entries, and formulas of their own.
    has_walls: int
    wall_formulas: Formulas
    input_rows: int
    wall_rules: Ints
    wall_inputs: Rows
    wall_outputs: Rows
    # What to add to a job for a record, which may lie before a switch that has just been flipped.
    for_records: int
    wall_job_for_records: int
    # Error control, and health. Each array counts fields.
    scales: Rows
    floors: Floats
    depth: float  # of the floor below a field's mean
    slack: float  # by which the relative error of a tiny value may exceed the tolerance
    breeds: Ints
    amplified: Floats  # e-folds by which what lies below the floor may have grown
    can_deepen: int
    lag: Floats  # e-folds by which the grid has held back a front's leading edge
    wear: Floats  # the share of a carried field that the grid has smeared
    roughest: Rows  # the largest error, when, whether the start had been smoothed; the largest value
    checked: float
    negative_since: float  # when a diffusivity was first negative


volumes_at = viewer(Volumes)
