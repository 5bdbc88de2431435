"""Records, read off the last step so that saved times never steer the steps; and health checks."""

import math

from spatialnpz._solver.adams.weights import extend_basis
from spatialnpz._solver.layout import INSPECT, REPORT, TO_CELLS, Workspace
from spatialnpz._solver.runtime.jit import compiled
from spatialnpz._solver.runtime.loops import assign, magnitude, weighted_magnitude
from spatialnpz._solver.runtime.structs import skip

from .evaluation import ask_tracks
from .jobs import SAMPLE, run_pass, settle, transform

ROUND_OFF_FLOOR = 1e-13  # of a field's largest value
RESOLVED = 1e-6  # the share of a field that its highest modes may hold
SMALLEST_TRUSTED = 1e-295


@compiled
def record(w: Workspace) -> None:
    time = w.save_times[w.saved]
    step = w.gaps[1]
    w.elapsed = step - (w.time - time)
    for j in range(1, w.last_order + 1):
        extend_basis(w.sample_polynomials, j, w.elapsed / w.gaps[j], (w.gaps[j - 1] - step) / w.gaps[j])
    settle(w)
    run_pass(w, SAMPLE)
    ask_tracks(w, REPORT, time)
    transform(w, w.cells[0], w.inputs, TO_CELLS)
    for row in range(w.inputs + 1):
        values, count = (w.cells[row], w.modes) if row < w.inputs else (w.sampled, w.measures)
        assign(skip(w.records[w.recorded], row * w.modes), 1.0, values, count)
    w.recorded += 1
    w.saved += 1


@compiled
def inspect(w: Workspace) -> None:
    """Right after a step, note what would make the result untrustworthy."""
    rough = False
    for field in range(w.fields):
        cells = w.cells[field]
        lowest, highest = math.inf, 0.0
        for i in range(w.modes):
            lowest = cells[i] if cells[i] < lowest else lowest
            highest = abs(cells[i]) if abs(cells[i]) > highest else highest
        floor = ROUND_OFF_FLOOR * highest if w.modes > 1 else SMALLEST_TRUSTED
        rising = w.modes == 1 and highest > abs(w.solution[w.trial + field][0])
        if highest and abs(lowest) < floor and not rising:
            w.floored[2 * field] = min(w.floored[2 * field], w.time)
        if lowest < 0:
            w.floored[2 * field + 1] = min(w.floored[2 * field + 1], w.time)
        modes = w.solution[w.present + field]
        share = weighted_magnitude(w.tail, modes, w.modes) / magnitude(modes, w.modes)
        rough |= share > RESOLVED
        if share > w.roughest[2 * field] or w.noisy:
            w.roughest[2 * field], w.roughest[2 * field + 1] = share, w.time
    w.noisy &= rough
    ask_tracks(w, INSPECT, w.time)
