"""`branch` on the built-in models, against the papers' values and against simulation."""

import numpy as np
import pytest
import xarray as xr

import spatialnpz as npz
from spatialnpz._analysis.bifurcations.branch_network import Network
from spatialnpz._analysis.bifurcations.family import free_family
from spatialnpz._model.runfile.setup import problem_of

KERNEL = "delays.recycling.kernel"
TYPE_III = {"definitions.h": "P^2/(P^2 + K^2)"}


def follow(model, vary, overrides=None):
    return npz.branch(npz.load(model, overrides), vary)


def printed(*texts):
    """Each number, to within half a unit of its last digit."""
    return [pytest.approx(float(text), abs=0.51 * 10 ** -len(text.split(".")[1])) for text in texts]


@pytest.mark.parametrize(
    ("model", "overrides", "vary", "expected"),
    [
        ("closed-npz", {"tau": 0}, "N_T=0.5:1.5", ["1.0107136"]),
        ("closed-npz", {}, "N_T=0.5:1.5", ["1.0967831"]),
        ("sterpu-weak", {}, "N_T=0.5:1.5", ["1.0967831"]),
        ("closed-npz", {KERNEL: "strong"}, "N_T=0.5:1.5", ["0.9555857"]),
        ("sterpu-strong", {}, "N_T=0.5:1.5", ["0.9555857"]),
        ("closed-npz", {KERNEL: "gamma", "delays.recycling.shape": 2.5}, "N_T=0.2:1", ["0.9027640"]),
        ("closed-npz", {KERNEL: "gamma", "delays.recycling.shape": 20}, "N_T=0.2:1", ["0.5789466"]),
        ("closed-npz", {KERNEL: "discrete"}, "N_T=0.2:1", ["0.5387774"]),
        ("closed-npz", {KERNEL: "uniform", "delays.recycling.half_width": 3}, "N_T=0.2:1", ["0.6314901"]),
        ("closed-npz", {KERNEL: "tent", "delays.recycling.half_width": 3}, "N_T=0.2:1", ["0.5812455"]),
        ("sterpu-weak", TYPE_III, "N_T=0.5:1.5", []),
        ("size-structured", {}, "N_T=2:4", ["3.1606794"]),
        ("size-structured-pde2", {}, "N_T=2:4", ["3.1606794"]),
        ("size-structured-dde", {}, "N_T=2:4", ["3.1606794"]),
        ("gourley-ruan", {}, "tau2=0:20", ["7.2448220"]),
        ("gourley-ruan-q", {}, "tau2=1:20", ["7.2448220"]),
        ("edwards-npz", {}, "d=0.5:2.2", ["1.424460", "1.913284"]),
        ("edwards-npzd-1", {}, "d=0.5:2.2", ["1.428283", "1.837436"]),
        ("edwards-npzd-2", {}, "d=0.5:2.2", ["1.113506", "1.306347"]),
        ("edwards-npzd-2", {"omega": 0.05}, "d=0.5:2.2", ["1.429118", "1.617224"]),
    ],
)
def test_hopf_points_of_the_papers(model, overrides, vary, expected):
    data = follow(model, vary, overrides)
    assert list(data.kind.values) == ["hopf"] * len(expected)
    assert list(data.value.values) == printed(*expected)


def test_hopf_frequencies():
    assert list(2 * np.pi / follow("gourley-ruan", "tau2=1:20").frequency.values) == printed("37.367469")
    assert list(follow("size-structured", "N_T=2:4").frequency.values) == printed("0.8443190")


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [
        ("strong", ["3.990286", "4.131105", "4.612545", "5.716277"]),
        ("discrete", ["3.192997", "3.261094", "3.475022", "3.869776"]),
    ],
)
def test_each_mode_has_its_own_hopf_point(kernel, expected):
    data = follow("gourley-ruan", "tau2=1:6", {"d1": 0.001, "d2": 0.002, "delays.growth.kernel": kernel})
    assert list(data.value.values[:4]) == printed(*expected)
    assert list(data.mode.values[:4]) == [0, 1, 2, 3]
    assert data.wavenumber.values[:4] == pytest.approx([0, 1, 2, 3])
    assert np.isnan(data.lyapunov.values[1:]).all()
    assert "uniform mode" in data.lyapunov_note.values[1]


@pytest.mark.parametrize(("overrides", "second"), [({}, "0.04188545"), (TYPE_III, "0.2085846")])
@pytest.mark.parametrize("start", [0.002, 0.02, 0.3])
def test_thresholds_are_found_from_any_branch(overrides, second, start):
    data = follow("closed-npz", "N_T=0:0.4", overrides | {"N_T": start, "initial.P": 0})
    assert list(data.kind.values) == ["transcritical"] * 2
    assert list(data.value.values) == printed("0.002889682", second)
    first, last = data.value.values
    alive = (data.P > 0).astype(int) + (data.Z > 0)
    dominant = alive == (first < data.N_T).astype(int) + (last < data.N_T)
    away = (np.abs(data.N_T - data.value) > 1e-9).all("bifurcation") & (data.N_T > 0)
    assert set(alive.values) == {0, 1, 2}
    assert (data.stable == dominant)[away].all()


def test_limits_that_the_papers_give():
    largest_washout = follow("gourley-ruan", "D=0.1:0.3", {"tau2": 1e10, "d1": 0, "d2": 0})
    assert list(largest_washout.value.values) == printed("0.1595504")
    # The branches alone: so large a total has more roots than can be counted.
    problem = problem_of(npz.load("size-structured", {"N_T": 1e11}))
    network = Network(free_family(problem, {"m": (19.7, 19.8)}))
    network.explore([19.8])
    assert [event.place[-1] for event in network.branches[0].events] == printed("19.771718")


def test_a_predator_with_quadratic_losses_comes_in_with_its_prey():
    data = follow("edwards-npz", "N0=0:0.1", {"N0": 0.001})
    assert data.value.values == pytest.approx([0.03 * 0.24 / 0.76], abs=1e-10)  # N0/(e + N0) a/b = r + s + k
    assert set(zip((data.P > 0).values, (data.Z > 0).values, strict=True)) == {(0, 0), (1, 0), (1, 1)}


def test_criticality_in_edwards_models():
    assert list(follow("edwards-npzd-1", "d=1:2").lyapunov.values) == printed("-20.357907", "-86.87611")
    assert list(follow("edwards-npzd-2", "d=1:2").lyapunov.values) == printed("4.169817", "-47.360685")


def test_a_stage_has_no_lyapunov_coefficient_and_says_so():
    data = follow("size-structured", "N_T=2:4")
    assert np.isnan(data.lyapunov.item())
    assert "stage" in data.lyapunov_note.item()


def test_the_lyapunov_coefficient_gives_the_amplitude_with_a_delay_and_a_total():
    setup = npz.load("closed-npz", {KERNEL: "discrete"})
    hopf = npz.branch(setup, "N_T=0.2:0.8").isel(bifurcation=0)
    timing = {"time.end": 30000, "time.save_from": 29900, "time.save_every": 0.02, "solver.rtol": 1e-9}
    beyond = npz.load(setup, {"N_T": hopf.value.item() + 0.002} | timing)
    growth = npz.dispersion(beyond).growth_rate.item()
    orbit = npz.run(beyond)
    squared = sum((np.ptp(orbit[name].values) / 4) ** 2 for name in "NPZ")  # u = 2 Re(z q), with |q| = 1
    assert squared == pytest.approx(-growth / (hopf.lyapunov * hopf.frequency).item(), rel=0.02)


@pytest.mark.parametrize(
    ("model", "overrides", "name", "limits"),
    [("closed-npz", {KERNEL: "discrete"}, "N_T", (0.2, 0.8)), ("size-structured", {}, "N_T", (2, 4))],
)
def test_a_disturbance_decays_before_a_hopf_point_and_grows_after_it(model, overrides, name, limits):
    setup = npz.load(
        model, overrides | {"initial.P": "P_eq*(1 + 1e-5)", "time.end": 600, "solver.rtol": 1e-10}
    )
    value = npz.branch(setup, {name: limits}).value.item()
    for factor in (0.99, 1.01):
        run = npz.run(npz.load(setup, {name: factor * value}))
        early, late = (np.ptp(run.P.sel(time=slice(start, start + 100)).values) for start in (200, 500))
        assert np.sign(np.log(late / early)) == np.sign(factor - 1)


def test_modes_without_end_are_reported_as_diffusion_vanishes():
    with pytest.warns(npz.AccuracyWarning, match="lowest modes were examined"):
        data = follow("closed-npz", "d=0:0.03", {"domain.length": 3})
    growth = npz.dispersion("closed-npz").growth_rate.item()  # equal diffusivities shift each root by -dκ²
    assert data.mode.max() >= 127
    assert (data.value * data.wavenumber**2).values == pytest.approx(growth, rel=1e-7)


def test_a_kernels_width_can_be_varied_up_to_its_mean():
    overrides = {KERNEL: "uniform", "delays.recycling.half_width": 1, "N_T": 0.631490090798}
    data = follow("closed-npz", "delays.recycling.half_width=0:8", overrides)
    assert data.value.values == pytest.approx([3], abs=1e-8)
    assert data.delays_recycling_half_width.values[[0, -1]] == pytest.approx([0, 5], abs=1e-6)


@pytest.mark.parametrize("vary", ["d=1:2", "d=0.5:1"])
def test_the_dataset_survives_netcdf_and_is_drawn(tmp_path, vary):
    data = follow("edwards-npzd-2", vary)
    data.to_netcdf(tmp_path / "branch.nc", engine="h5netcdf")
    stored = xr.load_dataset(tmp_path / "branch.nc")
    xr.testing.assert_equal(stored, data)
    assert all({"units", "long_name"} <= variable.attrs.keys() for variable in stored.values())
    assert list(stored.d.values[stored.at_point.values]) == list(stored.value.values)
    assert set(stored.branch.values[stored.Z > 0]) == {0}
    styles = {line.get_linestyle() for line in npz.plot(stored).axes[0].lines}
    assert styles == ({"-", "--", "None"} if vary == "d=1:2" else {"-", "--"})


@pytest.mark.parametrize(
    ("overrides", "vary", "words"),
    [
        ({}, "tua=1:2", "Did you mean 'tau'"),
        ({}, "tau=2:1", "LO below HI"),
        ({}, "tau=-1:2", "negative"),
        ({}, ["tau=1:2", "g=1:2"], "one parameter"),
        ({"definitions.f": "N/(N + k)*(2 + sin(t))"}, "tau=1:2", "time t"),
    ],
)
def test_bad_requests_are_refused(overrides, vary, words):
    with pytest.raises(npz.InputError, match=words):
        follow("closed-npz", vary, overrides)


def test_nothing_is_invented_where_a_field_or_all_diffusion_vanishes_with_the_parameter():
    data = npz.branch(npz.load("edwards-npzd-2", {"d": 1.3}), "mu=0:1")
    assert data.value.min() > 0.02
    spatial = npz.load("closed-npz", {"domain": {"length": 20, "cells": 16}, "N_T": 0.5})
    with pytest.warns(npz.AccuracyWarning, match="lowest modes were examined"):
        assert "turing" not in npz.branch(spatial, "d=0:0.5").kind.values
