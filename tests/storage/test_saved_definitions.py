"""What `[output] also` and uneven cells add to a dataset, however it is made."""

import numpy as np
import pytest
import xarray as xr
from small_models import equations, run

import spatialnpz as npz
from spatialnpz._cli.main import main

EDGES = np.array([0, 1, 2.2, 3.6, 5.2, 7, 9])
COLUMN = equations(
    {"u": "-u", "S": {"rate": "integral(u)", "pool": True}},
    {"u": "z", "S": 0},
    4,
    time={"save_every": 1},
    domain={"edges": EDGES.tolist()},
    parameters={"a": 2},
    definitions={"ramp": "a*z", "area": "integral(ramp)", "clock": "a*t", "stock": "integral(u) + S"},
    data={"K": {"along": ["t", "z"], "points": [[0, 10], [0, 9]], "values": [[0, 9], [10, 19]]}},
    output={"also": ["ramp", "area", "clock", "stock", "K"]},
)


def test_each_is_saved_on_the_dimensions_that_it_depends_on():
    data = run(COLUMN)
    dims = {"ramp": ("z",), "area": (), "clock": ("time",), "stock": ("time",), "K": ("time", "z")}
    assert {name: data[name].dims for name in dims} == dims
    assert data.ramp.values == pytest.approx(EDGES[1:] + EDGES[:-1])
    assert data.area.item() == pytest.approx(81)
    assert data.stock.values == pytest.approx(40.5)
    assert data.K.values == pytest.approx((data.time + data.z).values)
    assert data.u[0].z_width.values == pytest.approx(np.diff(EDGES))


def test_a_resumed_file_holds_the_same(tmp_path):
    whole, path = run(COLUMN), tmp_path / "column.nc"
    npz.run(npz.load(COLUMN, {"time.end": 2}), path)
    xr.testing.assert_identical(npz.run(COLUMN, path, resume=True), whole)


@pytest.mark.parametrize("streamed", [False, True])
def test_a_sweep_has_one_for_each_run(streamed, tmp_path):
    data = npz.sweep(COLUMN, "a=2,3", tmp_path / "sweep.nc" if streamed else None, jobs=1)
    assert data.area.values == pytest.approx([81, 121.5])
    xr.testing.assert_equal(data.sel(a=2, drop=True)[list(whole := run(COLUMN))], whole)


def test_the_summary_weighs_uneven_cells(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "column.toml").write_text(npz.load(COLUMN).run_file, "utf-8")
    assert main(["run", "column.toml"]) == 0
    printed = capsys.readouterr().out
    rows = {words[0]: words[1:] for line in printed.splitlines() if (words := line.split())}
    assert (rows["ramp"], rows["area"], rows["stock"]) == (["9", "1", "16"], ["81"], ["40.5"])
    assert "on cells" in printed and "Adams" in printed and "z_width" not in rows


def test_definitions_may_look_into_the_past():
    model = equations(
        {"u": "1"},
        {"u": "t"},
        5,
        delays={"old": {"of": "u", "kernel": "weak", "mean": 2}},
        stages={"rho": {"births": 3, "speed": 1, "maturity": 2}},
        definitions={"a": "u(t - 1)", "b": "old", "c": "pending(old)", "d": "total(rho) + outflow(rho)"},
        output={"also": list("abcd")},
    )
    data = run(model, {"initial.rho": 3})
    t = data.time.values
    for name, exact in {"a": t - 1, "b": t - 2, "c": 2 * t - 4, "d": 9}.items():
        assert data[name].values == pytest.approx(exact, abs=1e-6), name


def test_classes_keep_their_own_dimensions_and_can_be_drawn():
    model = equations(
        {"u": {"rate": "-size*u", "over": "i"}},
        {"u": 1},
        1,
        classes={"i": 3},
        domain={"edges": EDGES.tolist()},
        definitions={"size": "2^i", "smaller": "u[i - 1]"},
        output={"also": ["size", "smaller"]},
    )
    data = run(model)
    assert data["size"].values.tolist() == [2, 4, 8]
    assert data.smaller.dims == ("time", "i", "z")
    assert data.smaller[-1, :, 0].values == pytest.approx([0, np.exp(-2), np.exp(-4)])
    assert all(npz.plot(data, kind, fields=one).axes for kind in (None, "profiles") for one in (None, "size"))
