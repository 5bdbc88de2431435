"""Records, read off the last step so that saved times never steer the steps."""

from spatialnpz._solver.layout import INTERPOLATE, REPORT, SHOW_CELLS, Workspace
from spatialnpz._solver.memory.past import mean
from spatialnpz._solver.runtime.jit import compiled
from spatialnpz._solver.runtime.loops import assign
from spatialnpz._solver.runtime.structs import call, skip

from .evaluation import ask_tracks, deliver, set_time
from .signs import tidy_record


@compiled
def record(w: Workspace) -> None:
    time = w.save_times[w.saved]
    w.elapsed = w.last_step - (w.time - time)
    call(w.method_function, (w, INTERPOLATE))
    tidy_record(w, w.guards)
    deliver(w, w.between, 0)
    for state in range(w.states):
        w.sampled[state] = mean(w, w.between[state])
    ask_tracks(w, REPORT, time)
    set_time(w, time)
    call(w.grid_function, (w, SHOW_CELLS))
    for row in range(w.inputs + 1):
        values, count = (w.cells[row], w.entries) if row < w.inputs else (w.sampled, w.measures)
        assign(skip(w.records[w.recorded], row * w.entries), 1.0, values, count)
    w.recorded += 1
    w.saved += 1
