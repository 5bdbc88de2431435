"""How a setup with transport is shown, started and overridden."""

import numpy as np
import pytest
import xarray as xr
from small_models import equations, run

import spatialnpz as npz

EDGES = [0, 1, 3, 6, 10, 15]
COLUMN = equations({"u": "0"}, {"u": 1}, 1, domain={"edges": EDGES})
CENTRES = np.array([0.5, 2, 4.5, 8, 12.5])


def test_the_display_keeps_what_varies_inside_the_derivative():
    seasons, deep = (npz.load(name)._repr_markdown_() for name in ("seasonal-column", "deep-maximum"))
    assert r"\partial_z\left(K\,\partial_z P\right) - w_{P}\,\partial_z P + U" in seasons
    assert r"K\,\partial_z^2 P - v\,\partial_z P" in deep
    assert r"\int_0^z" in deep and "At the bottom, $N = N_{B}$" in deep
    assert "$D$ leaves with its velocity" in seasons and "otherwise no-flux" in seasons


def test_the_display_names_pools_and_joined_walls():
    rates = {"u": {"rate": "0", "velocity": "u"}, "S": {"rate": "integral(u)", "pool": True}}
    ring = npz.load(equations(rates, {"u": 1, "S": 0}, 1, domain={"length": 1, "walls": "periodic"}))
    shown = ring._repr_markdown_()
    assert r"&= - \partial_x\left(u\,u\right) \\ \frac{dS}{dt}" in shown
    assert "periodic walls" in shown and "no-flux" not in shown and "periodic" in repr(ring)
    assert "a column of 5 uneven cells" in repr(npz.load(COLUMN))


def test_a_profile_is_placed_by_its_depths():
    profile = xr.DataArray(CENTRES**2, {"z": CENTRES})
    for start in (profile, profile[::-1], profile.rename(z="depth")):
        assert run(COLUMN, {"initial.u": start}).u[0].values == pytest.approx(CENTRES**2)
    even = profile.assign_coords(z=np.arange(1.5, 15, 3))
    for start in (even, even.rename(z="depth"), profile.rename(z="depth")[::-1]):
        with pytest.raises(npz.InputError, match=r"the run needs 0\.5, 2 … 12\.5"):
            npz.load(COLUMN, {"initial.u": start})


def test_cells_in_place_of_edges_keep_the_depth():
    assert run(COLUMN, {"domain.cells": 3}).z.values == pytest.approx([2.5, 7.5, 12.5])


def test_a_ring_has_nothing_above():
    with pytest.raises(npz.InputError, match=r"domain\.walls is periodic"):
        npz.load(COLUMN, {"domain.walls": "periodic", "fields.u.rate": "above(u)"})
