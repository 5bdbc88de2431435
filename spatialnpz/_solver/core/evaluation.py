"""One evaluation of the right-hand side: memories, to the grid, the model's rates, back to modes."""

import math

from spatialnpz._solver.layout import TO_CELLS, TO_MODES, TimeTable, Workspace
from spatialnpz._solver.runtime.jit import compiled
from spatialnpz._solver.runtime.structs import Floats, call

from .jobs import RATES, run_pass, transform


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
def ask_tracks(w: Workspace, request: int, time: float) -> None:
    for index in range(w.track_count):
        call(w.tracks[index].function, (w, w.tracks[index], request, time))


@compiled
def evaluate(w: Workspace, time: float, request: int) -> None:
    """Set the channels at `time` from the delivered states and from what the tracks answer to `request`."""
    ask_tracks(w, request, time)
    for index in range(w.table_count):
        _read_table(w.tables[index], time, w.constants)
    w.rate_time = time
    w.evaluations += 1
    transform(w, w.cells[0], w.inputs, TO_CELLS)
    run_pass(w, RATES)
    transform(w, w.forcing[w.links], w.channels - w.links, TO_MODES)
