"""Piecewise polynomials through a table's rows."""

import numpy as np


def fit(points: np.ndarray, values: np.ndarray, kind: str, wraps: bool) -> tuple[np.ndarray, np.ndarray]:
    """Knots, and four coefficients for each piece. Points rise, and one that is repeated is a jump.

    Any further axes of `values` come last in the coefficients too.
    If the table `wraps`, its last row is its first one period on, and a cubic is smooth there.
    """
    widths = np.diff(points)
    coefficients = np.zeros((len(widths), 4, *values.shape[1:]))
    coefficients[:, 0] = values[:-1]
    if kind == "linear":
        coefficients[:, 1] = (np.diff(values, axis=0).T / np.where(widths > 0, widths, 1)).T
    elif kind == "cubic":
        coefficients = _wrapped_cubic(points, values) if wraps else _cubic(points, values)
    return np.unique(points), np.ascontiguousarray(coefficients[widths > 0])


def _cubic(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A not-a-knot spline between each jump and the next."""
    from scipy.interpolate import CubicSpline

    coefficients = np.zeros((len(points) - 1, 4, *values.shape[1:]))
    for rows in np.split(np.arange(len(points)), np.flatnonzero(np.diff(points) == 0) + 1):
        if len(rows) > 1:
            coefficients[rows[:-1]] = CubicSpline(points[rows], values[rows]).c[::-1].swapaxes(0, 1)
    return coefficients


def _wrapped_cubic(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    from scipy.interpolate import CubicSpline

    jumps = np.flatnonzero(np.diff(points) == 0)
    if not jumps.size:
        return CubicSpline(points, values, bc_type="periodic").c[::-1].swapaxes(0, 1)
    # Start the period at a jump, so that the seam is an ordinary row.
    start, period = jumps[0] + 1, points[-1] - points[0]
    turned = np.append(points[start:], points[1 : start + 1] + period)
    return np.roll(_cubic(turned, np.concatenate([values[start:], values[1 : start + 1]])), start, axis=0)


def blend(levels: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The level before each position, and the weight of the next. Past either end, the last level holds."""
    before = np.clip(np.searchsorted(levels, positions, side="right") - 1, 0, len(levels) - 2)
    return before, np.clip((positions - levels[before]) / np.diff(levels)[before], 0, 1)


def bridged(points: np.ndarray, values: np.ndarray, period: float = 0) -> np.ndarray:
    """A matrix with each NaN filled in along its row, where that has a value on either side."""
    filled = values.copy()
    for row in np.flatnonzero(np.isnan(values).any(axis=1) & ~np.isnan(values).all(axis=1)):
        gap = np.isnan(values[row])
        filled[row, gap] = np.interp(
            points[gap], points[~gap], values[row, ~gap], np.nan, np.nan, period or None
        )
    return filled
