"""The proof that there is one full equilibrium, against the search, which assumes nothing."""

import numpy as np
import pytest

import spatialnpz as npz
from spatialnpz._equilibria.reference import candidates
from spatialnpz._equilibria.sole import proof, sole_equilibrium
from spatialnpz._model.runfile.setup import problem_of

FACTORS = ["1", "X", "X/(k + X)", "X^2", "1/(k + X^2)", "exp(-k*X)", "sqrt(X)", "X^k", "X^(-k)", "(k - 1)"]


def model(rates, **parameters):
    return problem_of({"parameters": parameters, "fields": {n: {"rate": rate} for n, rate in rates.items()}})


def random_model(random):
    names = "ABC"[: random.integers(1, 4)]

    def term():
        factors = (random.choice(FACTORS).replace("X", random.choice([*names])) for _ in range(2))
        return f"{random.uniform(0.2, 3):.2f}*{'*'.join(factors)}"

    rates = {n: f"{term()} - {n}*{term()} {random.choice(['+', '-', '+ 0*'])} {term()}" for n in names}
    return model(rates, k=random.uniform(0.2, 2))


def test_where_it_claims_one_equilibrium_the_search_finds_no_other():
    random, proved = np.random.default_rng(1), 0
    for _ in range(250):
        problem = random_model(random)
        if (state := sole_equilibrium(problem)) is not None:
            [[found]] = candidates(problem, problem.parameters, 96)
            np.testing.assert_allclose(state, found.state, rtol=1e-11)
            proved += 1
    assert proved >= 20


def test_it_meets_the_closed_form_for_a_conserved_total():
    problem = problem_of(npz.load("closed-npz"))
    p, (N, P, Z) = problem.parameters, sole_equilibrium(problem)
    assert pytest.approx(p["K"] * p["delta"] / (p["gamma"] * p["g"] - p["delta"]), rel=1e-14) == P
    assert N + P + Z + p["tau"] * p["mu"] * P * N / (N + p["k"]) == pytest.approx(p["N_T"], rel=1e-14)
    assert sole_equilibrium(problem.overridden({"N_T": 0.02})) is None  # too little for zooplankton


@pytest.mark.parametrize(
    "rates",
    [
        {"A": "A*(A - 0.5)*(2 - A)"},
        {"A": "4/(1 + B^2) - A", "B": "4/(1 + A^2) - B"},
        {"A": "A*(2 - A - B)", "B": "B*(2 - A - B)"},
    ],
)
def test_it_claims_nothing_of_several_equilibria_or_of_a_continuum(rates):
    assert sole_equilibrium(model(rates)) is None


def test_the_proof_follows_the_signs_of_the_constants():
    problem = model({"A": "1 - 2*A + (c - 1)*A^2"}, c=0.5)
    assert sole_equilibrium(problem) == pytest.approx(np.sqrt(6) - 2, rel=1e-14)
    assert sole_equilibrium(problem.overridden({"c": 1})) == pytest.approx(0.5, rel=1e-14)
    assert sole_equilibrium(problem.overridden({"c": 1.5})) is None


def test_a_linear_model_is_searched_in_full_where_it_is_singular():
    problem = model({"A": "1 + B - 2*A", "B": "c*A - B/2 - d"}, c=1, d=0.5)
    assert proof(problem, problem.parameters)[0] and sole_equilibrium(problem) is None
    batch = {"c": np.array([1.0, 2.0]), "d": np.array([0.5, 1.5])}
    [line], [point] = candidates(problem, batch)
    assert not line.isolated and point.isolated
    np.testing.assert_allclose(point.state, [1, 1], rtol=1e-14)
