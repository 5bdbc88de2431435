"""Water columns as oceanographers draw them."""

import numpy as np
import pytest
from matplotlib.colors import LogNorm
from small_models import equations, run

import spatialnpz as npz

EDGES = [0, 1, 2.2, 3.6, 5.2, 7, 9]
COLUMN = equations(
    {"S": {"rate": "1", "pool": True}, "u": {"rate": "0", "diffusivity": 50, "top": {"inflow": "a"}}},
    {"u": 1, "S": 0},
    4,
    rtol=1e-7,
    time={"save_every": 1},
    domain={"edges": EDGES},
    parameters={"a": 2},
    definitions={"tail": "exp(-3*z)*(1 + t)", "ramp": "z"},
    output={"also": ["tail", "ramp"]},
)


def test_a_section_has_true_edges_downwards_and_its_pools_beside_it():
    data = run(COLUMN)
    pool, field, tail = npz.plot(data).axes[:3]
    assert pool.get_ylabel() == "S"
    assert field.get_ylim() == pytest.approx((9, 0))
    assert not isinstance(tail.collections[0].norm, LogNorm)
    for part, edges in ((data, EDGES), (data[["u"]].sel(z=slice(2, 7)), EDGES[2:-1])):
        mesh = npz.plot(part, fields="u").axes[0].collections[0]
        assert mesh.get_coordinates()[:, 0, 1].data == pytest.approx(edges)


def test_profiles_hang_from_the_surface():
    data = run(COLUMN)
    panels = npz.plot(data, "profiles").axes
    assert [axes.get_xlabel() for axes in panels] == ["u", "tail", "ramp"]
    assert all(axes.yaxis_inverted() for axes in panels)
    assert panels[0].lines[-1].get_xydata() == pytest.approx(np.c_[data.u[-1], data.z])
    assert npz.plot(data, "series", fields="ramp").axes[0].lines[0].get_ydata() == pytest.approx(4.5)


def test_without_reactions_the_stock_gains_what_comes_in():
    data = run(COLUMN)
    [axes] = npz.plot(data, "budget").axes
    assert axes.lines[1].get_ydata() == pytest.approx(2)
    assert axes.patches[0].get_data().values == pytest.approx(2)
    with pytest.raises(npz.InputError, match="wall that is not closed"):
        npz.plot(data[["u"]], "budget")


def test_a_sweep_over_depth_draws_each_run_on_its_own_grid():
    data = npz.sweep(npz.load(COLUMN, {"domain.cells": 5}), "domain.depth=5,10", jobs=1)
    axes = npz.plot(data, "profiles").axes[0]
    assert [line.get_ydata()[-1] for line in axes.lines] == pytest.approx([4.5, 9])
    assert axes.yaxis_inverted()
    assert npz.plot(data.sel(domain_depth=10), fields="u").axes[0].get_ylim() == pytest.approx((10, 0))
