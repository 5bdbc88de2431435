"""Events, against exact solutions."""

import math
import warnings
from functools import partial

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from small_models import distance, equations, finish, run, simulation

import spatialnpz as npz
from spatialnpz._solver.simulation import Simulation

METHODS = pytest.mark.parametrize("method", ["adams", "bdf"])
DILUTION = {"dilution": {"every": 3, "set": {"P": "0.1*P"}}}
TURBIDOSTAT = {"harvest": {"when": "P > 2", "set": {"P": "P/2", "H": "H + P/2"}}}


def diluted(time, start=0.01):
    """Logistic growth, cut to a tenth at 3, 6, ..."""

    def grown(value, span):
        return 1 / (1 + (1 / value - 1) * math.exp(-span))

    for _ in range(int(time // 3)):
        start = 0.1 * grown(start, 3)
    return grown(start, time % 3)


def dosed(time, doses):
    """u' = -u(t - 1), from 0, with 1 added at each dose."""
    return sum((-(time - d - k)) ** k / math.factorial(k) for d in doses for k in range(20) if time >= d + k)


@METHODS
def test_a_saved_time_on_an_event_holds_the_state_after_it(method):
    model = equations({"P": "P*(1 - P)"}, {"P": 0.01}, 30, events=DILUTION, time={"save_every": 0.5})
    result = run(model, {"solver.method": method})
    assert distance(result.P, [diluted(t) for t in result.time.values]) < 2e-8
    assert result.dilution_time.values.tolist() == list(range(3, 31, 3))


@pytest.mark.parametrize("every", [0.1, 1 / 3, 0.07])
def test_events_and_saved_times_meet_despite_rounding(every):
    events = {"count": {"every": every, "first": 0, "set": {"n": "n + 1"}}}
    result = run(equations({"n": 0}, {"n": 0}, 300 * every, events=events, time={"save_every": 3 * every}))
    assert distance(result.n, np.arange(1, 302, 3)) < 1e-9


@METHODS
def test_a_condition_is_located(method):
    model = equations({"P": "P", "H": 0}, {"P": 1, "H": 0}, 10, events=TURBIDOSTAT)
    result = run(model, {"solver.method": method})
    assert distance(result.harvest_time, math.log(2) * np.arange(1, 15)) < 2e-7
    assert distance([result.P[-1], result.H[-1]], [math.exp(10) / 2**14, 14]) < 3e-7


@METHODS
def test_the_jump_enters_the_past(method):
    events = {"dose": {"times": [1.7, 0.3], "set": {"u": "u + 1"}}}
    result = run(equations({"u": "-u(t - 1)"}, {"u": 0}, 6, events=events), {"solver.method": method})
    assert distance(result.u, [dosed(t, [0.3, 1.7]) for t in result.time.values]) < 2e-8


@pytest.mark.parametrize("form", ["kernel", "auxiliary"])
def test_a_kernel_remembers_the_jump(form):
    sections = {
        "delays": {"m": {"of": "u", "kernel": "weak", "mean": 1}},
        "events": {"on": {"times": [1], "set": {"u": 1}}},
    }
    result = run(equations({"u": 0}, {"u": 0}, 4, **sections), {"solver.form": form})
    assert distance(result.m, -np.expm1(-np.maximum(result.time - 1, 0))) < 1e-8


def test_a_condition_fires_when_it_becomes_true_however_briefly():
    events = {
        "high": {"when": "x > 0.999999", "set": {"n": "n + 1"}},
        "late": {"when": "(t >= 20) + (x > 2)", "set": {"n": "n + 100"}},
    }
    result = run(equations({"x": "-sin(t)", "n": 0}, {"x": 1, "n": 0}, 20, events=events))
    assert distance(result.high_time, 2 * np.pi * np.arange(1, 4) - math.acos(0.999999)) < 1e-5
    assert (result.late_time.values.tolist(), float(result.n[-1])) == ([20], 103)


def test_events_at_one_time_go_in_order_and_set_off_others():
    events = {
        "follows": {"when": "a > 5", "set": {"b": "a", "a": "b"}},
        "add": {"times": [1], "set": {"a": "a + 2"}},
        "double": {"every": 1, "set": {"a": "2*a"}},
    }
    result = run(equations({"a": 0, "b": 0}, {"a": 1, "b": -1}, 1, events=events))
    assert (float(result.a[-1]), float(result.b[-1]), float(result.follows_time[0])) == (-1, 6, 1)


@METHODS
@pytest.mark.parametrize("kept", [0.8, 0.1])
def test_a_bouncing_ball_piles_up_at_the_right_time(method, kept):
    events = {"bounce": {"when": "h < 0", "set": {"v": "-e*v"}}}
    model = equations({"h": "v", "v": -2}, {"h": 1, "v": 0}, 20, events=events, parameters={"e": kept})
    with pytest.raises(npz.ComputationError, match="the event bounce piles up") as failure:
        run(model, {"solver.method": method})
    times = failure.value.partial.bounce_time.values
    assert distance(times, 1 + 2 * kept * (1 - kept ** np.arange(len(times))) / (1 - kept)) < 1e-6
    assert abs(times[-1] - (1 + kept) / (1 - kept)) < 1e-4


@pytest.mark.parametrize(
    ("events", "words"),
    [
        (
            {"down": {"when": "u > 2", "set": {"u": 0}}, "up": {"when": "u < 0.5", "set": {"u": 3}}},
            "t = 1 the event down has fired 100 times",
        ),
        ({"bad": {"times": [1], "set": {"u": "log(-u)"}}}, "t = 1 the event bad would set u to NaN"),
    ],
)
def test_an_event_that_cannot_go_on_stops_the_run_by_name(events, words):
    with pytest.raises(npz.ComputationError, match=words):
        run(equations({"u": 1}, {"u": 1}, 3, events=events))


@METHODS
def test_in_space_an_event_works_cell_by_cell(method):
    events = {"kick": {"times": [0.5], "set": {"u": "u^2 + t*cos(x)"}}}
    field = {"rate": 0, "diffusivity": 1}
    model = equations({"u": field}, {"u": "cos(x)"}, 1, events=events, domain={"length": "pi", "cells": 16})
    result = run(model, {"solver.method": method})
    exact = (
        math.exp(-1) * (1 + math.exp(-2) * np.cos(2 * result.x)) / 2 + math.exp(-0.5) * np.cos(result.x) / 2
    )
    assert distance(result.u[-1], exact) < 2e-8


@METHODS
def test_in_a_column_events_use_sums_and_pools(method):
    """P grows as z e^t. Whenever the stock reaches 2, half goes to the pool and the rest is mixed."""
    events = {"storm": {"when": "integral(P) > 2", "set": {"P": "integral(P)/2", "S": "S + integral(P)/2"}}}
    fields = {"P": "P", "S": {"rate": 0, "pool": True}}
    model = equations(fields, {"P": "2*z", "S": 0}, 2, events=events, domain={"depth": 1, "cells": 8})
    result = run(model, {"solver.method": method})
    assert distance(result.storm_time, [math.log(2), math.log(4)]) < 1e-7
    assert distance(result.P[-1], math.exp(2) / 4) < 1e-7 and abs(result.S[-1] - 2) < 1e-9
    with pytest.raises(npz.InputError, match="a pool is one number"):
        npz.load(model, {"events.storm.set.S": "P"})


@METHODS
def test_an_event_sets_each_class(method):
    events = {"graze": {"when": "sum(P, i) > 12", "set": {"P": "P[4 - i]/i"}}}
    model = equations({"P": {"rate": "P", "over": "i"}}, {"P": "i"}, 0.8, events=events, classes={"i": 3})
    result = run(model, {"solver.method": method})
    assert distance(result.P[-1], np.array([3, 1, 1 / 3]) * math.exp(0.8)) < 1e-7
    assert distance(result.graze_time, math.log(2)) < 1e-8


MIXED = equations(
    {"P": "P - 0.1*P(t - 0.4)", "H": 0},
    {"P": 1, "H": 0},
    6,
    events=TURBIDOSTAT | {"feed": {"every": 0.05, "set": {"P": "P + 0.01*H(t - 1)"}}},
    time={"save_every": 0.25},
    solver={"rtol": 1e-6},
)


@METHODS
def test_a_checkpoint_anywhere_neither_repeats_nor_misses_an_event(method):
    whole = simulation(MIXED, {"solver.method": method, "time.end": 1})
    expected, problem = finish(whole)["P"], npz.load(MIXED, {"solver.method": method, "time.end": 1})._problem
    broken, records = Simulation(problem), []
    while not broken.done:
        broken = Simulation(problem, state=broken.state())
        broken._run_slice = partial(broken._call_loop, 3)
        records.append(broken.advance()["P"])
    assert np.array_equal(np.concatenate(records), expected)
    assert {k: v.tolist() for k, v in broken.events.times().items()} == {
        k: v.tolist() for k, v in whole.events.times().items()
    }


def test_a_run_that_ends_on_an_event_is_extended(tmp_path):
    for end in (0, 0.5, 0.72):
        npz.run(npz.load(MIXED, {"time.end": end}), tmp_path / "a.nc", resume=True)
    extended = npz.run(MIXED, tmp_path / "a.nc", resume=True)
    xr.testing.assert_identical(extended, npz.run(MIXED))
    assert extended.feed_time.size == 120


@pytest.mark.parametrize("to_file", [False, True])
def test_a_sweep_pads_the_shorter_lists(tmp_path, to_file):
    model = equations({"P": "P*(1 - P)"}, {"P": 0.01}, 7, events=DILUTION)
    vary, output = {"events.dilution.every": [3, 8, 2]}, tmp_path / "a.nc" if to_file else None
    times = npz.sweep(model, vary, output, jobs=1).dilution_time
    assert np.array_equal(times, [[3, 6, np.nan], [np.nan] * 3, [2, 4, 6]], equal_nan=True)
    if to_file:
        xr.testing.assert_equal(npz.sweep(model, vary, output, jobs=1, resume=True).dilution_time, times)


@pytest.mark.parametrize("units", ["day", "year"])
def test_times_may_be_dates(tmp_path, units):
    events = {"dose": {"times": ["2021-01-03T12:00"], "set": {"u": 1}}}
    time = {"start": "2021-01-01", "units": units}
    model = equations(
        {"u": 0, "dose_time": 0}, {"u": 0, "dose_time": 0}, "2021-01-05", events=events, time=time
    )
    result = npz.run(model, tmp_path / "a.nc")
    xr.testing.assert_identical(result, npz.run(model))
    with xr.open_dataset(tmp_path / "a.nc") as decoded:
        assert abs(decoded.dose_time_.values[0] - np.datetime64("2021-01-03T12:00")) < np.timedelta64(1, "ms")
    assert r"Event dose, at 2021-01-03 12:00: $u \leftarrow 1$" in npz.load(model)._repr_markdown_()


def test_an_event_may_change_a_conserved_total():
    with warnings.catch_warnings(action="error"):
        result = run("closed-npz", {"events.add": {"times": [5], "set": {"N": "N + 1"}}, "time.end": 10})
    assert distance(result.N_T - result.attrs["N_T"], result.time >= 5) < 1e-6


@settings(max_examples=20)
@given(st.lists(st.integers(0, 400), min_size=1, max_size=6, unique=True))
def test_doses_add_up(hundredths):
    doses = [each / 100 for each in hundredths]
    result = run(
        equations({"u": "-u(t - 1)"}, {"u": 0}, 4, events={"d": {"times": doses, "set": {"u": "u + 1"}}})
    )
    assert distance(result.u, [dosed(t, doses) for t in result.time.values]) < 1e-8


@pytest.mark.parametrize("analysis", [npz.equilibria, npz.dispersion, npz.cycle])
def test_analysis_refuses_events_by_name(analysis):
    with pytest.raises(npz.InputError, match=r"events\.dilution\.times = \[\]"):
        analysis(equations({"P": "P*(1 - P)"}, {"P": 0.01}, 7, events=DILUTION))


def test_an_event_is_switched_off_and_a_run_may_start_from_an_equilibrium():
    model = equations({"P": "P*(1 - P)"}, {"P": "P_eq"}, 3, events=DILUTION)
    assert distance(run(model).P[[0, -1]], [1, 0.1]) < 1e-9
    assert npz.equilibria(npz.load(model, {"events.dilution.times": []})).P.size == 2


@pytest.mark.parametrize(
    ("event", "words"),
    [
        ({"set": {"P": 1}}, "exactly one of"),
        ({"every": 1}, "has no `set`"),
        ({"every": 0, "set": {"P": 1}}, "above 0"),
        ({"every": 1e-9, "set": {"P": 1}}, "a run may have"),
        ({"times": [1, 1], "set": {"P": 1}}, "twice"),
        ({"times": [-1], "set": {"P": 1}}, "before the start"),
        ({"times": ["2021-01-05"], "set": {"P": 1}}, "is a date"),
        ({"times": [1], "first": 1, "set": {"P": 1}}, "goes with `every`"),
        ({"times": [1], "set": {"p": 1}}, "fields only"),
        ({"when": "t - 2", "set": {"P": 1}}, "must be a comparison"),
        ({"when": "P > 2", "set": {"P": 2}}, "on the threshold"),
        ({"when": "P > 2", "set": {"P": 1}}, "differs from cell to cell"),
    ],
)
def test_a_faulty_event_is_refused(event, words):
    with pytest.raises(npz.InputError, match=rf"events\.e.*{words}"):
        npz.load(equations({"P": 0}, {"P": 1}, 7, events={"e": event}, domain={"length": 1}))
