"""`branch` on small models whose bifurcations are known in closed form."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spatialnpz as npz

QUICK = settings(derandomize=True, deadline=None, max_examples=8)


def model(parameters, rates, **sections):
    fields = {name: rate if isinstance(rate, dict) else {"rate": rate} for name, rate in rates.items()}
    return {"parameters": parameters, "fields": fields, "initial": dict.fromkeys(rates, 1), **sections}


def oscillator(u, v, growth, frequency):
    """About (1, 1), with the roots growth ± i frequency."""
    a, b = f"({u} - 1)", f"({v} - 1)"
    radial = f"(({growth}) - {a}^2 - {b}^2)"
    return {u: f"{radial}*{a} - {frequency}*{b}", v: f"{radial}*{b} + {frequency}*{a}"}


def brusselator(length="10", **parameters):
    rates = {
        "u": {"rate": "a - (b + 1)*u + u^2*v", "diffusivity": 1},
        "v": {"rate": "b*u - u^2*v", "diffusivity": 8},
    }
    return model({"a": 2, "b": 1} | parameters, rates, domain={"length": length, "cells": 32})


@QUICK
@given(st.floats(0.1, 0.9), st.floats(-5, -1))
def test_a_pair_that_crosses_and_returns_at_once_is_found(centre, exponent):
    gap = 10**exponent
    data = npz.branch(model({"p": 0}, oscillator("u", "v", f"{gap}^2 - (p - {centre})^2", 3)), "p=-1:2")
    assert data.value.values == pytest.approx([centre - gap, centre + gap], abs=1e-9)
    assert data.lyapunov.values == pytest.approx([-2 / 3] * 2, rel=1e-8)
    assert list(np.unique(data.unstable_roots)) == [0, 2]


@QUICK
@given(st.floats(-7, -1), st.floats(-4, 0), st.sampled_from([1, -1]))
def test_two_pairs_that_cross_close_together_are_both_found(apart, detuned, direction):
    second, frequency = 0.3 + 10**apart, 1 + 10**detuned
    rates = oscillator("u", "v", "p - 0.3", 1) | oscillator(
        "w", "q", f"{direction}*(p - {second})", frequency
    )
    data = npz.branch(model({"p": 0}, rates), "p=0:1")
    assert data.value.values == pytest.approx([0.3, second], abs=1e-10)
    assert data.frequency.values == pytest.approx([1, frequency], abs=1e-10)


@pytest.mark.parametrize(
    ("rate", "sections"), [("r*u*(1 - u(t - 1))", {}), ("-r*u(t - 1)*(1 + u)", {"equilibrium": {"u": 0}})]
)
def test_hutchinsons_equation(rate, sections):
    data = npz.branch(model({"r": 1}, {"u": rate}, **sections), "r=0.5:100")
    assert data.value.values == pytest.approx(np.pi / 2 + 2 * np.pi * np.arange(16), abs=1e-9)
    assert data.frequency.values == pytest.approx(data.value.values, abs=1e-9)
    # From the amplitude √(40 (r - π/2) / (3π - 2)) of Chow and Mallet-Paret (1977).
    assert data.lyapunov.values[0] == pytest.approx(-(3 * np.pi - 2) / (10 + 2.5 * np.pi**2), rel=1e-8)


@pytest.mark.parametrize("width", [1, 1e-3])
@pytest.mark.parametrize("start", [-3, 0])
def test_both_folds_of_an_s_shaped_branch(width, start):
    data = npz.branch(model({"p": start}, {"u": f"p + 3*{width}^2*(u - 5) - (u - 5)^3"}), "p=-3:3")
    assert list(data.kind.values) == ["fold", "fold"]
    assert data.value.values == pytest.approx([-2 * width**3, 2 * width**3], abs=1e-12)
    assert set(data.branch.values) == {0}
    assert (data.stable == (np.abs(data.u - 5) > width + 1e-9)).all()


def test_an_isola_closes():
    data = npz.branch(model({"p": 0}, {"u": "1 - p^2 - (u - 3)^2"}), "p=-2:2")
    assert data.value.values == pytest.approx([-1, 1], abs=1e-10)
    assert set(data.branch.values) == {0}
    assert data.u.values[0] == data.u.values[-1]


@pytest.mark.parametrize(
    ("rate", "other"),
    [
        ("(u - 2 - sin(p - 0.7))*(2 - 3*(p - 0.7) - u)", lambda u, p: u - 2 + 3 * (p - 0.7)),
        ("(u - 2)*(p - 0.7 - (u - 2)^2)", lambda u, p: p - 0.7 - (u - 2) ** 2),
    ],
)
@pytest.mark.parametrize("start", [{"p": 0, "u": 1.5}, {"p": 1, "u": 2.6}, {"p": 1, "u": 1}])
def test_branches_that_cross_away_from_zero(rate, other, start):
    data = npz.branch(model({"p": start["p"]}, {"u": rate}, equilibrium={"u": start["u"]}), "p=0:1")
    assert list(data.kind.values) == ["transcritical"]
    assert data.value.values == pytest.approx([0.7], abs=1e-9)
    on_other = (np.abs(other(data.u, data.p)) < 1e-9).groupby(data.branch).all()
    assert sorted(on_other.values) == [False, True]


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("start", [0.1, 5])
def test_a_predator_in_any_units(unit, start):
    rates = {"u": f"u*(1 - u/K) - u*v/{unit}/(1 + u)", "v": "v*(u/(1 + u) - 0.4)"}
    data = npz.branch(model({"K": start}, rates), "K=0.1:5")
    assert list(data.kind.values) == ["transcritical", "hopf"]
    assert data.value.values == pytest.approx([2 / 3, 7 / 3], abs=1e-10)


@pytest.mark.parametrize("start", [0.5, 3])
def test_adults_and_young_die_out_together(start):
    rates = {"J": "b*A - 2*J", "A": "J - A - A^2"}
    data = npz.branch(model({"b": start}, rates), "b=0:4")
    assert data.value.values == pytest.approx([2], abs=1e-10)
    assert data.A.max() == pytest.approx(1)


def test_two_species_that_invade_at_the_same_value():
    rates = {"u": "u*(p - 1 - u)", "v": "v*(p - 1 - 2*v)"}
    data = npz.branch(model({"p": 2}, rates), "p=0:2")
    assert data.value.values == pytest.approx([1], abs=1e-10)
    assert set(zip((data.u > 0).values, (data.v > 0).values, strict=True)) == {(0, 0), (1, 0), (0, 1), (1, 1)}


def test_a_law_of_the_minimum_is_followed_round_its_corner():
    data = npz.branch(model({"p": 0.5}, {"u": "u*(min(p, 1 + 0.1*p) - 0.2 - u)"}), "p=0:3")
    assert data.value.values == pytest.approx([0.2], abs=1e-10)
    assert data.u.max() == pytest.approx(1.1)


def test_turing_and_hopf_points_of_every_mode():
    data = npz.branch(brusselator(), "b=1:9")
    squares = (np.pi * np.arange(1, 40) / 10) ** 2
    turing = (1 + squares) * (1 + 4 / (8 * squares))
    hopf = 5 + 9 * np.append(0, squares)
    oscillating = (hopf < 9) & (hopf < np.append(np.inf, turing))
    for kind, values, modes in (
        ("turing", turing[turing < 9], 1 + np.flatnonzero(turing < 9)),
        ("hopf", hopf[oscillating], np.flatnonzero(oscillating)),
    ):
        found = data.isel(bifurcation=data.kind.values == kind).sortby("mode")
        assert list(found.mode.values) == list(modes)
        assert found.value.values == pytest.approx(values, abs=1e-9)
    assert (data.stable == (data.b < turing.min() - 1e-9)).all()


def test_the_length_of_the_domain_can_be_varied():
    data = npz.branch(brusselator("L", L=10, b=3), "L=1:8")
    # With b = 3, (1 + κ²)(1 + 1/(2κ²)) = b at κ² = 1/2 and 1.
    expected = np.pi * np.array([1, np.sqrt(2), 2])
    assert data.value.values == pytest.approx(expected, abs=1e-9)
    assert list(data.mode.values) == [1, 1, 2]


def test_a_stall_returns_what_there_is_and_says_where():
    with (
        pytest.warns(npz.AccuracyWarning, match="Not every branch is complete"),
        pytest.raises(npz.ComputationError, match=r"stalled at p = 1, u = 2") as caught,
    ):
        npz.branch(model({"p": 0}, {"u": "1 + p + step(p - 1) - u"}), "p=0:2")
    partial = caught.value.partial
    assert partial.attrs["status"].startswith("failed")
    for number, span in enumerate([[0, 1], [1, 2]]):
        assert partial.p.values[partial.branch == number][[0, -1]] == pytest.approx(span, abs=1e-5)


def test_a_family_of_centres_is_not_passed_off_as_hopf_points():
    with pytest.warns(npz.AccuracyWarning, match="stay on the imaginary axis"):
        data = npz.branch(model({"p": 1}, {"u": "u*(p - v)", "v": "v*(u - 1)"}), "p=1:2")
    assert not data.sizes["bifurcation"]
    assert not data.stable.any()


def test_identical_oscillators_cross_together():
    rates = oscillator("u", "v", "p - 0.3", 1) | oscillator("w", "q", "p - 0.3", 1)
    data = npz.branch(model({"p": 0}, rates), "p=0:1")
    assert data.value.values == pytest.approx([0.3], abs=1e-8)
    assert "together" in data.lyapunov_note.item()
    assert data.unstable_roots.max() == 4


def test_a_change_of_stability_by_a_jump_is_reported():
    with pytest.warns(npz.AccuracyWarning, match=r"changes near p = 0\.3.*not smooth"):
        data = npz.branch(model({"p": 0}, oscillator("u", "v", "step(p - 0.3) - 0.5", 1)), "p=0:1")
    assert not data.sizes["bifurcation"]


def test_users_names_do_not_replace_the_results():
    data = npz.branch(model({"value": 2}, {"kind": "kind*(value - 1 - kind)"}), "value=0:2")
    assert list(data.kind.values) == ["transcritical"]
    assert data.value.values == pytest.approx([1])
    assert (data.kind_.max(), data.value_.max()) == pytest.approx((1, 2))


PREDATION = model({"K": 2}, {"N": "N*(1 - N/K) - N*P/(1 + N)", "P": "P*(N/(1 + N) - 0.5)"})


@pytest.mark.parametrize("high", [10, 1e10])
def test_a_range_may_start_where_the_rates_divide_by_zero(high):
    data = npz.branch(PREDATION, {"K": (0, high)})
    assert data.value.values == pytest.approx([1, 3], abs=1e-9)
    alone = data.isel(point=((data.P == 0) & (data.N > 0)).values)
    assert alone.N.values == pytest.approx(alone.K.values, rel=1e-9)
    assert alone.K.min() < 1e-4


@QUICK
@given(st.floats(3, 27), st.floats(-1.3, 0.3))
def test_a_narrow_niche_is_not_stepped_over(optimum, exponent):
    width = 10**exponent
    rates = {"S": "1 - S - S*X", "X": f"X*(2*S*exp(-((T - {optimum})/{width})^2) - 1)"}
    data = npz.branch(model({"T": 0}, rates), "T=0:30")
    assert data.value.values == pytest.approx(
        optimum + width * np.sqrt(np.log(2)) * np.array([-1, 1]), abs=1e-8
    )


def test_a_narrow_pair_of_folds_is_not_stepped_over():
    data = npz.branch(model({"p": 100}, {"u": "p - u + tanh(2*(u - 300))"}), "p=1:1000")
    offset = np.sqrt(0.5) - np.arccosh(np.sqrt(2)) / 2
    assert data.value.values == pytest.approx([300 - offset, 300 + offset], abs=1e-8)


def test_a_branch_with_no_linearisation_gets_no_verdict():
    rates = {"N": "N*(1 - N) - a*N*P/(N + P)", "P": "P*(N/(N + P) - 0.6)"}
    with pytest.warns(npz.AccuracyWarning, match="no derivative on the branch .* N = 0, P = 0"):
        data = npz.branch(model({"a": 1}, rates), "a=0.5:4")
    assert data.value.values == pytest.approx([1.9375])
    assert set(data.unstable_roots.values[(data.N == 0) & (data.P == 0)]) == {-1}
    with pytest.warns(npz.AccuracyWarning, match="no derivative"):
        assert not npz.equilibria(model({"a": 4}, rates)).stable.any()


def test_crowded_hopf_points_of_a_long_delay_are_all_found():
    """About u = 1 the roots cross where the gain's phase is a quarter turn, once in every turn."""
    data = npz.branch(model({"tau": 0}, {"u": "50*exp(-tau/4)*(1 - u(t - tau))"}), "tau=0:40")
    phases = 50 * np.exp(-data.value.values / 4) * data.value.values
    turns = np.arange(12)
    assert phases == pytest.approx(np.pi / 2 + 2 * np.pi * np.append(turns, turns[::-1]), rel=1e-8)
