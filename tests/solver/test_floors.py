"""No floor of the error control may cost a small field its digits, nor its want stop a run."""

import numpy as np
import pytest
from small_models import equations, run


@pytest.mark.parametrize("method", ["adams", "bdf"])
@pytest.mark.parametrize("supply", ["t < 5", "t <= 5", "(t > -1) - (t > 5)", "t^2 < 25"])
def test_a_supply_that_is_switched_off_leaves_no_floor(supply, method):
    rates = {"P": f"({supply}) + if(t < 65, -1, 1)*P"}
    result = run(equations(rates, {"P": 1}, 125, 1e-9, solver={"method": method}))
    assert float(result.P[-1]) == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("supply", [1e-20, 1e-40, 1e-100])
def test_a_population_founded_by_a_trickle_keeps_its_timing(supply):
    result = run(equations({"A": f"{supply} + A"}, {"A": 0}, -np.log(supply), 1e-9))
    assert float(result.A[-1]) == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("supply", [1e-15, 1e-25])
def test_a_fast_decay_lands_on_its_small_supply(supply):
    result = run(equations({"P": f"{supply}*(2 + sin(10*t)) - 40*P"}, {"P": 1}, 4, 1e-8))
    time = result.time.values
    held = supply * (2 / 40 + (40 * np.sin(10 * time) - 10 * np.cos(10 * time)) / 1700)
    assert np.allclose(result.P, held + (1 - held[0]) * np.exp(-40 * time), rtol=1e-6, atol=0)


@pytest.mark.parametrize("rate", [100, 1e4])
def test_what_is_gone_by_night_rises_at_each_dawn(rate):
    result = run(equations({"X": f"{rate}*(max(0, sin(2*pi*t)) - X)"}, {"X": 0}, 60.25, 1e-10))
    assert float(result.X[-1]) == pytest.approx(
        rate * (rate + 2 * np.pi * np.exp(-rate / 4)) / (rate**2 + 4 * np.pi**2), rel=1e-8
    )


@pytest.mark.parametrize("winter", [60, 120])
def test_a_column_that_dies_back_everywhere_grows_again_on_time(winter):
    field = {"rate": f"tanh(t - {winter})*P", "diffusivity": 1, "velocity": 0.1}
    result = run(equations({"P": field}, {"P": 1}, 2 * winter, 1e-8, domain={"depth": 20, "cells": 40}))
    assert float(result.P[-1].mean()) == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("space", ["modes", "cells"])
def test_a_pending_amount_follows_a_crash_in_space(space):
    mixing = 0.3 if space == "modes" else 0
    start = {"u": "exp(-t/2)*(2 + cos(x))", "v": 0}
    delay = {"of": "u", "kernel": "discrete", "mean": 1, "diffusivity": mixing}
    sections = {"delays": {"m": delay}, "domain": {"length": "pi", "cells": 8}, "solver": {"space": space}}
    result = run(equations({"u": "-u/2", "v": "pending(m)/u - v"}, start, 100, 1e-9, **sections))
    waves = 4 * np.expm1(0.5) + np.expm1(0.5 - mixing) / (0.5 - mixing) * np.cos(result.x)
    assert np.allclose(result.v[-1], waves / (2 + np.cos(result.x)), rtol=1e-6, atol=0)


def test_a_column_that_dies_out_for_good_does_not_hold_up_the_run():
    field = {"rate": "-0.5*P", "diffusivity": 10, "velocity": 0.5}
    result = run(equations({"P": field}, {"P": 1}, 3000, 1e-8, domain={"depth": 50, "cells": 40}))
    assert float(result.P.sel(time=1000).mean()) == pytest.approx(np.exp(-500), rel=1e-4)
    assert result.solver_steps < 20_000
