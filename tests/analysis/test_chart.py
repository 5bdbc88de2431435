"""`chart`, against the papers' values, closed forms and `dispersion`."""

import numpy as np
import pytest
import xarray as xr

import spatialnpz as npz


def curves(data, kind):
    return data.isel(point=data.curve_kind.values == kind)


def special(data, kind):
    return data.isel(bifurcation=data.kind.values == kind)


@pytest.fixture(scope="module")
def detritus():
    return npz.chart("edwards-npzd-2", ["d=0.8:2:13", "omega=0:2:11"])


def test_edwards_bautin_point_and_cusp_in_model_2(detritus):
    assert special(detritus, "bautin").bifurcation_omega.min() == pytest.approx(0.397054, abs=5e-7)
    assert special(detritus, "cusp").bifurcation_omega.values == pytest.approx([1.56], abs=5e-3)


def test_edwards_cusp_in_model_1():
    data = npz.chart("edwards-npzd-1", ["d=2:2.6:5", "mu=0.02:0.025:5"])
    assert special(data, "cusp").bifurcation_d.values == pytest.approx([2.26], abs=5e-3)


def test_where_edwards_hopf_points_meet():
    data = npz.chart("edwards-npzd-1", ["d=1:2:5", "c=0.4:0.8:5"])
    assert data.curve_c.max() == pytest.approx(0.591618, abs=5e-7)
    assert set(data.curve.values) == {0}


def test_the_looping_hopf_curve_of_the_size_structured_model_is_whole():
    data = npz.chart("size-structured", ["m=0:15:16", "N_T=0.5:100:16:log"])
    hopf = curves(data, "hopf")
    assert len(set(hopf.curve.values)) == 1
    assert sorted(hopf.curve_m.values[[0, -1]]) == [0, 15]
    crossings = special(data, "double-hopf")
    assert crossings.sizes["bifurcation"] == 3  # one for each loop
    for m, total in zip(crossings.bifurcation_m.values, crossings.bifurcation_N_T.values, strict=True):
        modes = npz.dispersion(npz.load("size-structured", {"m": m, "N_T": total}))
        assert modes.growth_rate.item() == pytest.approx(0, abs=1e-8)
    assert "stage" in data.attrs["lyapunov_note"]


def test_the_least_delay_that_unsettles_the_state_without_zooplankton():
    model = {
        "parameters": {"b": 1, "tau": 5},
        # With time in units of 1/lambda, that state's characteristic equation is this model's.
        "fields": {"N": {"rate": "back - b*N*P"}, "P": {"rate": "b*N*P - P"}},
        "delays": {"back": {"of": "P", "kernel": "discrete", "mean": "tau"}},
        "conserved": {"T": "N + P + pending(back)"},
        "initial": {"N": 1, "P": 1},
    }
    model["parameters"]["T"] = 10
    data = npz.chart(model, ["T=3:12:5", "tau=4:6:5"])
    assert curves(data, "hopf").curve_tau.min() == pytest.approx(4.603339, abs=5e-7)


def test_a_kernel_that_would_reach_into_the_future_leaves_a_gap():
    setup = npz.load("closed-npz", {"delays.recycling.kernel": "uniform", "delays.recycling.half_width": 3})
    data = npz.chart(setup, ["tau=1:7:7", "N_T=0.3:1.5:5"])
    assert (data.growth_rate.isnull() == (data.tau < 3)).all()
    assert data.curve_tau.min() == pytest.approx(3, abs=1e-6)
    expected = npz.dispersion(npz.load(setup, {"tau": 6, "N_T": 0.9})).growth_rate.item()
    assert data.growth_rate.sel(tau=6, N_T=0.9) == pytest.approx(expected, abs=1e-9)


def test_a_small_closed_loop_between_the_scanned_lines_is_found():
    growth = "(0.03^2 - (p - 0.42)^2 - (q - 0.42)^2 - (u - 1)^2 - (v - 1)^2)"
    rates = {"u": f"{growth}*(u - 1) - (v - 1)", "v": f"{growth}*(v - 1) + (u - 1)"}
    fields = {name: {"rate": rate} for name, rate in rates.items()}
    model = {"parameters": {"p": 0, "q": 0}, "fields": fields, "initial": {"u": 1, "v": 1}}
    data = npz.chart(model, ["p=0:1:41", "q=0:1:41"])
    assert set(data.curve.values) == {0}
    assert np.hypot(data.curve_p - 0.42, data.curve_q - 0.42).values == pytest.approx(0.03, abs=1e-9)
    assert np.ptp(data.curve_p.values) == pytest.approx(0.06, abs=1e-9)


def test_turing_curves_as_the_length_varies():
    fields = {
        "u": {"rate": "2 - (b + 1)*u + u^2*v", "diffusivity": 1},
        "v": {"rate": "b*u - u^2*v", "diffusivity": 8},
    }
    model = {"parameters": {"b": 1, "L": 3}, "fields": fields, "initial": {"u": 1, "v": 1}}
    data = npz.chart(model | {"domain": {"length": "L"}}, ["L=2:7:6", "b=2:3.4:5"])
    square = (np.pi * data.curve_mode / data.curve_L) ** 2
    assert set(data.curve_kind.values) == {"turing"}
    assert set(data.curve_mode.values) == {1, 2}
    assert data.curve_b.values == pytest.approx(((1 + square) * (1 + 0.5 / square)).values, abs=1e-9)
    squares = (np.pi * xr.DataArray([1, 2, 3], dims="n") / data.L) ** 2
    assert ((data.growth_rate > 0) == (data.b > ((1 + squares) * (1 + 0.5 / squares)).min("n"))).all()


def plane(rates, **sections):
    fields = {name: {"rate": rate} for name, rate in rates.items()}
    return {"parameters": {"p": 0, "q": 0}, "fields": fields, "initial": dict.fromkeys(rates, 1), **sections}


def test_a_bogdanov_takens_point_ends_a_hopf_curve():
    rates = {"u": "v - 5", "v": "p + q*(u - 5) + (u - 5)^2 - (u - 5)*(v - 5)"}
    data = npz.chart(plane(rates), ["p=-0.3:0.4:5", "q=-1:0.7:5"])
    point, fold = special(data, "bogdanov-takens"), curves(data, "fold")
    assert [point.bifurcation_p.item(), point.bifurcation_q.item()] == pytest.approx([0, 0], abs=1e-7)
    assert fold.curve_p.values == pytest.approx(fold.curve_q.values**2 / 4, abs=1e-9)
    assert len(set(data.curve.values)) == 2


def test_branches_that_cross_away_from_zero_make_one_curve():
    data = npz.chart(plane({"u": "(u - 2)*(2 + p - q^2 - u)"}), ["p=0.1:0.9:5", "q=0:1:5"])
    assert set(zip(data.curve.values, data.curve_kind.values, strict=True)) == {(0, "transcritical")}
    assert data.curve_p.values == pytest.approx(data.curve_q.values**2, abs=1e-9)


@pytest.mark.parametrize("kind", ["regions", "growth", "frequencies"])
def test_the_dataset_survives_netcdf_and_is_drawn(detritus, tmp_path, kind):
    detritus.to_netcdf(tmp_path / "chart.nc", engine="h5netcdf")
    stored = xr.load_dataset(tmp_path / "chart.nc")
    xr.testing.assert_equal(stored, detritus)
    assert "subcritical Hopf" in [line.get_label() for line in npz.plot(stored, kind).axes[0].lines]


def test_the_grid_alone(detritus):
    data = npz.chart("edwards-npzd-2", ["d=0.8:2:13", "omega=0:2:11"], curves=False)
    xr.testing.assert_equal(data.growth_rate, detritus.growth_rate)
    assert data.sizes["point"] == 0
    assert not npz.plot(data).axes[0].lines


@pytest.mark.parametrize("vary", ["d=1:2:5", ["d=1:2:5", "c=1"], ["d=1:2:5", "parameters.d=1:2:5"]])
def test_a_chart_needs_two_ranges(vary):
    with pytest.raises(npz.InputError, match="two"):
        npz.chart("edwards-npz", vary)


def test_the_grid_is_undefined_just_where_three_states_coexist():
    """Algae and grazers under fish, whose full equilibria are the roots of one function of the algae."""
    rates = {
        "A": "0.5*A*(1 - A/K) - 0.4*Z*A/(A + 0.6) + 0.01*(K - A)",
        "Z": "0.24*Z*A/(A + 0.6) - 0.15*Z - F*Z^2/(Z^2 + 0.25)",
    }
    model = {
        "fields": {name: {"rate": rate} for name, rate in rates.items()},
        "parameters": {"F": 0.1, "K": 10},
    }
    fish, capacity = np.linspace(0, 0.4, 40), np.linspace(0.5, 12, 40)
    found = npz.chart(model, {"F": fish, "K": capacity}, curves=False)
    A = capacity[:, None] * np.linspace(1e-3, 1 - 1e-9, 4000)
    Z = (0.5 * A * (1 - A / capacity[:, None]) + 0.01 * (capacity[:, None] - A)) * (A + 0.6) / (0.4 * A)
    growth = 0.24 * A / (A + 0.6) - 0.15 - fish[:, None, None] * Z / (Z**2 + 0.25)
    assert np.array_equal(found.growth_rate.isnull(), np.diff(growth > 0).sum(axis=-1) > 1)
