"""Cosine transforms of four lines at once, each line in its own lane of a vector register.

Reordered, n values are n/2 complex numbers, whose Fourier transform gives the cosine modes once each
term is mixed with its mirror image (Makhoul 1980). The inverse is the transpose: the same steps in
the other order, with real and imaginary parts swapped. A buffer holds each number as two quads.
"""

import math
from typing import Any

import numpy as np

from spatialnpz._solver.runtime.jit import compiled, inlined
from spatialnpz._solver.runtime.lanes import Lanes, load, quad, quad_at, store
from spatialnpz._solver.runtime.pointers import Floats, skip

from .plans import TO_CELLS, LineTransform

Complex = tuple[Lanes, Lanes]
_HALF_ROOT = math.sqrt(0.5)
_SINE_OF_THIRD = math.sin(2 * math.pi / 3)
_COS1, _COS2, _SIN1, _SIN2 = (f(2 * math.pi * k / 5) for f in (math.cos, math.sin) for k in (1, 2))


def radices_of(length: int) -> list[int] | None:
    """The passes for a line, or None unless its length is even, at least 4 and has no factor above 5."""
    rest = length // 2
    twos = (rest & -rest).bit_length() - 1
    last = [] if not twos else [2] if twos == 1 else [8 if twos % 2 else 4]  # a pass with nothing to turn
    radices, rest = [], rest // math.prod(last)
    for radix in (4, 3, 5):
        while rest % radix == 0 and rest > 1:
            radices.append(radix)
            rest //= radix
    return radices + last if rest == 1 and length % 2 == 0 else None


def butterfly_tables(length: int) -> dict[str, Any]:
    half, radices = length // 2, radices_of(length) or []
    twiddles, span = [], half
    for radix in radices:
        turns = np.outer(np.arange(span // radix), np.arange(1, radix)) / span
        twiddles.append(np.exp(-2j * np.pi * turns).ravel())
        span //= radix
    k = np.arange(half)
    phase = 1j * np.exp(-0.5j * np.pi * k / length) / np.sqrt(2 * length)
    odd = 1j * np.exp(-2j * np.pi * k / length)
    own, mirrored = phase * (1 - odd), phase * (1 + odd)
    own[0], mirrored[0] = (1 + 1j) / np.sqrt(length), 0
    n = np.arange(length)
    cells = np.where(n % 2, length - 1 - n // 2, n // 2)
    modes = np.where(n < half, 2 * n + 1, 2 * (length - n) % length)
    return {
        "passes": len(radices),
        "radices": np.array(radices),
        "twiddles": np.concatenate(twiddles).view(float),
        "mixers": np.array(
            [np.column_stack([own, q]).ravel() for q in (mirrored, -mirrored[-k].conj())]
        ).view(float),
        "slots": 4 * np.array([cells, modes, modes ^ 1, cells ^ 1]),
    }


@inlined
def _get(buffer: Floats, index: int) -> Complex:
    return load(quad(0.0), buffer, 2 * index), load(quad(0.0), buffer, 2 * index + 1)


@inlined
def _put(buffer: Floats, index: int, real: Lanes, imag: Lanes) -> None:
    store(buffer, 2 * index, real)
    store(buffer, 2 * index + 1, imag)


@inlined
def _put_turned(buffer: Floats, index: int, real: Lanes, imag: Lanes, twiddle: Floats) -> None:
    cosine, sine = twiddle[0], twiddle[1]
    _put(buffer, index, cosine * real - sine * imag, cosine * imag + sine * real)


# A butterfly transforms numbers that lie `gap` apart, and puts the results `count` apart, each turned.
# In the last pass the gap is `count`, and there is nothing to turn.


@inlined
def _last_two(source: Floats, target: Floats, count: int) -> None:
    (ar, ai), (br, bi) = _get(source, 0), _get(source, count)
    _put(target, 0, ar + br, ai + bi)
    _put(target, count, ar - br, ai - bi)


@inlined
def _of_three(source: Floats, target: Floats, gap: int, count: int, turns: Floats) -> None:
    (ar, ai), (br, bi), (cr, ci) = _get(source, 0), _get(source, gap), _get(source, 2 * gap)
    br, bi, cr, ci = br + cr, bi + ci, _SINE_OF_THIRD * (br - cr), _SINE_OF_THIRD * (bi - ci)
    _put(target, 0, ar + br, ai + bi)
    ar, ai = ar - 0.5 * br, ai - 0.5 * bi
    _put_turned(target, count, ar + ci, ai - cr, turns)
    _put_turned(target, 2 * count, ar - ci, ai + cr, skip(turns, 2))


@inlined
def _four_sums(source: Floats, gap: int) -> tuple[Lanes, ...]:
    (ar, ai), (br, bi) = _get(source, 0), _get(source, gap)
    (cr, ci), (dr, di) = _get(source, 2 * gap), _get(source, 3 * gap)
    ar, ai, cr, ci = ar + cr, ai + ci, ar - cr, ai - ci
    br, bi, dr, di = br + dr, bi + di, br - dr, bi - di
    return ar + br, ai + bi, cr + di, ci - dr, ar - br, ai - bi, cr - di, ci + dr


@inlined
def _of_four(source: Floats, target: Floats, gap: int, count: int, turns: Floats) -> None:
    sums = _four_sums(source, gap)
    _put(target, 0, sums[0], sums[1])
    for k in range(1, 4):
        _put_turned(target, k * count, sums[2 * k], sums[2 * k + 1], skip(turns, 2 * k - 2))


@inlined
def _last_four(source: Floats, target: Floats, count: int) -> None:
    sums = _four_sums(source, count)
    for k in range(4):
        _put(target, k * count, sums[2 * k], sums[2 * k + 1])


@inlined
def _put_pair(
    target: Floats, k: int, count: int, ar: Lanes, ai: Lanes, scale: float, br: Lanes, bi: Lanes
) -> None:
    _put(target, k * count, ar + scale * br, ai + scale * bi)
    _put(target, (k + 4) * count, ar - scale * br, ai - scale * bi)


@inlined
def _last_eight(source: Floats, target: Floats, count: int) -> None:
    even, odd = _four_sums(source, 2 * count), _four_sums(skip(source, 8 * count), 2 * count)
    _put_pair(target, 0, count, even[0], even[1], 1.0, odd[0], odd[1])
    _put_pair(target, 1, count, even[2], even[3], _HALF_ROOT, odd[3] + odd[2], odd[3] - odd[2])
    _put_pair(target, 2, count, even[4], even[5], -1.0, -1.0 * odd[5], odd[4])
    _put_pair(target, 3, count, even[6], even[7], -_HALF_ROOT, odd[6] - odd[7], odd[6] + odd[7])


@inlined
def _five_sums(part: Floats, gap: int) -> tuple[Lanes, ...]:
    """Of real or of imaginary parts: the total, two sums with cosines, and two with sines."""
    a, b, c = quad_at(part, 0), quad_at(part, 8 * gap), quad_at(part, 16 * gap)
    d, e = quad_at(part, 24 * gap), quad_at(part, 32 * gap)
    b, c, d, e = b + e, c + d, c - d, b - e
    cosines = a + _COS1 * b + _COS2 * c, a + _COS2 * b + _COS1 * c
    return a + b + c, cosines[0], cosines[1], _SIN1 * e + _SIN2 * d, _SIN2 * e - _SIN1 * d


@inlined
def _of_five(source: Floats, target: Floats, gap: int, count: int, turns: Floats) -> None:
    (ar, br, cr, dr, er), (ai, bi, ci, di, ei) = _five_sums(source, gap), _five_sums(skip(source, 4), gap)
    _put(target, 0, ar, ai)
    _put_turned(target, count, br + di, bi - dr, turns)
    _put_turned(target, 2 * count, cr + ei, ci - er, skip(turns, 2))
    _put_turned(target, 3 * count, cr - ei, ci + er, skip(turns, 4))
    _put_turned(target, 4 * count, br - di, bi + dr, skip(turns, 6))


@inlined
def _pass(radix: int, source: Floats, target: Floats, groups: int, count: int, twiddles: Floats) -> None:
    """One pass of Stockham's self-sorting FFT: `count` interleaved transforms, each split `radix` ways."""
    gap = groups * count
    for j in range(groups):
        turns = skip(twiddles, 2 * (radix - 1) * j)
        for i in range(count):
            into, out = skip(source, 8 * (j * count + i)), skip(target, 8 * (radix * j * count + i))
            if radix == 4:
                _of_four(into, out, gap, count, turns)
            elif radix == 3:
                _of_three(into, out, gap, count, turns)
            else:
                _of_five(into, out, gap, count, turns)


@inlined
def _put_mixed(target: Floats, k: int, mixers: Floats, own: Complex, mirrored: Complex) -> None:
    (a, b), (c, d) = own, mirrored
    pr, pi, qr, qi = mixers[4 * k], mixers[4 * k + 1], mixers[4 * k + 2], mixers[4 * k + 3]
    _put(target, k, pr * a - pi * b + qr * c + qi * d, pr * b + pi * a + qi * c - qr * d)


@compiled
def _mix(source: Floats, target: Floats, half: int, mixers: Floats) -> None:
    """target[k] = p source[k] + q conj(source[-k])"""
    _put_mixed(target, 0, mixers, _get(source, 0), _get(source, 0))
    for k in range(1, half // 2 + 1):
        low, high = _get(source, k), _get(source, half - k)
        _put_mixed(target, k, mixers, low, high)
        _put_mixed(target, half - k, mixers, high, low)


@compiled
def transform_buffer(plan: LineTransform, kind: int, source: Floats, target: Floats) -> Floats:
    """Returns whichever of the two buffers holds the result."""
    half = groups = plan.length // 2
    if kind == TO_CELLS:
        _mix(source, target, half, plan.mixers[1])
        source, target = target, source
    count, twiddles = 1, plan.twiddles
    for index in range(plan.passes):
        radix = plan.radices[index]
        groups = groups >> 2 if radix == 4 else groups // radix
        if radix == 4 and groups > 1:  # spelt out, so that the compiler makes a loop for it alone
            _pass(4, source, target, groups, count, twiddles)
        elif radix & 1:
            _pass(radix, source, target, groups, count, twiddles)
        else:
            for i in range(count):
                if radix == 8:
                    _last_eight(skip(source, 8 * i), skip(target, 8 * i), count)
                elif radix == 4:
                    _last_four(skip(source, 8 * i), skip(target, 8 * i), count)
                else:
                    _last_two(skip(source, 8 * i), skip(target, 8 * i), count)
        twiddles = skip(twiddles, 2 * groups * (radix - 1))
        source, target, count = target, source, count * radix
    if kind == TO_CELLS:
        return source
    _mix(source, target, half, plan.mixers[0])
    return target
