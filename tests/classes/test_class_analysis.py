"""The analyses and pictures of models over classes, against linear algebra and single fields."""

from itertools import product

import numpy as np
import pytest

import spatialnpz as npz


def competitors(a, r=1.0):
    n = len(a)
    return {
        "classes": {"i": n, "j": n},
        "parameters": {"a": {"over": ["i", "j"], "value": a}, "r": {"over": "i", "value": r}, "loss": 0},
        "fields": {"N": {"over": "i", "rate": "N*(r - loss - sum(a*N[j], j))"}},
        "initial": {"N": 0.1},
        "time": {"end": 10},
    }


def feasible(a, r):
    """Every equilibrium, by one linear solve for each community."""
    for living in map(np.array, product([True, False], repeat=len(a))):
        state = np.zeros(len(a))
        state[living] = np.linalg.solve(a[np.ix_(living, living)], r[living])
        if (state[living] > 0).all():
            yield state


def as_set(states):
    return {tuple(np.round(state, 7)) for state in states}


def test_a_few_competitors_have_all_their_equilibria():
    a = np.eye(4) + np.random.default_rng(0).uniform(0, 0.9, (4, 4))
    found = npz.equilibria(competitors(a))
    assert found.N.dims == ("equilibrium", "i")
    assert as_set(found.N.values) == as_set(feasible(a, np.ones(4)))


@pytest.mark.parametrize(("seed", "overlap"), [(0, 0.1), (1, 0.9), (2, 0.9)])
def test_many_competitors_give_the_community_that_none_can_invade(seed, overlap):
    random = np.random.default_rng(seed)
    a, r = np.eye(10) + random.uniform(0, overlap, (10, 10)), random.uniform(0.7, 1.3, 10)
    with pytest.warns(npz.AccuracyWarning, match="too many classes"):
        found = npz.equilibria(competitors(a, r))
    assert as_set(found.N.values) == as_set(u for u in feasible(a, r) if (r - a @ u < 1e-9).all())
    state = found.N.values[0]
    roots = np.linalg.eigvals(np.diag(r - a @ state) - state[:, None] * a)
    spectrum = npz.dispersion(competitors(a, r))
    assert spectrum.N_eq.values == pytest.approx(state)
    assert spectrum.growth_rate.item() == pytest.approx(roots.real.max())


def test_under_founder_control_each_winner_is_found_and_the_unstable_mixture():
    with pytest.warns(npz.AccuracyWarning, match="too many classes"):
        found = npz.equilibria(competitors(2 - np.eye(9)))
    assert found.N.values[0] == pytest.approx(1 / 17)
    assert as_set(found.N.values[found.stable.values]) == as_set(np.eye(9))


def test_a_closed_community_keeps_its_total():
    """The class that needs the least nutrient excludes the rest (Tilman 1982)."""
    model = {
        "classes": {"i": 12},
        "parameters": {"T": 3},
        "definitions": {"net": "(N/(1 + (i - 5)^2 + N) - 0.2)*P"},
        "fields": {"N": {"rate": "-sum(net, i)"}, "P": {"over": "i", "rate": "net"}},
        "conserved": {"T": "N + sum(P, i)"},
    }
    found = npz.dispersion(model)
    assert found.N_eq.item() == pytest.approx(0.25)
    assert found.P_eq.values == pytest.approx(2.75 * (np.arange(1, 13) == 5))


def test_a_branch_among_many_classes_loses_them_one_by_one():
    a, r = 0.9 * np.eye(9) + 0.1, np.linspace(1, 2, 9)
    with pytest.warns(npz.AccuracyWarning, match="too many classes"):
        found = npz.branch(competitors(a, r), "loss=0.2:1.3")
    # Class k leaves where r_k - loss = 0.1 sum(N), and each better one then holds (r - r_k)/0.9.
    exact = [loss for k in range(9) if 0.2 < (loss := r[k] - (r[k:] - r[k]).sum() / 9) < 1.3]
    at_stable = [
        value
        for value, state in zip(found.value.values, found.N.values[found.at_point.values], strict=True)
        if (r - value - a @ state < 1e-6).all()
    ]
    assert sorted(at_stable) == pytest.approx(exact)
    assert [axes.get_ylabel() for axes in npz.plot(found).axes][:2] == ["N[1]", "N[2]"]


HUTCHINSON = {
    "classes": {"i": 2},
    "parameters": {"tau": 2},
    "fields": {"u": {"over": "i", "rate": "u*(1 - u(t - tau/i^2))", "diffusivity": "0.1*i"}},
    "initial": {"u": [0.5, 0.7]},
}
SINGLE = {"fields": {"u": {"rate": "u*(1 - u(t - 2))"}}, "initial": {"u": 0.5}}


def test_lags_over_classes_have_their_own_hopf_points():
    found = npz.branch(HUTCHINSON, "tau=1:7")
    assert sorted(set(found.value.values[found.kind == "hopf"].round(6))) == pytest.approx(
        [np.pi / 2, 2 * np.pi]
    )


def test_the_spectrum_in_space_is_confirmed_by_runs():
    found = npz.dispersion(npz.load(HUTCHINSON, {"domain.length": 3}), modes=2, check=True)
    assert found.measured_growth_rate.values == pytest.approx(found.growth_rate.values, abs=1e-4)


def test_a_cycle_over_classes_is_that_of_its_one_unsteady_class():
    found, wanted = npz.cycle(HUTCHINSON), npz.cycle(SINGLE)
    assert found.u.dims == ("phase", "i")
    assert found.period.item() == pytest.approx(wanted.period.item())
    assert found.u_max.values == pytest.approx([wanted.u_max.item(), 1])


def labels(figure):
    return [axes.get_ylabel().split(" (")[0] for axes in figure.axes]


def test_a_run_is_drawn_as_totals_and_spectra():
    run = npz.run(npz.load("banas", {"time.end": 5}))
    assert labels(npz.plot(run)) == ["N", "sum(P)", "sum(Z)", "i", "j", "P", "Z"]
    assert labels(npz.plot(run, fields="P[3], sum(Z)")) == ["P[3]", "sum(Z)"]


def test_a_picture_names_the_fields_that_it_leaves_out():
    run = npz.run(competitors(np.eye(6)))
    assert npz.plot(run, "phase").get_supxlabel().endswith("N[5], N[6]")
    assert not npz.plot(run).get_supxlabel()
