"""Conserved totals, and the forms of the closed NPZ model."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_models import distance, equations, run

import spatialnpz as npz

PATCH = {"d": 0.05, "domain.length": 4, "domain.cells": 48, "initial.P": "P_eq*(1 + 0.3*cos(pi*x/4))"}


@pytest.mark.parametrize("form", ["kernel", "auxiliary"])
@pytest.mark.parametrize("kernel", ["weak", "strong"])
def test_the_odes_of_sterpu_are_the_weak_and_strong_kernels(kernel, form):
    common = {"time.end": 60, "time.save_every": 1, "solver.rtol": 1e-11}
    written = run(f"sterpu-{kernel}", common)
    delayed = run("closed-npz", common | {"delays.recycling.kernel": kernel, "solver.form": form})
    for name in ("N", "P", "Z", "N_T"):
        assert distance(written[name], delayed[name]) < 1e-7
    assert distance(written.Q if kernel == "weak" else written.Q2, delayed.recycling) < 1e-7


@pytest.mark.parametrize(
    "keys, total, expected",
    [
        ({"kernel": "discrete"}, 0.6, (0.226116271752, 0.0444635564976, 0.149796424784)),
        ({"kernel": "tent", "half_width": 3}, 0.6, (0.228853761714, 0.0414172990045, 0.148348645525)),
    ],
)
def test_against_a_method_of_steps(keys, total, expected):
    changes = {"delays": {"recycling": keys}, "N_T": total, "initial.P": "P_eq + 0.01"}
    last = run("closed-npz", changes | {"time.end": 40, "solver.rtol": 1e-10}).isel(time=-1)
    assert distance([last.N, last.P, last.Z], expected) < 1e-9


@settings(max_examples=24)
@given(
    st.sampled_from(
        [
            {"kernel": "discrete"},
            {"kernel": "strong"},
            {"kernel": "gamma", "shape": 0.7},
            {"kernel": "gamma", "shape": 3.3},
            {"kernel": "uniform", "half_width": "tau"},
            {"kernel": "tent", "half_width": "tau/3"},
        ]
    ),
    st.floats(0.2, 6),
    st.sampled_from([{}, PATCH, {"history.Z": "Z_eq*(1 + sin(t)/9)"}, {"definitions.h": "P^2/(P^2 + K^2)"}]),
)
def test_the_measured_total_stays_put(keys, tau, changes):
    common = {"delays": {"recycling": keys}, "tau": tau, "N_T": 0.5, "time.end": 20, "time.save_every": 1}
    result = run("closed-npz", common | changes | {"solver.rtol": 1e-10})
    assert distance(result.N_T, 0.5) < 1e-9


def test_the_total_is_measured_and_not_assumed():
    sloppy = run("closed-npz", {"delays.recycling.kernel": "discrete", "N_T": 0.6, "solver.rtol": 1e-4})
    assert 1e-7 < distance(sloppy.N_T, 0.6) < 1e-2


def test_balance_allows_for_what_the_balanced_field_has_pending():
    setup = equations(
        {"u": "back - u^2"},
        {"u": "balance"},
        5,
        parameters={"total": 10},
        delays={"back": {"of": "u^2", "kernel": "discrete", "mean": 2}},
        conserved={"total": "u + pending(back)"},
    )
    assert distance(run(setup).u, 2) < 1e-10


@pytest.mark.parametrize(("other", "expected"), [(1, 2.25), ("u", 2), ("u^2/4 + 1", 2)])
def test_balance_allows_for_its_weight_and_for_starts_that_follow_it(other, expected):
    start = {"u": "balance", "v": other}
    sections = {"parameters": {"total": 10}, "conserved": {"total": "4*u + v"}}
    result = run(equations({"u": "v - u", "v": "4*(u - v)"}, start, 1, **sections))
    assert result.u[0] == pytest.approx(expected, rel=1e-12)


def test_a_start_with_another_total_is_reported():
    with pytest.warns(npz.AccuracyWarning, match="N_T = 0.9, not the parameter's 1.2"):
        result = run("closed-npz", {"tau": 0, "initial": {"N": 0.5, "P": 0.3, "Z": 0.1}, "time.end": 5})
    assert distance(result.N_T, 0.9) < 1e-12


def test_a_balance_below_zero_is_refused():
    with pytest.raises(npz.InputError, match=r"initial.N.*already exceed N_T = 1.2"):
        run("closed-npz", {"initial.P": 2})


@pytest.mark.parametrize("model", ["closed-npz", "size-structured"])
def test_extinction_below_the_two_thresholds(model):
    def end_state(total, end):
        start = {"initial.P": total / 4, "initial.Z": total / 50}
        return run(model, {"N_T": total, "time.end": end, "time.save_every": end / 4} | start).isel(time=-1)

    starved = end_state(0.002, 3000)
    assert 0 < starved.P < 1e-9
    assert 0 < starved.Z < 1e-100
    assert float(starved.N) == pytest.approx(0.002, abs=1e-9)
    ungrazed = end_state(0.035, 2000)
    assert 0 < ungrazed.Z < 1e-20
    assert float(ungrazed.N) == pytest.approx(0.017 / (5.9 - 0.017), rel=1e-6)
    assert np.isclose(ungrazed.P, (0.035 - ungrazed.N) / (1 + 0.017 * 5 * (model == "closed-npz")), rtol=1e-6)
