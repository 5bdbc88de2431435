"""Runs over classes, against exact solutions, SciPy, and the same model written out by hand."""

import math

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import spatialnpz as npz

LOSS = [0.1, 0.25, 0.15]
# Delays of both kinds, switches in the state and in time, a neighbour, a sum and a conserved total.
OVER_CLASSES = {
    "classes": {"i": 3, "j": 3},
    "parameters": {"loss": {"over": "i", "value": LOSS}, "T": 2, "r": 1},
    "definitions": {
        "U": "r*i*N*P/(1 + sum(P[j]/j, j))*(1 + step(t - 2*i))",
        "up": "if(P > 0.3, 0.1*P(t - i/2), 0.05*P)*(i < 3)",
    },
    "delays": {"R": {"of": "loss*P", "kernel": "strong", "mean": "i", "diffusivity": "0.01*i"}},
    "fields": {
        "N": {"rate": "sum(R - U, i)", "diffusivity": 0.1},
        "P": {"over": "i", "rate": "U - loss*P - up + up[i - 1]", "diffusivity": "0.02*i"},
    },
    "conserved": {"T": "N + sum(P + pending(R), i)"},
    "initial": {"N": "balance", "P": [0.1, 0.05, 0.02]},
    "time": {"end": 10, "save_every": 1},
    "solver": {"rtol": 1e-9},
}
CLASSES = (1, 2, 3)
BY_HAND = OVER_CLASSES | {
    "classes": {},
    "parameters": {"T": 2},
    "definitions": {f"U{i}": f"{i}*N*P{i}/(1 + P1 + P2/2 + P3/3)*(1 + step(t - 2*{i}))" for i in CLASSES}
    | {f"up{i}": f"if(P{i} > 0.3, 0.1*P{i}(t - {i}/2), 0.05*P{i})*{int(i < 3)}" for i in CLASSES}
    | {"up0": 0},
    "delays": {
        f"R{i}": {"of": f"{LOSS[i - 1]}*P{i}", "kernel": "strong", "mean": i, "diffusivity": 0.01 * i}
        for i in CLASSES
    },
    "fields": {"N": {"rate": "R1 + R2 + R3 - U1 - U2 - U3", "diffusivity": 0.1}}
    | {
        f"P{i}": {"rate": f"U{i} - {LOSS[i - 1]}*P{i} - up{i} + up{i - 1}", "diffusivity": 0.02 * i}
        for i in CLASSES
    },
    "conserved": {"T": "N + P1 + P2 + P3 + pending(R1) + pending(R2) + pending(R3)"},
    "initial": {"N": "balance", "P1": 0.1, "P2": 0.05, "P3": 0.02},
}


def assert_same(found, wanted, tolerance):
    for name in "PR":
        written_out = np.stack([wanted[f"{name}{i}"] for i in CLASSES], axis=1)
        assert found[name].values == pytest.approx(written_out, abs=tolerance)
    assert found["T"].values == pytest.approx(2, abs=tolerance)


@pytest.mark.parametrize("method", ["adams", "bdf"])
def test_classes_equal_fields_written_out(method):
    found = npz.run(npz.load(OVER_CLASSES, {"solver.method": method}))
    assert found.P.dims == ("time", "i")
    assert found.i.values.tolist() == [1, 2, 3]
    assert_same(found, npz.run(BY_HAND), 1e-6)


@pytest.mark.filterwarnings("ignore:The grid is too coarse")
def test_and_so_they_do_in_space():
    space = {"domain": {"length": 3, "cells": 6}, "time.end": 4}
    wave = "(1 + 0.2*cos(pi*x/3))"
    found = npz.run(npz.load(OVER_CLASSES, space | {"initial.P": f"0.1/i*{wave}"}))
    wanted = npz.run(npz.load(BY_HAND, space | {f"initial.P{i}": f"0.1/{i}*{wave}" for i in CLASSES}))
    assert found.P.dims == ("time", "i", "x")
    assert_same(found, wanted, 1e-6)


def test_a_run_resumes_bit_for_bit_and_its_file_loads(tmp_path):
    npz.run(npz.load(OVER_CLASSES, {"time.end": 5}), tmp_path / "run.nc")
    xr.testing.assert_equal(npz.run(OVER_CLASSES, tmp_path / "run.nc", resume=True), npz.run(OVER_CLASSES))
    assert npz.load(tmp_path / "run.nc").parameters["loss"].tolist() == LOSS
    with pytest.raises(npz.InputError, match="loss"):
        npz.run(npz.load(OVER_CLASSES, {"loss": [0.1, 0.2, 0.1]}), tmp_path / "run.nc", resume=True)


def test_a_sweep_keeps_the_classes():
    found = npz.sweep(OVER_CLASSES, "r=0.5,1", jobs=1)
    assert found.P.dims == ("r", "time", "i")
    assert found.P.sel(r=1).values.tolist() == npz.run(OVER_CLASSES).P.values.tolist()


CHAIN = {
    "classes": {"i": 12},
    "parameters": {"speed": {"over": "i", "value": 2}},
    "fields": {"J": {"over": "i", "rate": "(speed[i - 1]*J[i - 1] - speed*J)"}},
    "initial": {"J": "i < 2"},
    "time": {"end": 5},
}


def test_instars_follow_poissons_distribution():
    exact = [10**k * math.exp(-10) / math.factorial(k) for k in range(12)]
    assert npz.run(CHAIN).J.values[-1] == pytest.approx(exact, rel=1e-6)


def test_a_fast_constant_decay_of_each_class_is_integrated_exactly():
    found = npz.run(
        npz.load(CHAIN, {"speed": "1e5*i", "fields.J.rate": "1 - speed*J", "solver.method": "adams"})
    )
    assert found.J.values[-1] == pytest.approx(1e-5 / np.arange(1, 13))
    assert found.solver_steps < 500


def test_each_class_starts_with_noise_of_its_own():
    start = npz.run(npz.load(CHAIN, {"initial.J": "1 + 0.1*noise()"})).J[0].values
    assert len(set(start)) == 12


def test_the_jacobian_of_classes_lets_a_stiff_exchange_take_long_steps():
    rate = "1e6*(sum(u[j], j)/20 - u) - u^2*i"
    model = {"classes": {"i": 20, "j": 20}, "fields": {"u": {"over": "i", "rate": rate}}}
    found = npz.run(model | {"initial": {"u": 1}, "time": {"end": 10}, "solver": {"method": "bdf"}})
    assert found.u.values[-1] == pytest.approx(1 / (1 + 10.5 * 10), rel=1e-4)
    assert found.solver_steps < 1000


def test_banas_agrees_with_scipy():
    size = np.geomspace(1, 20, 40)
    body, mu = 2.16 * size**1.79, 2.6 * size**-0.45
    taste = np.exp(-((np.log10(size[:, None] / (0.65 * body**0.56)) / 0.25) ** 2))

    def rates(_, y):
        N, P, Z = y[0], y[1:41], y[41:]
        U, G = mu * N / (0.1 * size + N) * P, 26 * body**-0.4 * Z * taste * P[:, None] / (3 + P @ taste)
        return [1 + G.sum() / 3 - U.sum(), *(U - 0.1 * mu * P - G.sum(1)), *(G.sum(0) / 3 - Z * Z.sum())]

    start = np.repeat([1, 0.5 / 40, 0.1 / 40], [1, 40, 40])
    wanted = solve_ivp(rates, (0, 30), start, "DOP853", rtol=1e-11, atol=1e-20).y[:, -1]
    found = npz.run(npz.load("banas", {"time.end": 30})).isel(time=-1)
    assert np.hstack([found.N, found.P, found.Z]) == pytest.approx(wanted, rel=1e-5)


def test_classes_sink_shade_one_another_and_settle_as_fields_written_out():
    column = {"domain": {"depth": 10, "cells": 20}, "time": {"end": 3}, "solver": {"method": "bdf"}}
    field = {"bottom": "open", "diffusivity": 0.5}
    found = npz.run(
        column
        | {
            "classes": {"i": 2},
            "definitions": {"I": "exp(-above(sum(0.1*i*P, i)))", "stock": "integral(P) + S"},
            "fields": {
                "P": field | {"over": "i", "rate": "(I/i - 0.1)*P", "velocity": "0.3*i*(1 + z/10)"},
                "S": {"over": "i", "pool": True, "rate": "0.6*i*bottom(P)"},
            },
            "initial": {"P": 1, "S": 0},
            "output": {"also": ["stock", "I"]},
        }
    )
    wanted = npz.run(
        column
        | {
            "definitions": {"I": "exp(-above(0.1*P1 + 0.2*P2))"},
            "fields": {
                f"P{i}": field | {"rate": f"(I/{i} - 0.1)*P{i}", "velocity": f"0.3*{i}*(1 + z/10)"}
                for i in (1, 2)
            }
            | {"S2": {"pool": True, "rate": "1.2*bottom(P2)"}},
            "initial": {"P1": 1, "P2": 1, "S2": 0},
        }
    )
    assert (found.P.dims, found.S.dims, found.I.dims) == (("time", "i", "z"), ("time", "i"), ("time", "z"))
    assert found.P.sel(i=2).values == pytest.approx(wanted.P2.values, abs=1e-6)
    stock = wanted.P2.sum("z") / 2 + wanted.S2
    assert found.stock.sel(i=2).values == pytest.approx(stock.values, abs=1e-5)
    assert found.P_bottom_inflow.dims == ("time", "i")


HARVEST = {
    "classes": {"i": 3},
    "parameters": {"r": 1},
    "fields": {"P": {"over": "i", "rate": "r*i*P"}, "H": {"rate": 0}},
    "events": {"cut": {"when": "(P > 2)*(i < 3)", "set": {"P": "P/2", "H": "H + i*P/2"}}},
    "initial": {"P": 1, "H": 0},
    "time": {"end": 0.8},
}


def test_each_class_is_harvested_when_it_has_doubled(tmp_path):
    model = npz.load(HARVEST, {"initial.P": [1.1, 1, 1]})
    found = npz.run(model, tmp_path / "run.nc")
    assert found.cut_time.values == pytest.approx([math.log(2) / 2, math.log(2 / 1.1), math.log(2)])
    assert found.cut_i.values.tolist() == [2, 1, 2]
    assert found.P.values[-1] == pytest.approx(np.exp([0.8, 1.6, 2.4]) * [0.55, 0.25, 1], rel=1e-6)
    assert found.H.values[-1] == pytest.approx(5)
    assert npz.sweep(model, "r=0.1,1", jobs=1).cut_i.sel(r=1).values.tolist() == [2, 1, 2]
    assert "in each class of i" in model._repr_markdown_()


def test_each_class_may_have_times_of_its_own():
    found = npz.run(npz.load(HARVEST, {"events.cut.times": ["0.3*i"]}))
    assert found.cut_time.values == pytest.approx([0.3, 0.6])
    assert found.P.values[-1] == pytest.approx(np.exp([0.8, 1.6, 2.4]) * [0.5, 0.5, 1], rel=1e-6)


@pytest.mark.parametrize(("prey", "grazers"), [(3, 16), (37, 5), (21, 33), (2, 7)])
def test_a_grazing_matrix_of_any_shape_gives_what_numpy_does(prey, grazers):
    taste = np.random.default_rng(prey).uniform(0, 1, (prey, grazers))
    model = {
        "classes": {"i": prey, "j": grazers},
        "parameters": {"taste": {"over": ["i", "j"], "value": taste.tolist()}},
        "definitions": {"G": "Z*taste*P/(1 + sum(taste*P, i))"},
        "fields": {
            "P": {"over": "i", "rate": "P - sum(G, j)"},
            "Z": {"over": "j", "rate": "sum(G, i) - Z/2"},
        },
        "initial": {"P": "1/i", "Z": "0.1/j"},
        "time": {"end": 3},
    }

    def rates(_, y):
        P, Z = y[:prey, None], y[prey:]
        G = Z * taste * P / (1 + (taste * P).sum(axis=0))
        return np.append(P[:, 0] - G.sum(axis=1), G.sum(axis=0) - Z / 2)

    start = np.append(1 / np.arange(1, prey + 1), 0.1 / np.arange(1, grazers + 1))
    expected = solve_ivp(rates, (0, 3), start, "DOP853", rtol=1e-11, atol=0).y[:, -1]
    result = npz.run(model).isel(time=-1)
    np.testing.assert_allclose(np.append(result.P, result.Z), expected, rtol=1e-6)
