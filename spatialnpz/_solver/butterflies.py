"""Cosine transforms of four lines at once, each line in its own lane of a vector register.

Reordered, n values are n/2 complex numbers, whose Fourier transform gives the cosine modes once each
term is mixed with its mirror image (Makhoul 1980). The inverse is the transpose: the same steps in
the other order, with real and imaginary parts swapped. A buffer holds each number as two quads.
"""

from typing import Any

import numpy as np

from .jit import compiled, inlined
from .lanes import Lanes, load, quad, store, transposed
from .layout import TO_CELLS, LineTransform
from .structs import Floats, Ints, skip

Complex = tuple[Lanes, Lanes]
STRIP = 16  # neighbouring lines that are fetched together, so that whole cache lines are used
_PADDING = 40  # between buffers, which would otherwise compete for the same cache sets


def scratch_size(length: int, inner: int) -> int:
    return (2 if inner == 1 else STRIP // 4 + 1) * (4 * length + _PADDING)


def radices_of(length: int) -> list[int] | None:
    """The passes for a line, or None if its length is not a multiple of 4 with only small factors."""
    radices, rest = [], length // 2
    for radix in (4, 2, 3, 5):
        while rest % radix == 0 and rest > 1:
            radices.append(radix)
            rest //= radix
    return radices if rest == 1 and length % 4 == 0 else None


def butterfly_tables(length: int) -> dict[str, Any]:
    half, radices = length // 2, radices_of(length) or []
    twiddles, span = [], half
    for radix in radices:
        j, out, into = np.ogrid[: span // radix, :radix, :radix]
        turns = j * out[:, 1:] / span if radix == 4 else j * out / span + out * into % radix / radix
        twiddles.append(np.exp(-2j * np.pi * turns).ravel())
        span //= radix
    factors = np.concatenate(twiddles).view(float)
    k = np.arange(half)
    phase = 1j * np.exp(-0.5j * np.pi * k / length) / np.sqrt(2 * length)
    odd = 1j * np.exp(-2j * np.pi * k / length)
    own, mirrored = phase * (1 - odd), phase * (1 + odd)
    own[0], mirrored[0] = (1 + 1j) / np.sqrt(length), 0
    n = np.arange(length)
    return {
        "passes": len(radices),
        "radices": np.array(radices),
        "twiddles": np.where(np.abs(factors) < 1e-15, 0, factors),
        "mixers": np.array([np.column_stack([own, q]).ravel() for q in (mirrored, -mirrored[-k].conj())]).view(float),
        "cell_slots": np.where(n % 2, length - 1 - n // 2, n // 2),
        "mode_slots": np.where(n < half, 2 * n + 1, 2 * (length - n) % length),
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


@compiled
def _pass_of_four(source: Floats, target: Floats, groups: int, count: int, twiddles: Floats) -> None:
    """One pass of Stockham's self-sorting FFT: `count` interleaved transforms, each split in four."""
    gap = groups * count
    for j in range(groups):
        turns = skip(twiddles, 6 * j)
        for i in range(count):
            into, out = skip(source, 8 * (j * count + i)), skip(target, 8 * (4 * j * count + i))
            (ar, ai), (br, bi) = _get(into, 0), _get(into, gap)
            (cr, ci), (dr, di) = _get(into, 2 * gap), _get(into, 3 * gap)
            ar, ai, cr, ci = ar + cr, ai + ci, ar - cr, ai - ci
            br, bi, dr, di = br + dr, bi + di, br - dr, bi - di
            _put(out, 0, ar + br, ai + bi)
            _put_turned(out, count, cr + di, ci - dr, turns)
            _put_turned(out, 2 * count, ar - br, ai - bi, skip(turns, 2))
            _put_turned(out, 3 * count, cr - di, ci + dr, skip(turns, 4))


@inlined
def _pass_of(radix: int, source: Floats, target: Floats, groups: int, count: int, twiddles: Floats) -> None:
    for j in range(groups):
        for i in range(count):
            for out in range(radix):
                real = imag = quad(0.0)
                for into in range(radix):
                    turn = skip(twiddles, 2 * ((j * radix + out) * radix + into))
                    a, b = _get(source, (into * groups + j) * count + i)
                    real, imag = real + turn[0] * a - turn[1] * b, imag + turn[0] * b + turn[1] * a
                _put(target, (radix * j + out) * count + i, real, imag)


@compiled
def _mix(source: Floats, target: Floats, half: int, mixers: Floats) -> None:
    """target[k] = p source[k] + q conj(source[-k])"""
    for k in range(half):
        (a, b), (c, d) = _get(source, k), _get(source, half - k if k else 0)
        pr, pi, qr, qi = mixers[4 * k], mixers[4 * k + 1], mixers[4 * k + 2], mixers[4 * k + 3]
        _put(target, k, pr * a - pi * b + qr * c + qi * d, pr * b + pi * a + qi * c - qr * d)


@compiled
def _transform(plan: LineTransform, kind: int, source: Floats, target: Floats) -> Floats:
    """Returns whichever of the two buffers holds the result."""
    half = groups = plan.length // 2
    if kind == TO_CELLS:
        _mix(source, target, half, plan.mixers[1])
        source, target = target, source
    count, twiddles = 1, plan.twiddles
    for index in range(plan.passes):
        radix = plan.radices[index]
        groups = groups >> 2 if radix == 4 else groups // radix
        if radix == 4:
            _pass_of_four(source, target, groups, count, twiddles)
        elif radix == 2:  # spelt out, so that the compiler unrolls each
            _pass_of(2, source, target, groups, count, twiddles)
        elif radix == 3:
            _pass_of(3, source, target, groups, count, twiddles)
        else:
            _pass_of(5, source, target, groups, count, twiddles)
        twiddles = skip(twiddles, 2 * groups * (3 if radix == 4 else radix * radix))
        source, target, count = target, source, count * radix
    if kind == TO_CELLS:
        return source
    _mix(source, target, half, plan.mixers[0])
    return target


@inlined
def _slots(plan: LineTransform, kind: int) -> tuple[Ints, Ints, int]:
    """Where each value goes, where each result is, and 1 if real and imaginary parts are swapped."""
    if kind == TO_CELLS:
        return plan.mode_slots, plan.cell_slots, 1
    return plan.cell_slots, plan.mode_slots, 0


def along_rows(plan: LineTransform, kind: int, values: Floats, lines: int, pitch: int, scratch: Floats) -> None:
    """Lines that are contiguous, `pitch` apart. Spare lanes repeat the last."""
    (into, out, swap), zero, length = _slots(plan, kind), quad(0.0), plan.length
    for first in range(0, lines, 4):
        a, b = skip(values, first * pitch), skip(values, min(first + 1, lines - 1) * pitch)
        c, d = skip(values, min(first + 2, lines - 1) * pitch), skip(values, min(first + 3, lines - 1) * pitch)
        for i in range(length // 4):
            columns = transposed((load(zero, a, i), load(zero, b, i), load(zero, c, i), load(zero, d, i)))
            for j in range(4):
                store(scratch, into[4 * i + j] ^ swap, columns[j])
        result = _transform(plan, kind, scratch, skip(scratch, 4 * length + _PADDING))
        for i in range(length // 4):
            slots = skip(out, 4 * i)
            low = load(zero, result, slots[0] ^ swap), load(zero, result, slots[1] ^ swap)
            high = load(zero, result, slots[2] ^ swap), load(zero, result, slots[3] ^ swap)
            rows = transposed((low[0], low[1], high[0], high[1]))
            for j, line in enumerate((a, b, c, d)):
                store(line, i, rows[j])


def along_columns(plan: LineTransform, kind: int, values: Floats, lines: int, pitch: int, scratch: Floats) -> None:
    """Up to STRIP lines side by side, in whole quads, whose values are `pitch` apart."""
    (into, out, swap), zero, length = _slots(plan, kind), quad(0.0), plan.length
    size, quads = 4 * length + _PADDING, lines // 4
    for i in range(length):
        slot = skip(scratch, size + 4 * (into[i] ^ swap))
        for q in range(quads):
            store(skip(slot, q * size), 0, load(zero, skip(values, i * pitch), q))
    # After an odd number of passes each result lies one buffer lower than its values did.
    moved = (plan.passes + 1) % 2
    for q in range(quads):
        _transform(plan, kind, skip(scratch, (q + 1) * size), skip(scratch, moved * q * size))
    for i in range(length):
        slot = skip(scratch, (1 - moved) * size + 4 * (out[i] ^ swap))
        for q in range(quads):
            store(skip(values, i * pitch), q, load(zero, skip(slot, q * size), 0))
