"""The generated code: that it is right, that numbers do not change it, and that large models compile."""

import ctypes

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from small_models import equations, run

import spatialnpz as npz
from spatialnpz import _limits
from spatialnpz._model.expressions.graph import FUNCTIONS, OPERATORS, apply, evaluate, symbol
from spatialnpz._solver.runtime import generated, jit
from spatialnpz._solver.runtime.structs import Struct, viewer
from spatialnpz._solver.setup import wiring
from spatialnpz._solver.setup.formulas import Symbols

ARITIES = dict.fromkeys([*"+-*/^", "min", "max", "atan2", "or else"], 2) | {"if": 3}
AWKWARD = [0.0, 1.0, -1.0, 0.3, -2.5, 40.0, 1e-300, np.inf, -np.inf, np.nan]


def programs_made():
    return generated.formulas_function.cache_info().misses + generated.kernels_function.cache_info().misses


@pytest.mark.parametrize("optimised", [True, False])
def test_every_operation_agrees_with_numpy_also_on_nan_and_infinity(optimised):

    values = dict(zip("abc", (grid.ravel() for grid in np.meshgrid(*[AWKWARD] * 3)), strict=True))
    a, count = symbol("a"), len(AWKWARD) ** 3
    job = [apply(op, *map(symbol, "abc"[: ARITIES.get(op, 1)])) for op in {**OPERATORS, **FUNCTIONS}]
    job += [a**power for power in (2, 3, 8, 0.5, -1, -2, 2.5)]
    if not optimised:
        job.append(sum(k * symbol("c") for k in range(2, generated._MAX_OPTIMISED)))
    formulas = Symbols((), (*"abc", ""), cells=count).formulas((tuple(job),), range(len(job)))
    inputs, outputs = np.array([*values.values()]), np.zeros((len(job), count))
    rows = [np.array([row.ctypes.data for row in array]) for array in (inputs, outputs)]
    arrays = [array.ctypes.data for array in (formulas.numbers, formulas.places, *rows)]
    function = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_double, *[ctypes.c_int64] * 7)(
        formulas.function
    )
    function(0, 0.0, 0, *arrays, 0, count)
    for expression, found in zip(job, outputs, strict=True):
        # The square root of minus infinity is NaN to NumPy, and infinite to C's pow().
        kept = (values["a"] != -np.inf) | (expression.op != "^")
        expected = evaluate(expression, values)
        np.testing.assert_allclose(found[kept], expected[kept], rtol=1e-12, err_msg=expression.op)


@pytest.mark.parametrize(
    "change",
    [{"tau1": 3}, {"tau2": 0}, {"k": 5}, {"delays.growth.kernel": "discrete"}, {"domain.cells": 20}],
)
def test_a_new_parameter_compiles_nothing(change):
    run("gourley-ruan", {"time.end": 1})
    before = programs_made()
    run("gourley-ruan", {"time.end": 1} | change)
    assert programs_made() == before


@pytest.mark.parametrize("over", [{}, {"over": "i"}], ids=["plain", "classes"])
@pytest.mark.parametrize("method", ["adams", "bdf"])
def test_a_new_number_in_a_rate_compiles_nothing_and_is_used(over, method):
    def check(growth, capacity, power):
        rate = {"rate": f"{growth}*u*(1 - (u/{capacity})^{power})"} | over
        sections = {"solver": {"method": method}} | ({"classes": {"i": 3}} if over else {})
        end = run(equations({"u": rate}, {"u": 0.1}, 2, **sections)).u.sel(time=2)
        fading = ((capacity / 0.1) ** power - 1) * np.exp(-2 * growth * power)
        assert np.allclose(end, capacity * (1 + fading) ** (-1 / power), rtol=1e-7)  # Richards's curve

    check(0.7, 0.7, 1.25)  # two of its numbers are equal
    before = programs_made()
    check(1.9, 3, 1.75)
    assert programs_made() == before


def food_web(species, links, seed=1):
    """Return its rates as text, and their matrix of interactions."""
    rng, matrix = np.random.default_rng(seed), -np.eye(species)
    rates = {f"u{i}": f"u{i}*(1 - u{i})" for i in range(species)}
    for _ in range(links):
        (eater, food), strength = rng.choice(species, 2, replace=False), round(rng.uniform(0.01, 0.1), 4)
        rates[f"u{eater}"] += f" + {strength / 2}*u{eater}*u{food}"
        rates[f"u{food}"] += f" - {strength}*u{food}*u{eater}"
        matrix[eater, food] += strength / 2
        matrix[food, eater] -= strength
    return rates, matrix


@pytest.mark.parametrize("method", ["adams", "bdf"])
def test_a_food_web_of_600_products(method, monkeypatch):
    monkeypatch.setattr(wiring, "_MAX_WRITTEN_PARTIALS", 1000)  # so that its Jacobian is had by columns
    rates, matrix = food_web(20, 300)
    result = run(equations(rates, dict.fromkeys(rates, 0.1), 3, solver={"method": method}))
    exact = solve_ivp(
        lambda t, u: u * (1 + matrix @ u), (0, 3), np.full(20, 0.1), "DOP853", rtol=1e-12, atol=0
    )
    assert [result[name][-1] for name in rates] == pytest.approx(exact.y[:, -1], rel=1e-7)


def test_a_jacobian_by_columns_gives_the_steps_of_one_written_out(monkeypatch):
    rates = {"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"}  # Robertson (1966)
    model = equations(rates, {"a": 1, "b": 0, "c": 0}, 100, 1e-6, solver={"method": "bdf"})
    written = run(model)
    monkeypatch.setattr(wiring, "_MAX_WRITTEN_PARTIALS", 0)
    by_columns = run(model)
    assert by_columns.solver_steps == pytest.approx(written.solver_steps, rel=0.05)
    assert np.allclose(by_columns.b, written.b, rtol=1e-4, atol=0)


def test_an_infinite_slope_spoils_only_its_own_column_of_the_jacobian():
    rates = {"A": "-1e5*(A^2 - cos(t) - 2) + sqrt(B)", "B": "-B*A"}
    fields = {name: {"rate": rate, "over": "i"} for name, rate in rates.items()}
    result = run(equations(fields, {"A": 1, "B": 0}, 0.1, 1e-8, classes={"i": 2}, solver={"method": "bdf"}))
    assert np.allclose(result.A[-1], np.sqrt(np.cos(0.1) + 2), rtol=1e-6) and result.solver_steps < 500


def test_a_long_formula_over_classes():
    limits = np.linspace(0.2, 0.9, 400).round(4)
    supply = " + ".join(f"{limit}*P/({limit} + P)" for limit in limits)
    rate = {"rate": f"({supply})/400 - i*P", "over": "i"}
    result = run(equations({"P": rate}, {"P": 1}, 1, classes={"i": 3}, solver={"method": "bdf"}))

    def slope(t, p):
        return np.mean(limits * p[:, None] / (limits + p[:, None]), axis=1) - np.arange(1, 4) * p

    exact = solve_ivp(slope, (0, 1), np.ones(3), "DOP853", rtol=1e-12, atol=0)
    assert np.allclose(result.P[-1], exact.y[:, -1], rtol=1e-6, atol=0)


def test_120_events():
    names = [f"P{k}" for k in range(120)]
    events = {f"e{k}": {"when": f"u > {k + 0.5}", "set": {name: "u"}} for k, name in enumerate(names)}
    rates = {"u": "1"} | dict.fromkeys(names, "0")
    result = run(equations(rates, dict.fromkeys(rates, 0), 121, events=events))
    assert [result[name][-1] for name in names] == pytest.approx(np.arange(120) + 0.5)


def test_a_season_of_100_harmonics():
    result = run(equations({"u": " + ".join(f"cos({k}*t)/{k}" for k in range(1, 101))}, {"u": 1}, 2))
    k = np.arange(1, 101)
    assert np.allclose(result.u, 1 + np.sin(np.outer(result.time, k)) @ (1 / k**2), rtol=1e-8)


def test_what_is_too_large_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(_limits, "COMPILED_OPERATIONS", 100)
    rates, _ = food_web(5, 40)
    with pytest.raises(npz.InputError, match=r"fields.*too many to compile"):
        run(equations(rates, dict.fromkeys(rates, 0.1), 1))


class Span(Struct):
    range: int


span_at = viewer(Span)


def sum_below(address: int, step: int) -> int:
    total = 0
    for i in range(0, span_at(address).range, step):
        total += i
    return total


def test_an_attribute_may_be_called_range():
    span = Span(range=10)
    assert jit.entry_point(sum_below)(span.address, 3) == 18
