"""Poles, pulses, windows and switches, against exact solutions."""

import math

import numpy as np
import pytest
import random_models
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp
from scipy.special import lambertw
from small_models import distance, equations, run, simulation

import spatialnpz as npz

# Each as a function of z, with its integral.
BUMPS = {
    "exp(-z^2)": math.sqrt(math.pi),
    "2^(-z*z)": math.sqrt(math.pi / math.log(2)),
    "exp(-z^8)": 2 * math.gamma(9 / 8),
    "exp(-abs(z))": 2,
    "1/(1 + z^6)": 2 * math.pi / 3,
    "(1 + z^2)^-3": 3 * math.pi / 8,
    "1/cosh(z)^2": 2,
    "tanh(z + 1) - tanh(z - 1)": 4,
    "erf(z + 1) - erf(z - 1)": 4,
    "1/(1 + exp(z))/(1 + exp(-z))": 1,
    "max(0, 1 - z^2)": 4 / 3,
    "max(0, 1 - abs(z))": 1,
    "max(0, z + 1)*max(0, 1 - z)": 4 / 3,
    "step(1 - z^2)": 2,
    "-1 < z < 1": 2,
    "if(abs(z) < 1, sqrt(1 - z^2), 0)": math.pi / 2,
}


def final(result, name):
    return float(result[name][-1])


@pytest.mark.parametrize("bump", BUMPS)
def test_a_bump_is_found_in_time_and_in_the_state(bump):
    rates = {"T": "0.1", "u": "a/width", "v": "b/width"}
    definitions = {"a": bump.replace("z", "((t - 100.3)/width)"), "b": bump.replace("z", "((T - 19)/width)")}
    for width in (0.05, 1e-4):
        sections = {"definitions": definitions, "parameters": {"width": width}}
        result = run(equations(rates, {"T": 5, "u": 1, "v": 1}, 200, 1e-8, **sections))
        assert final(result, "u") - 1 == pytest.approx(BUMPS[bump], rel=2e-6)
        assert final(result, "v") - 1 == pytest.approx(10 * BUMPS[bump], rel=2e-6)


@pytest.mark.parametrize(
    "bump", ["exp(-z^2)", "max(0, 1 - abs(z))", "max(0, z + 1)*max(0, 1 - z)", "-1 < z < 1"]
)
def test_a_bump_is_found_as_it_moves_through_space(bump):
    rate = "100*(" + bump.replace("z", "((t - 5.3 - 3*x)/0.01)") + ")"
    result = run(equations({"u": rate}, {"u": 1}, 20, 1e-8, domain={"length": 1, "cells": 8}))
    assert distance(result.u[-1], 1 + BUMPS[bump]) < 1e-5


def test_a_high_power_of_a_wave_is_a_train_of_pulses():
    result = run(equations({"u": "sin(pi*t)^2000"}, {"u": 1}, 30, 1e-8, time={"save_every": 30}))
    assert final(result, "u") - 1 == pytest.approx(30 * math.comb(2000, 1000) / 4**1000, abs=30 * 1e-7)


def test_floor_and_mod_switch_at_each_whole_number():
    rates = {"u": "mod(t, 1) < 0.01", "v": "floor(t/7)", "w": "floor(v/100)"}
    result = run(equations(rates, dict.fromkeys("uvw", 0), 70, 1e-8))
    assert (final(result, "u"), final(result, "v")) == pytest.approx((0.7, 315), rel=1e-10)
    reached = np.interp([100, 200, 300], 7 * np.cumsum(np.arange(10)), 7 * np.arange(1, 11))
    assert final(result, "w") == pytest.approx(np.sum(70 - reached), rel=1e-10)


@pytest.mark.parametrize("rtol", [1e-2, 1e-4, 1e-8])
@pytest.mark.parametrize("k", [1e-3, 1e-6, 1e-12, 1e-20])
def test_a_nutrient_that_runs_out_stays_positive(k, rtol):
    rates = {"N": "0.1*(10 - N) - N/(k + N)*P", "P": "N/(k + N)*P - 0.1*P"}
    result = run(equations(rates, {"N": 10, "P": 0.1}, 30, rtol, parameters={"k": k}))
    P = 10 + 0.1 * math.exp(-3)
    assert result.N.min() > 0
    assert final(result, "N") == pytest.approx(k / (P - 1), rel=max(10 * rtol, k), abs=0)
    assert distance(result.N + result.P, 10 + 0.1 * np.exp(-0.1 * result.time)) < 20 * rtol


def test_a_batch_culture_uses_up_its_nutrient_without_a_warning():
    result = run(equations({"N": "-N/(1e-4 + N)*P", "P": "N/(1e-4 + N)*P"}, {"N": 1, "P": 0.01}, 50, 1e-8))
    assert result.N.min() >= 0
    assert (final(result, "N"), final(result, "P")) == pytest.approx((0, 1.01), abs=1e-13)


@pytest.mark.parametrize("method", ["adams", "bdf"])
@pytest.mark.parametrize("power", [0.1, 0.5, 0.75])
def test_a_field_that_reaches_zero_stays_there(power, method):
    sections = {"parameters": {"a": power}, "solver": {"method": method}}
    result = run(equations({"P": "-P^a", "Q": "P^a"}, {"P": 1, "Q": 0}, 6, 1e-8, **sections))
    exact = np.maximum(1 - (1 - power) * result.time, 0) ** (1 / (1 - power))
    assert result.P.min() == 0 == final(result, "P")
    assert distance(result.P, exact) < 1e-6
    assert distance(result.P + result.Q, 1) < 1e-10


def test_an_empty_field_is_filled_again():
    result = run(equations({"P": "max(0, sin(t)) - sqrt(P)"}, {"P": 1}, 15, 1e-8))
    exact = solve_ivp(
        lambda t, P: max(0, np.sin(t)) - np.sqrt(np.abs(P)),
        (4 * np.pi, 15),
        [0],
        "Radau",
        rtol=1e-10,
        atol=1e-13,
    )
    assert final(result, "P") == pytest.approx(exact.y[0, -1], rel=1e-6)


def test_a_field_whose_equation_takes_it_below_zero_goes_there():
    result = run(equations({"u": "-1", "v": "u"}, {"u": 1, "v": 0.1}, 4))
    assert (final(result, "u"), final(result, "v")) == pytest.approx((-3, -3.9))


@pytest.mark.parametrize("rate", ["1/(5 - t)", "tan(t*pi/10)", "1/(1 - exp(t - 5))"])
def test_a_pole_ends_the_run(rate):
    with pytest.raises(npz.ComputationError, match=r"t = (5|4\.9999)"):
        run(equations({"u": rate}, {"u": 1}, 10, 1e-3))


def test_a_pole_that_cancels_or_is_not_taken_is_passed():
    result = run(
        equations({"u": "sin(t - 1.1)/(t - 1.1)", "v": "if(t > 2, 1/(t - 1), 0)"}, {"u": 1, "v": 0}, 3)
    )
    signed = run(equations({"u": "(t - 1.1)/abs(t - 1.1)"}, {"u": 1.1}, 3))
    assert final(signed, "u") == pytest.approx(1.9, rel=1e-8)
    assert final(result, "u") - 1 == pytest.approx(quad(lambda t: np.sinc(t / np.pi), -1.1, 1.9)[0], rel=1e-8)
    assert final(result, "v") == pytest.approx(math.log(2), rel=1e-8)


@pytest.mark.parametrize(
    "harvest", ["0.5*step(N - 0.5)", "if(N > 0.5, 0.5, 0)", "0.25*(1 + sign(N - 0.5))", "0.5*floor(2*N)"]
)
def test_a_state_slides_along_a_switch_and_the_catch_is_right(harvest):
    result = run(equations({"N": f"N*(1 - N) - {harvest}", "H": harvest}, {"N": 0.1, "H": 0}, 1000, 1e-8))
    assert final(result, "N") == pytest.approx(0.5, abs=1e-8)
    assert final(result, "H") == pytest.approx(0.25 * (1000 - math.log(9)), rel=1e-9)
    assert result.solver_steps < 600


@pytest.mark.parametrize("rtol", [1e-4, 1e-8, 1e-11])
def test_sliding_along_a_moving_switch_ends_where_one_side_gives_way(rtol):
    # u follows sin(t) while |cos(t)| < 0.9, and otherwise falls behind at full speed.
    result = run(equations({"u": "0.9*sign(sin(t) - u)"}, {"u": 0}, 3.4, rtol, time={"save_every": 0.1}))
    leaves, later = math.acos(-0.9), result.sel(time=slice(2.8, None))
    assert distance(result.u.sel(time=2), math.sin(2)) < max(3 * rtol, 3e-9)
    assert distance(later.u, math.sin(leaves) - 0.9 * (later.time - leaves)) < max(30 * rtol, 3e-9)


def test_what_flows_from_a_sliding_state_can_be_delayed():
    delays = {"landed": {"of": "0.5*step(N - 0.5)", "kernel": "discrete", "mean": 2}}
    rates = {"N": "N*(1 - N) - 0.5*step(N - 0.5)", "H": "landed"}
    result = run(equations(rates, {"N": 0.1, "H": 0}, 30, 1e-8, delays=delays))
    assert final(result, "H") == pytest.approx(0.25 * (28 - math.log(9)), rel=1e-6)


def test_cells_slide_each_from_its_own_time():
    rates = {"N": "N*(1 - N) - 0.5*step(N - 0.5)", "H": "0.5*step(N - 0.5)"}
    result = run(equations(rates, {"N": "0.1 + 0.3*x", "H": 1}, 10, 1e-8, domain={"length": 1, "cells": 16}))
    assert distance(result.H[-1], 1 + 0.25 * (10 - np.log(1 / result.N[0] - 1))) < 1e-6


def test_adams_alone_says_that_it_cannot_slide():
    with pytest.raises(npz.ComputationError, match=r't = 2\.197.*slide.*"auto"'):
        run(equations({"N": "N*(1 - N) - step(N - 0.5)"}, {"N": 0.1}, 5, solver={"method": "adams"}))


def test_a_relay_with_a_lag_keeps_its_period():
    result = run(equations({"u": "-sign(u(t - 1))"}, {"u": 1}, 100, 1e-8, time={"save_every": 0.25}))
    assert distance(result.u, np.abs(result.time % 4 - 2) - 1) < 1e-9


def test_a_short_lag_is_as_accurate_as_a_long_one():
    def error(lag):
        rate = float(lambertw(-lag).real / lag)
        delays = {"w": {"of": "u", "kernel": "discrete", "mean": lag}}
        result = run(equations({"u": "-w"}, {"u": f"exp({rate}*t)"}, 10, 1e-8, delays=delays))
        return distance(result.w / np.exp(rate * (result.time - lag)), 1)

    assert max(map(error, (1e-6, 1e-3, 1e-2))) < min(2 * error(0.2), 2e-7)


def test_a_sudden_crash_keeps_its_digits():
    result = run(equations({"P": "-P*1e5*exp(-((t - 50)/3e-4)^2)"}, {"P": 1}, 60, 1e-8))
    assert math.log(final(result, "P")) == pytest.approx(-30 * math.sqrt(math.pi), abs=1e-5)


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 2**32), st.sampled_from([0, 10]))
def test_a_random_food_web_is_right_unless_it_underflows(seed, form):
    word, detail = random_models.outcome(seed, form)
    assume(word != "no reference")  # SciPy has failed, so another web is drawn
    assert word in ("right", "underflow"), detail


@pytest.mark.slow
@pytest.mark.parametrize("form", [0, 10])
@pytest.mark.parametrize("seed", [0, 1, 2, 4, 7, 8, 9, 11])  # for the others SciPy finds no reference
def test_these_food_webs_are_right_without_a_warning(seed, form):
    word, detail = random_models.outcome(seed, form)
    assert word == "right", detail


@pytest.mark.slow
def test_a_food_web_that_underflows_is_warned_of():
    word, detail = random_models.outcome(22, 10)
    assert word == "underflow", detail


@pytest.mark.parametrize("start", [0.5, 1])
def test_every_spelling_of_a_threshold_slides_together(start):
    rates = {"N": "N*(1 - N) - 0.4*(N > 0.5)", "C": "(N < 0.5) + step(2*N - 1)", "D": "if(N < 0.5, 0, 0.4)"}
    result = run(equations(rates, {"N": start, "C": 0, "D": 0}, 50, 1e-8, time={"save_every": 10}))
    assert final(result, "C") == pytest.approx(50, rel=1e-7)
    assert float(result.D.diff("time")[-1]) == pytest.approx(2.5, rel=1e-7)


@pytest.mark.parametrize("first, second", [("A > B", "B > A"), ("A >= max(A, B)", "B >= max(A, B)")])
def test_a_predator_that_switches_holds_its_prey_equal(first, second):
    rates = {
        "A": f"A*(1 - A - ({first})*Z)",
        "B": f"B*(0.8*(1 - B) - ({second})*Z)",
        "Z": "Z*(0.5*max(A, B) - 0.2)",
    }
    result = run(equations(rates, {"A": 1, "B": 0.5, "Z": 0.1}, 500, 1e-8))
    assert [final(result, name) for name in "ABZ"] == pytest.approx([0.4, 0.4, 1.08], rel=1e-6)


def test_sliding_where_two_switches_multiply_is_warned_of():
    rates = {"u": "0.2 - (u > 0.5)*(1 + (v > 0.5))", "v": "0.2 - (v > 0.5)"}
    with pytest.warns(npz.AccuracyWarning, match="two switches at once"):
        run(equations(rates, {"u": 0, "v": 0.1}, 5, 1e-8))


def test_sliding_at_a_threshold_of_zero():
    result = run(equations({"N": "0.1 - (N > 0)*P", "P": "(N > 0)*P - 0.2*P"}, {"N": 1, "P": 0.1}, 200, 1e-8))
    assert 0 <= result.N.min() <= final(result, "N") < 1e-7
    assert final(result, "P") == pytest.approx(0.5, rel=1e-7)
    assert abs(final(run(equations({"u": "0.5*sin(t) - sign(u)"}, {"u": 1}, 30, 1e-8)), "u")) < 1e-7


def test_sliding_at_a_tight_tolerance():
    rates = {"N": "N*(1 - N)*(1 + 0.5*sin(t)) - 0.4*(N > 0.5)", "C": "0.4*(N > 0.5)"}
    result = run(equations(rates, {"N": 0.5, "C": 0}, 10, 1e-12))
    assert final(result, "C") == pytest.approx(2.5 + (1 - math.cos(10)) / 8, abs=3e-9)


def test_a_switch_whose_argument_comes_to_rest_on_zero():
    result = run(equations({"u": 1, "G": "max(0, 1 - u) > 0"}, {"u": 0, "G": 0}, 10))
    assert final(result, "G") == pytest.approx(1, rel=1e-10)


@pytest.mark.parametrize("supply", ["max(0, sin(t))", "0.3*(1 + sin(t))"])
def test_a_root_that_empties_a_field_whenever_its_supply_fails(supply):
    rates = {"u": f"{supply} - 3*sqrt(u)", "v": "3*sqrt(u)", "w": supply}
    result = run(equations(rates, {"u": 1, "v": 0, "w": 1}, 60, 1e-8))
    assert 0 <= result.u.min() < 1e-9
    assert distance(result.u + result.v, result.w) < 1e-9


def test_kinks_beside_a_pole_keep_to_their_two_sides():
    """A mistyped law of the minimum, whose resources fall to where the uptakes have poles."""
    uptakes = ", ".join(f"R[i]/(K[i, {k}] + R[i])" for k in (1, 2, 3))
    tables = {
        "K": [[1, 0.9, 0.3], [0.3, 1, 0.9], [0.9, 0.3, 1]],
        "c": [[0.04, 0.07, 0.04], [0.08, 0.08, 0.1], [0.14, 0.1, 0.1]],
    }
    model = {
        "classes": {"i": 3, "j": 3},
        "parameters": {name: {"over": ["j", "i"], "value": rows} for name, rows in tables.items()},
        "definitions": {"mu": f"min({uptakes})", "S": "2 + 4*j"},
        "fields": {
            "N": {"over": "i", "rate": "N*(mu - 0.25)"},
            "R": {"over": "j", "rate": "0.25*(S - R) - sum(c*mu*N, i)"},
        },
        "initial": {"N": "0.1 + i/100", "R": "S"},
        "time": {"end": 16},
    }
    running = simulation(npz.load(model))
    while not running.done and running._w.steps < 5000:
        running.advance()
    kinks = [watch for watch in running._w.guards.watches if watch.located]
    assert running.done and {watch.side[0] for watch in kinks} <= {0, 1}
    # Two species are wiped out at the poles. What a step over one left of them would grow back.
    assert run(model, {"time.end": 300}).N[-1].values == pytest.approx([425 / 3, 0, 0], rel=1e-7, abs=0)
