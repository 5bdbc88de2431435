"""Starting from an earlier run, against one unbroken run."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from small_models import distance, equations, run

import spatialnpz as npz

LAGGED = equations(
    {"u": "-a*u(t - tau)"},
    {"u": 1},
    5,
    history={"u": 0},
    parameters={"a": 1, "tau": 1},
    time={"save_every": 5},
)


def last(result):
    return np.concatenate([np.ravel(result[name][-1]) for name in result if "time" in result[name].dims])


def kernel(**keys):
    return equations({"u": "u*(1 - m)"}, {"u": 0.2}, 5, delays={"m": {"of": "u", "mean": 1.5, **keys}})


MODELS = {
    "lag": LAGGED,
    "no memory": equations({"u": "u*(1 - u)"}, {"u": 0.01}, 5),
    "chain": kernel(kernel="strong"),
    "kernel": kernel(kernel="tent", half_width=1),
    "moving lag": equations({"u": "u*(1 - u(t - 1 - 0.2*u))"}, {"u": 0.2}, 5),
    "events": LAGGED | {"events": {"dose": {"every": 0.625, "set": {"u": "u + 1"}}}},
    "modes": kernel(kernel="weak", diffusivity=0.3)
    | {"initial": {"u": "1 + 0.5*cos(x)"}, "domain": {"length": "pi", "cells": 32}},
    "cells": equations(
        {"u": {"rate": "S - u(t - 1)", "diffusivity": 0.1}, "S": {"rate": "-integral(u)*S", "pool": True}},
        {"u": "2 + z", "S": 1},
        5,
        domain={"depth": 1, "cells": 8},
    ),
    "classes": equations(
        {"u": {"rate": "u*(1 - u(t - i/2))", "over": "i"}}, {"u": "0.1*i"}, 5, classes={"i": 3}
    ),
    "stage": equations(
        {"A": "outflow(J) - A^2"},
        {"A": 1, "J": "1 - s/4"},
        5,
        stages={"J": {"births": "2*A", "speed": "1 + 0.2*A", "mortality": 0.1, "maturity": 4, "cells": 8}},
    ),
}


@pytest.mark.filterwarnings("ignore::spatialnpz.AccuracyWarning")
@pytest.mark.parametrize("name", MODELS)
def test_three_runs_in_a_row_equal_one(name):
    result = run(MODELS[name])
    for _ in range(2):
        result = run(MODELS[name], {"initial": result})
    assert "earlier run" not in result.attrs["warnings"]
    assert distance(last(result), last(run(MODELS[name], {"time.end": 15}))) < 2e-8


def test_the_lag_may_grow_and_the_stored_run_needs_no_other_file(tmp_path):
    npz.run(LAGGED, tmp_path / "first.nc")
    (tmp_path / "model.toml").write_text(npz.load(LAGGED).run_file)
    (tmp_path / "next.toml").write_text('model = "model.toml"\ninitial = "first.nc"\n[parameters]\ntau = 7')
    second = npz.run(tmp_path / "next.toml", tmp_path / "second.nc")
    whole = run(LAGGED, {"fields.u.rate": "-if(t < 5, u(t - 1), u(t - 7))", "time.end": 10})
    assert distance(second.u[-1], whole.u[-1]) < 1e-9
    (tmp_path / "first.nc").unlink()
    xr.testing.assert_equal(npz.run(tmp_path / "second.nc"), second)
    longer = npz.load(tmp_path / "second.nc", {"time.end": 10})
    xr.testing.assert_equal(npz.run(longer, tmp_path / "second.nc", resume=True), npz.run(longer))


def test_a_sweep_starts_from_a_run_and_a_run_from_a_point_of_a_sweep():
    swept = npz.sweep(npz.load(LAGGED, {"initial": run(LAGGED)}), {"a": [0.5, 1]}, jobs=1)
    third = run(LAGGED, {"initial": swept.sel(a=0.5)})
    whole = run(LAGGED, {"fields.u.rate": "-if(5 < t < 10, 0.5, 1)*u(t - 1)", "time.end": 15})
    assert distance(third.u[-1], whole.u[-1]) < 1e-9
    with pytest.raises(npz.InputError, match=r"holds many runs.*sel\(a="):
        npz.load(LAGGED, {"initial": swept})


def test_any_saved_time_will_do_and_the_start_may_be_kicked():
    first = run(LAGGED, {"time.save_every": 0.5})
    kicked = run(LAGGED, {"initial": first.sel(time=0.5), "initial.u": 3, "time.end": 1})
    assert distance(kicked.u, [3, 2.5]) < 1e-12


@pytest.mark.parametrize("maturity", [2, 6])
def test_a_stage_keeps_its_juveniles_under_another_maturity(maturity):
    first = run(MODELS["stage"], {"stages.J.cells": 5, "time.end": 2})
    changes = {"stages.J.maturity": maturity, "stages.J.cells": maturity + 1, "stages.J.births": "A"}
    second = run(MODELS["stage"], {"initial": first, "time.end": 1} | changes)
    assert distance(second.J[0, :4], first.J[-1, : min(maturity + 1, 4)]) < 1e-9
    assert not second.J[0, 5:].any()
    assert maturity < 4 or abs(second.J_total[0] - first.J_total[-1]) < 1e-9


def test_a_conserved_total_goes_on():
    first = run("closed-npz", {"time.end": 30})
    assert distance(run("closed-npz", {"initial": first, "time.end": 30}).N_T, first.N_T[0]) < 1e-6


def test_a_changed_result_is_noticed():
    first = run(LAGGED)
    with pytest.warns(npz.AccuracyWarning, match="the past does not lead up to it"):
        run(LAGGED, {"initial": first.assign(u=first.u + 1)})


def test_a_decoded_date_is_its_time(tmp_path):
    model = npz.load(LAGGED, {"time.start": "2021-01-01"})
    first = npz.run(model, tmp_path / "first.nc")
    with xr.open_dataset(tmp_path / "first.nc") as decoded:
        assert npz.load(model, {"initial": decoded}).run_file == npz.load(model, {"initial": first}).run_file


def test_what_cannot_be_started_from_is_refused():
    for initial, words in (
        ("none.nc", "initial = 'none.nc': there is no such file"),
        (run(equations({"v": 0}, {"v": 1}, 1)), "has the fields v"),
        (npz.equilibria(MODELS["no memory"]), "not the result of a run"),
        (run(LAGGED, {"time.units": "hour"}), "time.units is hour"),
    ):
        with pytest.raises(npz.InputError, match=words):
            run(LAGGED, {"initial": initial})


def test_loading_one_time_of_a_result_names_initial():
    first = run(LAGGED)
    with pytest.warns(UserWarning, match="`initial`"):
        assert npz.load(first.isel(time=-1)).run_file == first.attrs["run_file"]


def test_an_end_that_was_arithmetic_in_format_1_still_is(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "data" / "format-1-kernel.nc", tmp_path)
    with h5py.File(path, "r+") as file:
        file.attrs["run_file"] = npz.load(LAGGED).run_file.replace("end = 5", 'end = "2021-12-01"')
    assert npz.load(path)._problem.timing.end == 2008
