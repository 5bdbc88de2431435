"""Orbits under periodic forcing, against exact solutions and simulation."""

import numpy as np
import pytest
from scipy.special import lambertw
from small_models import distance, equations, finish, run, simulation

import spatialnpz as npz
from spatialnpz._cli.main import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_a_linear_delay_equation_in_space_exactly():
    """The orbit is Im(exp(it) / Δ(i)), and the multipliers are exp(2πσ) at the roots of Δ."""
    fields = {"u": {"rate": "sin(t) - 0.2*u(t - 4)", "diffusivity": 0.1}}
    orbit = npz.cycle(
        equations(fields, {"u": 0}, 50, domain={"length": "pi", "cells": 4}), 2, period=2 * np.pi
    )
    assert distance(orbit.u, (np.exp(2j * np.pi * orbit.phase.values) / (1j + 0.2 * np.exp(-4j))).imag) < 1e-9
    for mode, damping in enumerate([0, 0.1]):
        roots = lambertw(-0.8 * np.exp(4 * damping), [0, -1, 1, -2]) / 4 - damping
        found = orbit.multiplier_real[mode, :4] + 1j * orbit.multiplier_imag[mode, :4]
        assert distance(np.sort_complex(found), np.sort_complex(np.exp(2 * np.pi * roots))) < 1e-8


@pytest.mark.parametrize(
    "light, sections",
    [
        ("step(sin(2*pi*t))", {}),
        ("L", {"data": {"L": {"points": [0, 0.5], "values": [1, 0], "interpolation": "step", "period": 1}}}),
    ],
)
def test_a_square_wave_exactly(light, sections):
    orbit = npz.cycle(equations({"u": f"{light} - u"}, {"u": 0}, 10, **sections), period=1)
    dawn, time = 1 / (1 + np.exp(0.5)), orbit.phase.values
    exact = np.where(time < 0.5, 1 - (1 - dawn) * np.exp(-time), (1 - dawn) * np.exp(0.5 - time))
    assert distance(orbit.u, exact) < 1e-9
    assert orbit.period == 1 and float(orbit.largest_multiplier[0]) == pytest.approx(np.exp(-1), abs=1e-9)


def test_logistic_growth_in_daylight_has_the_multiplier_of_its_mean_rate():
    orbit = npz.cycle(equations({"P": "P*(3*max(sin(2*pi*t), 0) - 0.5 - P)"}, {"P": 1}, 20), period=1)
    assert float(orbit.largest_multiplier[0]) == pytest.approx(np.exp(0.5 - 3 / np.pi), abs=1e-9)


def test_a_population_that_dies_out_has_an_orbit_of_zeros():
    orbit = npz.cycle(equations({"P": "P*(sin(2*pi*t) - 0.5 - P)"}, {"P": 1}, 20), period=1)
    assert not orbit.P.any() and float(orbit.largest_multiplier[0]) == pytest.approx(np.exp(-0.5), abs=1e-9)


@pytest.mark.parametrize("force, loops", [(0.2, 1), (0.28, 2), (0.37, 5)])
def test_duffings_oscillator_repeats_after_a_multiple(force, loops):
    period = 2 * np.pi / 1.2
    rates = {"a": "b", "b": "a - a^3 - 0.3*b + F*cos(1.2*t)"}
    setup = equations(rates, {"a": 1, "b": 0}, 400 * period, parameters={"F": force})
    orbit, result = npz.cycle(setup, period=period), finish(simulation(setup, {"time.save_every": period}))
    assert orbit.period == loops * period
    assert np.abs(result["a"][-loops:] - float(orbit.a[0])).min() < 1e-7
    product = np.prod(orbit.multiplier_real[0, :2].values + 1j * orbit.multiplier_imag[0, :2].values)
    assert product == pytest.approx(np.exp(-0.3 * loops * period), rel=1e-7)  # Liouville's formula


@pytest.mark.parametrize(
    "model, changes",
    [
        ("size-structured", {"N_T": 2.5, "definitions.R": "P/(P + l)*(1 + 0.2*sin(pi*t/10))"}),
        (
            "closed-npz",
            {
                "N_T": 0.35,
                "delays.recycling.kernel": "discrete",
                "definitions.h": "P/(P + K)*(1 + 0.1*step(sin(pi*t/10 + 1)))",
            },
        ),
    ],
)
def test_forced_memories_and_totals_against_simulation(model, changes):
    start = {"initial.P": 0.1, "initial.Z": 0.05, "solver.rtol": 1e-11}
    setup = npz.load(model, changes | start)
    orbit, result = npz.cycle(setup, period=20), run(setup, {"time.end": 2000, "time.save_every": 0.25})
    assert distance(result.P[-81::20], orbit.P.interp(phase=np.linspace(0, 1, 5))) < 1e-8


@pytest.mark.parametrize(
    "rate, period, sections, complaint",
    [
        ("sin(t) - u", 6.28, {}, "does not repeat after that time"),
        ("step(t - 3) - u", 1, {}, "does not repeat after that time"),
        ("sin(t) - u", None, {}, "--period"),
        ("sin(t) - u", -1, {}, "above 0"),
        ("sin(t) - u", "year", {}, "above 0"),
        ("1 - u", 1, {}, "nothing in the equations depends on t"),
        ("L - u", 1, {"data": {"L": {"points": [0, 99], "values": [1, 2]}}}, "has no `period`"),
        ("sin(2*pi*t) + x - u", 1, {"domain": {"length": 1, "cells": 4}}, "depends on x"),
    ],
)
def test_a_period_that_does_not_fit_is_refused(rate, period, sections, complaint):
    with pytest.raises(npz.InputError, match=complaint):
        npz.cycle(equations({"u": rate}, {"u": 0}, 10, **sections), period=period)


def test_the_command_takes_a_period(tmp_path, capsys):
    (tmp_path / "day.toml").write_text('[fields.u]\nrate = "sin(pi*t) - u"\n[initial]\nu = 0\n')
    assert main(["cycle", str(tmp_path / "day.toml"), "--period", "2"]) == 0
    assert "a period of 2 days" in capsys.readouterr().out
