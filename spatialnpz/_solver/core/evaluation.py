"""One evaluation of the right-hand side: from the states and the memories to the channels."""

import math

from spatialnpz._solver.layout import BLOCK, STAGE, Formulas, TimeTable, ToGrid, Workspace
from spatialnpz._solver.runtime.array_loops import assign
from spatialnpz._solver.runtime.jit import compiled, inlined
from spatialnpz._solver.runtime.lanes import Lanes, load, store
from spatialnpz._solver.runtime.pointers import Rows, call

RATES, ROUNDING = range(2)  # the jobs of the generated rates: their values, and the sizes of their terms


@inlined
def run_formulas(w: Workspace, formulas: Formulas, job: int, out: Rows, block: int) -> None:
    first, last = block * BLOCK, min((block + 1) * BLOCK, w.entries)
    numbers, places = formulas.numbers, formulas.places
    call(formulas.function, (job, w.rate_time, w.constants, numbers, places, w.cells, out, first, last))


@compiled
def rates_in_cells(w: Workspace) -> None:
    """Evaluate the reactions alone, without transport, from `w.cells` into `w.extrapolated`."""
    for block in range(w.blocks):
        run_formulas(w, w.rates, RATES, w.extrapolated, block)


@inlined
def deliver_share(w: Workspace, state: int, vector: int, value: Lanes) -> None:
    """Add a state's share to the input that it feeds. The first share overwrites that input."""
    if w.target[state] >= 0:
        cells = w.cells[w.target[state]]
        share = w.share[state] * value
        store(cells, vector, share if w.is_first_share[state] else share + load(value, cells, vector))


@compiled
def deliver(w: Workspace, rows: Rows, first: int) -> None:
    """Put the states, which are `rows` from the `first` on, into the inputs that they feed."""
    w.evaluated = first
    for state in range(w.states):
        for i in range(w.entries):
            deliver_share(w, state, i, rows[first + state][i])


@compiled
def copy_links(w: Workspace, first: int) -> None:
    """Set the channels that are copies of states, from the half of `w.solution` that begins at `first`."""
    for state in range(w.states):
        if w.link[state] >= 0:
            assign(w.forcing[w.channel[state]], 1.0, w.solution[first + w.link[state]], w.entries)


@compiled
def _read_table(table: TimeTable, time: float) -> None:
    """Evaluate a table's piecewise cubic and its slope at `time`."""
    if table.period:
        time -= table.period * math.floor((time - table.knots[0]) / table.period)
    low, high = 0, table.pieces
    while high - low > 1:
        middle = (low + high) >> 1
        if table.knots[middle] <= time:
            low = middle
        else:
            high = middle
    piece, x, count = table.coefficients[low], time - table.knots[low], table.count
    for i in range(count):
        c0, c1, c2, c3 = piece[i], piece[count + i], piece[2 * count + i], piece[3 * count + i]
        table.values[i] = c0 + x * (c1 + x * (c2 + x * c3))
        table.slopes[i] = c1 + x * (2 * c2 + x * 3 * c3)


@inlined
def set_time(w: Workspace, time: float) -> None:
    for index in range(w.table_count):
        _read_table(w.tables[index], time)
    w.rate_time = time


@inlined
def ask_tracks(w: Workspace, request: int, time: float) -> None:
    for index in range(w.track_count):
        call(w.tracks[index].function, (w, w.tracks[index], request, time))


@compiled
def evaluate(w: Workspace, time: float, request: int) -> None:
    """Set the channels at `time` from the delivered states and from what the tracks answer to `request`."""
    set_time(w, time)
    ask_tracks(w, request, time)
    w.evaluations += 1
    call(w.grid_function, (w, ToGrid.EVALUATE))


@inlined
def newest_weight(w: Workspace) -> float:
    """Return the largest weight that a delay gives to its source at the end of the trial step.

    That source comes from the evaluation before, so a second one is needed to bring the delay up to date.
    """
    share = 0.0
    for index in range(w.track_count):
        if w.tracks[index].kind != STAGE:
            share = max(share, abs(w.tracks[index].response[0]))
    return share
