"""Periodic orbits, against published periods, an exact orbit and simulation."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from small_models import distance, equations, run

import spatialnpz as npz

RECYCLING = "delays.recycling"


@pytest.mark.parametrize(
    "model, changes, period",
    [
        ("edwards-npzd-1", {"d": 1.5}, 33.810169),
        ("edwards-npzd-2", {"d": 1.25}, 58.738263),
        ("edwards-npzd-2", {"d": 1.21}, 56.596838),
        ("closed-npz", {}, 10.460178),
        ("sterpu-weak", {}, 10.460178),
        ("closed-npz", {f"{RECYCLING}.kernel": "strong", "N_T": 1.05}, 10.501648),
        ("sterpu-strong", {"N_T": 1.05}, 10.501648),
    ],
)
def test_independently_computed_periods(model, changes, period):
    assert float(npz.cycle(npz.load(model, changes)).period) == pytest.approx(period, abs=1e-6)


def test_the_orbit_of_gourley_and_ruans_figure_3():
    orbit = npz.cycle("gourley-ruan", modes=3)
    assert distance([orbit.period, orbit.P_min, orbit.P_max], [37.703911, 0.205292, 0.334880]) < 1e-6
    assert orbit.stable.all()


def test_an_exact_orbit_and_its_multipliers_in_space():
    """The unit circle. In polar form the perturbations have constant coefficients."""
    rates = {
        "u": {"rate": "(1 - u^2 - v^2)*u - 2*v", "diffusivity": 0.05},
        "v": {"rate": "(1 - u^2 - v^2)*v + 2*u", "diffusivity": 0.05},
    }
    orbit = npz.cycle(equations(rates, {"u": 0.2, "v": 0}, 20, domain={"length": "pi", "cells": 8}), modes=3)
    assert distance([orbit.period, orbit.u_max, orbit.v_min], [np.pi, 1, -1]) < 1e-9
    assert orbit.multiplier_real[0, 0] == pytest.approx(np.exp(-2 * np.pi), abs=1e-8)
    assert (
        distance(orbit.multiplier_real[1:, :2], np.exp(-np.pi * (0.05 * np.array([[1], [4]]) + [0, 2])))
        < 1e-8
    )


def upward_crossings(result, level):
    spline = CubicSpline(result.time, result.P - level)
    times = spline.roots(extrapolate=False)
    return times[spline(times, 1) > 0]


@pytest.mark.parametrize(
    "model, changes",
    [
        ("closed-npz", {f"{RECYCLING}.kernel": "discrete", "N_T": 0.6}),
        ("closed-npz", {"delays": {"recycling": {"kernel": "tent", "half_width": 3}}, "N_T": 0.7}),
        ("closed-npz", {"delays": {"recycling": {"kernel": "gamma", "shape": 2.5}}, "N_T": 1}),
        ("size-structured", {"N_T": 3.3, "stages.rho.cells": 2}),
        (
            "size-structured",
            {
                "N_T": 3.3,
                "stages.rho.cells": 2,
                "stages.rho.mortality": "delta0*(0.9 + 0.2*Z)",
                "fields.N.rate": "losses - mu*P*f + delta0*(0.9 + 0.2*Z)*total(rho)",
            },
        ),
    ],
)
def test_period_and_multiplier_against_simulation(model, changes):
    setup = npz.load(model, changes | {"solver.rtol": 1e-12})
    orbit = npz.cycle(setup)
    result = run(setup, {"time.end": 2500, "time.save_every": 0.02})
    periods = np.diff(upward_crossings(result, float(orbit.P.mean())))
    assert periods[-1] == pytest.approx(float(orbit.period), abs=1e-6)
    gaps = periods - float(orbit.period)
    early, late = (np.flatnonzero(np.abs(gaps) > size)[-1] for size in (1e-4, 1e-5))
    decay = abs(gaps[late] / gaps[early]) ** (1 / (late - early))
    assert decay == pytest.approx(float(orbit.largest_multiplier[0]), abs=2e-3)


def test_a_spatial_multiplier_against_measured_decay():
    setup = npz.load(
        "gourley-ruan", {"tau2": 12, "d1": 0.002, "d2": 0.004, "domain.cells": 16, "solver.rtol": 1e-11}
    )
    orbit = npz.cycle(setup, modes=3)
    period = float(orbit.period)
    start = {"initial.P": "P_eq*(1.8 + 1e-5*cos(x))", "time.end": 30 * period, "time.save_every": period / 20}
    result = run(setup, start).isel(time=slice(None, None, 20))
    amplitude = (result.P * np.cos(result.x)).mean("x")
    assert float(amplitude[30] / amplitude[29]) == pytest.approx(float(orbit.multiplier_real[1, 0]), abs=1e-4)


def test_a_crashing_orbit_keeps_its_relative_accuracy():
    setup = npz.load("closed-npz", {"tau": 0, "N_T": 2, "solver.rtol": 1e-11})
    orbit = npz.cycle(setup)
    result = run(setup, {"time.end": 600, "time.save_from": 570, "time.save_every": 0.001})
    assert orbit.P_min < 1e-12
    assert float(orbit.P_min) == pytest.approx(float(result.P.min()), rel=1e-6, abs=0)


def test_the_three_size_structured_forms_share_an_orbit():
    first, *others = (
        npz.cycle(npz.load(f"size-structured{form}", {"N_T": 3.3})) for form in ("", "-pde2", "-dde")
    )
    for other in others:
        assert (
            distance([first.P_max, first.largest_multiplier[0]], [other.P_max, other.largest_multiplier[0]])
            < 1e-7
        )


def test_a_run_that_settles_on_no_cycle_says_so():
    with pytest.raises(npz.ComputationError, match=r"rests at an equilibrium, with N = 0.330718"):
        npz.cycle("edwards-npzd-1")
    lorenz = {"a": "10*(b - a)", "b": "a*(28 - c) - b", "c": "a*b - 8/3*c"}
    with pytest.raises(npz.ComputationError, match="irregular"):
        npz.cycle(equations(lorenz, {"a": 1, "b": 1, "c": 1}, 4, 1e-8))
    with pytest.raises(npz.InputError, match="depends on time"):
        npz.cycle(equations({"u": "sin(t) - u"}, {"u": 0}, 10))


@pytest.mark.parametrize("analysis", [npz.cycle, npz.dispersion])
@pytest.mark.parametrize("modes", [False, 0, 2.0, 10_001])
def test_modes_must_be_a_whole_number_in_range(analysis, modes):
    with pytest.raises(npz.InputError, match=f"modes = {modes}: give a whole number from 1 to"):
        analysis("gourley-ruan", modes=modes)


def test_a_family_with_a_fold_of_cycles_exactly():
    """r' = r (p + r² - r⁴): subcritical at p = 0, with a fold at p = -1/4."""
    gain = "(p + u^2 + v^2 - (u^2 + v^2)^2)"
    rates = {"u": f"{gain}*u - v", "v": f"{gain}*v + u"}
    rates = {name: text.replace("u", "(u - 3)").replace("v", "(v - 3)") for name, text in rates.items()}
    data = npz.branch(equations(rates, {"u": 3, "v": 3}, 1, parameters={"p": -1}), "p=-1:1", cycles=True)
    squares = (data.u_max - 3) ** 2
    assert distance(data.orbit_value, squares**2 - squares) < 1e-7
    assert distance(data.orbit_period, 2 * np.pi) < 1e-7
    assert data.orbit_value[data.orbit_kind == "fold"].values == pytest.approx([-0.25], abs=1e-8)
    assert (data.orbit_stable == (squares > 0.5001)).all()


def test_edwards_model_2_has_one_family_between_its_hopf_points():
    data = npz.branch("edwards-npzd-2", "d=0.5:2.2", cycles=True)
    marked = data.orbit_kind != ""
    assert data.orbit_kind[marked].values.tolist() == ["hopf", "fold", "hopf"]
    assert data.orbit_value[marked][1] < data.orbit_value[marked][0] == pytest.approx(1.113506, abs=1e-6)


@pytest.mark.parametrize(
    "model, changes, vary",
    [
        ("edwards-npzd-1", {}, "d=1.3:1.5"),
        ("closed-npz", {f"{RECYCLING}.kernel": "discrete"}, "N_T=0.5:0.56"),
    ],
)
def test_the_amplitude_near_a_hopf_point_follows_the_lyapunov_coefficient(model, changes, vary):
    """u = z q + conjugate with |q| = 1, and |z|² = -growth rate / (lyapunov ω)."""
    hopf = npz.branch(npz.load(model, changes), vary).isel(bifurcation=0)
    setup = npz.load(model, changes | {vary.split("=")[0]: float(hopf.value) * 1.0005})
    orbit, growth = npz.cycle(setup), float(npz.dispersion(setup).growth_rate[0])
    square = sum(float(orbit[name][:-1].var()) for name in orbit.attrs["fields"].split()) / 2
    assert square == pytest.approx(-growth / float(hopf.lyapunov * hopf.frequency), rel=0.02)


@pytest.mark.parametrize("unit", [1, 1e-6, 1e4])
def test_cycles_are_followed_from_a_hopf_point_at_the_origin(unit):
    growth = f"(p - (u^2 + v^2)/{unit}^2)"
    fields = {"u": {"rate": f"{growth}*u - v"}, "v": {"rate": f"{growth}*v + u"}}
    data = npz.branch({"parameters": {"p": -0.5}, "fields": fields}, "p=-1:1", cycles=True)
    assert float(data.orbit_value.max()) == pytest.approx(1)
    assert (data.u_max.values / unit) ** 2 == pytest.approx(data.orbit_value.values, abs=1e-6)


def test_a_run_that_spirals_in_slowly_gives_one_lap_and_not_several():
    """So near the Hopf point the period is that of the critical roots."""
    setup = npz.load("gourley-ruan", {"tau2": 7.26})
    frequency = float(npz.dispersion(setup, 1).frequency[0])
    assert float(npz.cycle(setup, 1).period) == pytest.approx(2 * np.pi / frequency, rel=0.01)
