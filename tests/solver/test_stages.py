"""Size-structured stages (Kloosterman, Campbell and Poulin 2016)."""

import numpy as np
import pytest
from scipy.integrate import simpson, solve_ivp
from scipy.interpolate import make_interp_spline
from small_models import distance, equations, run

import spatialnpz as npz

SPECTRUM = {
    "N_T": 3.0,
    "initial": {"P": 0.3, "Z": 0.4, "rho": "0.05*exp(-s/4)"},
    "time.end": 60,
    "solver.rtol": 1e-11,
}
NUDGED = {
    "initial": {"N": "N_eq - 0.05", "P": "P_eq + 0.05", "Z": "Z_eq"},
    "history": {"N": "N_eq", "P": "P_eq"},
    "time.end": 60,
    "solver.rtol": 1e-11,
}


def test_a_spectrum_that_does_not_match_the_births_against_a_method_of_steps():
    result = run("size-structured", SPECTRUM)
    last = result.isel(time=-1)
    expected = (0.617775320772, 0.276403483363, 0.383340754826, 1.72248044104, 10.0962012264)
    assert distance([last.N, last.P, last.Z, last.rho_total, last.rho_delay], expected) < 1e-8
    assert distance(result.rho[0], 0.05 * np.exp(-result.s / 4)) < 1e-12
    assert result.rho_delay[:20].isnull().all()
    assert distance(result.N_T, 3) < 1e-9


def test_pde1_and_pde2_give_one_trajectory():
    first, second = (run(model, SPECTRUM) for model in ("size-structured", "size-structured-pde2"))
    for name in ("N", "P", "Z", "rho_total"):
        assert distance(first[name], second[name]) < 1e-7


def test_the_transport_threshold_and_fixed_lag_forms_give_one_trajectory():
    transport = run(
        "size-structured",
        NUDGED
        | {"initial": NUDGED["initial"] | {"rho": "rho_eq"}, "time.save_every": 0.01, "stages.rho.cells": 2},
    )
    threshold = run("size-structured-pde2", NUDGED | {"time.save_every": 0.01, "stages.rho.cells": 2})
    fixed = run("size-structured-dde", NUDGED | {"time.end": 55, "time.save_every": 1.1})
    for name in ("N", "P", "Z"):
        assert distance(transport[name], threshold[name]) < 1e-7
        assert (
            distance(make_interp_spline(threshold.time, threshold[name], 5)(fixed.clock), fixed[name]) < 1e-7
        )
    delay = make_interp_spline(threshold.time, threshold.rho_delay, 5)(fixed.clock)
    assert distance(delay, fixed.mean_pace * 6 / 0.59776) < 1e-7


def test_the_spectrum_integrates_to_the_total():
    late = run("size-structured", SPECTRUM | {"time.save_from": 55, "stages.rho.cells": 8001})
    assert distance(simpson(late.rho, x=late.s), late.rho_total) < 1e-7


@pytest.mark.parametrize("start", ["history", "(2 + sin(-s))*exp(-0.1*s)"])
def test_characteristics_with_rates_that_depend_on_a_field(start):
    """With speed = mortality / 0.1 = u = exp(t / 4) and births = u (2 + sin G), ρ is known at all times."""
    stage = {"births": "u*(2 + sin(4*u - 4))", "speed": "u", "mortality": "0.1*u", "maturity": 3}
    setup = equations(
        {"u": "u/4", "adults": "outflow(rho)"},
        {"u": "exp(t/4)", "adults": 0, "rho": start},
        6,
        stages={"rho": stage},
    )
    result = run(setup, {"time.save_every": 0.5})
    growth = 4 * np.exp(result.time / 4) - 4
    assert abs(result.rho - (2 + np.sin(growth - result.s)) * np.exp(-0.1 * result.s)).max() < 1e-8
    assert distance(result.adults, np.exp(-0.3) * (2 * growth + np.cos(3) - np.cos(growth - 3))) < 1e-8
    age = result.time - 4 * np.log((growth + 1) / 4)
    assert abs(result.rho_delay - age).max() < 1e-8
    assert result.rho_delay.notnull().all() == (start == "history")


def test_a_sharp_cohort_travels_without_spreading():
    stage = {"births": 0, "speed": "1 + 0.5*sin(t)", "maturity": 10}
    start = {"adults": 0, "rho": "step(s - 1)*step(2 - s)"}
    result = run(
        equations({"adults": "outflow(rho)"}, start, 12, stages={"rho": stage}), {"time.save_every": 2}
    )
    moved = result.s - (4 + 0.5 * (1 - np.cos(4)))
    assert distance(result.rho.sel(time=4), (moved > 1) & (moved < 2)) < 1e-12
    assert distance(result.adults + result.rho_total, 1) < 1e-8


def test_one_stage_may_feed_another():
    stages = {
        "eggs": {"births": "1", "speed": 2, "mortality": 0.2, "maturity": 3},
        "larvae": {"births": "outflow(eggs)", "speed": 1, "mortality": "0.1*total(eggs)", "maturity": 2},
    }
    result = run(
        equations({"adults": "outflow(larvae)"}, {"adults": 0, "eggs": 0, "larvae": 0}, 9, stages=stages)
    )
    eggs = (1 - np.exp(-0.3)) / 0.2
    assert float(result.adults[-1]) == pytest.approx(5.5 * np.exp(-0.3 - 0.2 * eggs), rel=1e-8)


def test_no_maturity_is_the_model_without_delay():
    start = {"N_T": 0.8, "initial.P": 0.1, "initial.Z": 0.1, "time.end": 30, "solver.rtol": 1e-11}
    staged, plain = run("size-structured", start | {"m": 0}), run("closed-npz", start | {"tau": 0})
    assert distance(staged.Z, plain.Z) < 1e-9
    assert not staged.rho_total.any()


def test_no_mortality_keeps_the_total():
    result = run(
        "size-structured",
        {"delta0": 0, "N_T": 1.5, "initial.P": "1.5*P_eq", "initial.Z": "Z_eq/2", "solver.rtol": 1e-10},
    )
    assert distance(result.N_T, 1.5) < 1e-8


def test_the_delay_grows_long_in_a_famine():
    stage = {"births": "food", "speed": "food", "mortality": 0.01, "maturity": 2}
    start = {"food": 1, "adults": 0, "rho": "history"}
    setup = equations(
        {"food": "food*(t - 30)/10", "adults": "outflow(rho)"}, start, 63, stages={"rho": stage}
    )
    result = run(setup, {"time.save_every": 1})
    growth = solve_ivp(lambda t, _: [np.exp(t * (t - 60) / 20)], (0, 59), [0], rtol=1e-13, atol=1e-14).y[
        0, -1
    ]
    assert result.food.min() < 1e-19
    assert float(result.rho_delay.sel(time=59)) == pytest.approx(59 + 2 - growth, abs=1e-8)
    assert result.rho_delay[-1] < 1


def test_births_at_a_standstill_stop_the_run():
    stage = {"births": 1, "speed": "1 - t", "maturity": 5}
    with pytest.raises(npz.ComputationError, match=r"t = (1|0.9999).*rho"):
        run(equations({"u": "outflow(rho)"}, {"u": 0, "rho": 1}, 2, stages={"rho": stage}))


@pytest.mark.parametrize("exponent, rate", [(0.49, -0.007926), (0.51, 0.008525)])
def test_decay_and_growth_of_figure_7(exponent, rate):
    changes = {"N_T": 10**exponent, "initial.P": "P_eq + 1e-7", "time.end": 700, "time.save_every": 0.05}
    result = run("size-structured", changes | {"stages.rho.cells": 2, "solver.rtol": 1e-12})
    early, late = (np.ptp(result.P.sel(time=slice(start, start + 7.5)).values) for start in (290, 690))
    assert np.log(late / early) / 400 == pytest.approx(rate, abs=1.5e-4)


def test_the_irregular_run_of_figure_8_stays_positive_and_closed():
    result = run(
        "size-structured",
        {"m": 8, "N_T": 10**0.73, "time.end": 5000, "time.save_every": 1, "stages.rho.cells": 11},
    )
    assert min(result[name].min() for name in ("N", "P", "Z", "rho")) > 0
    assert distance(result.N_T, 10**0.73) < 1e-6
    peaks = result.P[1000:5000].coarsen(time=50).max()
    assert peaks.std() > 0.02 * peaks.mean()


@pytest.mark.parametrize(
    "spectrum, total", [("step(s - 3)*step(3.2 - s)", 0.2), ("exp(-100*(s - 3)^2)", np.sqrt(np.pi) / 10)]
)
def test_a_quiet_system_does_not_stride_over_a_cohort(spectrum, total):
    stage = {"births": 0, "speed": 1, "maturity": 10}
    result = run(
        equations({"adults": "outflow(rho)"}, {"adults": 1, "rho": spectrum}, 12, stages={"rho": stage})
    )
    assert float(result.adults[-1]) == pytest.approx(1 + total, abs=1e-8)


def test_a_total_in_a_rate_follows_a_crash():
    stage = {"births": "u", "speed": 1, "maturity": 1}
    start = {"u": 1, "v": 0, "rho": "exp(s)"}
    result = run(equations({"u": "-u", "v": "total(rho)/u - v"}, start, 60, stages={"rho": stage}))
    assert float(result.v[-1]) == pytest.approx(np.e - 1, rel=1e-7)


def test_a_density_that_varies_more_sharply_than_the_speed_is_resolved():
    stage = {"births": 1, "speed": "1 + 0.9*cos(2*t)", "maturity": 30}
    setup = equations({"Z": "outflow(rho)"}, {"Z": 1, "rho": "history"}, 20, 1e-8, stages={"rho": stage})
    result = run(setup)
    assert distance(result.rho[:, 0] * (1 + 0.9 * np.cos(2 * result.time)), 1) < 1e-6


def test_fields_at_zero_survive_the_arrival_of_a_cohort():
    stage = {"births": 0.1, "speed": 1, "mortality": 0.2, "maturity": 2}
    rates = {"Z": "outflow(rho)", "W": "0.1 - 0.2*total(rho)"}
    start = {"Z": 0, "W": 0, "rho": "step(s - 0.5)*step(1 - s)"}
    result = run(equations(rates, start, 1.75, 1e-8, stages={"rho": stage}))
    assert float(result.Z[-1]) == pytest.approx(5 * (np.exp(-0.2) - np.exp(-0.3)), rel=1e-6)
