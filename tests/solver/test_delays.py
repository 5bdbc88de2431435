"""Delays: the two forms against each other, quadrature in physical space, and exact solutions."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import quad, quad_vec
from scipy.special import lambertw
from small_models import distance, equations, finish, run, simulation

import spatialnpz as npz

BOTH_DELAYS = {
    "tau1": 6,
    "tau2": 4,
    "d1": 0.01,
    "d2": 0.3,
    "domain.cells": 40,
    "initial.N": "N_eq*(1 + 0.3*cos(2*x))",
    "initial.P": "P_eq*(1 + 0.6*cos(x)*cos(2*x))",
    "time.end": 40,
    "solver.rtol": 1e-10,
}
MOVING_PAST = {
    "history.N": "N_eq*(1 + 0.3*cos(2*x)*cos(t) + 0.1*sin(t/3))",
    "history.P": "P_eq*exp(t/5)*(1 + cos(x)/2)",
}
KERNELS = {
    "weak": ({"kernel": "weak", "mean": 0.8}, stats.expon(scale=0.8)),
    "strong": ({"kernel": "strong", "mean": 1.5}, stats.gamma(2, scale=0.75)),
    "singular": ({"kernel": "gamma", "mean": 0.6, "shape": 0.4}, stats.gamma(0.4, scale=1.5)),
    "fractional": ({"kernel": "gamma", "mean": 1, "shape": 2.5}, stats.gamma(2.5, scale=0.4)),
    "narrow": ({"kernel": "gamma", "mean": 2, "variance": 0.01}, stats.gamma(400, scale=0.005)),
    "uniform": ({"kernel": "uniform", "mean": 2, "half_width": 1.5}, stats.uniform(0.5, 3)),
    "tent": ({"kernel": "tent", "mean": 2, "half_width": 2}, stats.triang(0.5, 0, 4)),
    "table": ({"kernel": "table", "lags": [1, 2, 5], "weights": [0, 7, 0]}, stats.triang(0.25, 1, 4)),
}


def gamma_kernels(shape):
    return {
        f"delays.{name}.{key}": value
        for name in ("growth", "recycling")
        for key, value in (("kernel", "gamma"), ("shape", shape))
    }


@pytest.mark.parametrize(
    "shape, past", [(1, {}), (2, {}), (7, {}), (1, MOVING_PAST), (3, MOVING_PAST), (1.3, {}), (2.5, {})]
)
def test_kernel_and_auxiliary_forms_agree(shape, past):
    setup = npz.load("gourley-ruan", BOTH_DELAYS | gamma_kernels(shape) | past)
    kernel, chain = (run(setup, {"solver.form": form}) for form in ("kernel", "auto"))
    assert "kernel" in kernel.solver_forms
    assert "kernel" not in chain.solver_forms
    for name in ("N", "P", "growth", "recycling"):
        assert distance(kernel[name], chain[name]) < 1e-8


def heat_kernel(x, y, spread):
    """G(x, y, t) on [0, π] by the method of images, with spread = d t. It uses no cosine series."""
    images = 2 * np.pi * np.arange(-12, 13)[:, None, None]
    gaps = np.concatenate([x[:, None] - y + images, x[:, None] + y + images])
    return np.exp(-(gaps**2) / (4 * spread)).sum(axis=0) / np.sqrt(4 * np.pi * spread)


@pytest.mark.parametrize("name", ["strong", "fractional", "narrow", "uniform", "tent", "discrete"])
def test_the_delay_term_is_the_integral_of_the_heat_kernel(name):
    """u = (2 + cos x)(2 + sin t) at all times, and the delay averages u / (1 + u)."""
    keys, density = KERNELS.get(name, ({"kernel": "discrete", "mean": 1.3}, None))
    setup = equations(
        {"u": "(2 + cos(x))*cos(t)"},
        {"u": "(2 + cos(x))*(2 + sin(t))"},
        2.2,
        delays={"m": {"of": "u/(1 + u)", "diffusivity": 0.3} | keys},
        domain={"length": "pi", "cells": 24},
        solver={"form": "kernel"},
    )
    result = run(setup)
    x = result.x.values[::5]

    def averaged(lag):
        cells = int(40 + 6 / np.sqrt(0.3 * lag))
        y = (np.arange(cells) + 0.5) * np.pi / cells
        u = (2 + np.cos(y)) * (2 + np.sin(2.2 - lag))
        return heat_kernel(x, y, 0.3 * lag) @ (u / (1 + u)) * np.pi / cells

    if density:
        limits = max(density.ppf(1e-11), 1e-5), density.isf(1e-12)
        exact = quad_vec(lambda lag: density.pdf(lag) * averaged(lag), *limits, epsabs=1e-11, points=[2])[0]
    else:
        exact = averaged(1.3)
    assert distance(result.m[-1, ::5], exact) < 1e-9


@pytest.mark.parametrize("form", ["kernel", "auto"])
@pytest.mark.parametrize("name", KERNELS)
def test_each_kernel_and_its_pending_amount_match_quadrature(name, form):
    keys, density = KERNELS[name]
    setup = equations(
        {"u": "cos(t)", "held": "pending(m)", "got": "m"},
        {"u": "2 + sin(t)", "held": 0, "got": 0},
        7,
        delays={"m": {"of": "u"} | keys},
        solver={"form": form},
    )
    result = run(setup)

    def mean_of(function):
        return quad(lambda p: function(density.ppf(p)), 0, 1, epsabs=1e-11, limit=400, points=[0.25, 0.5])[0]

    assert float(result.m[-1]) == pytest.approx(mean_of(lambda s: 2 + np.sin(7 - s)), abs=2e-9)
    assert float(result.got[-1]) == pytest.approx(mean_of(lambda s: 14 + np.cos(s) - np.cos(7 - s)), abs=1e-8)
    pending = mean_of(lambda s: 14 * s + np.sin(7 - s) + np.sin(s) - np.sin(7))
    assert float(result.held[-1]) == pytest.approx(pending, abs=1e-7)


def step_response(t, lag):
    """u' = -u(t - lag), u(0) = 1, u = 0 before."""
    return sum((-1) ** n * (t - n * lag) ** n / math.factorial(n) for n in range(min(int(t / lag), 60) + 1))


@pytest.mark.parametrize("lag", [1, 0.37, 1e-3, 1e-9])
def test_a_history_that_jumps_at_zero(lag):
    setup = equations({"u": "-u(t - lag)"}, {"u": 1}, 6, history={"u": 0}, parameters={"lag": lag})
    result = run(setup, {"time.save_every": 0.25})
    assert distance(result.u, [step_response(t, lag) for t in result.time.values]) < 1e-9
    assert result.solver_steps < 500


def test_a_jump_inside_the_history_is_carried_forward():
    result = run(equations({"u": "-u(t - 1)"}, {"u": "step(t + 0.4)"}, 5))
    exact = [step_response(t + 0.4, 1) for t in result.time.values]
    assert distance(result.u, exact) < 1e-9


def test_several_lags_with_one_of_zero():
    """exp(σt) solves it when σ is a root."""
    lags = {"a": 0, "b": 0.7, "c": math.sqrt(2), "d": 3.1}
    growth = 0.2
    gain = growth + sum(math.exp(-growth * lag) for lag in lags.values()) / 5
    rate = f"{gain!r}*u - (u(t - a) + u(t - b) + u(t - c) + u(t - d))/5"
    result = run(equations({"u": rate}, {"u": "exp(0.2*t)"}, 12, parameters=lags))
    assert distance(result.u / np.exp(growth * result.time), 1) < 1e-8


@settings(max_examples=25)
@given(st.floats(0.01, 1.5), st.floats(0.05, 3))
def test_the_leading_mode_of_a_delayed_decay_is_kept(strength, lag):
    root = complex(lambertw(-strength)) / lag
    parameters = {"a": strength / lag, "lag": lag, "sigma": root.real, "omega": root.imag}
    setup = equations(
        {"u": "-a*u(t - lag)"}, {"u": "exp(sigma*t)*cos(omega*t)"}, 8 * lag, parameters=parameters
    )
    result = run(setup)
    assert distance(result.u, np.exp(root * result.time.values).real) < 2e-9


@pytest.mark.parametrize("kernel", ["weak", "strong", "discrete"])
def test_a_vanishing_delay_sets_no_step_limit(kernel):
    base = {"delays.growth.kernel": kernel, "time.end": 50, "solver.rtol": 1e-10}
    instant, short = (run("gourley-ruan", base | {"tau2": mean}) for mean in (0, 1e-7))
    assert distance(instant.P, short.P) < 1e-9
    assert distance(instant.growth, instant.N / (5.85 + instant.N)) < 1e-15
    assert short.solver_steps < 600


@pytest.mark.parametrize("kernel", ["discrete", "strong"])
def test_the_stored_past_is_bounded_by_the_kernels_reach(kernel):
    capacities = []
    for end in (2000, 8000):
        started = simulation(
            "closed-npz", {"delays.recycling.kernel": kernel, "tau": 1, "solver.form": "kernel"}, [end]
        )
        finish(started)
        capacities.append(started._w.tracks[0].capacity)
    assert capacities[1] < 1.05 * capacities[0] < started._w.steps / 4


def test_the_auxiliary_form_is_refused_where_there_is_none():
    for keys in ({"delays.growth.kernel": "discrete"}, gamma_kernels(2.5)):
        with pytest.raises(npz.InputError, match=r"auxiliary.*delays.growth has a (discrete|gamma) kernel"):
            run("gourley-ruan", keys | {"solver.form": "auxiliary"})


def test_a_dropped_tail_that_comes_to_matter_is_reported():
    delay = {"m": {"of": "u", "kernel": "weak", "mean": 1}}
    setup = equations({"u": "-5*u"}, {"u": 1}, 40, 1e-8, delays=delay)
    assert float(run(setup).m[-1]) == pytest.approx(1.25 * np.exp(-40), rel=1e-7)
    with pytest.warns(npz.AccuracyWarning, match="kernel form drops"):
        run(setup, {"solver.form": "kernel"})


@pytest.mark.parametrize("keys", [{"kernel": "discrete"}, {"kernel": "uniform", "half_width": 1}])
def test_a_quiet_system_does_not_stride_over_a_pulse_in_its_past(keys):
    start = {"u": "1 + exp(-((t + 37.3)/2)^2)", "v": 0}
    result = run(equations({"u": 0, "v": "m"}, start, 100, delays={"m": {"of": "u", "mean": 100} | keys}))
    assert float(result.v[-1]) == pytest.approx(100 + 2 * np.sqrt(np.pi), abs=1e-7)


@pytest.mark.parametrize("form", ["kernel", "auxiliary"])
def test_a_history_that_grows_backwards_almost_as_fast_as_the_kernel_falls(form):
    delay = {"m": {"of": "u", "kernel": "weak", "mean": 2}}
    result = run(equations({"u": "-0.4*u"}, {"u": "exp(-0.4*t)"}, 5, delays=delay, solver={"form": form}))
    assert distance(result.m / result.u, 5) < 1e-7


@pytest.mark.parametrize("kernel, ratio", [("discrete", 2 * np.expm1(0.5)), ("weak", 2)])
def test_a_pending_amount_in_a_rate_follows_a_crash(kernel, ratio):
    delay = {"m": {"of": "u", "kernel": kernel, "mean": 1}}
    setup = equations({"u": "-u/2", "v": "pending(m)/u - v"}, {"u": "exp(-t/2)", "v": 0}, 150, delays=delay)
    assert float(run(setup).v[-1]) == pytest.approx(ratio, rel=1e-7)


def test_a_break_point_on_a_zero_at_the_tightest_tolerance():
    result = run(equations({"u": "-u(t - pi/2)"}, {"u": "cos(t)"}, 20, 1e-13))
    assert distance(result.u, np.cos(result.time)) < 1e-11


@pytest.mark.parametrize("form", ["auxiliary", "kernel"])
@pytest.mark.parametrize("width, age", [(0.1, 1.7), (0.03, 5), (0.1, 20)])
def test_a_narrow_pulse_in_the_history_is_remembered(form, width, age):
    setup = equations(
        {"u": "0*m"},
        {"u": 1},
        0,
        delays={"m": {"of": "u", "kernel": "weak", "mean": 7}},
        history={"u": f"1 + exp(-((t + {age})/{width})^2)"},
        solver={"form": form},
    )
    exact = 1 + width * np.sqrt(np.pi) / 7 * np.exp(-age / 7 + (width / 14) ** 2)
    assert float(run(setup).m[0]) == pytest.approx(exact, abs=1e-9)
