"""Expressions, inheritance, kernels and refusals; and fuzzing of the parser and the loader."""

import contextlib
import copy
import math
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from small_models import equations, run

import spatialnpz as npz
from spatialnpz._model.expressions.calculus import derivative
from spatialnpz._model.expressions.graph import FUNCTIONS, evaluate, symbol
from spatialnpz._model.expressions.parser import parse
from spatialnpz._model.kernels import make_kernel

DECAY = 'title = "Décroissance"\n[fields.u]\nrate = "-2*u"\n[initial]\nu = -1.5\n[time]\nend = 1\n'


SEVERAL = dict.fromkeys(("min", "max", "atan2"), "a, 0.5") | {"if": "a < 1, a, log(-a)"}


def expression(text):
    return parse(text, symbol, lambda *_: symbol("call"), lambda *_: symbol("pick"))


@pytest.mark.parametrize(
    "text, value",
    [
        ("2*3^2 + 12/2**2 + -2^2 + 1/2", 17.5),
        ("2^3^2", 512),
        ("2^-1", 0.5),
        ("8/4/2 - 1 - 1", -1),
        ("min(3, 1, 2) + step(0)", 2),
        ("(1 < 1) + 2*(1 <= 1) + 4*(2 > 1 + 1) + 8*(2 ≥ 2) + 16*(1 < 2 < 3) + 32*(3 > 2 > 2)", 26),
        ("mod(-1, 3) + 10*floor(-0.5) + 100*sign(-2) + sign(0)", -108),
        ("if(-2, 1, 0) + if(0, 5, 2) + if((1 < 2) + (2 < 3), 4, 0)", 7),
        ("3 − 2×.5e1", -7),
    ],
)
def test_precedence(text, value):
    assert evaluate(expression(text), {}) == value


@pytest.mark.parametrize(
    "text",
    [
        "a^a",
        "1/(1 + a^3)",
        "min(a, 1) + max(a^2, 0)",
        *(f"{f}(a/2)" for f in sorted(FUNCTIONS.keys() - SEVERAL.keys())),
        "atan2(a, 1 - a^2) + mod(5*a, 2) + sign(a)",
        "if(a > 1, sqrt(a - 1), a^3)",
    ],
)
def test_derivatives_agree_with_differences(text):
    function = expression(text)
    ahead, behind = (evaluate(function, {"a": 0.7 + step}) for step in (1e-6, -1e-6))
    assert evaluate(derivative(function, "a"), {"a": 0.7}) == pytest.approx((ahead - behind) / 2e-6, abs=1e-8)


def test_compiled_functions_agree_with_numpy():
    text = " + ".join(f"{f}({SEVERAL.get(f, 'a')})" for f in FUNCTIONS) + " + a^3 + a^-2.5"
    result = run(equations({"u": text}, {"u": 0}, 1, parameters={"a": 0.7}))
    assert float(result.u[-1]) == pytest.approx(evaluate(expression(text), {"a": 0.7}), rel=1e-13)


@pytest.mark.parametrize(
    "kind, numbers",
    [
        ("gamma", {"shape": 2.5}),
        ("gamma", {"variance": 0.1}),
        ("uniform", {"variance": 0.3}),
        ("tent", {"half_width": 2}),
    ],
)
def test_a_kernels_transforms_are_integrals_of_its_density(kind, numbers):
    kernel = make_kernel(kind, {"mean": 2.0} | numbers)
    limits = {
        "a": 0,
        "b": kernel.reach(1e-16),
        "points": [2, *(lag for lag, _ in kernel.corners)],
        "complex_func": True,
    }
    for sigma in (1e-9, 0.3 + 2j):
        for transform, function in (
            (kernel.transform, kernel.density),
            (kernel.survival_transform, kernel.survival),
        ):
            exact = quad(
                lambda s, f=function, z=sigma: f(np.array(s)) * np.exp(-z * s), **limits, epsabs=1e-12
            )[0]
            assert complex(transform(sigma)) == pytest.approx(exact, abs=1e-9)
    variance = quad(lambda s: (s - 2) ** 2 * kernel.density(np.array(s)), **limits)[0].real
    assert variance == pytest.approx(numbers.get("variance", 1.6 if kind == "gamma" else 4 / 6))


def test_inheritance_is_key_by_key(tmp_path):
    (tmp_path / "base.toml").write_text(
        'model = "ruan"\nparameters.k = "2*a"\ndelays.growth = {kernel = "gamma", shape = 3}'
    )
    (tmp_path / "run.toml").write_text(
        'model = "base.toml"\nparameters.a = 3\ndelays.growth.kernel = "discrete"'
    )
    setup = npz.load(tmp_path / "run.toml", {"D": 0.1})
    resolved = tomllib.loads(setup.run_file)
    assert [setup.parameters[name] for name in ("k", "a", "D", "N0")] == [6, 3, 0.1, 3.66]
    assert resolved["parameters"]["a"]["units"] == "day-1"
    assert "shape" not in resolved["delays"]["growth"]
    assert npz.load(resolved).parameters == setup.parameters


@pytest.mark.parametrize(
    "raw",
    [
        DECAY.replace("\n", "\r\n").encode("utf-8-sig"),
        DECAY.encode("utf-16"),
        DECAY.replace('"-2*u"', "“−2*u”").replace("-1.5", "−1.5").encode(),
        pytest.param(DECAY.encode("cp1252"), marks=pytest.mark.filterwarnings("ignore::UnicodeWarning")),
    ],
)
def test_run_files_as_people_save_them(raw, tmp_path):
    (tmp_path / "run.toml").write_bytes(raw)
    result = npz.run(tmp_path / "run.toml")
    assert float(result.u[-1]) == pytest.approx(-1.5 * math.exp(-2), rel=1e-7)
    assert result.title == "Décroissance"


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"fields.Z.rate": "gamma*g*Z*h - 2*delta*Z"}, "conserved.N_T.*do not conserve"),
        ({"conserved.N_T": "N + P + Z"}, "do not conserve"),
        ({"conserved.N_T": "N + P + Z", "delays.recycling.mean": "floor(tau)"}, "do not conserve"),
        ({"fields.Z.rate": "__import__('os').getcwd()"}, "fields.Z.rate"),
        ({"fields.Z.rate": "(" * 100 + "Z" + ")" * 100}, "nest"),
        ({"fields.Z.rate": "Z+" * 6000 + "Z"}, "characters"),
        ({"fields.Z.rate": "Z(t + 1)"}, "future"),
        ({"definitions.f": "h*losses", "definitions.h": "f"}, "depends on itself"),
        ({"parameters.lamda": 1}, "Did you mean 'lambda'"),
        ({"solver.rtoll": 1}, "Did you mean 'rtol'"),
        ({"delays.recycling": {"kernel": "uniform", "half_width": 6}}, "half_width.*future"),
        ({"tau": "9^9^9^9"}, "tau.*finite"),
    ],
)
def test_refusals_name_the_cause(changes, words):
    with pytest.raises(npz.InputError, match=words):
        npz.load("closed-npz", changes)


def test_files_that_inherit_in_a_circle_are_refused(tmp_path):
    (tmp_path / "loop.toml").write_text('model = "loop.toml"')
    with pytest.raises(npz.InputError, match="circle"):
        npz.load(tmp_path / "loop.toml")


def test_titles_and_descriptions_stay_text(tmp_path):
    text = r'$\undefined{$ <script>"""' + "\nraise SystemExit"
    setup = npz.load(
        "edwards-npz",
        {"title": text, "parameters.a.description": text, "fields.N.units": text, "time.end": 1},
    )
    result = npz.run(setup)
    npz.plot(result).savefig(tmp_path / "plot.png")
    assert result.title == text
    assert "<script>" not in setup._repr_markdown_().replace("\\<", "")
    assert r"\frac" in setup._repr_markdown_()


WORDS = [
    *"uk t x()()+-*/^,.",
    "**",
    "2",
    "1e308",
    "0",
    "exp",
    "min",
    "noise",
    "pending",
    "u_eq",
    "u(t-",
    "λ",
    "'",
    "\n",
]
FORMULAS = st.lists(st.sampled_from(WORDS), max_size=12).map("".join)
VALUES = st.recursive(
    st.one_of(
        FORMULAS,
        st.text(max_size=8),
        st.floats(),
        st.integers(),
        st.booleans(),
        st.none(),
        st.sampled_from(["table", "gamma", "balance"]),
    ),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["value", "rate", "file", "u", ""]), inner, max_size=2)
    ),
    max_leaves=4,
)
DOCUMENTS = {
    name: tomllib.loads(npz.load(name).run_file)
    for name in ("gourley-ruan", "size-structured", "size-structured-dde")
}


@settings(max_examples=500)
@given(FORMULAS | st.text(max_size=30), st.sampled_from(["fields.u.rate", "initial.u", "k", "time.end"]))
def test_any_expression_loads_or_is_refused(text, key):
    with contextlib.suppress(npz.InputError):
        assert npz.load(equations({"u": "k*u"}, {"u": 1}, 1, parameters={"k": 1}), {key: text}).run_file


@settings(max_examples=400)
@given(st.data())
def test_any_change_to_a_document_loads_or_is_refused(data):
    table = document = copy.deepcopy(DOCUMENTS[data.draw(st.sampled_from(list(DOCUMENTS)))])
    key = data.draw(st.sampled_from(list(table)))
    while isinstance(table[key], dict) and data.draw(st.integers(0, 5)):
        table = table[key]
        key = data.draw(st.sampled_from(list(table)))
    table.pop(key)
    if data.draw(st.integers(0, 5)):
        table[key] = data.draw(VALUES)
    with contextlib.suppress(npz.InputError):
        assert npz.load(document).run_file


@pytest.mark.filterwarnings("ignore::UnicodeWarning")
@settings(max_examples=300)
@given(st.integers(0, len(DECAY)), st.integers(0, 4), st.binary(max_size=6))
def test_any_damage_to_a_file_loads_or_is_refused(tmp_path_factory, place, dropped, inserted):
    path, raw = tmp_path_factory.getbasetemp() / "damaged.toml", DECAY.encode()
    path.write_bytes(raw[:place] + inserted + raw[place + dropped :])
    with contextlib.suppress(npz.InputError):
        assert npz.load(path).run_file


def test_a_declared_name_keeps_its_meaning_beside_a_function_of_that_name():
    result = run(equations({"sign": "-mod*sign(t - 1)"}, {"sign": 1}, 1, parameters={"mod": 0.5}))
    assert float(result["sign"][-1]) == pytest.approx(0.5)


def test_a_hint_never_offers_another_function():
    with pytest.raises(npz.InputError, match=r"acosh\(\) is not a function. There are"):
        npz.load(equations({"u": "acosh(u)"}, {"u": 1}, 1))
