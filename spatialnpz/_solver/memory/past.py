"""The stored past: appending points to a track, interpolating between them, and dropping the oldest."""

from spatialnpz._solver.layout import GROWTH, MOVING, STAGE, STENCIL, Track, Watch, Workspace
from spatialnpz._solver.runtime.array_loops import accumulate, assign, magnitude
from spatialnpz._solver.runtime.jit import compiled, inlined
from spatialnpz._solver.runtime.lanes import LANES, absolute, lanes, load_at, store, where_positive
from spatialnpz._solver.runtime.pointers import Floats, skip

_MAX_MISMATCH = 30  # in tolerances, before a budget is reset; large, since each reset costs a restart
_QUADRATURE_NOISE = 1e-11  # the relative round-off of the measured amount, which is a sum over many steps
_UNDERFLOW = 1e-290  # a smaller difference is lost in underflow
MAX_PASSED = 10  # the most stored points that a lag may pass in one step, lest it miss a pulse among them
RESERVE = LANES + 3  # the free points that a track needs for a restart and a step


@inlined
def _repeats_last_stencil(track: Track, first: int, length: int) -> bool:
    """Return whether a stencil is evenly spaced, and is the previous one moved on by a step."""
    before = first + length - 2
    if track.length[before] != length or track.first[before] != first - 1:
        return False
    nodes, j = skip(track.times, first), length - 1
    while j and nodes[j] - nodes[j - 1] == nodes[0] - nodes[-1]:
        j -= 1
    return j == 0


@compiled
def open_point(track: Track, time: float, length: int) -> None:
    """Prepare the point after the last, with a stencil of `length` points that ends in it."""
    point = track.count
    first = point + 1 - length
    earlier = load_at(lanes(0.0), track.times, first)  # loaded before the store below, or it would stall
    track.times[point] = time
    track.first[point] = first
    track.length[point] = length
    track.has_masses[point] = 0
    nodes, scales = skip(track.times, first), skip(track.scales, point * STENCIL)
    if length == 1:
        scales[0] = 1.0
        return
    if _repeats_last_stencil(track, first, length):
        for j in range(length):
            scales[j] = scales[j - STENCIL]
        return
    unit, newest, products = 1 / (time - nodes[0]), 1.0, lanes(1.0)  # keeps products of tiny steps in range
    for i in range(length):
        gaps = (earlier - nodes[i]) * unit
        products *= where_positive(absolute(gaps), gaps, 1.0)
        newest *= (time - nodes[i]) * unit if i < length - 1 else 1.0
    store(track.basis, 0, 1.0 / products)
    for j in range(length - 1):
        scales[j] = track.basis[j]
    scales[length - 1] = 1 / newest


@compiled
def seek(track: Track, keys: Floats, stride: int, key: float, last: int) -> int:
    """Return the point p ≤ last with keys[p - 1] < key ≤ keys[p], or the nearest one at either end."""
    point = min(max(track.cursor, 1), last)
    while point < last and keys[point * stride] < key:
        point += 1
    while point > 1 and keys[(point - 1) * stride] >= key:
        point -= 1
    track.cursor = point
    return point


@compiled
def piece_at(watch: Watch, argument: float) -> int:
    """Return the smooth piece of the past in which a moving lag's argument lies. A break point begins one."""
    piece = int(watch.side[0])
    while piece < watch.break_count - 2 and argument >= watch.breaks[piece + 1]:
        piece += 1
    while argument < watch.breaks[piece]:
        piece -= 1
    return piece


@compiled
def set_basis(track: Track, point: int, time: float) -> None:
    """Set `track.basis` to the Lagrange polynomials of a point's stencil at `time`."""
    length, basis = track.length[point], track.basis
    nodes, scales = skip(track.times, track.first[point]), skip(track.scales, point * STENCIL)
    if length == 1:
        basis[0] = 1.0
        return
    unit = 1 / (nodes[length - 1] - nodes[0])
    product = 1.0
    for j in range(length):
        basis[j] = product * scales[j]
        product *= (time - nodes[j]) * unit
    product = 1.0
    for j in range(length - 1, -1, -1):
        basis[j] *= product
        product *= (time - nodes[j]) * unit


@compiled
def column_value(track: Track, point: int, column: int) -> float:
    """Interpolate one column at the time given to `set_basis`. Differences keep a large constant exact."""
    values = skip(track.values, track.first[point] * track.width + column)
    change = 0.0
    for j in range(1, track.length[point]):
        change += track.basis[j] * (values[j * track.width] - values[0])
    return values[0] + change


@inlined
def interpolate(track: Track, point: int, out: Floats, count: int, last: int) -> float:
    """Interpolate `count` columns with the present basis, leaving out point `last`. Return its weight."""
    first, length = track.first[point], track.length[point]
    open_ended = first + length - 1 == last
    values = skip(track.values, first * track.width)
    if count == 1:
        total = 0.0
        for j in range(length - open_ended):
            total += track.basis[j] * values[j * track.width]
        out[0] = total
    else:
        assign(out, 0.0 if open_ended and length == 1 else track.basis[0], values, count)
        for j in range(1, length - open_ended):
            accumulate(out, track.basis[j], skip(values, j * track.width), count)
    return track.basis[length - 1] if open_ended else 0.0


@compiled
def count_unreachable(w: Workspace, track: Track) -> None:
    """Count the oldest points, which neither the last step nor any later one can read."""
    keys, stride = (skip(track.values, GROWTH), track.width) if track.kind == STAGE else (track.times, 1)
    latest = keys[(track.count - 2) * stride] if w.steps else 0.0
    point = max(seek(track, keys, stride, latest - track.lag * (1 + 1e-9), track.count - 1) - 3, 0)
    start = track.count - STENCIL - 1
    for later in range(point, min(point + STENCIL, track.count)):
        start = min(start, track.first[later])
    track.unreachable = max(start, 0)


@compiled
def _drop_unreachable(w: Workspace, track: Track) -> None:
    """Drop the unreachable points, if they are many. A moving lag may reach anywhere, so it is skipped."""
    count_unreachable(w, track)
    start, width = track.unreachable, track.width
    if track.kind == MOVING or 3 * start < track.capacity - RESERVE:
        return
    track.count, track.cursor, track.unreachable = track.count - start, track.cursor - start, 0
    for point in range(track.count):
        track.times[point], track.length[point] = track.times[start + point], track.length[start + point]
        track.first[point], track.has_masses[point] = max(track.first[start + point] - start, 0), 0
    assign(track.values, 1.0, skip(track.values, start * width), track.count * width)
    assign(track.scales, 1.0, skip(track.scales, start * STENCIL), track.count * STENCIL)


@compiled
def is_storage_full(w: Workspace) -> bool:
    """Return whether a restart and a step might not fit, even after dropping the unreachable past."""
    crowded = w.log_count + 2 > w.log_capacity or w.needs_memory != 0
    for index in range(w.track_count):
        track = w.tracks[index]
        if track.count + RESERVE > track.capacity:
            _drop_unreachable(w, track)
            crowded |= track.count + RESERVE > track.capacity
    for index in range(w.guards.count if w.moving_lags else 0):
        crowded |= 0 < w.guards.watches[index].break_capacity <= w.guards.watches[index].break_count
    return crowded


@compiled
def mean(w: Workspace, row: Floats) -> float:
    total = 0.0
    for i in range(w.mean_count):
        total += w.mean_weights[i] * row[i]
    return total / w.mean_divisor


@compiled
def resync_budget(w: Workspace, track: Track, measured: Floats) -> None:
    """Reset a budget to its measured amount if they differ. In a crash its old errors would outweigh it."""
    budget, miss = w.solution[w.present + track.budget], 0.0
    for i in range(w.entries):
        miss += abs(budget[i] - measured[i])
    if miss > max(_MAX_MISMATCH * w.rtol, _QUADRATURE_NOISE) * magnitude(measured, w.entries) + _UNDERFLOW:
        assign(budget, 1.0, measured, w.entries)
        w.at_break |= track.budget_in_rates
