"""Fields that fall to where floating-point numbers end. They are rightly 0, unless a trace would grow."""

import math

from spatialnpz._solver.layout import Guards, Workspace
from spatialnpz._solver.runtime.array_loops import all_above, assign, fill, magnitude
from spatialnpz._solver.runtime.jit import compiled, inlined

from .control import UNDERFLOW
from .evaluation import rates_in_cells

TRACE = 1e-250
_SUPPLIED = 1e100  # a trace that grows at this rate is fed from elsewhere, and its size does not matter


@compiled
def note_underflow(w: Workspace) -> None:
    """After a step: when each field first fell that far in all cells, and when it could first recover."""
    smallest = w.symptoms.smallest
    for field in range(w.fields):
        cells, times = w.cells[field], w.symptoms.floored[field]
        if abs(cells[0]) >= smallest or magnitude(cells, w.entries) >= smallest * w.entries:
            continue
        now, before = w.solution[w.present + field], w.solution[w.trial + field]
        if 0 < magnitude(now, w.entries) <= magnitude(before, w.entries):
            times[0] = min(times[0], w.time)
        if times[0] < math.inf and times[1] == math.inf:
            assign(w.between[field], 1.0, cells, w.entries)
            fill(cells, TRACE, w.entries)
            rates_in_cells(w)
            assign(cells, 1.0, w.between[field], w.entries)
            growth = 0.0
            for i in range(w.entries):
                growth += w.extrapolated[w.channel[field]][i] / (TRACE * w.entries)
            if w.decay[w.operator[field]][0] < growth < _SUPPLIED:
                # One that could grow even as it falls is lost to transport or events, which its rate omits.
                times[1] = w.time if w.time > times[0] else math.nan


@inlined
def flush_underflow(w: Workspace, guards: Guards) -> None:
    """Well mixed, after a step. Below the smallest numbers only noise is left, which must not grow back."""
    values, earlier = w.solution[w.present], w.solution[w.trial]
    sound = w.in_quads if w.in_quads and all_above(values, UNDERFLOW, w.in_quads) else 0
    has_lost = False
    for field in range(sound, w.fields):
        if abs(values[field]) < guards.negligible[field]:
            has_lost |= guards.peak[field] > 0
    if has_lost:
        note_underflow(w)
        for field in range(sound, w.fields):
            if 0 < abs(values[field]) < min(guards.negligible[field], abs(earlier[field])):
                values[field], w.at_break = 0.0, 1
