"""What the solver says when each step was accurate and the result may still mislead."""

import pytest
from small_models import distance, equations, run

import spatialnpz as npz

SPIRAL = {"u": "0.1*(u - 1) - (v - 1)", "v": "(u - 1) + 0.1*(v - 1)"}
DAYLIGHT = {"P": "P*(2*max(sin(2*pi*t), 0) - P)"}


def test_a_disturbance_below_the_tolerance_that_grows_is_reported():
    with pytest.warns(npz.AccuracyWarning, match="unstable equilibrium.*solver.rtol"):
        run(equations(SPIRAL, {"u": "1 + 1e-10", "v": 1}, 150, 1e-8))


def test_it_is_reported_when_the_implicit_method_damps_it():
    rates = SPIRAL | {"w": "1e6*(u - w^2)"}
    with pytest.warns(npz.AccuracyWarning, match="unstable equilibrium.*solver.rtol"):
        run(equations(rates, {"u": "1 + 1e-13", "v": 1, "w": 1}, 3000, 1e-6))


def test_a_disturbance_that_is_resolved_and_a_rare_invader_are_not():
    assert run(equations(SPIRAL, {"u": "1 + 1e-4", "v": 1}, 80, 1e-8)).warnings == ""
    assert run(equations({"u": "u*(1 - u)"}, {"u": 1e-60}, 300, 1e-8)).warnings == ""


@pytest.mark.parametrize("time", [{}, {"save_every": 0.9}, {"save_every": 5}])
def test_saved_times_that_hide_an_oscillation_are_reported(time):
    with pytest.warns(npz.AccuracyWarning, match="P oscillates with a period of about 1,.*save_every"):
        run(equations(DAYLIGHT, {"P": 0.5}, 365, 1e-8, time=time))


@pytest.mark.parametrize("time", [{"save_every": 0.2}, {"save_every": 100}, {"save_from": 360}])
def test_saved_times_that_show_it_or_are_mere_snapshots_are_not(time):
    assert run(equations(DAYLIGHT, {"P": 0.5}, 365, 1e-8, time=time)).warnings == ""


def test_births_into_a_stage_that_stands_still_are_named_as_the_cause():
    stages = {"J": {"births": 1, "speed": "F/(1 + F)", "maturity": 2}}
    rates = {"A": "outflow(J)", "F": "3*F*(2*step(t - 10) - 1)"}
    with pytest.raises(npz.ComputationError, match=r"cohort of the stage J.*speed"):
        run(equations(rates, {"A": 1, "F": 1, "J": 2}, 30, 1e-8, stages=stages))


@pytest.mark.parametrize("rtol", [1e-5, 1e-6, 1e-7, 1e-8, 1e-9])
def test_underflow_is_reported_if_the_field_could_recover(rtol):
    assert run(equations({"u": "-5*u"}, {"u": 1}, 150, rtol)).warnings == ""
    with pytest.warns(npz.AccuracyWarning, match="u has fallen to 1e-295"):
        run(equations({"u": "5*u*tanh(t - 200)"}, {"u": 1}, 400, rtol))


def test_drifting_past_a_hopf_point_under_the_implicit_method_is_reported():
    rates = {"N": "N*(1 - N/(2 + t/1000)) - Q*P", "Q": "1e6*(N/(1 + N) - Q)*(1 + Q)", "P": "Q*P - 0.5*P"}
    setup = equations(rates, {"N": 1, "Q": 0.5, "P": 1}, 900, 1e-8)
    assert run(setup).warnings == ""
    with pytest.warns(npz.AccuracyWarning, match="unstable equilibrium"):
        run(setup, {"time.end": 6000})


def enriched(duration, rtol=1e-8):
    """Rosenzweig and MacArthur's model, whose capacity passes its Hopf point at 3."""
    rates = {"P": f"P*(1 - P/(2 + 2.5*t/{duration})) - P*Z/(1 + P)", "Z": "Z*(P/(1 + P) - 0.5)"}
    return equations(rates, {"P": 1.2, "Z": 0.8}, duration, rtol, time={"save_every": 1})


@pytest.mark.parametrize("duration", [600, 2000, 10_000])
def test_an_onset_that_hangs_on_the_tolerance_is_reported(duration):
    with pytest.warns(npz.AccuracyWarning, match="unstable equilibrium.*solver.rtol"):
        run(enriched(duration))


@pytest.mark.parametrize(("duration", "rtol"), [(300, 1e-8), (600, 1e-11)])
def test_one_that_the_tolerance_resolves_is_right_and_is_not(duration, rtol):
    result = run(enriched(duration, rtol))
    assert result.warnings == "" and distance(result.P, run(enriched(duration, 1e-13)).P) < 1e-3


def test_the_implicit_method_does_not_stride_over_a_lags_oscillation():
    setup = equations(
        {"N": "N*(1 - M(t - 1.7))", "M": "1e6*(N*N - M*M)"}, {"N": "1 + 1e-9", "M": 1}, 1000, 1e-8
    )
    with pytest.warns(npz.AccuracyWarning, match="unstable equilibrium"):
        assert run(setup).N[-50:].std() > 0.3


@pytest.mark.parametrize(
    ("rates", "sections"),
    [
        ({"P": "g*P(t - 0.1)*exp(-P) - 5*P"}, {}),
        ({"P": "g*D*exp(-P) - 5*P"}, {"delays": {"D": {"of": "P", "kernel": "strong", "mean": 0.1}}}),
        ({"P": "g*P(t - 0.1)*exp(-P) - 5*(1 - exp(-P))"}, {}),
        ({"P": "5*J - 5*P", "J": "2*g*P*exp(-P) - 10*J"}, {}),
        ({"P": {"rate": "(g - 5)*P", "diffusivity": 0.01}}, {"domain": {"length": 1, "cells": 8}}),
        ({"P": {"rate": "(g - 5)*P", "velocity": 1e-5}}, {"domain": {"depth": 1, "cells": 8}}),
    ],
)
def test_underflow_is_reported_however_the_field_would_recover(rates, sections):
    sections = sections | {"parameters": {"later": 4}, "definitions": {"g": "if(t < 200, 0, later)"}}
    setup = equations(rates, dict.fromkeys(rates, 1), 300, 1e-6, **sections)
    assert run(setup).warnings == ""
    with pytest.warns(npz.AccuracyWarning, match="has fallen to 1e-2[79]5"):
        run(setup, {"later": 6})


def test_a_population_that_is_washed_out_is_not_expected_back():
    field = {"rate": "0.5*P", "diffusivity": 0.5, "velocity": 5, "right": "open"}
    result = run(equations({"P": field}, {"P": 1}, 150, 1e-6, domain={"length": 2, "cells": 64}))
    assert float(result.P[-1].max()) < 1e-275
    assert result.warnings == ""


def test_a_field_that_is_lost_though_it_could_grow_does_not_hide_the_recovery_of_others():
    rates = {"W": "0.1*W - 5*W(t - 0.01)", "J": "g*A - 5*J", "A": "g*J - 5*A"}
    sections = {"parameters": {"later": 4}, "definitions": {"g": "if(t < 200, 0, later)"}}
    setup = equations(rates, dict.fromkeys(rates, 1), 300, 1e-6, **sections)
    assert run(setup).warnings == ""
    with pytest.warns(npz.AccuracyWarning, match="[JA] has fallen to 1e-295"):
        run(setup, {"later": 6})
