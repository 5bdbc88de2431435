"""Sweeps on local processes and on a Dask cluster, with failures, lost workers and resumption."""

import os
import pickle
import signal
import socket
import subprocess
import sys
import time

import netCDF4
import numpy as np
import psutil
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import spatialnpz as npz
from spatialnpz._files.datasets import open_output
from spatialnpz._files.format import drop_nominal_date
from spatialnpz._sweep import cluster, local, point
from spatialnpz._sweep.outcomes import Results
from spatialnpz._version import source_hash

# u = c / (1 - a c t), which blows up at t = 1 / (a c).
MODEL = {
    "parameters": {"a": {"value": -1, "units": "day-1"}, "c": 1, "d": 0.1, "twice": "2*a"},
    "fields": {"u": {"rate": "twice/2*u^2", "diffusivity": "d"}},
    "domain": {"length": 1, "cells": 4},
    "initial": {"u": "c"},
    "time": {"end": 2, "save_every": 0.25},
}
GRID = {"a": "-2:-1:6", "c": [1, 2, 3, 4]}


def assert_exact(data):
    a, c = (data[name] if name in data.dims else data.attrs[name] for name in "ac")
    assert abs(data.u * (1 - a * c * data.time) / c - 1).max(skipna=False) < 1e-6


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.nc"


@pytest.fixture
def on_result(monkeypatch):
    """Arranges for a function to be called with the number of results so far, and lists their points."""

    def arrange(act=lambda count: None):
        points, add = [], Results.add

        def watched(self, place, outcome, write):
            add(self, place, outcome, write)
            points.append(place)
            act(len(points))

        monkeypatch.setattr(Results, "add", watched)
        return points

    return arrange


def test_each_point_is_the_run_at_those_values(out):
    data = npz.sweep(MODEL, GRID, jobs=2)
    assert data.u.dims == ("a", "c", "time", "x") and data.a.units == "day-1"
    assert (data.point_status == "complete").all() and data.status == "complete"
    assert {"a", "c", "twice", "d"} & set(data.attrs) == {"d"}
    assert_exact(data)
    np.testing.assert_array_equal(data.u.sel(a=-1.4, c=3), npz.run(npz.load(MODEL, {"a": -1.4, "c": 3})).u)
    xr.testing.assert_identical(npz.sweep(MODEL, GRID, out, jobs=1), data)
    xr.testing.assert_identical(drop_nominal_date(xr.load_dataset(out, engine="netcdf4")), data)
    with netCDF4.Dataset(out) as file:
        assert file["point_status"][0, 0] == "complete"
    assert os.listdir(out.parent) == [out.name]


def test_failed_points_are_marked_and_spoil_no_other(out, on_result):
    vary = {"d": [-1, 0], "a": [0.9, -1]}
    with pytest.raises(npz.ComputationError, match="3 of 4 runs") as caught:
        npz.sweep(MODEL, vary, out)
    data = caught.value.partial
    assert "diffusivity" in data.point_status.sel(d=-1, a=-1).item() and data.u.sel(d=-1).isnull().all()
    assert data.point_status.sel(d=0, a=0.9).str.match(r"failed: u .* t = 1\.11")
    assert data.u.sel(d=0, a=0.9).notnull().all("x").values.tolist() == [True] * 5 + [False] * 4
    assert_exact(data.sel(d=0, a=[-1]))
    computed = on_result()
    with pytest.raises(npz.ComputationError, match="3 of 4 runs"):
        npz.sweep(MODEL, vary, out, resume=True)
    assert not computed


def test_warnings_are_kept_for_each_point():
    rough = npz.load(MODEL, {"domain.cells": 16, "d": 0.001, "initial.u": "1 + c*step(x - 0.5)"})
    with pytest.warns(npz.AccuracyWarning, match="1 of 2 runs.*c = 1.*domain.cells"):
        data = npz.sweep(rough, {"c": [0, 1]})
    assert ["domain.cells" in text for text in data.point_warnings.values] == [False, True]


def test_a_coordinate_that_moves_is_kept_for_each_point(out):
    data = npz.sweep(MODEL, "domain.length=4,8", out)
    assert "x" not in data.coords and data.domain_length.values.tolist() == [4, 8]
    assert data.x_values.values.tolist() == [[0.5, 1.5, 2.5, 3.5], [1, 3, 5, 7]]


def test_users_names_overwrite_nothing():
    model = {
        "parameters": {"time": 1},
        "fields": {"point_status": {"rate": "time"}},
        "initial": {"point_status": 0},
        "time": {"end": 1},
    }
    data = npz.sweep(model, {"time": [2, 3]})
    assert (data.varied, data.status_variable) == ("time_", "point_status_")
    np.testing.assert_allclose(data.point_status.sel(time=1), [2, 3])


@pytest.mark.parametrize(
    ("vary", "options", "words"),
    [
        ({}, {}, "at least one"),
        ({"twise": [1]}, {}, "twice"),
        ({"a": [-1], "parameters.a": [-2]}, {}, "same parameter"),
        ({"d": [-1, -2]}, {}, "diffusivity"),
        ({"domain.cells": [4, 8]}, {}, "domain.cells"),
        ({"time.end": [1, 2]}, {}, "time.end"),
        (GRID, {"jobs": 0}, "jobs"),
        (GRID, {"jobs": 1.5}, "jobs"),
        (GRID, {"scheduler": 3}, "address"),
        ({"a": "-2:-1:1000", "c": "1:2:1000"}, {"jobs": 10**6}, "fewer jobs"),
    ],
)
def test_bad_input_is_refused_with_nothing_written(out, vary, options, words):
    with pytest.raises(npz.InputError, match=words):
        npz.sweep(MODEL, vary, out, **options)
    assert not os.listdir(out.parent)


@pytest.mark.parametrize(("to_file", "word"), [(False, "memory"), (True, "disk")])
def test_a_sweep_that_cannot_fit_is_refused(out, to_file, word):
    with pytest.raises(npz.InputError, match=f"GB of {word}"):
        npz.sweep(npz.load(MODEL, {"domain.cells": 10**8}), "a=-2:-1:100000", out if to_file else None)


def test_resume_does_only_what_is_missing(out, on_result):
    def interrupt(count):
        if count == 5:
            os.kill(os.getpid(), signal.SIGINT)

    points = on_result(interrupt)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        npz.sweep(MODEL, GRID, out, jobs=1)
    signal.signal(signal.SIGINT, usual)
    partial = open_output(out)
    assert (
        partial.status == "interrupted" and (partial.point_status == "pending").sum() == 24 - len(points) > 0
    )
    for setup, vary, key in [
        (MODEL, GRID | {"c": [1, 2]}, "vary c"),
        (MODEL, {"a": GRID["a"]}, "vary"),
        (npz.load(MODEL, {"d": 1}), GRID, "d"),
        (npz.load(MODEL, {"time.end": 3}), GRID, "time.end"),
    ]:
        with pytest.raises(npz.InputError, match=f"cannot be resumed: {key} was"):
            npz.sweep(setup, vary, out, resume=True)
    with pytest.raises(npz.InputError, match="written by sweep"):
        npz.run(MODEL, out, resume=True)
    assert_exact(npz.sweep(MODEL, GRID, out, resume=True))
    assert len(points) == len(set(points)) == 24


def test_a_worker_that_dies_is_replaced(on_result):
    def kill(count):
        if count == 3:
            for process in workers:
                process.child.kill()

    npz.sweep(MODEL, "c=1,2", jobs=2)
    workers = list(local._idle)
    on_result(kill)
    assert_exact(npz.sweep(MODEL, GRID, jobs=2))
    assert not any(process.alive for process in workers)


def test_a_point_that_kills_its_workers_is_lost_then_resumed(out, monkeypatch):
    compute = local._Process.compute

    def fatal(self, packed, members):
        if 2 in members["c"]:
            self.child.kill()
        return compute(self, packed, members)

    with monkeypatch.context() as patch:
        patch.setattr(local._Process, "compute", fatal)
        with pytest.raises(npz.ComputationError, match=r"1 of 3 runs.*c = 2, lost: its worker died"):
            npz.sweep(MODEL, "c=1,2,3", out, jobs=2)
    assert_exact(npz.sweep(MODEL, "c=1,2,3", out, resume=True))


def test_short_runs_go_in_batches_and_one_that_kills_its_worker_is_lost_alone(monkeypatch):
    compute, sizes = local._Process.compute, []

    def fatal(self, packed, members):
        sizes.append(len(members["c"]))
        if 150 in members["c"]:
            self.child.kill()
        return compute(self, packed, members)

    monkeypatch.setattr(local._Process, "compute", fatal)
    with pytest.raises(npz.ComputationError, match=r"1 of 200 runs.*c = 150, lost") as caught:
        npz.sweep(MODEL, "c=1:200:200", jobs=1)
    assert max(sizes) > 4
    assert_exact(caught.value.partial.drop_sel(c=150))


def test_a_worker_with_other_source_code_computes_nothing():
    packed = pickle.dumps(npz.load(MODEL)._problem)
    assert point.run_points(packed, {"c": [1]}, source_hash())[0].status == "complete"
    assert "another copy of spatialnpz" in point.run_points(packed, {"c": [1]}, "edited")[0].status


def test_an_unguarded_script_that_is_killed_leaves_results_and_no_workers(out, tmp_path):
    setup = MODEL | {"solver": {"checkpoint_seconds": 0}}
    script = tmp_path / "script.py"
    script.write_text(
        "import time, spatialnpz as npz, spatialnpz._sweep.outcomes as o\nprint('once', flush=True)\n"
        # Slow enough to be caught, however busy the machine is.
        "add = o.Results.add\no.Results.add = lambda *given: time.sleep(0.2) or add(*given)\n"
        f"npz.sweep({setup!r}, 'c=1:2:200', {str(out)!r}, jobs=2)"
    )
    with subprocess.Popen(
        [sys.executable, script], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        while not (out.exists() and (open_output(out).point_status == "complete").any()):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.005)
        assert len(psutil.Process(process.pid).children()) == 2
        process.kill()
        # The workers share standard error, so this returns only when they have gone too.
        assert process.communicate(timeout=60) == (b"once\n", b"")
    assert 0 < (xr.load_dataset(out).point_status == "complete").sum() < 200
    assert_exact(npz.sweep(setup, "c=1:2:200", out, resume=True))


@pytest.fixture(scope="module")
def client():
    # Even without a dashboard the scheduler serves its health, by default on a fixed port.
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": quiet}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as nodes,
        Client(nodes, set_as_default=False) as client,
    ):
        yield client


def test_dask_needs_no_files_and_survives_a_lost_worker(client, out, tmp_path, on_result):
    (table := tmp_path / "table.csv").write_text("day,value\n0,1\n1,3\n2,2\n")
    data = {"file": str(table), "column": "value", "coordinate": "day"}
    setup = npz.load(MODEL, {"data.H": data, "fields.u.rate": "twice*H*u"})
    table.unlink()
    wanted = npz.sweep(setup, GRID)
    np.testing.assert_allclose(wanted.u.sel(a=-1, c=2, time=2), 2 * np.exp(-9), rtol=1e-6)
    victim = next(iter(client.run(os.getpid).values()))
    on_result(lambda count: count == 3 and psutil.Process(victim).kill())
    xr.testing.assert_identical(npz.sweep(setup, GRID, out, scheduler=client.scheduler.address), wanted)
    xr.testing.assert_identical(npz.sweep(setup, GRID, scheduler=client), wanted)
    assert victim not in client.run(os.getpid).values()


def test_losing_the_cluster_keeps_what_was_done(client, out, on_result):
    with Client(client.scheduler.address, set_as_default=False) as own:
        on_result(lambda count: count == 3 and own.close())
        with pytest.raises(npz.ComputationError, match="lost: ") as caught:
            npz.sweep(MODEL, GRID, out, scheduler=own, jobs=4)
    assert (caught.value.partial.point_status == "complete").sum() >= 3
    assert_exact(npz.sweep(MODEL, GRID, out, resume=True))


def test_an_absent_scheduler_is_refused(out, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(npz.InputError, match="dask scheduler"):
            npz.sweep(MODEL, GRID, out, scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")
    assert not os.listdir(out.parent)


def test_a_selected_point_loads_with_its_own_values(tmp_path):
    setup = npz.load("closed-npz", {"time.end": 5})
    one = npz.sweep(setup, {"tau": [1, 2], "initial.Z": [0.1, 0.2]}, jobs=1).sel(tau=2, initial_Z=0.1)
    one.to_netcdf(tmp_path / "point.nc", engine="h5netcdf")
    for source in (one, tmp_path / "point.nc"):
        assert (npz.run(source).P.values == one.P.values).all()


def test_a_triple_is_not_taken_for_values_or_for_a_range():
    with pytest.raises(npz.InputError, match='write "1:3:10"'):
        npz.sweep("closed-npz", {"tau": (1, 3, 10)})


def test_a_small_sweep_returns_what_its_file_holds_and_what_a_large_one_would(tmp_path, monkeypatch):
    setup, vary = npz.load("gourley-ruan", {"time.end": 3}), {"tau2": [6, 7], "domain.length": [3, 4]}
    held = npz.sweep(setup, vary, tmp_path / "held.nc", jobs=1)
    xr.testing.assert_identical(held, open_output(tmp_path / "held.nc"))
    monkeypatch.setattr("spatialnpz._sweep.sweep.LOAD_BELOW_BYTES", 0)
    xr.testing.assert_identical(held, npz.sweep(setup, vary, tmp_path / "streamed.nc", jobs=1))
