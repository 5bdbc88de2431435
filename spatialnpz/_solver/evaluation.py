"""One evaluation of the right-hand side: memories, to the grid, the model's rates, back to modes."""

import math

from .cohorts import birth_time, density, maturing_growth
from .convolution import recall
from .jit import compiled
from .layout import BIRTHS, GROWTH, HAZARD, NEWBORN, STAGE, TimeTable, Track, Workspace
from .loops import accumulate_product, assign
from .structs import Floats, Rows, call, skip
from .transform import TO_CELLS, TO_MODES, transform

RATES, ROUNDING_SCALES = range(2)


@compiled
def _read_table(table: TimeTable, time: float, constants: Floats) -> None:
    if table.period:
        time -= table.period * math.floor((time - table.knots[0]) / table.period)
    low, high = 0, table.pieces
    while high - low > 1:
        middle = (low + high) >> 1
        if table.knots[middle] <= time:
            low = middle
        else:
            high = middle
    c, x = table.coefficients[low], time - table.knots[low]
    constants[table.slot] = c[0] + x * (c[1] + x * (c[2] + x * c[3]))
    constants[table.slot + 1] = c[1] + x * (2 * c[2] + x * 3 * c[3])


@compiled
def store_point(w: Workspace, track: Track, channels: Rows, solution: int) -> None:
    """Fill the track's open point from the given channels and half of the solution."""
    point = skip(track.values, track.count * track.width)
    if track.kind == STAGE:
        # Rounding must not make G fall, or the time of a birth would not be unique.
        point[GROWTH] = max(w.solution[solution + track.state][0], point[GROWTH - track.width])
        point[HAZARD] = w.solution[solution + track.state + 1][0]
        point[NEWBORN] = channels[track.channel][0]
        point[BIRTHS] = channels[track.channel + 1][0]
    else:
        assign(point, 1.0, channels[track.channel], track.width)


@compiled
def deliver_delay(w: Workspace, track: Track, last: int) -> None:
    cells = w.cells[track.input]
    assign(cells, 1.0, track.known, track.width)
    accumulate_product(cells, 1.0, track.response, skip(track.values, last * track.width), track.width)


@compiled
def call_rates(w: Workspace, time: float, job: int, out: Rows) -> None:
    call(w.rate_function, (job, time, w.constants, w.places, w.cells, out, 0, w.modes))


@compiled
def evaluate(w: Workspace, time: float, guess: Rows, solution: int, new_time: bool) -> None:
    """Set the channels at `time` from the delivered states. `guess` has the channels as far as known."""
    for index in range(w.track_count):
        track = w.tracks[index]
        store_point(w, track, guess, solution)
        if track.kind == STAGE:
            point = skip(track.values, track.count * track.width)
            birth_time(track, maturing_growth(w, track, point[GROWTH]), track.count)
            w.cells[track.input][0] = density(track, point[HAZARD])
        else:
            if new_time:
                recall(track, time, track.count)
            deliver_delay(w, track, track.count)
    for index in range(w.table_count):
        _read_table(w.tables[index], time, w.constants)
    transform(w, w.cells[0], w.inputs, TO_CELLS)
    call_rates(w, time, RATES, w.forcing)
    transform(w, w.forcing[w.links], w.outputs, TO_MODES)
    w.evaluations += 1
