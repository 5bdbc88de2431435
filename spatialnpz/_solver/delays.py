"""A delay's track, as the stepper sees it."""

import math

from .convolution import convolve
from .jit import compiled
from .layout import AT_RESTART, CLOSE, DISCRETE, INSPECT, PREDICTED, REPORT, Track, Workspace
from .loops import accumulate_product, assign
from .past import interpolate, open_point, seek, set_basis
from .structs import skip


@compiled
def _recall(track: Track, time: float, last: int) -> None:
    """Set `known` and `response` to the delay's value at `time`."""
    if track.kind != DISCRETE:
        convolve(track, track.density, time, last, track.width)
        return
    point = seek(track, track.times, 1, time - track.lag, last)
    set_basis(track, point, time - track.lag)
    known, response, damping = track.known, track.response, track.lag_damping
    newest = interpolate(track, point, known, track.width, last)
    for i in range(track.width):
        known[i] *= damping[i]
        response[i] = newest * damping[i]


def delay_request(w: Workspace, track: Track, request: int, time: float) -> None:
    width = track.width
    last = track.count - 1 if request in (REPORT, INSPECT) else track.count
    newest = skip(track.values, last * width)
    if request == INSPECT:
        point = seek(track, track.times, 1, time - track.lag, last)
        within = abs(track.known[0]) + abs(newest[0])
        if within:
            track.forgotten = max(track.forgotten, abs(track.values[point * width]) / within)
        return
    if request != REPORT:
        assign(newest, 1.0, (w.extrapolated if request == PREDICTED else w.forcing)[track.channel], width)
    if request == CLOSE:
        track.count += 1
        return
    if request in (AT_RESTART, PREDICTED):
        open_point(track, w.trial_time, 1 if request == AT_RESTART else w.order + 1)
    if request in (AT_RESTART, PREDICTED, REPORT):
        _recall(track, time, last)
    assign(w.cells[track.input], 1.0, track.known, width)
    accumulate_product(w.cells[track.input], 1.0, track.response, newest, width)
    if request == REPORT and track.measured >= 0:
        convolve(track, track.survival, time, last, 1)
        w.sampled[track.measured] = (track.known[0] + track.response[0] * newest[0]) / math.sqrt(width)
