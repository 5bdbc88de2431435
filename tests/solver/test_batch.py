"""Each member of a batch must be the ordinary run with its parameters: values, failure and warnings."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_models import equations
from test_reuse import RUNS

import spatialnpz as npz
from spatialnpz._solver import batch, rig
from spatialnpz._solver.batch import run_batch, run_once
from spatialnpz._solver.simulation import Simulation

CHEMOSTAT = equations(
    {"N": "D*(supply - N) - mu*N/(K + N)*P", "P": "mu*N/(K + N)*P - D*P", "W": "P - loss*W"},
    {"N": "supply", "P": "first^1.5", "W": 0},
    20,
    1e-6,
    parameters={
        "D": 0.2,
        "supply": 3,
        "mu": "q^0.7",
        "q": 1.2,
        "K": 0.5,
        "first": 0.1,
        "loss": 1,
        "chl": "2*K + 0.6",
    },
    definitions={"pigment": "chl*P^K", "ratio": "supply/K"},
    output={"also": ["pigment", "ratio"]},
    time={"save_every": 1},
)


def ordinary(problem, overrides, times=None):
    rig._idle.clear()
    try:
        return run_once(problem.overridden(overrides), times)
    except npz.InputError as error:
        return batch.Run(failure=str(error))


def check(source, members, times=None):
    problem = npz.load(source)._problem
    runs = run_batch(problem, members, times)
    for index, run in enumerate(runs):
        overrides = {key: float(values[index]) for key, values in members.items()}
        expected = ordinary(problem, overrides, times)
        assert (run.failure, run.doubts, run.reached) == (expected.failure, expected.doubts, expected.reached)
        np.testing.assert_equal(run.values, expected.values, str(overrides))
        np.testing.assert_equal(run.events, expected.events)
    return runs


@pytest.fixture
def ordinary_runs(monkeypatch):
    """Lists the simulations that a batch makes, which is one for each group of members."""
    made = []
    monkeypatch.setattr(batch, "Simulation", lambda *given: made.append(given) or Simulation(*given))
    return made


def test_a_batch_gives_the_exact_logistic_curves(ordinary_runs):
    model = equations({"u": "r*u*(1 - u)"}, {"u": "start"}, 5, parameters={"r": 1, "start": 0.5})
    r, start = np.random.default_rng(0).uniform(0.1, 2, (2, 700, 1))
    times = np.array([5, 0, 0.3, 2, 0.3])
    runs = run_batch(npz.load(model)._problem, {"r": r[:, 0], "start": start[:, 0]}, times)
    exact = 1 / (1 + (1 / start - 1) * np.exp(-r * times))
    assert np.allclose([run.values["u"] for run in runs], exact, rtol=1e-8, atol=0)
    assert len(ordinary_runs) == 2


@settings(max_examples=15)
@given(st.sets(st.sampled_from([*CHEMOSTAT["parameters"]]), min_size=1), st.integers(0, 99))
def test_any_parameters_may_vary(names, seed):
    rng = np.random.default_rng(seed)
    check(CHEMOSTAT, {name: rng.uniform(0.1, 2, 5) for name in sorted(names)})


@pytest.mark.parametrize("name", RUNS)
def test_each_parameter_of_each_kind_of_model(name):
    setup = npz.load(*RUNS[name])
    for key, value in setup._problem.parameters.items():
        check(setup, {key: [value, 1.03 * value + 0.001, value]})


def test_only_the_verdict_on_a_fast_decay_decides_the_workspace(ordinary_runs):
    run_batch(npz.load(CHEMOSTAT)._problem, {"loss": [1, 50, 2, 3, 50, 60, 9]})
    assert [problem.parameters["loss"] for problem, _ in ordinary_runs] == [1, 50, 60]
    check(CHEMOSTAT, {"loss": [1, 50, 2, 3, 50, 60, 9]})


def test_members_are_grouped_by_what_needs_a_new_workspace(ordinary_runs):
    model = equations({"u": "-r*u(t - lag)"}, {"u": 1}, 5, parameters={"r": 1, "lag": 1})
    members = {"initial.u": [1, 2, 1, 2, 1], "r": [1, 1, 2, 2, 3], "lag": [0.2, 0.3, 0.2, 0.3, 0.2]}
    run_batch(npz.load(model)._problem, members)
    assert len(ordinary_runs) == 2


def test_bad_members_spoil_no_other(ordinary_runs):
    model = equations({"u": "u^2*(1/a)"}, {"u": "log(b)"}, 2, parameters={"a": -1, "b": 2, "c": "1/(b - 5)"})
    members = {"a": [0, -1, 0.5, 0, -2, -1, np.nan, 0.6, -1, -3], "b": [2, 2, 3, 2, 2, -1, 2, 3, 5, 3]}
    runs = check(model, members)
    assert [not run.failure for run in runs] == [0, 1, 0, 0, 1, 0, 0, 0, 0, 1]
    assert "blows up" in runs[2].failure and np.isnan(runs[2].values["u"][runs[2].reached :]).all()
    assert "initial.u" in runs[5].failure and "parameters.c" in runs[8].failure
    ordinary_runs.clear()
    run_batch(npz.load(model)._problem, {"a": [-1, *np.linspace(0.1, 0.5, 20)]})
    assert len(ordinary_runs) == 21  # each failure is run again once, not once for each group


@pytest.mark.parametrize(
    ("rates", "start", "values", "words"),
    [
        ({"u": "a*u*tanh(t - 50)"}, 1, [1, 20], "has fallen"),
        ({"u": "cos(a*t)"}, 1, [0.1, 20], "oscillates"),
        ({"u": "u - 1 - (u - 1)^3"}, "1 + a", [0.1, 1e-12], "unstable equilibrium"),
    ],
)
def test_each_member_has_its_own_warnings(rates, start, values, words):
    model = equations(rates, {"u": start}, 100, 1e-8, parameters={"a": 1}, time={"save_every": 1})
    runs = check(model, {"a": values * 2})
    assert [any(words in doubt for doubt in run.doubts) for run in runs] == [False, True] * 2


def test_a_member_may_change_its_method_or_its_grid():
    check(
        equations({"u": "k*(cos(t) - u)*(1 + u^2)"}, {"u": 0}, 9, 1e-6, parameters={"k": 1}),
        {"k": [1, 1e5, 2]},
    )
    field = {"rate": "u*a*(1 + cos(x))*tanh(t - 15)", "diffusivity": 1e-12}
    patchy = equations(
        {"u": field}, {"u": 1}, 30, 1e-6, parameters={"a": 1}, domain={"length": "pi", "cells": 16}
    )
    check(patchy, {"a": [0.01, 2, 0.02, 2.1]})


def test_scattered_times_are_not_judged_as_a_curve():
    problem = npz.load(equations({"u": "cos(20*t)"}, {"u": 1}, 100, 1e-8))._problem
    times = np.random.default_rng(0).uniform(0, 100, 30)
    run = run_once(problem, times)
    assert np.allclose(run.values["u"], 1 + np.sin(20 * times) / 20, atol=1e-5) and not run.doubts


def test_when_time_is_up_the_rest_are_left():
    runs = run_batch(npz.load(CHEMOSTAT)._problem, {"D": [0.1, 0.2, 0.3]}, seconds=0)
    assert [run is not None for run in runs] == [True, False, False]


@pytest.mark.parametrize("times", [[], [-1, 2], [1, np.nan], [[1, 2]]])
def test_bad_times_are_refused(times):
    with pytest.raises(npz.InputError, match="times"):
        run_batch(npz.load(CHEMOSTAT)._problem, {"D": [1]}, times)


def test_ragged_members_and_unsorted_times_of_a_simulation_are_refused():
    problem = npz.load(CHEMOSTAT)._problem
    with pytest.raises(npz.InputError, match="same length"):
        run_batch(problem, {"D": [1, 2], "K": [1]})
    with pytest.raises(ValueError, match="must rise"):
        Simulation(problem, np.array([2.0, 1.0]))
