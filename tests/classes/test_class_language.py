"""Formulas over classes, against the same formulas worked out one class at a time in plain Python."""

import ctypes
import math
import random

import numpy as np
import pytest
import xarray as xr

import spatialnpz as npz
from spatialnpz._model.expressions.calculus import derivative
from spatialnpz._model.expressions.class_loops import LoopProgram
from spatialnpz._model.expressions.graph import Evaluator
from spatialnpz._solver.runtime.generated import kernels_function

SIZES = {"i": 4, "j": 3, "k": 4}
OVER = {"P": "i", "Z": "j", "G": "ji", "a": "ki", "b": "j", "N": "", "r": ""}
FIELDS = ("P", "Z", "G", "N")


def random_formula(rng, values, free, depth):
    """Its text, and a function of the indices that gives its value."""
    kind = rng.choice(["name"] * 2 + ["+", "-", "*", "*", "/", "sum", "sum", "tanh", "if"] * (depth > 0))
    if kind == "name":
        name = rng.choice(list(OVER))
        if set(OVER[name]) <= set(free) and rng.random() < 0.5:
            return name, lambda at: values[name][tuple(at[index] - 1 for index in OVER[name])]
        places = [f"{rng.choice([*free, '2'])} + {rng.choice([0, 0, 0, 1, -1])}" for _ in OVER[name]]

        def picked(at):
            where = tuple(eval(place, dict(at)) - 1 for place in places)
            inside = all(0 <= one < size for one, size in zip(where, values[name].shape, strict=True))
            return values[name][where] if inside else 0.0

        return f"{name}[{', '.join(places)}]" if places else name, picked
    index = rng.choice(list(SIZES))
    a, f = random_formula(rng, values, sorted({*free, index}) if kind == "sum" else free, depth - 1)
    if kind == "sum":
        return f"sum({a}*{index}, {index})", lambda at: sum(
            f(at | {index: n}) * n for n in range(1, SIZES[index] + 1)
        )
    b, g = random_formula(rng, values, free, depth - 1)
    return {
        "+": (f"({a} + {b})", lambda at: f(at) + g(at)),
        "-": (f"({a} - {b})", lambda at: f(at) - g(at)),
        "*": (f"({a}*{b})", lambda at: f(at) * g(at)),
        "/": (f"({a}/(1 + ({b})^2))", lambda at: f(at) / (1 + g(at) ** 2)),
        "tanh": (f"tanh({a})", lambda at: math.tanh(f(at))),
        "if": (f"if({a} > 0.7, {b}, N)", lambda at: g(at) if f(at) > 0.7 else values["N"][()]),
    }[kind]


def by_loops(expressions, state, parameters):
    program = LoopProgram([expressions], frozenset(parameters))
    memory = program.memory(parameters).copy()
    for name, address in program.inputs.items():
        memory[address] = state[name]
    kind = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4)
    run_steps = kind(kernels_function(tuple(program.kernels)))
    run_steps(memory.ctypes.data, program.steps.ctypes.data, *program.bounds[0].tolist())
    return memory[program.results[0]]


@pytest.mark.parametrize("seed", range(60))
def test_random_formulas_have_the_right_values_and_slopes(seed):
    rng, numbers = random.Random(seed), np.random.default_rng(seed)
    values = {name: numbers.uniform(0.2, 1.2, [SIZES[i] for i in over]) for name, over in OVER.items()}
    formulas = {name: random_formula(rng, values, list(OVER[name]), 4) for name in FIELDS}
    problem = npz.load(
        {
            "classes": SIZES,
            "parameters": {name: {"over": list(OVER[name]), "value": values[name]} for name in "abr"},
            "fields": {name: {"over": list(OVER[name]), "rate": formulas[name][0]} for name in FIELDS},
        }
    )._problem

    def expected():
        return np.array(
            [
                formulas[name][1](dict(zip(OVER[name], np.add(place, 1).tolist(), strict=True)))
                for name in FIELDS
                for place in np.ndindex(values[name].shape)
            ]
        )

    names, rates = zip(*((field.name, field.rate) for field in problem.equations.fields), strict=True)
    state = dict(zip(names, np.concatenate([values[name].ravel() for name in FIELDS]), strict=True))
    here = expected()
    assert Evaluator(rates)(state | problem.parameters) == pytest.approx(here, rel=1e-11, abs=1e-12)
    assert by_loops(rates, state, problem.parameters) == pytest.approx(here, rel=1e-11, abs=1e-12)
    slopes = Evaluator([derivative(rate, "P[2]") for rate in rates])(state | problem.parameters)
    values["P"][1] += 1e-7
    assert slopes == pytest.approx((expected() - here) / 1e-7, rel=1e-3, abs=1e-4)


def test_the_code_does_not_depend_on_the_number_of_classes():
    def code(n):
        problem = npz.load("banas", {"n": n})._problem
        return LoopProgram([problem.equations.dynamics], frozenset(problem.parameters)).kernels

    assert code(3) == code(150)


def model(rate="-u", **changes):
    return npz.load(
        {"classes": {"i": 3, "j": 2}, "fields": {"u": {"over": "i", "rate": rate}, "v": {"rate": "-v"}}}
        | changes
    )


@pytest.mark.parametrize(
    ("rate", "changes", "words"),
    [
        ("u[j]", {}, r"fields.u.rate = 'u\[j\]'.*not over j"),
        ("sum(u, j)", {}, r"as in P\[j\]"),
        ("sum(u)", {}, r"sum\(EXPR, j\)"),
        ("u[i/2]", {}, "whole number"),
        ("u[v]", {}, "not by v"),
        ("u[1, 2]", {}, r"write u\[i\]"),
        ("v[1]", {}, "v is not over classes"),
        ("u[1", {}, "Add ']'"),
        (
            "a",
            {"parameters": {"a": {"over": "i", "value": [1, 2]}}},
            "parameters.a: has 2 values, but i has 3",
        ),
        ("a", {"parameters": {"a": [1, 2, 3]}}, "add `over`"),
        ("a", {"parameters": {"a": {"over": "k", "value": 1}}}, r"k is not in \[classes\]"),
        ("a", {"parameters": {"a": "2*i"}}, "parameters.a.*not over i"),
        ("-u", {"initial": {"u": [1, 2]}}, "initial.u: has 2 values"),
        ("-u", {"initial": {"v": "i"}}, "initial.v.*not over i"),
        ("-u", {"classes": {"i": 2.5}}, "classes.i.*whole number"),
        ("-u", {"classes": {"i": 0}}, "at least 1"),
        ("-u", {"classes": {"i": 10**9}}, "at most"),
        ("-u", {"parameters": {"i": 1}}, r"also in \[classes\]"),
    ],
)
def test_a_slip_is_named(rate, changes, words):
    with pytest.raises(npz.InputError, match=words):
        model(rate, **changes)


def test_a_file_that_declares_sum_or_i_keeps_its_meaning():
    file = {
        "parameters": {"i": 2},
        "definitions": {"sum": "i*u"},
        "fields": {"u": {"rate": "1 - sum(t - 0)"}},
    }
    assert npz.equilibria(file).u.item() == pytest.approx(0.5)


def test_parameters_may_follow_from_classes_and_classes_from_parameters():
    parameters = {
        "whole": "sum(sum(a, i), j)",
        "a": {"over": ["j", "i"], "value": "r*i + 10*j"},
        "r": 2,
        "n": "r + 1",
    }
    setup = model(classes={"i": "n", "j": 2}, parameters=parameters)
    assert setup.parameters["a"].tolist() == [[12, 14, 16], [22, 24, 26]]
    assert setup.parameters["whole"] == 114
    assert npz.load(setup, {"a": np.ones((2, 3))}).parameters["whole"] == 6


def test_what_counts_classes_cannot_be_followed():
    with pytest.raises(npz.InputError, match="n counts or picks classes"):
        npz.branch("banas", "n=3:5")


def test_the_display_has_subscripts_and_sums():
    shown = model("u[i - 1] - sum(u[j], j)")._repr_markdown_()
    assert r"\frac{d{u}_{i}}{dt} &= {u}_{i - 1} - \sum_{j}\left({u}_{j}\right)" in shown
    assert r"i = 1, \dots, 3" in shown


def test_one_entry_of_a_list_can_be_varied():
    setup = model("a - u", parameters={"a": {"over": "i", "value": [1, "2*b", "1/4"]}, "b": 1})
    found = npz.branch(setup, "b=1:2")
    assert found.u.values == pytest.approx(np.add([1, 0, 0.25], np.outer(found.b, [0, 2, 0])))


def test_labelled_values_are_never_taken_along_the_wrong_axis():
    square = xr.DataArray(np.arange(9.0).reshape(3, 3), dims=["j", "i"])
    with pytest.raises(npz.InputError, match="Give it i and then j"):
        model(classes={"i": 3, "j": 3}, parameters={"a": {"over": ["i", "j"], "value": square}})
    with pytest.raises(npz.InputError, match="Give it i"):
        model(domain={"length": 1, "cells": 3}, initial={"u": xr.DataArray([1, 2, 3], dims="x")})
    saved = square.rename(j="x").assign_coords(i=("i", [1, 2, 3], {"long_name": "class"}))
    start = model(domain={"length": 1, "cells": 3}, initial={"u": saved})._problem.start.initial
    assert start["u[2]"].tolist() == [1, 4, 7]


def test_a_definition_is_not_picked_in_an_order_that_may_be_mistaken():
    """Liebig's law with a matrix of resource by species, as Huisman and Weissing (1999) print it."""
    setup = {
        "classes": {"i": 2, "j": 2},
        "parameters": {"K": {"over": ["j", "i"], "value": [[1, 2], [3, 4]]}},
        "definitions": {"share": "1/K", "g": "12*share", "mu": "min(g[1, i], g[2, i])"},
        "fields": {"N": {"over": "i", "rate": "mu"}},
        "initial": {"N": 0},
        "time": {"end": 1},
    }
    with pytest.raises(npz.InputError, match=r"it is g\[i, j\].*made from K\[j, i\]"):
        npz.load(setup)
    in_place = setup["definitions"] | {"mu": "min(g[i, 1], g[i, 2])"}
    for mend in ({"classes": {"j": 2, "i": 2}}, {"definitions": in_place}):
        assert npz.run(setup | mend).N.values[-1] == pytest.approx([4, 3])


def test_changing_one_class_of_a_parameter_is_explained():
    setup = model(parameters={"a": {"over": "i", "value": "i"}})
    with pytest.raises(npz.InputError, match="a parameter of its own"):
        npz.load(setup, {"a[1]": 5})
    with pytest.raises(npz.InputError, match="a parameter of its own"):
        npz.branch(setup, "a[1]=0:1")
