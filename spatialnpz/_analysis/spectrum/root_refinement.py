"""Local methods for roots: Newton's, and a polynomial fit that takes a cluster apart."""

from typing import Any

import numpy as np

from .characteristic import Characteristic, dense

_CIRCLE_POINTS = 16  # which tell up to seven roots in a cluster
SMALL_ROOT = 1e-2  # times the pace: distances near σ = 0 are measured against this
_LEAST_SCALE = 1e-5  # of |σ|: with a very long delay a smaller scale would be lost in rounding
_CONVERGED = 1e-10  # of the length scale, as are the next two
_BLURRED = 1e-7  # a step that no longer falls is rounding, as at a double root
_LEAST = 1e-9  # the smallest difference step, and an imaginary part that is rounding
_QUADRATIC = 1e-3  # of one step against the last: the root is simple, and Newton's method has taken hold
_MOST_FOLDS = 8  # by which a memory's response may grow in one step


def length_scale(function: Characteristic, sigma: Any) -> Any:
    """The distance from σ over which the function changes, against which two roots count as close."""
    size = np.abs(sigma) + SMALL_ROOT * function.pace
    return np.maximum(size / (1 + size * function.turn_rate(sigma)), _LEAST_SCALE * size)


@np.errstate(all="ignore")
def refine(function: Characteristic, sigma: Any, steps: int = 40) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method from each σ: many for one problem, or one for each member of a 1-D batch.

    Returns the roots, with Im σ ≥ 0, and whether each converged.
    """
    function = function.essential
    shape = np.broadcast_shapes(np.shape(sigma), function.batch_shape)
    roots = np.array(np.broadcast_to(sigma, shape), complex).ravel()
    converged, going = np.zeros(len(roots), bool), np.arange(len(roots))
    members, last = function, np.full(len(roots), np.inf)
    poles = [(np.broadcast_to(p, roots.shape), order) for p, order in function.poles if np.all(order <= 4)]
    for step_number in range(steps):
        here = roots[going]
        scale = length_scale(members, here)
        nudge = (here.real + np.clip(0.01 * last, _LEAST * scale, _BLURRED * scale)) - here.real
        value, beside = members(np.stack([here, here + nudge]))
        slope = (beside - value) / nudge
        for place, order in poles:  # multiplied out, so that a root close to a pole can be reached
            slope += value * (order[going] if np.ndim(order) else order) / (here - place[going])
        step = np.where(value == 0, 0, -value / slope)
        # Exponentials explode to the left.
        step /= np.maximum(1, -step.real * members.turn_rate(here) / _MOST_FOLDS)
        roots[going], size = here + step, np.abs(step)
        stalled = (size < _BLURRED * scale) & ((size >= last) | (step_number == steps - 1))
        # While steps shrink so fast, the next would be far below the tolerance.
        settled = (size < _BLURRED * scale) & (size < _QUADRATIC * last) & (step_number > 0)
        converged[going] = done = (size <= _CONVERGED * scale) | stalled | settled
        keep = ~done & np.isfinite(size)
        going, last = going[keep], size[keep]
        if not len(going):
            break
        if function.batch_shape and not keep.all():
            members = members.take(np.flatnonzero(keep))
    real = np.abs(roots.imag) < _LEAST * length_scale(function, roots)
    roots = roots.real + 1j * np.where(real, 0, np.abs(roots.imag))
    return roots.reshape(shape), (converged & (roots.real > function.floor)).reshape(shape)


def cluster(function: Characteristic, centre: complex, radius: float) -> np.ndarray:
    """Every root in a small disc, with its multiplicity, from the Taylor series that the rim gives."""
    rim = centre + radius * np.exp(2j * np.pi * np.arange(_CIRCLE_POINTS) / _CIRCLE_POINTS)
    series = np.fft.fft(function(rim))[: _CIRCLE_POINTS // 2]
    if not np.isfinite(series).all():
        return np.array([centre])
    offsets = np.roots((series if centre.imag else series.real)[::-1])
    return centre + radius * offsets[np.abs(offsets) < 1].astype(complex)  # type: ignore[no-any-return]


def frozen_roots(function: Characteristic, sigma: float | None = None) -> np.ndarray:
    """The roots with each memory's response held at its value at σ, or else left out.

    They are (..., root), with NaN for those below the real axis.
    """
    dynamic = np.array(function.dynamic)
    if sigma is None:
        matrix = dense(function.instant, function.size, function.batch_shape).real
    else:
        matrix = np.diag(dynamic * sigma) - function.matrix(sigma).real
    free, bound = matrix[..., dynamic, :], matrix[..., ~dynamic, :]
    with np.errstate(all="ignore"):
        reduced = free[..., dynamic]
        if not dynamic.all():
            regular = np.abs(np.linalg.det(bound[..., ~dynamic]))[..., None, None] > 0
            square = np.where(regular, bound[..., ~dynamic], np.eye(len(dynamic) - dynamic.sum()))
            coupled = free[..., ~dynamic] @ np.linalg.solve(square, bound[..., dynamic])
            reduced = np.where(regular, reduced - coupled, np.nan)
    sound = np.isfinite(reduced).all(axis=(-2, -1))[..., None]
    roots = np.linalg.eigvals(np.where(sound[..., None], reduced, 0)).astype(complex)
    return np.where(sound & (roots.imag >= 0), roots, np.nan)
