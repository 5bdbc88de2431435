"""Roots against exact solutions, the papers' formulas and theorems, and the nonlinear solver."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.special import lambertw

import spatialnpz as npz
from spatialnpz._analysis.spectrum import rightmost_roots as roots_module
from spatialnpz._analysis.spectrum.rightmost_roots import Spectrum
from spatialnpz._analysis.stability import dispersion as dispersion_module

quick = settings(derandomize=True, deadline=None, max_examples=15)
kernels = st.sampled_from(["discrete", "weak", "strong"])
GROWTH, RECYCLING = "delays.growth.", "delays.recycling."
GAMMA_20 = {RECYCLING + "kernel": "gamma", RECYCLING + "shape": 20}


def model(**rates):
    return {"fields": {name: {"rate": rate} for name, rate in rates.items()}}


def rightmost(data):
    return (data.growth_rate + 1j * data.frequency).values


def gourley_ruan_terms(p):
    """U(N*), a1 P* U'(N*) and D + a P* U'(N*)."""
    uptake = (p["gamma"] + p["D"]) / p["a1"]
    nutrient = p["k"] * uptake / (1 - uptake)
    plankton = p["D"] * (p["N0"] - nutrient) / (p["a"] * uptake - p["gamma1"])
    slope = plankton * p["k"] / (p["k"] + nutrient) ** 2
    return uptake, p["a1"] * slope, p["D"] + p["a"] * slope


def test_roots_solve_gourley_and_ruans_dispersion_relation():
    changes = {"tau1": 2, "tau2": 3, "d1": 0.01, "d2": 0.02}
    setup = npz.load(
        "gourley-ruan", changes | {GROWTH + "kernel": "discrete", RECYCLING + "kernel": "strong"}
    )
    p, data = setup.parameters, npz.dispersion(setup, 4)
    uptake, gain, damping = gourley_ruan_terms(p)
    sigma, square = rightmost(data), np.arange(4) ** 2
    first, second = sigma + p["d1"] * square, sigma + p["d2"] * square
    delayed = np.exp(-3 * first) * (p["a"] * uptake - p["gamma1"] / (1 + second) ** 2)
    assert np.abs((first + damping) * second + gain * delayed).max() < 1e-13


def test_roots_are_those_of_gourley_and_ruans_cubic():
    setup = npz.load("gourley-ruan")
    p, data = setup.parameters, npz.dispersion(setup, 8)
    uptake, gain, damping = gourley_ruan_terms(p)
    for m, root in enumerate(rightmost(data)):
        cubic = np.poly([-1 / p["tau2"] - p["d1"] * m**2, -p["d2"] * m**2, -p["d1"] * m**2 - damping])
        cubic[-1] += gain * (p["a"] * uptake - p["gamma1"]) / p["tau2"]
        exact = max(np.roots(cubic), key=lambda z: (z.real, z.imag))
        assert abs(root - exact) < 1e-10
    assert data.unstable_roots.values.tolist() == [2] + [0] * 7


@pytest.mark.parametrize("lag", [1e-6, 0.3, 1.5, 40, 1000])
def test_a_long_or_short_lag_matches_lamberts_function(lag):
    data = npz.dispersion(model(u=f"u*(1 - u(t - {lag}))"))
    assert abs(rightmost(data)[0] - lambertw(-lag) / lag) < 1e-10
    assert data.unstable_roots.item() == 2 * np.sum(lambertw(-lag, np.arange(400)).real > 0)


@pytest.mark.parametrize(
    "rates",
    [
        {"u": "-u(t - 2)", "v": "-v(t - 2)"},
        {"u": "v - u(t - 2)", "v": "w - v(t - 2)", "w": "-w(t - 2)"},
    ],
)
def test_multiple_roots_are_counted_in_full(rates):
    data = npz.dispersion(model(**rates))
    assert data.unstable_roots.item() == 2 * len(rates)
    assert abs(rightmost(data)[0] - lambertw(-2) / 2) < 1e-8


@pytest.mark.parametrize(
    ("name", "changes", "growth"),
    [
        ("closed-npz", GAMMA_20 | {"N_T": 0.5, "tau": 5}, -0.009421),
        ("closed-npz", GAMMA_20 | {"N_T": 0.5, "tau": 8}, 0.007838),
        ("closed-npz", GAMMA_20 | {"N_T": 0.5, "tau": 12}, -0.007364),
        ("closed-npz", GAMMA_20 | {"N_T": 0.35, "tau": 8}, -0.004701),
        ("closed-npz", GAMMA_20 | {"N_T": 0.4, "tau": 8}, 0.000495),
        ("size-structured", {}, -0.007926),
        ("size-structured-pde2", {}, -0.007926),
        ("size-structured-dde", {}, -0.007926),
        ("size-structured", {"N_T": 10**0.51}, 0.008525),
        ("edwards-npzd-1", {}, -0.052494),
        ("edwards-npzd-2", {}, -0.021701),
    ],
)
def test_recomputed_growth_rates(name, changes, growth):
    assert npz.dispersion(npz.load(name, changes)).growth_rate.item() == pytest.approx(growth, abs=6e-7)


def test_roots_behind_the_rightmost():
    data = npz.dispersion(npz.load("size-structured", {"m": 8, "N_T": 10**0.73}))
    found = (data.root_real + 1j * data.root_imag).values[0, :2]
    assert found == pytest.approx([0.048509 + 1.022784j, 0.003766 + 0.838501j], abs=1e-6)
    assert data.unstable_roots.item() == 4
    assert npz.dispersion("edwards-npzd-1").root_real.values[0, 1] == pytest.approx(-0.078318, abs=6e-7)


def test_a_branch_point_right_of_all_roots_gives_no_number():
    setup = npz.load("gourley-ruan", {GROWTH + "kernel": "gamma", GROWTH + "shape": 0.5})
    with pytest.warns(npz.AccuracyWarning, match="branch point"):
        data = npz.dispersion(setup, 4)
    assert np.isnan(data.growth_rate[3])
    assert data.branch_point[3] == pytest.approx(-0.5 / 7.4 - 0.9)


def test_a_turing_band_beyond_the_listed_modes_is_seen():
    run = model(u="0.1 - u + u^2*v", v="0.9 - u^2*v") | {"domain": {"length": 100}}
    data = npz.dispersion(npz.load(run, {"fields.u.diffusivity": 1, "fields.v.diffusivity": 40}), 3)
    low, high = np.sqrt(np.sort(np.roots([40, -31, 1])))
    assert data.growth_rate.max() < 0
    assert data.all_modes_stable == "no"
    assert low < data.first_unstable_wavenumber < low + np.pi / 100
    assert high <= data.stable_beyond_wavenumber < 2 * high


def test_a_count_that_disagrees_is_an_error(monkeypatch):
    monkeypatch.setattr(roots_module, "count_right", lambda *arguments: 7)
    with pytest.raises(npz.ComputationError, match="argument principle"):
        npz.dispersion("edwards-npz")


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("gourley-ruan", {}),
        ("ruan", {GROWTH + "kernel": "discrete"}),
        ("closed-npz", {"domain.length": [3, 2, 1], "d": 0.1}),
        ("size-structured-pde2", {}),
        ("edwards-npzd-1", {}),
        (
            "size-structured",
            {
                "stages.rho.mortality": "delta0*(1 + total(rho))",
                "fields.N.rate": "losses - mu*P*f + delta0*(1 + total(rho))*total(rho)",
            },
        ),
    ],
)
def test_the_solver_grows_as_predicted(name, changes):
    data = npz.dispersion(npz.load(name, changes), 6, check=True)
    assert np.abs(data.measured_growth_rate + 1j * data.measured_frequency - rightmost(data)).max() < 1e-4


def test_the_check_catches_a_wrong_root(monkeypatch):
    wrong = Spectrum(np.array([0.005319756 + 0.001 + 0.7150213j]), -np.inf)
    monkeypatch.setattr(dispersion_module, "find_roots", lambda *arguments, **options: wrong)
    with pytest.raises(npz.ComputationError, match="disagrees") as caught:
        npz.dispersion("closed-npz", check=True)
    assert caught.value.partial.measured_growth_rate.item() == pytest.approx(0.005319756, abs=1e-5)


def test_the_file_draws_every_picture(tmp_path):
    npz.dispersion("gourley-ruan", 3).to_netcdf(tmp_path / "modes.nc", engine="h5netcdf")
    data = xr.load_dataset(tmp_path / "modes.nc", engine="h5netcdf")
    assert all({"units", "long_name"} <= variable.attrs.keys() for variable in data.variables.values())
    for kind in ("curve", "roots", "winding"):
        assert npz.plot(data, kind).axes[0].lines


@quick
@given(
    st.integers(1, 4), kernels, kernels, st.floats(0.02, 0.5), st.floats(0.05, 0.58), st.floats(0.01, 0.99)
)
@pytest.mark.parametrize("diffusivity", [0.001, 0.1])
def test_gourley_and_ruans_theorems(diffusivity, theorem, first, second, washout, recycled, share):
    setup = npz.load("gourley-ruan", {"D": washout, "gamma1": recycled, "d1": diffusivity, "tau2": 0})
    p = setup.parameters
    uptake, gain, damping = gourley_ruan_terms(p)
    changes = {RECYCLING + "kernel": first, GROWTH + "kernel": second}
    longest = damping / (gain * recycled)
    if theorem == 1:
        rest = 0.99 * (1 - share) * damping / (gain * (recycled + p["a"] * uptake))
        changes |= {"tau1": share * longest, "tau2": rest}
    elif theorem == 2:
        changes |= {"tau1": share * longest}
    elif theorem == 3:
        assume(np.sqrt(gain * (p["a"] * uptake - recycled)) * damping > gain * recycled)
        changes |= {"tau1": 300 * share}
    else:
        mean = 5 * share * longest * np.tan(np.pi / 5)
        changes |= {RECYCLING + "kernel": "gamma", RECYCLING + "shape": 5, "tau1": mean}
    assert npz.dispersion(npz.load(setup, changes), 2).all_modes_stable == "yes"


@quick
@given(kernels, st.floats(0.1, 200), st.floats(0.01, 0.99))
def test_kloostermans_proposition_4(kernel, tau, share):
    nutrient, held = 0.017 / (5.9 - 0.017), 1 + 0.017 * tau
    low, high = 2 * 0.017 * (1 + nutrient) ** 2 / 5.9, 0.17 / (4.9 - 0.17)
    total = nutrient + held * (low + share * (high - low))
    data = npz.dispersion(npz.load("closed-npz", {RECYCLING + "kernel": kernel, "tau": tau, "N_T": total}))
    assert data.Z_eq == 0 < data.P_eq
    assert data.growth_rate < 0


@quick
@given(st.floats(0.1, 100), st.floats(0.6, 30))
def test_kloostermans_proposition_5(tau, total):
    setup = npz.load("closed-npz", {"definitions.h": "P^2/(P^2 + K^2)", "tau": tau, "N_T": total})
    data = npz.dispersion(setup)
    assert data.Z_eq > 0
    assert data.P_eq < 1  # h' ≥ h/P below K
    assert data.growth_rate < 0


@quick
@given(st.sampled_from(["closed-npz", "sterpu-weak"]), st.floats(0.2, 30), st.floats(0.2, 4))
def test_sterpus_routh_hurwitz_conditions(name, tau, total):
    data = npz.dispersion(npz.load(name, {"tau": tau, "N_T": total}))
    n, p, z = data.N_eq.item(), data.P_eq.item(), data.Z_eq.item()
    uptake, grazing = 5.9 * p / (1 + n) ** 2, 7 * z / (1 + p) ** 2
    trace = 0.017 - 5.9 * n / (1 + n) + uptake + grazing
    a1 = 1 / tau + trace
    a2 = trace / tau + 0.17 * grazing + 0.017 * uptake + uptake * grazing
    a3 = grazing * (0.17 + 0.7 * uptake + 0.17 * tau * uptake) / tau
    assert (data.growth_rate.item() < 0) == (a1 > 0 and a3 > 0 and a1 * a2 > a3)
    assert data.growth_rate.item() == pytest.approx(np.roots([1, a1, a2, a3]).real.max(), abs=1e-10)


def test_modes_that_decay_by_much_within_one_local_delay_are_measured():
    data = npz.dispersion(
        npz.load("ruan", {"delays.growth.kernel": "discrete", "domain.length": 0.5}), 3, check=True
    )
    assert data.growth_rate[2] * 7.4 < -8
    assert abs(data.measured_growth_rate - data.growth_rate).max(skipna=False) < 1e-4


def test_a_mode_whose_signal_cannot_be_read_is_reported_as_unchecked():
    changes = {"delays.growth": {"kernel": "gamma", "shape": 2.5}, "d1": 5, "d2": 3}
    with pytest.warns(npz.AccuracyWarning, match="Mode 1 is unchecked"):
        data = npz.dispersion(npz.load("ruan", changes), 2, check=True)
    assert list(np.isnan(data.measured_growth_rate)) == [False, True]
