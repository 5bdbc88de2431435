"""Dense output: records are interpolated within the last step, so saved times never affect the steps."""

from spatialnpz._solver.layout import ToGrid, ToMethod, ToTrack, Workspace
from spatialnpz._solver.memory.past import mean
from spatialnpz._solver.runtime.array_loops import assign
from spatialnpz._solver.runtime.jit import compiled
from spatialnpz._solver.runtime.pointers import call, skip

from .breaks import resolution
from .evaluation import ask_tracks, deliver, set_time
from .positivity import zero_undershoots


@compiled
def is_record_due(w: Workspace) -> bool:
    """Return whether the next saved time has been reached."""
    time = w.save_times[w.saved]
    if w.at_break and (w.events or w.moving_lags):  # wait for the restart to fire events and fit history
        return time < w.time - resolution(w.time)
    return time <= w.time


@compiled
def record(w: Workspace) -> None:
    """Append the record of the next saved time: the inputs in the cells, then the values of `sampled`."""
    time = w.save_times[w.saved]
    if w.guards.points == 1 or not w.steps:  # no step since the restart
        assign(w.between[0], 1.0, w.solution[w.present], w.states * w.stride)
    else:
        w.elapsed = w.last_step - (w.time - time)
        call(w.method_function, (w, ToMethod.INTERPOLATE))
        zero_undershoots(w, w.guards)
    deliver(w, w.between, 0)
    for state in range(w.states):
        w.sampled[state] = mean(w, w.between[state])
    set_time(w, time)
    ask_tracks(w, ToTrack.REPORT, time)
    call(w.grid_function, (w, ToGrid.SHOW_CELLS))
    for row in range(w.inputs + 1):
        values, count = (w.cells[row], w.entries) if row < w.inputs else (w.sampled, w.measures)
        assign(skip(w.records[w.recorded], row * w.entries), 1.0, values, count)
    w.recorded += 1
    w.saved += 1
