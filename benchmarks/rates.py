"""The peers' compiled rates and exact Jacobians, with central differences where there is space.

A cell's fields lie side by side, so that the Jacobian is banded. It is filled column by column, as LAPACK
stores a band: the slope of rate i by unknown j is at [j, band + i - j], or with no band at [j, i].
"""

from collections.abc import Callable
from dataclasses import dataclass

import numba
import numpy as np

compiled = numba.njit(fastmath=True, error_model="numpy", cache=True)
DEPTH = LENGTH = 200.0
SINKING = (0.0, 0.5, 0.0, 5.0)


@dataclass(frozen=True)
class System:
    name: str
    rate: Callable  # of t, y and the array to fill, which it also returns
    jacobian: Callable  # likewise; the entries that it never sets must be zero
    start: Callable[[int], np.ndarray]  # from the number of cells
    end: float
    judged: slice  # the field whose error counts
    band: int | None = None


@compiled
def mixing(t, cells):
    """The diffusivity at each face. Its tanh is written with a geometric series, to save the calls."""
    K, ratio = np.empty(cells + 1), np.exp(0.4 * DEPTH / cells)
    power = np.exp(-0.4 * (80 + 60 * np.cos(2 * np.pi * t / 365)))
    for face in range(cells + 1):
        K[face] = 5 + 500 / (1 + power)
        power *= ratio
    return K


@compiled
def greatest_growth(t, y):
    """What the light in each cell allows."""
    cells = len(y) // 4
    growth, surface, shade = np.empty(cells), 60 - 45 * np.cos(2 * np.pi * t / 365), 0.0
    for c in range(cells):
        own = (0.04 + 0.03 * (y[4 * c + 1] + y[4 * c + 3])) * (DEPTH / cells)
        light = surface * np.exp(-shade - own / 2)
        growth[c] = 1.2 * light / (25 + light)
        shade += own
    return growth


@compiled
def column_reactions(t, y, rate):
    for c, growth in enumerate(greatest_growth(t, y)):
        N, P, Z, D = y[4 * c], y[4 * c + 1], y[4 * c + 2], y[4 * c + 3]
        U, G = growth * N / (0.3 + N) * P, 0.5 * (1 - np.exp(-1.21 * P * P)) * Z
        rate[4 * c] = -U + 0.02 * Z + 0.05 * D
        rate[4 * c + 1] = U - G - 0.05 * P
        rate[4 * c + 2] = 0.7 * G - 0.02 * Z - 0.1 * Z * Z
        rate[4 * c + 3] = 0.3 * G + 0.05 * P + 0.1 * Z * Z - 0.05 * D
    return rate


@compiled
def _column_rate(t, y, rate):
    cells = len(y) // 4
    K, per = mixing(t, cells), cells / DEPTH
    column_reactions(t, y, rate)
    for c in range(cells - 1):
        for field in range(4):
            i = 4 * c + field
            flux = per * (K[c + 1] * per * (y[i] - y[i + 4]) + SINKING[field] * (y[i] + y[i + 4]) / 2)
            rate[i] -= flux
            rate[i + 4] += flux
    rate[-4] += 2 * K[-1] * per * per * (8 - y[-4])
    rate[-1] -= SINKING[3] * per * y[-1]
    return rate


@compiled
def _column_jacobian(t, y, slopes):
    """Without shading, which lies outside the band and is not stiff."""
    cells = len(y) // 4
    K, per = mixing(t, cells), cells / DEPTH
    for c, growth in enumerate(greatest_growth(t, y)):
        i = 4 * c
        N, P, Z = y[i], y[i + 1], y[i + 2]
        spared = np.exp(-1.21 * P * P)
        U_N, U_P = growth * 0.3 / (0.3 + N) ** 2 * P, growth * N / (0.3 + N)
        G_P, G_Z = 1.21 * P * spared * Z, 0.5 * (1 - spared)
        slopes[i, 4:6] = -U_N, U_N
        slopes[i + 1, 3:7] = -U_P, U_P - G_P - 0.05, 0.7 * G_P, 0.3 * G_P + 0.05
        slopes[i + 2, 2:6] = 0.02, -G_Z, 0.7 * G_Z - 0.02 - 0.2 * Z, 0.3 * G_Z + 0.2 * Z
        slopes[i + 3, 1], slopes[i + 3, 4] = 0.05, -0.05
    for i in range(len(y) - 4):
        mixed, carried = K[i // 4 + 1] * per * per, SINKING[i % 4] * per / 2
        slopes[i, 4] -= mixed + carried
        slopes[i, 8] = mixed + carried
        slopes[i + 4, 4] -= mixed - carried
        slopes[i + 4, 0] = mixed - carried
    slopes[-4, 4] -= 2 * K[-1] * per * per
    slopes[-1, 4] -= SINKING[3] * per
    return slopes


@compiled
def _front_rate(t, y, rate):
    cells = len(y) // 2
    mixed = (cells / LENGTH) ** 2
    for c in range(cells):
        u, v = y[2 * c], y[2 * c + 1]
        eaten = u * v / (u + 0.3)
        rate[2 * c], rate[2 * c + 1] = u * (1 - u) - eaten, 2 * eaten - 0.8 * v
    inner = rate[2:-2]
    for i in range(len(inner)):
        inner[i] += mixed * (y[i] - 2 * y[i + 2] + y[i + 4])
    for wall, neighbour in ((0, 2), (1, 3), (-2, -4), (-1, -3)):
        rate[wall] += mixed * (y[neighbour] - y[wall])
    return rate


@compiled
def _front_jacobian(t, y, slopes):
    mixed = (len(y) // 2 / LENGTH) ** 2
    for i in range(0, len(y), 2):
        u, v = y[i], y[i + 1]
        by_u, by_v = 0.3 * v / (u + 0.3) ** 2, u / (u + 0.3)
        left, right = mixed * (i > 0), mixed * (i + 2 < len(y))
        slopes[i] = left, 0.0, 1 - 2 * u - by_u - left - right, 2 * by_u, right
        slopes[i + 1] = left, -by_v, 2 * by_v - 0.8 - left - right, 0.0, right
    return slopes


def _front_start(cells):
    x = (np.arange(cells) + 0.5) * LENGTH / cells
    return np.column_stack([np.exp(-((x - 100) ** 2)) / 5, np.full(cells, 0.4)]).ravel()


@compiled
def _kinetics_rate(t, y, rate):
    rate[0] = 77.27 * (y[1] + y[0] * (1 - 8.375e-6 * y[0] - y[1]))
    rate[1] = (y[2] - (1 + y[0]) * y[1]) / 77.27
    rate[2] = 0.161 * (y[0] - y[2])
    return rate


@compiled
def _kinetics_jacobian(t, y, slopes):
    slopes[0] = 77.27 * (1 - 2 * 8.375e-6 * y[0] - y[1]), -y[1] / 77.27, 0.161
    slopes[1] = 77.27 * (1 - y[0]), -(1 + y[0]) / 77.27, 0.0
    slopes[2] = 0.0, 1 / 77.27, -0.161
    return slopes


_CLASSES = 40
_SIZE = 20 ** np.linspace(0, 1, _CLASSES)
_BODY = 2.16 * _SIZE**1.79
_GROWTH, _APPETITE = 2.6 * _SIZE**-0.45, 26 * _BODY**-0.4
_TASTE = np.exp(-((np.log10(_SIZE / (0.65 * _BODY[:, None] ** 0.56)) / 0.25) ** 2))  # by grazer, then prey


@compiled
def _classes_rate(t, y, rate):
    N, P, Z = y[0], y[1 : 1 + _CLASSES], y[1 + _CLASSES :]
    food = _TASTE @ P
    clearing = _APPETITE * Z / (3 + food)
    risk, grazers, dN = clearing @ _TASTE, Z.sum(), 1.0
    for i in range(_CLASSES):
        U, G = _GROWTH[i] * N / (0.1 * _SIZE[i] + N) * P[i], clearing[i] * food[i]
        rate[1 + i] = U - (0.1 * _GROWTH[i] + risk[i]) * P[i]
        rate[1 + _CLASSES + i] = G / 3 - Z[i] * grazers
        dN += G / 3 - U
    rate[0] = dN
    return rate


@compiled
def _classes_jacobian(t, y, slopes):
    prey, grazers = slice(1, 1 + _CLASSES), slice(1 + _CLASSES, None)
    N, P, Z = y[0], y[prey], y[grazers]
    food = _TASTE @ P
    each = _APPETITE / (3 + food)
    sated = _TASTE.T * (each * Z / (3 + food))
    U_N, U_P = _GROWTH * 0.1 * _SIZE / (0.1 * _SIZE + N) ** 2 * P, _GROWTH * N / (0.1 * _SIZE + N)
    slopes[0, 0], slopes[0, prey] = -U_N.sum(), U_N
    slopes[prey, 0], slopes[grazers, 0] = sated.sum(1) - U_P, each * food / 3
    slopes[prey, prey] = sated @ _TASTE * P + np.diag(U_P - 0.1 * _GROWTH - (each * Z) @ _TASTE)
    slopes[prey, grazers], slopes[grazers, prey] = sated, -(_TASTE.T * each).T * P
    slopes[grazers, grazers] = np.diag(each * food / 3 - Z.sum()) - Z
    return slopes


def _column_start(cells):
    return np.tile([8, 0.1, 0.05, 0.01], cells)


def _classes_start(_):
    return np.repeat([1, 0.5 / _CLASSES, 0.1 / _CLASSES], [1, _CLASSES, _CLASSES])


SYSTEMS = {
    system.name: system
    for system in (
        System("column", _column_rate, _column_jacobian, _column_start, 500, slice(1, None, 4), band=4),
        System("front", _front_rate, _front_jacobian, _front_start, 40, slice(0, None, 2), band=2),
        System("kinetics", _kinetics_rate, _kinetics_jacobian, lambda _: np.arange(1.0, 4), 360, slice(1, 2)),
        System("classes", _classes_rate, _classes_jacobian, _classes_start, 200, slice(1, 1 + _CLASSES)),
    )
}
