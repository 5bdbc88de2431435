"""Lags that depend on time and state. B1 to D2 are problems of Enright and Hayashi's test set."""

import math
from functools import partial

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.special import lambertw
from small_models import distance, equations, finish, run, simulation

import spatialnpz as npz
from spatialnpz._solver.memory import tracks
from spatialnpz._solver.simulation import Simulation

METHODS = pytest.mark.parametrize("method", ["adams", "bdf"])
E = math.e


def signed(rate):
    return {"rate": rate, "signed": True}


def logarithmic(time):
    """y' = y y(log y)/t from y = 1 at t = 1, with its breaks at e and e²."""
    t = time + 1
    return np.where(t < E, t, np.where(t < E**2, np.exp(t / E), (E / (3 - np.log(t))) ** E))


def switching(t):
    pieces = [2 * np.exp(-t) - 1, 1 - 6 * np.exp(-t)]
    return np.select([t < 2 * math.log(2), t < 2 * math.log(6)], pieces, 66 * np.exp(-t) - 1)


def pantograph(t):
    return sum(t**n / math.factorial(n) / 2 ** (n * (n - 1) // 2) for n in range(30))


EXACT = {
    "logarithmic": ({"u": "u*u(t - (t + 1 - log(u)))/(t + 1)"}, {"u": 1}, 10, logarithmic),
    "B1": (
        {"u": signed("1 - u(t - t + exp(1 - 1/(t + 0.1)) - 0.1)")},
        {"u": "log(t + 0.1)"},
        9.9,
        lambda t: np.log(t + 0.1),
    ),
    "B2": ({"u": signed("-1 - u + 2*(u(t/2) < 0)")}, {"u": 1}, 2 * math.log(66), switching),
    "D1": (
        {"u": "-u(t - (t + 0.1 - exp(1 - u)))*u^2*exp(1 - u)"},
        {"u": "1/(t + 0.1)"},
        4.9,
        lambda t: 1 / (t + 0.1),
    ),
    "pantograph": ({"u": "u(t/2)"}, {"u": 1}, 10, pantograph),
    "sample and hold": ({"u": "u(t - mod(t, 1))"}, {"u": 1}, 5, lambda t: 2 ** np.floor(t) * (1 + t % 1)),
    "receding": ({"u": signed("u(t - 3*t)")}, {"u": "sin(t)"}, 20, lambda t: (np.cos(2 * t) - 1) / 2),
    "a corner in the history": (
        {"u": "u(t - 2*t)"},
        {"u": "step(-t - 1)"},
        3,
        lambda t: np.maximum(t - 1, 0),
    ),
    "a branch not taken": (
        {"u": "if(t < 1, v(t - (1 - t)), 0)", "v": 0},
        {"u": 1, "v": 1},
        2,
        lambda t: 1 + np.minimum(t, 1),
    ),
}


@METHODS
@pytest.mark.parametrize("name", EXACT)
def test_exact_solutions(name, method):
    rates, initial, end, exact = EXACT[name]
    result = run(equations(rates, initial, end), {"solver.method": method})
    expected = exact(result.time.values)
    assert distance(result.u, expected) < (3e-9 if method == "adams" else 2e-7) * np.abs(expected).max()


@METHODS
def test_pauls_jump_in_the_history_comes_back_where_the_state_says(method):
    """Paul (1992): y' = y(y), with y(2) = 1 after a history of 1/2. Here t counts from 2."""
    model = equations({"y": "y(t - (t + 2 - y))"}, {"y": 1}, 3.5, history={"y": 0.5})
    result = run(model, {"solver.method": method})
    t, second = result.time.values + 2, 4 + 2 * math.log(2)
    late = 4 - 2 * np.log(1 + second - t)
    exact = np.select([t < 4, t < second], [t / 2, 2 * np.exp(t / 2 - 2)], late)
    assert distance(result.y, exact) < 1e-7
    assert result.attrs["solver_rejected_steps"] < 20


def by_steps(rate, history, lags, start, end, step):
    """SciPy, over spans shorter than any lag."""
    pieces = []

    def past(time):
        return history(time) if time <= 0 else pieces[min(int(time / step), len(pieces) - 1)](time)

    for first in np.arange(0, end - step / 2, step):
        solved = solve_ivp(
            lambda t, u: rate(u, *(past(t - lag) for lag in lags(u))),
            (first, first + step),
            start,
            "DOP853",
            dense_output=True,
            rtol=1e-12,
            atol=1e-13,
        )
        pieces.append(solved.sol)
        start = solved.y[:, -1]
    return start


def test_c1_agrees_with_the_method_of_steps():
    expected = by_steps(
        lambda u, m: -2 * m * (1 - u**2), lambda t: np.array([0.5]), lambda u: [1 + abs(u[0])], [0.5], 10, 1
    )
    result = run(equations({"u": signed("-2*u(t - 1 - abs(u))*(1 - u^2)")}, {"u": 0.5}, 10))
    assert abs(result.u[-1] - expected[0]) < 1e-8


def test_c3_agrees_with_the_method_of_steps():
    def rate(u, near, far):
        made = 6570 / (1 + 0.0382 * u[0] ** 6.96)
        spent = 0.0275 * np.exp(0.001 * u[2]) / (0.0031 * far[1])
        return [0.0031 * near[1] - 0.001 * u[0] - 0.0275, made - 2.8 * u[1], 1 - spent]

    start = [3.325, 10, 120]
    expected = by_steps(rate, lambda t: [0, 9.5 if t < -6 else 10], lambda u: [6, 6 + u[2]], start, 150, 6)
    rates = {
        "M": "0.0031*E(t - 6) - 0.001*M - 0.0275",
        "E": "6570/(1 + 0.0382*M^6.96) - 2.8*E",
        "age": "1 - 0.0275*exp(0.001*age)/(0.0031*E(t - 6 - age))",
    }
    result = run(equations(rates, {"M": 3.325, "E": "10 - 0.5*(t < -6)", "age": 120}, 150))
    assert distance([result[name][-1] for name in rates] / expected, 1) < 1e-8


def test_d2_starts_from_a_lag_of_zero_under_both_methods():
    rates = {
        "a": "-0.02*ab + 0.005*c",
        "b": "-0.02*ab + 0.06*ab(t - lag)",
        "c": "0.02*ab - 0.005*c",
        "lag": "1 + (0.03 - ab - c)*exp(0.01*lag)/(ab(t - lag) + c(t - lag))",
    }
    model = equations(rates, {"a": 5, "b": 0.1, "c": 0, "lag": 0}, 40, definitions={"ab": "a*b"})
    adams, bdf = (run(model, {"solver.method": method}) for method in ("adams", "bdf"))
    assert all(distance(adams[name], bdf[name]) < 1e-6 * float(adams[name].max()) for name in rates)


WALTMAN = equations(
    {
        "a": "-5e4*ab - 1e5*a*d",
        "b": "-5e4*ab + 1.8*5e4*ab(t - (t - p))*(t >= 35)",
        "c": "5e4*ab",
        "d": "-1e5*a*d - 0.002*d + 20*5e4*ab(t - (t - q))*(t >= 197)",
        "p": "(t >= 35)*f/f(t - (t - p))",
        "q": "(t >= 197)*g/g(t - (t - q))",
    },
    {"a": 5e-6, "b": 1e-15, "c": 0, "d": 0, "p": 0, "q": 0},
    300,
    rtol=1e-9,
    definitions={"ab": "a*b", "f": "ab + c", "g": "1e-12 + b + c"},
)


@pytest.mark.parametrize("method", ["auto", "bdf"])
def test_waltmans_stiff_antibody_model(method):
    result = run(WALTMAN, {"solver.method": method})
    found = np.array([result[name][-1] for name in "abcdpq"])
    # Guglielmi and Hairer's RADAR5 at rtol = 1e-6, as the tests of DelayDiffEq.jl quote it.
    quoted = [6.154488183e-16, 3.377120916e-7, 4.22140331e-7, 2.142554562e-6, 299.9999999, 299.6430338]
    assert (np.abs(found / quoted - 1) < [4e-3, 2e-4, 2e-4, 2e-4, 1e-9, 1e-6]).all()
    # The trapezoidal rule on the threshold integrals, extrapolated from 240,000 and 480,000 graded steps.
    assert (np.abs(found[:4] / [6.135397e-16, 3.3775034e-7, 4.2218814e-7, 2.1428693e-6] - 1) < 3e-6).all()


@METHODS
def test_a_lag_may_follow_a_pool(method):
    fields = {"u": "u(t - S)", "S": {"rate": 0.5, "pool": True}}
    model = equations(fields, {"u": "1 + z", "S": 0}, 3, domain={"depth": 1, "cells": 4})
    result = run(model, {"solver.method": method})
    assert distance(result.u, pantograph(result.time) * (1 + result.z)) < 2e-7


@METHODS
def test_in_space_the_lag_is_the_same_in_all_cells(method):
    field = {"rate": "u(t/2) + u", "diffusivity": 1}
    model = equations({"u": field}, {"u": "cos(x)"}, 3, domain={"length": "pi", "cells": 8})
    result = run(model, {"solver.method": method})
    assert distance(result.u, pantograph(result.time) * np.cos(result.x)) < 2e-7
    with pytest.raises(npz.InputError, match=r"fields\.u\.rate.*the same in all cells"):
        npz.load(model, {"fields.u.rate": "u(t - u)"})


@METHODS
def test_each_class_has_a_lag_of_its_own(method):
    fields = {"u": {"rate": "u[i](t - v)", "over": "i"}, "v": {"rate": "(i - 1)/2", "over": "i"}}
    result = run(equations(fields, {"u": 1, "v": 0}, 2, classes={"i": 3}), {"solver.method": method})
    assert distance(result.u[-1], [math.exp(2), pantograph(2), 3]) < 1e-7


def test_a_lag_reads_the_jump_of_an_event_and_a_table():
    sections = {
        "events": {"on": {"times": [1], "set": {"v": 1}}},
        "data": {"L": {"points": [0, 10], "values": [0, 5]}},
    }
    result = run(equations({"u": "v(t - L)", "v": 0}, {"u": 0, "v": 0}, 4, **sections))
    assert distance(result.u, np.maximum(result.time - 2, 0)) < 1e-12


@pytest.mark.parametrize(
    ("rates", "sections", "words"),
    [
        ({"u": "-u(t - v)", "v": -0.5}, {}, r"t = 2(\.0000\d*)? a lag in fields.u.rate falls to -.*future"),
        ({"u": "u(t + v)", "v": 0}, {}, "t = 0 a lag in fields.u.rate falls to -1, and so asks for t = 1,"),
        ({"u": "v(t - 2*t)", "v": 0}, {"history": {"v": "sqrt(1 + t)"}}, r"t = (1|0\.9999).*is not defined"),
        ({"u": "4*v(t - u)", "v": 0}, {"history": {"v": 0}}, "t = 1 a lag in fields.u.rate is caught"),
    ],
)
def test_a_lag_that_goes_wrong_stops_the_run_with_its_time_and_value(rates, sections, words):
    with pytest.raises(npz.ComputationError, match=words):
        run(equations(rates, {"u": 1, "v": 1}, 5, **sections))


@pytest.mark.parametrize("rate", ["P(1 - P)", "P(1 - sin(t))", "P(K - P)", "P(2*t)"])
def test_a_forgotten_star_is_no_lag(rate):
    with pytest.raises(npz.InputError, match=r"P\*\(\.\.\.\)"):
        npz.load(equations({"P": rate}, {"P": 1}, 1, definitions={"K": "t + 1"}))


WANDERING = equations(
    {"u": signed("-u(t - 1.5 - sin(3*t) - 0.3*u(t - 1))")}, {"u": "cos(t) + abs(t + 1)"}, 8, rtol=1e-6
)


@METHODS
def test_a_checkpoint_anywhere_changes_nothing(method):
    problem = npz.load(WANDERING, {"solver.method": method, "time.end": 3})._problem
    broken, records = Simulation(problem), []
    while not broken.done:
        broken = Simulation(problem, state=broken.state())
        broken._run_slice = partial(broken._call_loop, 7)
        records.append(broken.advance()["u"])
    assert np.array_equal(np.concatenate(records), finish(Simulation(problem))["u"])


def test_a_run_is_extended(tmp_path):
    npz.run(npz.load(WANDERING, {"time.end": 2, "time.save_every": 0.02}), tmp_path / "a.nc")
    extended = npz.run(WANDERING, tmp_path / "a.nc", resume=True)
    xr.testing.assert_equal(extended, npz.run(WANDERING))


def test_a_long_run_drops_the_distant_past(monkeypatch):
    model = equations({"u": "u*(1 - u(t - 2 - 0.1*u))"}, {"u": 0.5}, 600)
    expected = finish(simulation(model))["u"]
    monkeypatch.setattr(tracks, "_WHOLE_PAST_BYTES", 0)
    trimmed = simulation(model)
    assert np.array_equal(finish(trimmed)["u"], expected)
    assert trimmed._w.tracks[0].times[0] > 300
    jumping = simulation(model, {"fields.u.rate": "u*(1 - u(t - 2 - 500*(t > 550)))"})
    while not jumping.done:
        jumping.advance()
    assert "has grown to 502" in jumping.failure


LOGISTIC = equations({"u": "r*u*(1 - u(t - 2*u^2/(1 + u)))"}, {"u": 0.9}, 10, parameters={"r": 1})


def test_analysis_freezes_the_lag_at_its_steady_value():
    roots = npz.dispersion(LOGISTIC, check=True)
    assert abs(roots.growth_rate[0] + 1j * roots.frequency[0] - lambertw(-1)) < 1e-9
    assert abs(roots.measured_growth_rate[0] - lambertw(-1).real) < 1e-4
    points = npz.branch(LOGISTIC, {"r": (1, 2)})
    assert distance(points.value[points.kind == "hopf"], math.pi / 2) < 1e-8
    assert np.isnan(points.lyapunov).all()


def test_what_analysis_cannot_serve_is_refused():
    with pytest.raises(npz.InputError, match="cycles need constant"):
        npz.cycle(LOGISTIC)
    with pytest.raises(npz.InputError, match="cycles need constant"):
        npz.branch(LOGISTIC, {"r": (1, 2)}, cycles=True)
    with pytest.raises(npz.ComputationError, match="a lag is negative there"):
        npz.dispersion(npz.load(LOGISTIC, {"fields.u.rate": "r - u(t + u)"}))
    for rate in ("r - u(t/2)", "r - u(t - 2 - sin(t))"):
        with pytest.raises(npz.InputError, match="lag that depends on time"):
            npz.dispersion(npz.load(LOGISTIC, {"fields.u.rate": rate}))
