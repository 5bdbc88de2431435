"""The curve follower, on curves whose shape is known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

from spatialnpz._numerics.continuation import Curve, correct, follow, locate

UP = np.array([0.0, 1.0])


class Ellipse(Curve):
    def __init__(self, width=1.0, top=np.inf, undefined_above=np.inf, matrix=np.array):
        self.width, self.top, self.undefined_above, self.matrix = width, top, undefined_above, matrix

    def system(self, x):
        value = (x[0] / self.width) ** 2 + x[1] ** 2 - 1 if x[1] <= self.undefined_above else np.nan
        return np.array([value]), self.matrix([[2 * x[0] / self.width**2, 2 * x[1]]])

    def scale(self, x):
        return np.array([self.width, 1.0])

    def bounds(self, x):
        return -np.inf, np.array([np.inf, self.top])

    def path(self):
        return follow(self, correct(self, np.array([1.1 * self.width, 0.0]), UP))


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.floats(-12, 12), st.sampled_from([np.array, csr_array]))
def test_a_loop_is_followed_once_whatever_its_units(exponent, matrix):
    path = Ellipse(10**exponent, matrix=matrix).path()
    points = np.array([point.x for point in path.points]) / [10**exponent, 1]
    assert path.end == "closed"
    assert np.hypot(*points.T) == pytest.approx(1, abs=1e-12)
    assert np.unwrap(np.arctan2(points[:, 1], points[:, 0]))[-1] == pytest.approx(2 * np.pi)


def test_it_lands_on_a_bound_beyond_which_nothing_is_defined():
    path = Ellipse(top=0.6, undefined_above=0.6).path()
    assert path.end == "bound"
    assert path.points[-1].x == pytest.approx([0.8, 0.6], abs=1e-12)


def test_a_stall_keeps_its_points_and_gives_a_reason():
    path = Ellipse(undefined_above=0.6).path()
    assert path.end == "stalled"
    assert "Newton" in path.reason
    assert path.points[-1].x == pytest.approx([0.8, 0.6], abs=1e-7)


def test_a_turning_point_is_located():
    curve = Ellipse()
    points = curve.path().points
    index = next(i for i, point in enumerate(points) if point.tangent[1] < 0)
    top = locate(curve, points[index - 1], points[index], lambda point: point.tangent[1])
    assert top.x == pytest.approx([0, 1], abs=1e-10)
