"""Records at the saved times, read off the last step so that they never steer the steps; and health checks."""

import math

from .cohorts import birth_time, count_juveniles, density, maturing_growth
from .convolution import convolve, recall
from .evaluation import deliver_delay
from .jit import compiled
from .layout import BLOCK, DISTRIBUTED, STAGE, Track, Workspace
from .loops import accumulate_product, assign, fill, magnitude, weighted_magnitude
from .passes import deliver
from .past import seek
from .structs import Floats, Rows, skip
from .transform import TO_CELLS, transform
from .weights import DECAY_ROW, MOMENT_ROWS, combine_moments, extend_basis, find_moments

ROUND_OFF_FLOOR = 1e-13  # of a field's largest value


@compiled
def _sample_block(w: Workspace, block: int, elapsed: float, scratch: Rows) -> None:
    start = block * BLOCK
    count = min(BLOCK, w.modes - start)
    weight, values = scratch[MOMENT_ROWS], scratch[MOMENT_ROWS + 1]
    for state in range(w.states):
        if state == 0 or w.operator[state] != w.operator[state - 1]:
            find_moments(
                scratch, skip(w.decay, w.operator[state] * w.modes + start), elapsed, w.last_order, count
            )
        fill(values, 0.0, count)
        for j in range(w.last_order, -1, -1):
            combine_moments(weight, scratch, w.polynomials[j], j, elapsed, count)
            difference = skip(w.differences[j], w.channel[state] * w.modes + start)
            accumulate_product(values, w.gain[state], weight, difference, count)
        accumulate_product(values, 1.0, scratch[DECAY_ROW], skip(w.solution[w.trial + state], start), count)
        deliver(w, state, values, start, count)
        if block == 0:
            w.sampled[state] = values[0] / math.sqrt(w.modes)


@compiled
def _sample_stage(w: Workspace, track: Track, time: float, out: Floats) -> None:
    """The total, the age of those now maturing, then the size spectrum."""
    last = track.count - 1
    growth, hazard = w.sampled[track.state], w.sampled[track.state + 1]
    born = birth_time(track, maturing_growth(w, track, growth), last)
    w.cells[track.input][0] = density(track, hazard)
    out[0] = count_juveniles(track, born, time, hazard, last)
    out[1] = math.nan if track.from_profile and born < -1e-9 * track.lag else time - born
    out[1 + track.profile_cells] = w.cells[track.input][0]
    for cell in range(track.profile_cells - 2, -1, -1):
        birth_time(track, growth - track.lag * cell / (track.profile_cells - 1), last)
        out[2 + cell] = density(track, hazard)


@compiled
def record(w: Workspace) -> None:
    time = w.save_times[w.saved]
    step = w.gaps[1]
    elapsed = step - (w.time - time)
    for j in range(1, w.last_order + 1):
        extend_basis(w.polynomials, j, elapsed / w.gaps[j], (w.gaps[j - 1] - step) / w.gaps[j])
    for block in range(w.blocks):
        _sample_block(w, block, elapsed, w.scratch)
    grids = w.records[w.recorded]
    means = skip(grids, w.inputs * w.modes)
    assign(means, 1.0, w.sampled, w.states)
    for index in range(w.track_count):
        track = w.tracks[index]
        last = track.count - 1
        if track.kind == STAGE:
            _sample_stage(w, track, time, skip(means, track.measured))
            continue
        recall(track, time, last)
        deliver_delay(w, track, last)
        if track.measured >= 0:
            convolve(track, track.survival, time, last, 1)
            pending = track.known[0] + track.response[0] * track.values[last * track.width]
            means[track.measured] = pending / math.sqrt(w.modes)
    assign(grids, 1.0, w.cells[0], w.inputs * w.modes)
    transform(w, grids, w.inputs, TO_CELLS)
    w.recorded += 1
    w.saved += 1


@compiled
def inspect(w: Workspace) -> None:
    """Right after a step, note what would make the result untrustworthy."""
    for field in range(w.fields):
        lowest, highest = math.inf, 0.0
        for i in range(w.modes):
            lowest = min(lowest, w.cells[field][i])
            highest = max(highest, abs(w.cells[field][i]))
        floor = ROUND_OFF_FLOOR * highest if w.modes > 1 else 1e-295
        if highest and abs(lowest) < floor:
            w.floored[2 * field] = min(w.floored[2 * field], w.time)
        if lowest < 0:
            w.floored[2 * field + 1] = min(w.floored[2 * field + 1], w.time)
        modes = w.solution[w.present + field]
        share = weighted_magnitude(w.tail, modes, w.modes) / magnitude(modes, w.modes)
        if share > w.roughest[3 * field]:
            w.roughest[3 * field], w.roughest[3 * field + 1] = share, w.time
        w.roughest[3 * field + 2] = share
    for index in range(w.track_count):
        track = w.tracks[index]
        if track.kind == DISTRIBUTED:
            point = seek(track, track.times, 1, w.time - track.lag, track.count - 1)
            within = abs(track.known[0]) + abs(track.values[(track.count - 1) * track.width])
            if within:
                track.forgotten = max(track.forgotten, abs(track.values[point * track.width]) / within)
