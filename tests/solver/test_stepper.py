"""The time stepper, against exact solutions and SciPy."""

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm
from small_models import distance, equations, finish, run, simulation

import spatialnpz as npz
from spatialnpz._solver.adams.adams_state import Adams, adams_at
from spatialnpz._solver.adams.weights import find_basis, find_moments, find_weights
from spatialnpz._solver.runtime.lanes import LANES, lanes, load, shifted

ROTATION = {"u": "v", "v": "-u"}


@numba.njit
def fill_weights(address, step, order):
    w = adams_at(address)
    earlier = shifted(load(lanes(0.0), w.gaps, 0))
    find_basis(w.polynomials, step / (step + earlier), earlier / (step + earlier), order)
    find_moments(w.weights, load(lanes(0.0), w.scratch[0], 0), step, order)
    find_weights(lanes(0.0), w.weights, w.weights, w.polynomials, order, 1)


@pytest.mark.parametrize("least, most", [(1e-9, 1e-3), (0.01, 4.2), (0.5, 50), (4.4, 5000)])
def test_weights_are_the_integrals_that_they_stand_for(least, most):
    step, order = 0.7, 12
    gaps = np.append(0, np.cumsum(np.random.default_rng(1).uniform(0.3, 1.2, LANES - 1)))
    decay = np.geomspace(least, most, LANES)
    w = Adams(polynomials=np.eye(LANES), gaps=gaps, scratch=[decay], weights=np.zeros((order + 2, LANES)))
    fill_weights(w.address, step, order)

    def integrand(back, rate, j):
        return np.exp(-rate * back) * np.prod((step - back + gaps[:j]) / (step + gaps[:j]))

    exact = [
        [quad(integrand, 0, min(step, 40 / r), (r, j), epsabs=0, epsrel=1e-13)[0] for r in decay]
        for j in range(13)
    ]
    np.testing.assert_allclose(w.weights[1:], exact, rtol=2e-13)
    np.testing.assert_allclose(w.weights[0], np.exp(-decay * step), rtol=1e-13, atol=1e-100)


def error_with_equal_steps(setup, past_points, step, exact):
    """Start accurately, then lift the error control so that every step is the longest allowed."""
    started = simulation(setup, {"solver.max_step": step, "solver.rtol": 1e-12}, np.array([0.001, 100]))
    w = started._w
    w.record_capacity, started._methods.current.struct.max_order = 1, past_points
    while not started.saved:
        started.advance()
    w.rtol = 1e3
    last = finish(started)
    return np.hypot(*(distance(last[name][-1], values) for name, values in exact.items()))


@pytest.mark.parametrize("past_points, step", [(1, 0.002), (2, 0.005), (3, 0.01), (4, 0.02), (5, 0.03)])
def test_order_is_one_more_than_the_points_of_the_past(past_points, step):
    setup = equations(ROTATION, {"u": 0, "v": 1}, 100)
    exact = {"u": np.sin(100), "v": np.cos(100)}
    coarse, fine = (error_with_equal_steps(setup, past_points, h, exact) for h in (step, step / 1.5))
    assert np.log(coarse / fine) / np.log(1.5) == pytest.approx(past_points + 1, abs=0.05)


def test_order_holds_with_stiff_diffusion():
    # In mode 1 growth cancels diffusion and leaves a rotation; the highest mode decays 650 times a day.
    fields = {
        "u": {"rate": "v + 0.01*u", "diffusivity": 0.01},
        "v": {"rate": "0.01*v - u", "diffusivity": 0.01},
    }
    setup = equations(fields, {"u": 0, "v": "cos(x)"}, 100, domain={"length": "pi", "cells": 256})
    x = (np.arange(256) + 0.5) * np.pi / 256
    exact = {"u": np.sin(100) * np.cos(x), "v": np.cos(100) * np.cos(x)}
    coarse, fine = (error_with_equal_steps(setup, 4, h, exact) for h in (0.03, 0.02))
    assert np.log(coarse / fine) / np.log(1.5) == pytest.approx(5, abs=0.05)


def test_error_falls_with_rtol():
    exact = 1 / (1 + 99 * np.exp(-np.arange(21) / 2))
    for rtol in (1e-4, 1e-6, 1e-8, 1e-10, 1e-12):
        result = run(equations({"u": "u*(1 - u)"}, {"u": 0.01}, 10, rtol, time={"save_every": 0.5}))
        assert rtol / 1000 < distance(result.u / exact, 1) < 2 * rtol


@settings(max_examples=20)
@given(st.integers(0, 2**32))
def test_linear_systems_follow_the_matrix_exponential(seed):
    random = np.random.default_rng(seed)
    matrix, start = random.normal(size=(3, 3)), random.normal(size=3)
    parameters = {f"a{i}{j}": matrix[i, j] for i in range(3) for j in range(3)}
    texts = {f"u{i}": " + ".join(f"a{i}{j}*u{j}" for j in range(3)) for i in range(3)}
    result = run(equations(texts, dict(zip(texts, start, strict=True)), 3, parameters=parameters))
    exact = expm(3 * matrix) @ start
    assert distance([result[name][-1] for name in texts], exact) < 1e-9 * max(np.abs(exact).max(), 1)


@pytest.mark.parametrize("count, fast", [(8, None), (11, 0), (21, 13)])
def test_many_fields_are_each_as_accurate_as_one(count, fast):
    """They are worked four at a time, up to one whose decay is taken apart. The third is extinct."""
    rates, starts = np.linspace(0.5, 2, count), np.geomspace(1e-30, 0.5, count) * (np.arange(count) != 2)
    texts = {f"u{i}": f"-40*u{i}" if i == fast else f"{r}*u{i}*(1 - u{i})" for i, r in enumerate(rates)}
    result = run(equations(texts, dict(zip(texts, starts, strict=True)), 4, 1e-9))
    for i, (rate, start) in enumerate(zip(rates, starts, strict=True)):
        grown = start * np.exp((-40 if i == fast else rate) * result.time)
        exact = grown if i == fast else grown / (1 - start + grown)
        assert np.allclose(result[f"u{i}"], exact, rtol=1e-8, atol=0)


@pytest.mark.parametrize("rtol", [1e-5, 1e-8, 1e-11])
@pytest.mark.parametrize(
    ("rate", "end", "exact"),
    [
        ("-41.3*P/1.1", 16, lambda t: np.exp(-41.3 / 1.1 * t)),
        ("-1e6*P/1.1", 6e-4, lambda t: np.exp(-1e6 / 1.1 * t)),
        ("exp(-50*t) - 40*P", 4, lambda t: 1.1 * np.exp(-40 * t) - 0.1 * np.exp(-50 * t)),
        ("40*(t < 20) - 40*P", 25, lambda t: np.exp(-40 * np.maximum(t - 20, 0))),
    ],
)
def test_a_field_in_fast_decay_keeps_its_digits(rate, end, exact, rtol):
    result = run(equations({"P": rate}, {"P": 1}, end, rtol))
    assert np.allclose(result.P, exact(result.time), rtol=50 * rtol, atol=0)


@pytest.mark.parametrize("culprit", [6, 8])
def test_among_many_fields_the_one_that_fails_is_named(culprit):
    field = {"rate": f"sqrt(3 - t - 2*exp(-9*(i - {culprit + 1})^2))", "over": "i"}
    source = equations({"u": field}, {"u": 1}, 2, classes={"i": 9})
    with pytest.raises(npz.ComputationError, match=rf"rate of u\[{culprit + 1}\] is not a number"):
        run(source)


def test_saved_times_neither_drift_nor_steer_the_steps():
    dense = run("closed-npz", {"time.end": 30, "time.save_every": 0.1})
    sparse = run("closed-npz", {"time.end": 40, "time.save_every": 7.5})
    assert dense.time.values.tolist() == [index / 10 for index in range(301)]
    assert sparse.time.values.tolist() == [0, 7.5, 15, 22.5, 30, 37.5, 40]
    assert (sparse.P[:5] == dense.P[::75]).all()


def test_a_crash_below_1e_minus_40_keeps_its_relative_accuracy():
    start = {"initial.P": 0.1, "initial.Z": 0.1}
    result = run("closed-npz", {"tau": 0, "N_T": 5.5, "time.end": 200, "solver.rtol": 1e-11} | start)

    def logarithms(_, y):
        P, Z = np.exp(y)
        N = 5.5 - P - Z
        return 5.9 * N / (N + 1) - 7 * Z / (P + 1) - 0.017, 4.9 * P / (P + 1) - 0.17

    exact = solve_ivp(
        logarithms, (0, 200), np.log([0.1, 0.1]), "DOP853", result.time, rtol=1e-13, atol=1e-13
    ).y[0]
    assert 0 < result.P.min() < 1e-40
    assert result.P.sel(time=slice(20, None)).max() > 1
    assert distance(np.log(result.P), exact) < 1e-6


def test_fields_may_start_from_nothing():
    result = run(equations({"a": "1", "b": "a", "c": "b", "d": "c*d"}, dict.fromkeys("abcd", 0), 3))
    assert [float(result[name][-1]) for name in "abcd"] == pytest.approx([3, 4.5, 4.5, 0], rel=1e-10)


def test_a_field_lost_in_rounding_error_does_not_stall_the_run():
    result = run(equations({"u": "1 - exp(u) + v - 1", "v": "sin(1 - v)"}, {"u": 1, "v": 0.5}, 200))
    assert abs(result.u[-1]) < 1e-13
    assert result.solver_steps < 3000


def test_a_fast_constant_decay_sets_no_step_limit():
    result = run(equations({"u": "1e7*(sin(t) - u)"}, {"u": 0}, 10, 1e-9))
    assert float(result.u[-1]) == pytest.approx(np.sin(10) - 1e-7 * np.cos(10), abs=1e-9)
    assert result.solver_steps < 500


@pytest.mark.parametrize(
    "rate, exact",
    [
        ("step(t - 2.5)", 7.5),
        ("abs(2*t - 7)", 3.5**2 + 6.5**2),
        ("step(sin(t))", 2 * np.pi),  # jumps that only the error control can find
        ("exp(-(t - 5)^2*4)", np.sqrt(np.pi) / 2),
    ],
)
def test_jumps_and_pulses_in_the_forcing_are_followed(rate, exact):
    result = run(equations({"u": rate}, {"u": 0}, 10))
    assert float(result.u[-1]) == pytest.approx(exact, abs=1e-8)


def test_rates_need_not_be_defined_past_the_end():
    result = run(equations({"u": "(2 - t)^4.5"}, {"u": 0}, 2))
    assert float(result.u[-1]) == pytest.approx(2**5.5 / 5.5, rel=1e-9)


@pytest.mark.parametrize(
    "rate, words",
    [
        ("u^2", "u blows up.* t = (1|0.9999)"),
        ("1/(1 - t)^2", "u blows up.* t = (1|0.9999)"),
        ("800*u", "u blows up.* t = 0.8"),
        ("sqrt(1 - t)", "t = 1.* rate of u is not a number"),
    ],
)
def test_a_run_that_cannot_go_on_names_the_time_and_field_and_keeps_its_records(rate, words):
    with pytest.raises(npz.ComputationError, match=words) as failure:
        run(equations({"v": "-v", "u": rate}, {"u": 1, "v": 1}, 2, time={"save_every": 0.4}))
    assert failure.value.partial.v.values == pytest.approx(np.exp([0, -0.4, -0.8]), rel=1e-8)


@pytest.mark.parametrize(
    "light, daily",
    [("max(0, -cos(2*pi*t))", 1 / np.pi), ("step(sin(2*pi*t) - 0.99)", np.arccos(0.99) / np.pi)],
)
def test_steps_do_not_lock_onto_the_night(light, daily):
    result = run(equations({"P": f"0.1*{light}*(1 - P)*P"}, {"P": 0.1}, 100, 1e-8))
    assert float(result.P[-1]) == pytest.approx(1 / (1 + 9 * np.exp(-10 * daily)), rel=1e-7)


def test_a_small_field_that_starts_from_nothing_has_its_own_scale():
    result = run(equations({"u": "1e-12*sin(t)", "w": 0}, {"u": 0, "w": 1e6}, 9))
    assert float(result.u[-1]) == pytest.approx(1e-12 * (1 - np.cos(9)), rel=1e-8, abs=0)


@pytest.mark.parametrize("rate", ["min(u*cos(v), 1e30)", "(u + 1e5 - 1e5)*(cos(v) + 1e5 - 1e5)"])
def test_large_numbers_in_a_rate_do_not_switch_off_error_control(rate):
    result = run(equations({"u": rate, "v": "1"}, {"u": 1, "v": 0}, 30, 1e-9))
    assert distance(result.u, np.exp(np.sin(result.time))) < 1e-7


def test_a_switch_that_is_only_just_reached_is_not_stepped_over():
    result = run(equations({"u": "step(sin(t) - 0.9999)"}, {"u": 0}, "200*pi"))
    assert float(result.u[-1]) == pytest.approx(200 * np.arccos(0.9999), rel=1e-9)
