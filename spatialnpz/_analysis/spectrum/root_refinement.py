"""Local methods for roots: Newton's method, a polynomial fit that resolves a cluster, and first guesses."""

from typing import Any

import numpy as np

from .characteristic import Characteristic, dense

_CIRCLE_POINTS = 16  # samples around a cluster, enough to resolve seven roots
SMALL_ROOT = 1e-2  # times `rate_scale`: distances near σ = 0 are measured against this
_MIN_SCALE = 1e-5  # times |σ|: with a very long delay, a smaller length scale would be lost in round-off
OFF_AXIS = 1 + 0.01j  # factor on a seed: from a real one, Newton's method would reach no complex root
_TOLERANCE = 1e-10  # times the length scale: a smaller Newton step has converged
_LOOSE_TOL = 1e-7  # times the length scale: a smaller step that stalls is round-off, as at a double root
_RESOLUTION = 1e-9  # times the length scale: the smallest difference step, and the smallest Im σ that is kept
_QUADRATIC_RATIO = 1e-3  # a smaller ratio of successive steps shows quadratic convergence to a simple root
_MAX_E_FOLDS = 8  # a Newton step is shortened so that a memory's response grows by at most this many e-folds


def length_scale(function: Characteristic, sigma: Any) -> Any:
    """Return the distance from σ over which the function changes. Roots are close relative to this."""
    size = np.abs(sigma) + SMALL_ROOT * function.rate_scale
    return np.maximum(size / (1 + size * function.phase_rate(sigma)), _MIN_SCALE * size)


@np.errstate(all="ignore")
def refine(function: Characteristic, sigma: Any, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Run Newton's method from each σ: many for one problem, or one for each problem of a 1-D batch.

    Return the roots, with Im σ ≥ 0, and whether each converged.
    """
    function = function.essential
    shape = np.broadcast_shapes(np.shape(sigma), function.batch_shape)
    roots = np.array(np.broadcast_to(sigma, shape), complex).ravel()
    converged, active = np.zeros(len(roots), bool), np.arange(len(roots))
    unfinished, last = function, np.full(len(roots), np.inf)
    poles = [(np.broadcast_to(p, roots.shape), order) for p, order in function.poles if np.all(order <= 4)]
    for step_number in range(steps):
        here = roots[active]
        scale = length_scale(unfinished, here)
        delta = (here.real + np.clip(0.01 * last, _RESOLUTION * scale, _LOOSE_TOL * scale)) - here.real
        value, shifted = unfinished(np.stack([here, here + delta]))
        slope = (shifted - value) / delta
        for pole, order in poles:  # multiplied out, so that a root close to a pole can be reached
            slope += value * (order[active] if np.ndim(order) else order) / (here - pole[active])
        step = np.where(value == 0, 0, -value / slope)
        # Limit steps to the left, where exp(-στ) grows quickly.
        step /= np.maximum(1, -step.real * unfinished.phase_rate(here) / _MAX_E_FOLDS)
        roots[active], size = here + step, np.abs(step)
        stalled = (size < _LOOSE_TOL * scale) & ((size >= last) | (step_number == steps - 1))
        # Under quadratic convergence, the next step would be far below the tolerance.
        settled = (size < _LOOSE_TOL * scale) & (size < _QUADRATIC_RATIO * last) & (step_number > 0)
        converged[active] = done = (size <= _TOLERANCE * scale) | stalled | settled
        keep = ~done & np.isfinite(size)
        active, last = active[keep], size[keep]
        if not len(active):
            break
        if function.batch_shape and not keep.all():
            unfinished = unfinished.take(np.flatnonzero(keep))
    real = np.abs(roots.imag) < _RESOLUTION * length_scale(function, roots)
    roots = roots.real + 1j * np.where(real, 0, np.abs(roots.imag))
    return roots.reshape(shape), (converged & (roots.real > function.min_real)).reshape(shape)


def roots_in_disc(function: Characteristic, centre: complex, radius: float) -> np.ndarray:
    """Return every root in a small disc, with multiplicity, as the roots of a Taylor polynomial.

    Its coefficients are the Fourier transform of values on the circle (Lyness and Moler 1967).
    """
    points = centre + radius * np.exp(2j * np.pi * np.arange(_CIRCLE_POINTS) / _CIRCLE_POINTS)
    series = np.fft.fft(function(points))[: _CIRCLE_POINTS // 2]
    if not np.isfinite(series).all():
        return np.array([centre])
    offsets = np.roots((series if centre.imag else series.real)[::-1])
    return centre + radius * offsets[np.abs(offsets) < 1].astype(complex)  # type: ignore[no-any-return]


def frozen_roots(function: Characteristic, sigma: float | None = None) -> np.ndarray:
    """Return the roots with each memory's response fixed at its value at σ, or omitted if σ is None.

    The result is an array (..., root), with NaN for the roots below the real axis.
    """
    dynamic = np.array(function.dynamic)
    if sigma is None:
        matrix = dense(function.instant, function.size, function.batch_shape).real
    else:
        matrix = np.diag(dynamic * sigma) - function.matrix(sigma).real
    rates, constraints = matrix[..., dynamic, :], matrix[..., ~dynamic, :]
    with np.errstate(all="ignore"):
        reduced = rates[..., dynamic]
        if not dynamic.all():  # eliminate the constraints by a Schur complement
            regular = np.abs(np.linalg.det(constraints[..., ~dynamic]))[..., None, None] > 0
            square = np.where(regular, constraints[..., ~dynamic], np.eye(len(dynamic) - dynamic.sum()))
            coupled = rates[..., ~dynamic] @ np.linalg.solve(square, constraints[..., dynamic])
            reduced = np.where(regular, reduced - coupled, np.nan)
    finite = np.isfinite(reduced).all(axis=(-2, -1))[..., None]
    roots = np.linalg.eigvals(np.where(finite[..., None], reduced, 0)).astype(complex)
    return np.where(finite & (roots.imag >= 0), roots, np.nan)
