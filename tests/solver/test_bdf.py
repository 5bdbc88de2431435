"""The implicit method, and the choice between the two."""

import warnings

import numpy as np
import pytest
from small_models import distance, equations, finish, run, simulation

import spatialnpz as npz
from spatialnpz._solver.simulation import Simulation

ROBERTSON = {"A": "-0.04*A + 1e4*B*C", "B": "0.04*A - 1e4*B*C - 3e7*B^2", "C": "3e7*B^2"}
OREGONATOR = {"a": "77.27*(b + a*(1 - 8.375e-6*a - b))", "b": "(c - (1 + a)*b)/77.27", "c": "0.161*(a - c)"}
HIRES = {
    "a": "-1.71*a + 0.43*b + 8.32*c + 0.0007",
    "b": "1.71*a - 8.75*b",
    "c": "-10.03*c + 0.43*d + 0.035*e",
    "d": "8.32*b + 1.71*c - 1.12*d",
    "e": "-1.745*e + 0.43*f + 0.43*g",
    "f": "-280*f*h + 0.69*d + 1.71*e - 0.43*f + 0.69*g",
    "g": "280*f*h - 1.81*g",
    "h": "-280*f*h + 1.81*g",
}
# The Bari test set (Mazzia and Magherini 2008): rates, start, end, and the reference solution.
BARI = {
    "robertson": (
        ROBERTSON,
        [1, 0, 0],
        1e11,
        [2.083340149701255e-8, 8.333360770334713e-14, 0.9999999791665050],
    ),
    "oregonator": (OREGONATOR, [1, 2, 3], 360, [1.000814870318523, 1228.178521549917, 132.0554942846706]),
    "hires": (
        HIRES,
        [1, 0, 0, 0, 0, 0, 0, 0.0057],
        321.8122,
        [
            7.371312573325668e-4,
            1.442485726316185e-4,
            5.888729740967575e-5,
            1.175651343283149e-3,
            2.386356198831331e-3,
            6.238968252742796e-3,
            2.849998395185769e-3,
            2.850001604814231e-3,
        ],
    ),
}
# Its stiffness comes and goes, and u = 2 + sin(t) throughout.
TIDAL = {"u": "cos(t) - 1e5*max(0, sin(t/10))^2*(u^2 - (2 + sin(t))^2)"}


@pytest.mark.parametrize("method", ["auto", "bdf"])
@pytest.mark.parametrize("name", BARI)
def test_the_bari_test_set(name, method):
    rates, start, end, published = BARI[name]
    result = run(equations(rates, dict(zip(rates, start, strict=True)), end, solver={"method": method}))
    assert result.to_array()[:, -1].values == pytest.approx(published, rel=1e-7, abs=0)
    assert result.solver_steps < 20_000
    assert "bdf" in result.solver_method


@pytest.mark.parametrize("order, step", [(1, 1e-4), (2, 0.005), (3, 0.01), (4, 0.02), (5, 0.03)])
def test_observed_order(order, step):
    def error(step):
        setup = equations({"u": "v", "v": "-u"}, {"u": 0, "v": 1}, 100, 1e-12, solver={"method": "bdf"})
        started = simulation(setup, {"solver.max_step": step}, np.array([1e-3, 100]))
        started._w.record_capacity, started._methods.current.struct.max_order = 1, order
        while not started.saved:
            started.advance()
        # The tolerance stays tight for Newton's method, and so for the choice of order.
        started._w.rtol = 1e3
        last = finish(started)
        return np.hypot(last["u"][-1] - np.sin(100), last["v"][-1] - np.cos(100))

    assert np.log(error(step) / error(step / 1.5)) / np.log(1.5) == pytest.approx(order, abs=0.05)


def test_auto_changes_both_ways_and_says_so():
    result = run(equations(TIDAL, {"u": 2}, 300, 1e-8))
    assert distance(result.u, 2 + np.sin(result.time)) < 1e-6
    assert result.solver_method == "adams, bdf"
    assert result.solver_method_changes >= 8
    assert run("gourley-ruan", {"time.end": 100}).solver_method == "adams"


@pytest.mark.parametrize("lag", [1, 1e-7])
def test_stiffness_through_a_lag(lag):
    rate = "cos(t) - 1e6*(u^2 - (2 + sin(t))^2) + 1e6*(u(t - lag) - 2 - sin(t - lag))"
    result = run(equations({"u": rate}, {"u": "2 + sin(t)"}, 30, 1e-8, parameters={"lag": lag}))
    assert distance(result.u, 2 + np.sin(result.time)) < 1e-7
    assert result.solver_bdf_steps < 2000


@pytest.mark.parametrize("shape", [[48], [16, 12]])
def test_stiff_reactions_on_modes(shape):
    field = {"rate": "cos(t) + cos(x) - 1e8*(u^2 - (3 + sin(t) + cos(x))^2)", "diffusivity": 1}
    domain = {"length": ["pi"] * len(shape), "cells": shape}
    result = run(equations({"u": field}, {"u": "3 + cos(x)"}, 10, 1e-8, domain=domain))
    assert float(abs(result.u - 3 - np.sin(result.time) - np.cos(result.x)).max()) < 1e-6
    assert result.solver_bdf_steps < 1000


RIPPLE = {"domain.cells": 24, "initial.P": "P_eq*(1 + 0.05*cos(x))"}
MEMORIES = [
    ("gourley-ruan", RIPPLE),
    ("gourley-ruan", RIPPLE | {"delays.growth.kernel": "discrete", "tau2": 3.5}),
    ("closed-npz", {"delays.recycling": {"kernel": "gamma", "shape": 2.5}}),
    ("closed-npz", {"delays.recycling": {"kernel": "tent", "half_width": 2}}),
    ("closed-npz", {"delays.recycling.kernel": "weak", "solver.form": "kernel"}),
    ("size-structured", {}),
]


@pytest.mark.parametrize("model, changes", MEMORIES)
def test_both_methods_agree_on_every_kind_of_memory(model, changes):
    changes = changes | {"time.end": 30, "solver.rtol": 1e-9}
    explicit, implicit = (run(model, changes | {"solver.method": method}) for method in ("adams", "bdf"))
    for name in explicit:
        np.testing.assert_allclose(implicit[name], explicit[name], rtol=2e-6, err_msg=name)


@pytest.mark.parametrize(
    "source, changes",
    [
        (equations(TIDAL, {"u": 2}, 100, 1e-8), {}),
        (equations({"u": "0.9*sign(sin(t) - u)"}, {"u": 0}, 20, 1e-8), {}),
        *((model, changes | {"solver.method": "bdf", "time.end": 20}) for model, changes in MEMORIES[1::4]),
        (
            "closed-npz",
            {"delays.recycling": {"kernel": "gamma", "shape": 20}, "solver.method": "bdf", "time.end": 20},
        ),
    ],
)
def test_checkpoints_and_saved_times_change_nothing(source, changes):
    problem = npz.load(source, changes)._problem
    times = np.linspace(0, problem.timing.end, 41)
    whole = finish(Simulation(problem, times[::8]))
    state, parts = None, []
    for count in range(1, len(times) + 1):
        piece = Simulation(problem, times[:count], state)
        parts.append(finish(piece))
        state = piece.state()
    for name, values in whole.items():
        np.testing.assert_array_equal(np.concatenate([part[name] for part in parts])[::8], values)


def test_an_absent_invader_is_not_seeded_by_the_linear_algebra():
    rates = {"N": "1e6*(1 - N^2) - 1e7*N*P", "P": "N*P"}
    result = run(equations(rates, {"N": 0.1, "P": 0}, 1000, 1e-8))
    assert (result.P == 0).all()
    assert "bdf" in result.solver_method


@pytest.mark.parametrize("seed", range(12))
def test_a_fast_root_that_grows_is_reported_whatever_the_basis(seed):
    """The state rests exactly on the equilibrium, so only the Jacobian can tell."""
    random = np.random.default_rng(seed)
    basis, grows = random.normal(size=(3, 3)) * 10 ** random.uniform(-2, 2, (3, 1)), seed % 2
    turning = 50.0 * (seed % 4 > 1)
    real = 2.0 if grows else -2.0
    matrix = basis @ np.array([[real, turning, 0], [-turning, real, 0], [0, 0, -1e3]]) @ np.linalg.inv(basis)
    slopes = {f"a{i}{j}": float(matrix[i, j]) for i, j in np.ndindex(3, 3)}
    rates = {f"u{i}": " + ".join(f"a{i}{j}*(u{j} - 1)" for j in range(3)) for i in range(3)}
    source = equations(rates, dict.fromkeys(rates, 1), 100, 1e-6, parameters=slopes, solver={"method": "bdf"})
    with warnings.catch_warnings(action="ignore"):
        result = run(source)
    assert ("rests on an unstable equilibrium" in result.warnings) == grows


@pytest.mark.parametrize("rtol", [1e-4, 1e-8])
def test_a_stiff_model_at_rest_stays_there_between_its_steps(rtol):
    rates = {"N": "D*(10 - N) - g*N/(k + N)*P", "P": "g*N/(k + N)*P - D*P - m*P^2"}
    ranges = {"k": (1e-4, 0.01), "D": (0.03, 0.3), "g": (1, 3), "m": (0.01, 0.3)}
    setup = npz.load(
        equations(rates, {"N": "N_eq", "P": "P_eq"}, 1000, rtol, parameters=dict.fromkeys(ranges, 1))
    )
    random = np.random.default_rng(1)
    for _ in range(60):
        result = run(setup, {name: random.uniform(*span) for name, span in ranges.items()})
        assert distance(result.N / result.N[0], 1) < 30 * rtol
