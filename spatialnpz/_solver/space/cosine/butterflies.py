"""Cosine transforms of four lines at once, each line in its own lane of a vector register.

The n values are reordered into n/2 complex numbers. Each term of their FFT, combined with its mirror image,
gives two cosine modes (Makhoul 1980). The inverse is the transpose: the same steps in reverse order, with
real and imaginary parts swapped. A buffer holds each complex number as two quads.
"""

import math
from typing import Any

import numpy as np

from spatialnpz._solver.runtime.jit import compiled, inlined
from spatialnpz._solver.runtime.lanes import Lanes, load, quad, quad_at, store
from spatialnpz._solver.runtime.pointers import Floats, skip

from .plans import TO_CELLS, LineTransform

Complex = tuple[Lanes, Lanes]
_SQRT_HALF = math.sqrt(0.5)
_SIN_120 = math.sin(2 * math.pi / 3)
_COS1, _COS2, _SIN1, _SIN2 = (f(2 * math.pi * k / 5) for f in (math.cos, math.sin) for k in (1, 2))


def fft_radices(length: int) -> list[int] | None:
    """Return the radix of each FFT pass, or None unless `length` is even, ≥ 4 and has no factor above 5."""
    rest = length // 2
    twos = (rest & -rest).bit_length() - 1
    last = [] if not twos else [2] if twos == 1 else [8 if twos % 2 else 4]  # needs no twiddle factors
    radices, rest = [], rest // math.prod(last)
    for radix in (4, 3, 5):
        while rest % radix == 0 and rest > 1:
            radices.append(radix)
            rest //= radix
    return radices + last if rest == 1 and length % 2 == 0 else None


def butterfly_tables(length: int) -> dict[str, Any]:
    """Return the tables of a `LineTransform` for lines of this length, by field name."""
    half, radices = length // 2, fft_radices(length) or []
    twiddles, span = [], half
    for radix in radices:
        fractions = np.outer(np.arange(span // radix), np.arange(1, radix)) / span
        twiddles.append(np.exp(-2j * np.pi * fractions).ravel())
        span //= radix
    k = np.arange(half)
    phase = 1j * np.exp(-0.5j * np.pi * k / length) / np.sqrt(2 * length)
    odd = 1j * np.exp(-2j * np.pi * k / length)
    own, mirrored = phase * (1 - odd), phase * (1 + odd)
    own[0], mirrored[0] = (1 + 1j) / np.sqrt(length), 0
    weights = [np.column_stack([own, q]).ravel() for q in (mirrored, -mirrored[-k].conj())]
    n = np.arange(length)
    cells = np.where(n % 2, length - 1 - n // 2, n // 2)
    modes = np.where(n < half, 2 * n + 1, 2 * (length - n) % length)
    return {
        "passes": len(radices),
        "radices": np.array(radices),
        "twiddles": np.concatenate(twiddles).view(float),
        "mirror_weights": np.array(weights).view(float),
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
def _put_twiddled(buffer: Floats, index: int, real: Lanes, imag: Lanes, twiddle: Floats) -> None:
    cosine, sine = twiddle[0], twiddle[1]
    _put(buffer, index, cosine * real - sine * imag, cosine * imag + sine * real)


# A butterfly takes the DFT of numbers that lie `gap` apart, multiplies the results by twiddle factors and
# stores them `count` apart. In the last pass the gap is `count`, and all twiddle factors are 1.


@inlined
def _last_radix2(source: Floats, target: Floats, count: int) -> None:
    (ar, ai), (br, bi) = _get(source, 0), _get(source, count)
    _put(target, 0, ar + br, ai + bi)
    _put(target, count, ar - br, ai - bi)


@inlined
def _radix3(source: Floats, target: Floats, gap: int, count: int, factors: Floats) -> None:
    (ar, ai), (br, bi), (cr, ci) = _get(source, 0), _get(source, gap), _get(source, 2 * gap)
    br, bi, cr, ci = br + cr, bi + ci, _SIN_120 * (br - cr), _SIN_120 * (bi - ci)
    _put(target, 0, ar + br, ai + bi)
    ar, ai = ar - 0.5 * br, ai - 0.5 * bi
    _put_twiddled(target, count, ar + ci, ai - cr, factors)
    _put_twiddled(target, 2 * count, ar - ci, ai + cr, skip(factors, 2))


@inlined
def _dft4(source: Floats, gap: int) -> tuple[Lanes, ...]:
    """Return the DFT of four numbers that lie `gap` apart, as real and imaginary parts in turn."""
    (ar, ai), (br, bi) = _get(source, 0), _get(source, gap)
    (cr, ci), (dr, di) = _get(source, 2 * gap), _get(source, 3 * gap)
    ar, ai, cr, ci = ar + cr, ai + ci, ar - cr, ai - ci
    br, bi, dr, di = br + dr, bi + di, br - dr, bi - di
    return ar + br, ai + bi, cr + di, ci - dr, ar - br, ai - bi, cr - di, ci + dr


@inlined
def _radix4(source: Floats, target: Floats, gap: int, count: int, factors: Floats) -> None:
    sums = _dft4(source, gap)
    _put(target, 0, sums[0], sums[1])
    for k in range(1, 4):
        _put_twiddled(target, k * count, sums[2 * k], sums[2 * k + 1], skip(factors, 2 * k - 2))


@inlined
def _last_radix4(source: Floats, target: Floats, count: int) -> None:
    sums = _dft4(source, count)
    for k in range(4):
        _put(target, k * count, sums[2 * k], sums[2 * k + 1])


@inlined
def _put_pair(
    target: Floats, k: int, count: int, ar: Lanes, ai: Lanes, scale: float, br: Lanes, bi: Lanes
) -> None:
    """Store a + scale b and a - scale b as results k and k + 4 of a radix-8 butterfly."""
    _put(target, k * count, ar + scale * br, ai + scale * bi)
    _put(target, (k + 4) * count, ar - scale * br, ai - scale * bi)


@inlined
def _last_radix8(source: Floats, target: Floats, count: int) -> None:
    even, odd = _dft4(source, 2 * count), _dft4(skip(source, 8 * count), 2 * count)
    _put_pair(target, 0, count, even[0], even[1], 1.0, odd[0], odd[1])
    _put_pair(target, 1, count, even[2], even[3], _SQRT_HALF, odd[3] + odd[2], odd[3] - odd[2])
    _put_pair(target, 2, count, even[4], even[5], -1.0, -1.0 * odd[5], odd[4])
    _put_pair(target, 3, count, even[6], even[7], -_SQRT_HALF, odd[6] - odd[7], odd[6] + odd[7])


@inlined
def _dft5_terms(part: Floats, gap: int) -> tuple[Lanes, ...]:
    """Return the total, two cosine sums and two sine sums of five real parts, or five imaginary parts."""
    a, b, c = quad_at(part, 0), quad_at(part, 8 * gap), quad_at(part, 16 * gap)
    d, e = quad_at(part, 24 * gap), quad_at(part, 32 * gap)
    b, c, d, e = b + e, c + d, c - d, b - e
    cosines = a + _COS1 * b + _COS2 * c, a + _COS2 * b + _COS1 * c
    return a + b + c, cosines[0], cosines[1], _SIN1 * e + _SIN2 * d, _SIN2 * e - _SIN1 * d


@inlined
def _radix5(source: Floats, target: Floats, gap: int, count: int, factors: Floats) -> None:
    (ar, br, cr, dr, er), (ai, bi, ci, di, ei) = _dft5_terms(source, gap), _dft5_terms(skip(source, 4), gap)
    _put(target, 0, ar, ai)
    _put_twiddled(target, count, br + di, bi - dr, factors)
    _put_twiddled(target, 2 * count, cr + ei, ci - er, skip(factors, 2))
    _put_twiddled(target, 3 * count, cr - ei, ci + er, skip(factors, 4))
    _put_twiddled(target, 4 * count, br - di, bi + dr, skip(factors, 6))


@inlined
def _fft_pass(radix: int, source: Floats, target: Floats, groups: int, count: int, twiddles: Floats) -> None:
    """Do one pass of Stockham's self-sorting FFT: split `count` interleaved transforms `radix` ways."""
    gap = groups * count
    for j in range(groups):
        factors = skip(twiddles, 2 * (radix - 1) * j)
        for i in range(count):
            into, out = skip(source, 8 * (j * count + i)), skip(target, 8 * (radix * j * count + i))
            if radix == 4:
                _radix4(into, out, gap, count, factors)
            elif radix == 3:
                _radix3(into, out, gap, count, factors)
            else:
                _radix5(into, out, gap, count, factors)


@inlined
def _put_combined(target: Floats, k: int, weights: Floats, own: Complex, mirrored: Complex) -> None:
    (a, b), (c, d) = own, mirrored
    pr, pi, qr, qi = weights[4 * k], weights[4 * k + 1], weights[4 * k + 2], weights[4 * k + 3]
    _put(target, k, pr * a - pi * b + qr * c + qi * d, pr * b + pi * a + qi * c - qr * d)


@compiled
def _combine_mirrored(source: Floats, target: Floats, half: int, weights: Floats) -> None:
    """Set target[k] = p[k] source[k] + q[k] conj(source[-k]), where `weights` holds p and q in turn."""
    _put_combined(target, 0, weights, _get(source, 0), _get(source, 0))
    for k in range(1, half // 2 + 1):
        low, high = _get(source, k), _get(source, half - k)
        _put_combined(target, k, weights, low, high)
        _put_combined(target, half - k, weights, high, low)


@compiled
def transform_buffer(plan: LineTransform, kind: int, source: Floats, target: Floats) -> Floats:
    """Transform the four lines in `source`. Overwrite both buffers, and return the one with the result."""
    half = groups = plan.length // 2
    if kind == TO_CELLS:
        _combine_mirrored(source, target, half, plan.mirror_weights[1])
        source, target = target, source
    count, twiddles = 1, plan.twiddles
    for index in range(plan.passes):
        radix = plan.radices[index]
        groups = groups >> 2 if radix == 4 else groups // radix
        if radix == 4 and groups > 1:  # spelt out, so that the compiler makes a loop for it alone
            _fft_pass(4, source, target, groups, count, twiddles)
        elif radix & 1:
            _fft_pass(radix, source, target, groups, count, twiddles)
        else:
            for i in range(count):
                if radix == 8:
                    _last_radix8(skip(source, 8 * i), skip(target, 8 * i), count)
                elif radix == 4:
                    _last_radix4(skip(source, 8 * i), skip(target, 8 * i), count)
                else:
                    _last_radix2(skip(source, 8 * i), skip(target, 8 * i), count)
        twiddles = skip(twiddles, 2 * groups * (radix - 1))
        source, target, count = target, source, count * radix
    if kind == TO_CELLS:
        return source
    _combine_mirrored(source, target, half, plan.mirror_weights[0])
    return target
