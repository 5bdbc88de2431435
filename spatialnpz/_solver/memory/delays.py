"""A constant delay, discrete or distributed: its answers to the stepper's requests."""

from spatialnpz._solver.layout import DISCRETE, ToTrack, Track, Workspace
from spatialnpz._solver.runtime.array_loops import accumulate_product, assign
from spatialnpz._solver.runtime.jit import compiled, inlined
from spatialnpz._solver.runtime.pointers import Floats, skip

from .convolution import convolve
from .past import MAX_PASSED, interpolate, mean, open_point, resync_budget, seek, set_basis


@inlined
def _evaluate_delay(w: Workspace, track: Track, time: float, last: int) -> None:
    """Set `known` and `response` to the delay's value at `time`."""
    if track.kind != DISCRETE:
        convolve(track, track.density, time, last, w.entries)
        return
    point = seek(track, track.times, 1, time - track.lag, last)
    set_basis(track, point, time - track.lag)
    known, response, damping = track.known, track.response, track.lag_damping
    newest = interpolate(track, point, known, w.entries, last)
    for i in range(w.entries):
        known[i] *= damping[i]
        response[i] = newest * damping[i]


@compiled
def _pending(track: Track, time: float, last: int, count: int) -> Floats:
    """Return the amount that waits in the delay at `time`. Only the first `count` entries are set."""
    convolve(track, track.survival, time, last, count)
    accumulate_product(track.known, 1.0, track.response, skip(track.values, last * track.width), count)
    return track.known


@compiled
def _inspect(w: Workspace, track: Track, last: int) -> None:
    """Compare the source at the kernel's reach with the present one, and correct the budget if it is used."""
    point = seek(track, track.times, 1, w.time - track.lag, last)
    within = abs(track.known[0]) + abs(track.values[last * w.entries])
    if within:
        track.tail_ratio = max(track.tail_ratio, abs(track.values[point * w.entries]) / within)
    if track.budget_in_rates:
        resync_budget(w, track, _pending(track, w.time, last, w.entries))


@compiled
def _limit_step(w: Workspace, track: Track) -> None:
    """Shorten the next step so that the shortest lag passes at most MAX_PASSED points."""
    lag = track.lag if track.kind == DISCRETE else track.density.edges[0]
    ahead = seek(track, track.times, 1, w.time - lag, track.count - 1) + MAX_PASSED
    if ahead < track.count:
        w.step = min(w.step, track.times[ahead] + lag - w.time)


def delay_request(w: Workspace, track: Track, request: int, time: float) -> None:
    """Answer a request `ToTrack`. At a new point or a saved time, set the delay's input to its value."""
    if request == ToTrack.LIMIT:
        _limit_step(w, track)
        return
    width = w.entries
    last = track.count - 1 if request in (ToTrack.REPORT, ToTrack.INSPECT) else track.count
    newest = skip(track.values, last * width)
    if request == ToTrack.INSPECT:
        _inspect(w, track, last)
        return
    if request != ToTrack.REPORT:
        channels = w.extrapolated if request == ToTrack.PREDICTED else w.forcing
        assign(newest, 1.0, channels[track.channel], width)
    if request == ToTrack.STORE:
        track.count += 1
        return
    if request in (ToTrack.AT_RESTART, ToTrack.PREDICTED):
        open_point(track, w.trial_time, 1 if request == ToTrack.AT_RESTART else w.stencil)
    if request in (ToTrack.AT_RESTART, ToTrack.PREDICTED, ToTrack.REPORT):
        _evaluate_delay(w, track, time, last)
    assign(w.cells[track.input], 1.0, track.known, width)
    accumulate_product(w.cells[track.input], 1.0, track.response, newest, width)
    if request == ToTrack.REPORT and track.measured >= 0:
        w.sampled[track.measured] = mean(w, _pending(track, time, last, w.mean_count))
