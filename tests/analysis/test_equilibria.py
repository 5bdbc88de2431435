"""Equilibria against exact and published values, and the growth-rate grid against eigenvalues."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spatialnpz as npz
from spatialnpz._analysis.charts.growth_grid import growth_grid
from spatialnpz._equilibria.reference import reference_equilibrium
from spatialnpz._model.runfile.setup import problem_of


def model(**rates):
    return {"fields": {name: {"rate": rate} for name, rate in rates.items()}}


def reference(source, changes=None):
    return list(reference_equilibrium(problem_of(npz.load(source, changes))).values())


@pytest.mark.parametrize(
    ("name", "exact"),
    [
        ("gourley-ruan", [1.383871, 0.2627401]),
        ("size-structured", [0.6369420, 0.2362866, 0.4024498]),
        ("size-structured-dde", [0.6369420, 0.2362866, 0.4024498]),
        ("edwards-npzd-1", [0.330718, 0.033740, 0.072251, 0.060134]),
        ("edwards-npzd-2", [0.360847, 0.035489, 0.091031, 0.035541]),
    ],
)
def test_recomputed_equilibria(name, exact):
    assert reference(name) == pytest.approx(exact, abs=6e-7)


@pytest.mark.parametrize(
    ("changes", "threshold", "living"),
    [({}, 0.002889682, 1), ({}, 0.04188545, 2), ({"definitions.h": "P^2/(P^2 + K^2)"}, 0.2085846, 2)],
)
def test_species_appear_at_their_thresholds(changes, threshold, living):
    for factor, count in ((1 - 1e-6, living), (1 + 1e-6, living + 1)):
        assert np.count_nonzero(reference("closed-npz", changes | {"N_T": threshold * factor})) == count


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.floats(-12, 12))
def test_units_do_not_matter(power):
    unit = 10**power
    scaled = reference("closed-npz", {"N_T": 1.2 * unit, "k": unit, "K": unit})
    assert np.divide(scaled, unit) == pytest.approx(reference("closed-npz"), rel=1e-11)


def test_fields_of_very_different_sizes():
    droop = model(
        N="0.3*(1e-6 - N) - 1e-14*N/(1e-7 + N)*B",
        Q="1e-14*N/(1e-7 + N) - 1.2*(Q - 2e-15)",
        B="(1.2*(1 - 2e-15/Q) - 0.3)*B",
    )
    nutrient, quota = 8e-9 / 0.92, 2e-15 / 0.75
    assert reference(droop) == pytest.approx([nutrient, quota, (1e-6 - nutrient) / quota], rel=1e-10, abs=0)


@pytest.mark.parametrize("changes", [{}, {"l": 0}, {"delta0": 0}, {"m": 0}])
def test_extinct_states_are_listed(changes):
    data = npz.equilibria(npz.load("size-structured", changes))
    assert (data.P > 0).values.tolist() == [True, True, False]
    assert (data.Z > 0).values.tolist() == [True, False, False]
    assert (data.N + data.P + data.Z + data.rho_total).values == pytest.approx(10**0.49)
    assert not data.stable[1:].any()


def test_a_stage_has_its_delay():
    assert npz.equilibria("size-structured").rho_delay[0] == pytest.approx(10.037470, abs=1e-6)


def test_a_grazing_threshold_adds_no_false_state():
    data = npz.equilibria(model(P="P*(1 - P) - 3*Z*max(P - 0.2, 0)", Z="Z*max(P - 0.2, 0) - 0.1*Z"))
    assert np.array([data.P, data.Z]) == pytest.approx(np.array([[0.3, 1, 0], [0.7, 0, 0]]))


def test_close_rivals_are_listed_and_a_guess_picks_one():
    allee = model(u="u*(u - 0.999)*(1 - u)")
    data = npz.equilibria(allee)
    assert data.u.values == pytest.approx([0.999, 1, 0])
    assert data.stable.values.tolist() == [False, True, True]
    assert npz.plot(data).axes[0].lines
    with pytest.raises(npz.InputError, match=r"u = 0\.999\); \(u = 1"):
        reference(allee)
    assert reference(allee, {"equilibrium.u": 1.2}) == pytest.approx([1])


@pytest.mark.parametrize(
    ("run", "reason"),
    [
        (model(u="1 + sin(t) - u"), "depends on time"),
        (model(u="1 + cos(x) - u") | {"domain": {"length": 1}}, "depends on x"),
        (model(a="b - a", b="a - b"), r"\[conserved\]"),
        (model(u="u/(1 + u) - 1"), "no non-negative"),
    ],
)
def test_refusals_give_the_reason(run, reason):
    with pytest.raises(npz.InputError, match=reason):
        npz.dispersion(run)


def test_a_field_keeps_a_name_that_the_dataset_also_uses():
    data = npz.equilibria(model(stable="2 - stable"))
    assert data["stable"].item() == pytest.approx(2)
    assert data["stable_"].item()


def test_the_grid_agrees_with_eigenvalues_of_the_written_out_chain():
    grid = {"tau": np.linspace(0.5, 20, 40), "N_T": np.linspace(3, 0.001, 45)}
    delayed = problem_of(npz.load("closed-npz", {"delays.recycling.kernel": "strong"}))
    one, other = (growth_grid(p.freed(list(grid))[0], grid) for p in (delayed, problem_of("sterpu-strong")))
    assert np.abs(one.growth_rate - other.growth_rate)[:, :-1].max() < 1e-9
    assert (one.state[:, -1, 1:] == 0).all()


def test_the_grid_agrees_with_dispersion_and_says_where_it_is_undefined():
    setup = npz.load("closed-npz", {"delays.recycling.kernel": "tent", "delays.recycling.half_width": 3})
    grid = {"tau": np.linspace(1, 30, 30), "N_T": np.linspace(0.02, 3, 30)}
    found = growth_grid(problem_of(setup).freed(list(grid))[0], grid)
    assert np.isnan(found.growth_rate[:2]).all()
    assert "future" in found.reason[0, 0]
    for i, j in np.random.default_rng(0).integers(2, 30, (12, 2)):
        single = npz.dispersion(npz.load(setup, {"tau": grid["tau"][i], "N_T": grid["N_T"][j]}))
        assert found.growth_rate[i, j] == pytest.approx(single.growth_rate.item(), abs=1e-9)


def test_every_combination_of_weakly_coupled_bistable_patches_is_found():
    rates = {
        f"u{i}": f"u{i}*(1 - u{i})*(u{i} - 0.3) + 0.002*(u{(i + 1) % 4} - u{i}) + 0.01" for i in range(4)
    }
    data = npz.equilibria({"fields": {name: {"rate": rate} for name, rate in rates.items()}})
    assert (data.sizes["equilibrium"], int(data.stable.sum())) == (3**4, 2**4)


def test_states_in_a_narrow_basin_are_found():
    u = npz.equilibria({"fields": {"u": {"rate": "1 - u + 10*exp(-((u - 5)/0.1)^2)"}}}).u.values
    assert len(u) == 3
    assert 1 + 10 * np.exp(-(((u - 5) / 0.1) ** 2)) == pytest.approx(u)


@pytest.mark.parametrize("analyse", [npz.equilibria, npz.dispersion])
def test_a_state_at_a_fold_is_not_vouched_for(analyse):
    def harvested(catch):
        return {"fields": {"u": {"rate": f"u*(1 - u) - {catch}"}}, "equilibrium": {"u": 0.6}}

    assert analyse(harvested(0.25 - 1e-7)).growth_rate.min() == pytest.approx(-2 * np.sqrt(1e-7))
    with pytest.warns(npz.AccuracyWarning, match="at a fold"):
        analyse(harvested(0.25))


@pytest.mark.parametrize(
    "name, changes", [("size-structured", {"delta0": 0.48815}), ("edwards-npzd-2", {"d": 1.3, "mu": 1e-7})]
)
def test_a_very_rare_grazer_still_belongs_to_the_reference(name, changes):
    data = npz.dispersion(npz.load(name, changes))
    assert 0 < data.Z_eq < 1e-3
    assert data.all_modes_stable == "yes"


def droop(unit):
    """Two nutrients under the law of the minimum, with the quotas in any unit."""
    rates = {
        "P": "0.59*(3 - P) - fP*B",
        "N": "0.59*(180 - N) - fN*B",
        "QP": "fP - growth*QP",
        "QN": "fN - growth*QN",
        "B": "(growth - m)*B",
    }
    return {
        "fields": {name: {"rate": rate} for name, rate in rates.items()},
        "parameters": {"m": 0.59, "vP": 12.3 * unit, "vN": 341 * unit, "qP": 1.64 * unit, "qN": 45.4 * unit},
        "definitions": {
            "fP": "vP*P/(P + 0.2)",
            "fN": "vN*N/(N + 5.6)",
            "growth": "1.35*min(1 - qP/QP, 1 - qN/QN)",
        },
    }


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_both_states_under_a_law_of_the_minimum_are_found(unit):
    quota = 1.64 / (1 - 0.59 / 1.35)
    left = 0.2 * 0.59 * quota / (12.3 - 0.59 * quota)
    assert npz.equilibria(droop(unit)).B.values * unit == pytest.approx([(3 - left) / quota, 0])


def test_a_guess_does_not_lead_to_a_negative_population():
    guess = {"P": 0.0325, "N": 2.42, "QP": 2.9, "QN": 174, "B": 1}
    state = reference_equilibrium(problem_of(npz.load(droop(1) | {"equilibrium": guess}, {"m": 1.134})))
    assert (state["B"], state["P"]) == (0, pytest.approx(3))
