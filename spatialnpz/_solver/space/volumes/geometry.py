"""The stencil weights of the fluxes, computed from the edges of the cells."""

import math
from functools import lru_cache

import numpy as np

from spatialnpz._model.domain import Domain

from .volume_structs import GHOSTS, Axis, Line

_IDEAL_WEIGHTS = (0.1, 0.6, 0.3)  # WENO's weights, from upstream on, that make three parabolas a quartic
_WIDTH_TOLERANCE = 1e-6  # cells whose widths differ by less than this share count as even
_SPARE = 8  # entries after a line, so that it can be worked in whole vectors
PADDING = 2 * GHOSTS + _SPARE  # the entries that a padded line has besides its cells


def _neighbours(length: int, periodic: bool) -> np.ndarray:
    return np.pad(np.arange(length), GHOSTS, "wrap" if periodic else "symmetric")


def _padded_widths(domain: Domain, axis: str) -> np.ndarray:
    widths = np.diff(domain.edges(axis))
    return widths[_neighbours(len(widths), domain.periodic)]


def _face_weights(widths: np.ndarray, offsets: range, averaged: bool) -> np.ndarray:
    """Return weights (face, offset) that interpolate cell averages, or centre values, to each face."""
    edges = np.append(0, np.cumsum(widths))
    faces = np.arange(GHOSTS, len(widths) - GHOSTS + 1)[:, None]
    lower = ((edges[faces + offsets] - edges[faces]) / widths[faces])[:, None]
    upper = ((edges[faces + offsets + 1] - edges[faces]) / widths[faces])[:, None]
    powers = np.arange(len(offsets))[:, None]
    if averaged:
        moments = (upper ** (powers + 1) - lower ** (powers + 1)) / ((powers + 1) * (upper - lower))
    else:
        moments = ((lower + upper) / 2) ** powers
    return np.linalg.inv(moments)[:, :, 0]


@lru_cache(maxsize=16)
def make_line(domain: Domain) -> Line:
    """Return a line's stencils. Beside a wall, cubics become linear and WENO drops what does not fit."""
    widths, count = _padded_widths(domain, domain.axes[0]), domain.size
    faces = np.arange(count + 1)

    def fits(offsets: range) -> np.ndarray:
        return domain.periodic | ((faces + offsets[0] >= 0) & (faces + offsets[-1] < count))

    def centred(averaged: bool) -> np.ndarray:
        straight = np.pad(_face_weights(widths, range(-1, 1), False), ((0, 0), (1, 1)))
        cubic = np.where(fits(range(-2, 2))[:, None], _face_weights(widths, range(-2, 2), averaged), straight)
        return np.pad(cubic.T, ((0, 0), (0, _SPARE)))

    weno = np.zeros((count + 1, 2, 3, 4))
    for backwards in (0, 1):
        for index, share in enumerate(_IDEAL_WEIGHTS):
            offsets = range(-index, 3 - index) if backwards else range(index - 3, index)
            weights = _face_weights(widths, offsets, True)
            weno[:, backwards, index, :3] = weights[:, ::-1] if backwards else weights
            weno[:, backwards, index, 3] = share * fits(offsets)
    about = np.lib.stride_tricks.sliding_window_view(widths[GHOSTS - 2 : count + GHOSTS + 2], 4)
    centres = domain.centres[domain.axes[0]]
    return Line(
        inverse_widths=1 / domain.volumes,
        inverse_gaps=np.pad(2 / (widths[:-1] + widths[1:])[GHOSTS - 2 : count + GHOSTS + 1], (0, _SPARE)),
        even=np.pad((np.ptp(about, axis=1) < _WIDTH_TOLERANCE * about[:, 0]) / 12, (0, _SPARE)),
        from_averages=centred(True),
        from_points=centred(False),
        weno=np.pad(weno.reshape(count + 1, 24).T, ((0, 0), (0, _SPARE))),
        near=[centres[0], domain.lengths[0] - centres[-1]],
        far=[centres[1], domain.lengths[0] - centres[-2]],
    )


@lru_cache(maxsize=16)
def make_axes(domain: Domain) -> list[Axis]:
    """Return each axis, x first."""
    axes = []
    for index, (name, length) in enumerate(zip(domain.axes, domain.cells, strict=True)):
        widths = _padded_widths(domain, name)
        centres = np.cumsum(widths) - widths / 2
        places = GHOSTS + np.arange(length)[:, None]
        nodes = (centres[places + np.arange(-2, 3)] - centres[places]) / widths[places]
        fourth_difference = 24 / (nodes[:, :, None] - nodes[:, None, :] + np.eye(5)).prod(axis=2)
        if not domain.periodic:  # a mirror image has a kink wherever there is a slope at the wall
            fourth_difference[:2] = fourth_difference[-2:] = 0
        axes.append(
            Axis(
                outer=math.prod(domain.cells[index + 1 :]),
                length=length,
                inner=math.prod(domain.cells[:index]),
                spacing=domain.lengths[index] / length,
                neighbours=_neighbours(length, domain.periodic),
                fourth_difference=fourth_difference,
            )
        )
    return axes
