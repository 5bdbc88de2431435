"""Branches of profiles and of patterns, against published and exact values."""

import numpy as np
import pytest
from test_steady_profiles import on_a_line

import spatialnpz as npz
from spatialnpz._analysis.profiles.crossings import RootCrossings
from spatialnpz._analysis.profiles.curve import Profiles
from spatialnpz._analysis.profiles.pseudo_transient import sample_run
from spatialnpz._model.runfile.setup import problem_of
from spatialnpz._numerics.continuation import Point


def found(data, kind, prefix=""):
    return np.sort(data[f"{prefix}value"].values[data[f"{prefix}kind"].values == kind])


def test_bratus_fold_is_found_from_beyond_it():
    data = npz.branch(on_a_line("a*exp(u)", 0, 100, 1, parameters={"a": 4}), "a=2.5:4")
    assert list(data.kind) == ["fold"] and data.value[0] == pytest.approx(3.51383072, abs=2e-5)
    lower = data.u_max < data.u_max[data.at_point[0]]
    assert (data.stable == lower).all() and data.unstable_roots.max() == 1
    np.testing.assert_allclose(data.u_mean, data.u.mean("x"))
    assert "fold" in [line.get_label() for line in npz.plot(data).axes[0].lines]
    assert len(npz.plot(data, "profiles").axes[0].lines) > 5


def test_a_branch_is_left_where_it_has_the_end_of_the_range_for_an_asymptote():
    with pytest.warns(npz.AccuracyWarning, match="grows without bound"):
        data = npz.branch(on_a_line("a*exp(u)", 0, 200, 1, parameters={"a": 1}), "a=0:4")
    assert list(data.kind) == ["fold"] and not data.branch.any()


def test_the_hopf_delay_of_busenberg_and_huang():
    data = npz.branch(on_a_line("2*u*(1 - u(t - tau))", "sin(x)/2", 60, parameters={"tau": 1}), "tau=0:2")
    assert list(data.kind) == ["hopf"] and data.value[0] == pytest.approx(1.58240605, abs=2e-5)
    assert (data.stable == (data.tau < data.value[0])).all()


@pytest.mark.parametrize("own", [1, 3])
def test_the_least_patch_is_found_from_either_side(own):
    """Kierstead and Slobodkin's: π √(D / r)"""
    data = npz.branch(on_a_line("u*(4 - u)", 1, length=own), "domain.length=1:3.5")
    assert list(data.kind) == ["transcritical"] and data.value[0] == pytest.approx(np.pi / 2, abs=2e-4)
    assert len(np.unique(data.branch)) == 2 and data.u_min.min() == 0
    beyond = data.domain_length > data.value[0]
    assert (data.stable == (data.u_max > 0))[beyond].all() and data.stable[data.domain_length < 1.5].all()


def test_an_extinction_that_no_count_of_roots_can_locate_is_warned_of():
    """Both u = 1 and u = 0 are steady, but the rate has no derivative at 0."""
    problem, _ = problem_of(on_a_line("r*(sqrt(u) - u)", 1, 4, field={}, parameters={"r": 1})).freed(["r"])
    curve, tangent = Profiles(problem, (1, 2), sample_run(problem, run=False)), np.eye(5)[-1]
    alive, extinct = (Point(np.array([u, u, u, u, r]), tangent) for u, r in ((1.0, 1.4), (0.0, 1.5)))

    def doubts(*points):
        crossings = RootCrossings(curve)
        with np.errstate(all="ignore"):
            crossings.stations(list(points))
        return crossings.doubts

    uncounted = "The roots could not be counted at r = 1.5."
    junction = "u dies out near r = 1.5, where no bifurcation was located. Raise domain.cells."
    assert doubts(alive, extinct, alive) == [uncounted, junction]
    assert doubts(extinct, extinct) == [uncounted] and doubts(alive, alive) == []


def test_a_stock_follows_the_parameter_that_sets_it():
    setup = {
        "parameters": {"total": 3},
        "fields": {
            "N": {"rate": "r - N*P", "diffusivity": 1},
            "P": {"rate": "N*P - P", "diffusivity": 1, "velocity": 0.5},
        },
        "delays": {"r": {"of": "P", "kernel": "uniform", "mean": 0.5, "half_width": 0.2}},
        "domain": {"depth": 2, "cells": 16},
        "initial": {"N": "total - 0.15", "P": 0.1},
    }
    data = npz.branch(setup, "total=0.5:2")
    np.testing.assert_allclose(data.N_mean + 1.5 * data.P_mean, data.total, rtol=1e-6)
    assert found(data, "transcritical") == pytest.approx([1], abs=1e-6)


def test_a_velocity_of_zero_matters_only_if_it_is_varied():
    setup = on_a_line("u*(r - u)", 1, 16, field={"velocity": "v"}, parameters={"v": 0, "r": 1})
    assert "mode" in npz.branch(setup, "r=1:2")
    data = npz.branch(setup, "v=0:0.2")
    assert data.u_max[0] == pytest.approx(1) and data.u_max[-1] > 1.1
    with pytest.raises(npz.InputError, match="steady"):
        npz.chart(setup, ["r=1:2:3", "v=0:1:3"])
    with pytest.raises(npz.InputError, match="patterns start from a uniform state"):
        npz.branch(setup, "v=0:1", patterns=True)


STRIPES = {
    "parameters": {"a": 3.5},
    "definitions": {"g": "u^2*v - 0.6*(u - 1/v)^2"},
    "fields": {"u": {"rate": "g - u", "diffusivity": 1}, "v": {"rate": "a - g", "diffusivity": 60}},
    "equilibrium": {"u": 3.5, "v": 0.29},
    "domain": {"length": "pi/sqrt(sqrt(2) - 1)", "cells": 48},
}


def test_stripes_that_leave_backwards_turn_stable_at_a_fold():
    with pytest.warns(npz.AccuracyWarning, match="u reaches 0"):
        data = npz.branch(STRIPES, "a=3:4", patterns=True)
    assert found(data, "fold", "pattern_") == pytest.approx([3.40842385643], abs=1e-7)
    fold = np.argmax(data.pattern_kind.values == "fold")
    assert not data.pattern_stable[: fold + 1].any() and data.pattern_stable[fold + 1 :].all()
    assert "stable pattern" in [line.get_label() for line in npz.plot(data).axes[0].lines]


def test_stripes_under_a_nonlocal_delay_are_where_a_run_goes():
    delay = {"of": "u", "kernel": "uniform", "mean": 0.2, "half_width": 0.1, "diffusivity": 15}
    setup = on_a_line(
        "u*(1 + 3*u - u^2 - 3*q)", "1 + cos(x)/3", 24, field={"diffusivity": "d"}, delays={"q": delay}
    )
    setup["parameters"] = {"d": 0.6}
    data = npz.branch(setup, "d=0.6:1", patterns=True)
    turing = 1 - 3 * np.exp(-3) * np.sinh(1.5) / 1.5
    assert found(data, "turing", "pattern_") == pytest.approx([turing], abs=1e-7)
    run = npz.run(npz.load(setup, {"time.end": 200, "solver.rtol": 1e-9}))
    assert data.pattern_value[-1] == 0.6 and data.pattern_stable[-1]
    np.testing.assert_allclose(data.pattern_u[-1], run.u[-1], atol=1e-6)


def test_stripes_end_where_they_meet_those_of_twice_the_wavenumber():
    fields = {
        "u": {"rate": "0.1 - u + u^2*v", "diffusivity": 1},
        "v": {"rate": "b - u^2*v", "diffusivity": 40},
    }
    setup = {"parameters": {"b": 1.5}, "fields": fields, "domain": {"length": 10, "cells": 40}}
    data = npz.branch(setup, "b=1:3", patterns=True)
    ending, crossing = found(data, "branch-point", "pattern_")
    assert ending == pytest.approx(crossing, abs=1e-5)
    assert list(found(data, "turing", "pattern_")) == sorted([*data.value.values, data.value.max()])


def test_patterns_need_one_axis():
    with pytest.raises(npz.InputError, match="one axis"):
        npz.branch("closed-npz", "N_T=0.5:1", patterns=True)
