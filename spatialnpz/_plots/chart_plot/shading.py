"""Where a chart is stable, as finely as its curves tell, though its grid be coarse."""

import numpy as np
from scipy import ndimage
from scipy.interpolate import RegularGridInterpolator

_PIXELS = 700  # along each side: a curve is then as thick as the wall that stands for it


def growth_in_pixels(
    x: np.ndarray, y: np.ndarray, growth: np.ndarray, curves: list[np.ndarray]
) -> np.ndarray:
    """A picture with the growth rate's sign. Places run from 0 to 1, and a curve has a row for each point.

    The curves cut the plane into parts. One whose grid points agree takes their sign right up to its edge,
    and elsewhere the grid is interpolated. So does one in which they are all NaN.
    """
    side = np.linspace(0, 1, _PIXELS)
    pixels, missing = tuple(np.meshgrid(side, side, indexing="ij")), np.isnan(growth)

    def sampled(values: np.ndarray, method: str) -> np.ndarray:
        interpolate = RegularGridInterpolator((x, y), values, method, bounds_error=False, fill_value=None)
        return interpolate(pixels)  # type: ignore[no-any-return]

    fine = sampled(growth[_nearest_outside(missing)], "linear")
    walls = np.zeros(fine.shape, bool)
    for curve in curves:
        along = np.append(0, np.cumsum(np.hypot(*np.diff(curve, axis=0).T)))
        steps = np.linspace(0, along[-1], 2 + int(2 * _PIXELS * along[-1]))
        walls[tuple(_pixel(np.interp(steps, along, column)) for column in curve.T)] = True
    walls = ndimage.binary_dilation(walls)
    parts, count = ndimage.label(~walls)
    own = parts[np.ix_(_pixel(x), _pixel(y))]
    grows, decays, undefined = (
        np.bincount(own[some], minlength=count + 1) > 0 for some in (growth > 0, growth < 0, missing)
    )
    part = parts[_nearest_outside(walls)]
    sign, is_defined = (grows.astype(int) - decays)[part], (grows | decays)[part]
    blank = np.where(undefined[part] == is_defined, sampled(1.0 * missing, "nearest") > 0, ~is_defined)
    return np.where(blank, np.nan, np.where(sign != 0, sign * np.abs(fine), fine))


def _nearest_outside(mask: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(ndimage.distance_transform_edt(mask, return_distances=False, return_indices=True))


def _pixel(places: np.ndarray) -> np.ndarray:
    return np.rint(places.clip(0, 1) * (_PIXELS - 1)).astype(int)  # type: ignore[no-any-return]
