"""The kernel form of a delay: each cosine mode of the stored past, convolved with f(s) exp(-d κ² s).

A step that is short against the features of that weight is summed from a few point masses, which
are computed once. Any other step is cut at the weight's edges and integrated by Gauss's rule.
"""

import numpy as np

from spatialnpz._numerics.piecewise import gauss_rule
from spatialnpz._solver.layout import FAR_NODES, Track, Weight
from spatialnpz._solver.runtime.array_loops import accumulate, accumulate_product, decay_factors, fill
from spatialnpz._solver.runtime.jit import compiled, vectorised
from spatialnpz._solver.runtime.pointers import skip

from .past import interpolate, seek, set_basis

_NEAR_NODES = 8
_NEAR = np.array(gauss_rule(_NEAR_NODES))
_FAR = np.array(gauss_rule(FAR_NODES))


@compiled
def _weight_at(weight: Weight, piece: int, lag: float) -> float:
    while piece < weight.pieces - 1 and lag > weight.edges[piece + 1]:
        piece += 1
    start, end = weight.edges[piece], weight.edges[piece + 1]
    xi = (2 * lag - start - end) / (end - start)
    value = 0.0
    for term in range(weight.terms - 1, -1, -1):
        value = value * xi + weight.coefficients[piece][term]
    return value


@vectorised
def _make_masses(track: Track, point: int) -> None:
    """Store a step's point masses, each decayed to the step's end, and then the decay over the whole step."""
    count = track.mass_width
    masses = skip(track.masses, point * (FAR_NODES + 1) * count)
    fading = skip(masses, FAR_NODES * count)
    end = track.times[point]
    span = end - track.times[point - 1]
    for node in range(FAR_NODES):
        mass = skip(masses, node * count)
        set_basis(track, point, end - span * _FAR[0, node])
        interpolate(track, point, mass, count, -1)
        decay_factors(fading, track.decay, span * _FAR[0, node], count)
        for i in range(count):
            mass[i] *= span * _FAR[1, node] * fading[i]
    decay_factors(fading, track.decay, span, count)
    track.has_masses[point] = 1


@vectorised
def _add_masses(track: Track, weight: Weight, piece: int, point: int, age: float, count: int) -> None:
    """Add a step's masses to `known`, and move `track.damping` from the step's end back to its start."""
    if not track.has_masses[point]:
        _make_masses(track, point)
    stride = track.mass_width
    masses = skip(track.masses, point * (FAR_NODES + 1) * stride)
    span = track.times[point] - track.times[point - 1]
    f = track.basis
    for node in range(FAR_NODES):
        f[node] = _weight_at(weight, piece, age + span * _FAR[0, node])
    f0, f1, f2, f3, f4 = f[0], f[1], f[2], f[3], f[4]
    total, known, damping = track.sample, track.known, track.damping
    for i in range(count):
        total[i] = (
            f0 * masses[i]
            + f1 * masses[stride + i]
            + f2 * masses[2 * stride + i]
            + f3 * masses[3 * stride + i]
            + f4 * masses[4 * stride + i]
        )
    fading = skip(masses, FAR_NODES * stride)
    for i in range(count):
        known[i] += damping[i] * total[i]
        damping[i] *= fading[i]


@compiled
def convolve(track: Track, weight: Weight, time: float, last: int, count: int) -> None:
    """Set `known` and `response` to the integral at `time`, for the first `count` modes."""
    fill(track.known, 0.0, count)
    fill(track.response, 0.0, count)
    reach = weight.edges[weight.pieces]
    point = seek(track, track.times, 1, time - weight.edges[0], last)
    piece = 0
    has_damping = False
    lag = weight.edges[0]
    while lag < reach and point > 0:
        # The oldest piece of the past is stretched, should rounding leave it short of the reach.
        oldest = time - track.times[point - 1] if point > 1 else reach
        span = track.times[point] - track.times[point - 1]
        while lag >= weight.edges[piece + 1]:
            piece += 1
        whole = 1 < point < last and lag == time - track.times[point]
        if whole and oldest <= weight.smooth_until[piece] and span <= weight.widest[piece]:
            if not has_damping:
                decay_factors(track.damping, track.decay, lag, count)
            has_damping = True
            _add_masses(track, weight, piece, point, lag, count)
            lag = oldest
        elif oldest > lag:
            has_damping = False
            end = min(oldest, weight.edges[piece + 1])
            for node in range(_NEAR_NODES):
                at = lag + (end - lag) * _NEAR[0, node]
                factor = (end - lag) * _NEAR[1, node] * _weight_at(weight, piece, at)
                set_basis(track, point, time - at)
                newest = interpolate(track, point, track.sample, count, last)
                if track.diffusive or node == 0:
                    decay_factors(track.damping, track.decay, at, count)
                accumulate_product(track.known, factor, track.damping, track.sample, count)
                if newest:
                    accumulate(track.response, factor * newest, track.damping, count)
            lag = end
        if lag >= oldest:
            point -= 1
