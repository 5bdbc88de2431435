"""The output file: its content, its readers, and what is refused before anything is written."""

import copy
import os
import pickle
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

import spatialnpz as npz
from spatialnpz._files import datasets
from spatialnpz._files.claims import claimed
from spatialnpz._files.datasets import open_output, summarise_run, write_dataset
from spatialnpz._files.format import FORMAT_VERSION
from spatialnpz._run import run_to_file

# u = exp(-k t) (1 + exp(-d t) cos x)
DECAY = {
    "title": "Zerfall: μ → 0",
    "parameters": {"k": {"value": 0.5, "units": "day-1"}, "d": 0.1},
    "fields": {"u": {"rate": "-k*u", "diffusivity": "d", "units": "mmol m-3", "description": "tracer"}},
    "domain": {"length": "pi", "cells": 8},
    "initial": {"u": "1 + cos(x)"},
    "time": {"end": 2, "save_every": 0.1},
}
# u = 1 / (1 - t)
BLOW_UP = {"fields": {"u": {"rate": "u^2"}}, "initial": {"u": 1}, "time": {"end": 2, "save_every": 0.3}}


def exact(time, x, k=0.5):
    return np.exp(-k * time[:, None]) * (1 + np.exp(-0.1 * time[:, None]) * np.cos(x))


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.nc"


@pytest.mark.parametrize("name", ["out.nc", "out.h5", "größe [1].nc", "n" * 240])
def test_the_file_equals_the_result_in_memory_and_is_alone(tmp_path, name):
    returned = npz.run(DECAY, tmp_path / name)
    xr.testing.assert_identical(returned, npz.run(DECAY))
    assert os.listdir(tmp_path) == [name]


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_xarray_reads_it(out, engine):
    npz.run(DECAY, out)
    data = xr.load_dataset(out, engine=engine)
    assert data.time.values.tolist() == [i / 10 for i in range(21)]
    np.testing.assert_allclose(data.u, exact(data.time.values, data.x.values), rtol=1e-6)
    assert data.u.attrs == {"units": "mmol m-3", "long_name": "tracer"}
    wanted = {"status": "complete", "format_version": 3, "k": 0.5, "title": DECAY["title"], "warnings": ""}
    assert wanted.items() <= data.attrs.items()


def test_netcdf4_and_h5py_read_it(out):
    npz.run(DECAY, out)
    with netCDF4.Dataset(out) as file:
        assert (file.data_model, file.status) == ("NETCDF4", "complete")
        assert file["time"].units == "day SINCE 0001-01-01"
        assert file["u"].dimensions == ("time", "x")
        np.testing.assert_allclose(file["u"][:], exact(file["time"][:], file["x"][:]), rtol=1e-6)
    with h5py.File(out) as file:
        np.testing.assert_allclose(file["u"], exact(file["time"][:], file["x"][:]), rtol=1e-6)


def test_the_file_alone_repeats_the_run(out):
    first = npz.run(npz.load(DECAY, {"initial.u": np.linspace(1, 2, 8), "d": 0}), out)
    xr.testing.assert_identical(npz.run(out), first)


def test_the_summary_needs_neither_xarray_nor_dask(out):
    script = (
        "import sys; from spatialnpz._run import run_to_file;"
        "from spatialnpz._files.datasets import summarise_run;"
        f"summarise_run(run_to_file({DECAY!r}, sys.argv[1])); print({{'xarray', 'dask'}} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, out], text=True).strip() == "set()"
    summary, data = summarise_run(out), xr.load_dataset(out)
    assert summary.attributes == data.attrs
    assert summary.labels == {"u": data.u.attrs}
    np.testing.assert_array_equal(summary.last["u"], data.u[-1])


def test_a_lazy_result_holds_no_lock_and_outlives_its_file(out, monkeypatch):
    monkeypatch.setattr(datasets, "LOAD_BELOW_BYTES", 0)
    first = npz.run(DECAY, out)
    h5py.File(out, "r+").close()
    second = npz.run(npz.load(DECAY, {"k": 2}), out, force=True)
    out.unlink()
    for data, k in [(copy.deepcopy(first), 0.5), (pickle.loads(pickle.dumps(second)), 2), (first, 0.5)]:
        np.testing.assert_allclose(data.u, exact(data.time.values, data.x.values, k), rtol=1e-6)


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_a_large_result_may_be_saved_over_its_own_file(out, engine):
    result = npz.run(npz.load(DECAY, {"domain.cells": 1024, "time.save_every": 0.001}), out)
    assert result.nbytes > 16e6 and not result.u.variable._in_memory
    (2 * result.u[:3]).to_netcdf(out, engine=engine)
    result.to_netcdf(out, engine=engine)
    for data in (result, xr.load_dataset(out)):
        np.testing.assert_allclose(data.u, exact(data.time.values, data.x.values), rtol=1e-6)
    assert os.listdir(out.parent) == [out.name]


def test_so_may_a_sweep_and_a_failed_run(out, monkeypatch):
    monkeypatch.setattr(datasets, "LOAD_BELOW_BYTES", 0)
    monkeypatch.delattr(os, "copy_file_range")  # as on other systems than Linux
    with pytest.raises(npz.ComputationError) as caught:
        npz.run(BLOW_UP, out)
    caught.value.partial.to_netcdf(out)
    np.testing.assert_allclose(xr.load_dataset(out).u, 1 / (1 - np.array([0, 0.3, 0.6, 0.9])), rtol=1e-5)
    npz.sweep(DECAY, {"k": [2]}, out, force=True).to_netcdf(out)
    data = xr.load_dataset(out)
    np.testing.assert_allclose(data.u[0], exact(data.time.values, data.x.values, 2), rtol=1e-6)


def test_with_no_room_for_a_copy_a_result_warns_and_reads_no_zeros(out, monkeypatch):
    monkeypatch.setattr(datasets, "LOAD_BELOW_BYTES", 0)
    npz.run(DECAY, out)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=100))
    with pytest.warns(UserWarning, match=r"No space.*\.load\(\)") as said:
        result = npz.run(DECAY, out, resume=True)
    assert said[0].filename == __file__
    np.testing.assert_allclose(result.u[0], 1 + np.cos(result.x))
    out.write_bytes(b"")
    with pytest.raises(OSError, match="written over"):
        result.load()


def test_time_is_a_cf_axis_that_xarray_leaves_as_numbers(out, tmp_path):
    result = npz.run(DECAY, out)
    assert result.time.attrs == {"units": "day", "long_name": "time"}
    for path in (out, write_dataset(result, tmp_path / "again.nc")):
        with netCDF4.Dataset(path) as file:
            time = file["time"]
            assert (time.standard_name, file.history) == ("time", f"spatialnpz {npz.__version__} run")
            assert netCDF4.num2date(1.5, time.units, time.calendar).isoformat() == "0001-01-02T12:00:00"
        assert xr.load_dataset(path).time.values.tolist() == result.time.values.tolist()
    assert result.time.units == "day"
    assert "time (day)" in {axes.get_xlabel() for axes in npz.plot(xr.load_dataset(out)).axes}


def test_a_runs_file_serves_as_a_table_at_its_own_times(out):
    clock = {"fields": {"u": {"rate": "1"}}, "initial": {"u": 0}, "time": {"end": 4, "save_from": 1}}
    npz.run(clock, out)
    driven = clock | {"data": {"f": {"file": str(out), "column": "u", "period": 4}}}
    driven = npz.run(npz.load(driven, {"fields.u.rate": "f", "time.end": 3}))
    assert driven.u.sel(time=3) - driven.u.sel(time=2) == pytest.approx(2.5)


def test_a_resumed_file_keeps_its_history(out):
    ours = npz.run(DECAY, out).history
    with h5py.File(out, "r+") as file:
        file.attrs["history"] = "spatialnpz 0.9 run\nannotated"
    for end in (3, 4):
        extended = npz.run(npz.load(DECAY, {"time.end": end}), out, resume=True)
    assert extended.history.splitlines() == ["spatialnpz 0.9 run", "annotated", ours]
    assert npz.run(DECAY | {"parameters": {"k": 1, "d": 0, "history": 3}}, out, force=True).history == 3


def test_memory_does_not_grow_with_duration(tmp_path):
    def peak(end):
        setup = npz.load(DECAY, {"k": 0, "d": 0, "domain.cells": 2048, "time.end": end})
        tracemalloc.start()
        run_to_file(setup, tmp_path / f"{end}.nc")
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(1)
    assert peak(1000) < 1.5 * peak(100) < 8e6  # of 160 MB written


@pytest.mark.parametrize("to_file", [False, True])
def test_a_blow_up_keeps_what_was_saved(out, to_file):
    with pytest.raises(npz.ComputationError, match=r"\bu\b") as caught:
        npz.run(BLOW_UP, out if to_file else None)
    data = open_output(out) if to_file else caught.value.partial
    xr.testing.assert_identical(data, caught.value.partial)
    assert data.status.startswith("failed: ")
    np.testing.assert_allclose(data.u, 1 / (1 - np.array([0, 0.3, 0.6, 0.9])), rtol=1e-5)


def test_force_keeps_the_old_file_until_the_new_one_is_good(out):
    out.write_text("precious")
    with pytest.raises(npz.InputError, match="--force"):
        npz.run(DECAY, out)
    with pytest.raises(npz.ComputationError, match=r"out\.nc\.partial"):
        npz.run(BLOW_UP, out, force=True)
    assert out.read_text() == "precious"
    assert npz.run(DECAY, out, force=True).status == "complete"
    assert os.listdir(out.parent) == [out.name]


def test_a_link_is_written_through(out, tmp_path):
    (link := tmp_path / "link.nc").symlink_to(out)
    npz.run(DECAY, link)
    assert link.is_symlink() and open_output(out).status == "complete"


@pytest.mark.parametrize(
    ("name", "words"),
    [("", "folder"), ("absent/out.nc", "no folder"), ("n" * 300, "too long"), ("\0", "name")],
)
def test_an_unwritable_output_is_refused(tmp_path, name, words):
    with pytest.raises(npz.InputError, match=words):
        npz.run(DECAY, tmp_path / name, force=True)
    assert not os.listdir(tmp_path)


def test_a_second_writer_is_refused(out):
    data = npz.run(DECAY)
    with claimed(out):
        with pytest.raises(npz.InputError, match="another process"):
            npz.run(DECAY, out, force=True)
        with pytest.raises(npz.InputError, match="another process"):
            write_dataset(data, out, force=True)
    assert not os.listdir(out.parent)


@pytest.mark.parametrize(("to_file", "word"), [(False, "memory"), (True, "disk")])
def test_a_result_that_cannot_fit_is_refused_before_allocating(out, to_file, word):
    huge = npz.load(DECAY, {"domain.cells": 10**8, "time.end": 10**4})
    tracemalloc.start()
    with pytest.raises(npz.InputError, match=f"GB of {word}.*time.save_every"):
        npz.run(huge, out if to_file else None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
    assert not os.listdir(out.parent)


def test_users_names_overwrite_nothing(out):
    model = {
        "parameters": {"status": 2, "NAME": 3},
        "fields": {"x": {"rate": "status*NAME"}},
        "domain": {"length": 4, "cells": 4},
        "initial": {"x": 0},
        "time": {"end": 1},
    }
    npz.run(model, out)
    data = xr.load_dataset(out)
    assert (data.status, data.parameter_status, data.parameter_NAME) == ("complete", 2, 3)
    assert data.x_.values.tolist() == [0.5, 1.5, 2.5, 3.5]
    np.testing.assert_allclose(data.x[-1], 6)
    with pytest.raises(npz.InputError, match="Rename"):
        npz.run({"fields": {"time": {"rate": "1"}}, "initial": {"time": 0}, "time": {"end": 1}})


def test_any_dataset_is_written_whole_or_not_at_all(out):
    data = npz.run(DECAY).assign(kind=("kind_of", ["hopf", "fold"]))
    write_dataset(data, out)
    with pytest.raises(npz.InputError, match="--force"):
        write_dataset(data, out)
    with pytest.raises(TypeError):
        write_dataset(data.assign_attrs(unwritable={}), out, force=True)
    xr.testing.assert_identical(open_output(out), data)
    assert os.listdir(out.parent) == [out.name]


def test_foreign_and_damaged_files_are_refused(out):
    with pytest.raises(npz.InputError, match="no such file"):
        open_output(out)
    xr.Dataset({"u": 1.0}).to_netcdf(out)
    with pytest.raises(npz.InputError, match="did not write"):
        open_output(out)
    npz.run(DECAY, out, force=True)
    os.truncate(out, out.stat().st_size // 2)
    with pytest.raises(npz.InputError, match="damaged"):
        open_output(out)


STORED = Path(__file__).parents[1] / "data"


@pytest.mark.parametrize(
    ("version", "name"),
    [
        *((1, name) for name in ("auxiliary", "kernel", "stage")),
        *((2, name) for name in ("column", "events", "modes", "stage", "restart")),
        *((2, name) for name in ("modes-fewer-keys", "stage-fewer-keys")),
        *((version, name) for version in (2, 3) for name in ("years", "dated-years")),
    ],
)
def test_every_format_is_read_and_resumed(out, version, name):
    shutil.copy(STORED / f"format-{version}-{name}.nc", out)
    before = open_output(out)
    assert (before.format_version, before.status, before.time[-1]) == (version, "complete", 12)
    longer = npz.load(out, {"time.end": 20})
    extended = npz.run(longer, out, resume=True)
    xr.testing.assert_equal(extended.isel({dim: slice(size) for dim, size in before.sizes.items()}), before)
    # Not bit for bit, since another release or processor wrote the file.
    xr.testing.assert_allclose(extended, npz.run(longer), rtol=1e-6)


def test_a_checkpoint_with_only_noise_below_its_floor_is_resumed(out):
    shutil.copy(STORED / "format-2-extinct-fewer-keys.nc", out)
    extended = npz.run(npz.load(out, {"time.end": 650}), out, resume=True)
    assert not extended.P.sel(time=[390, 650]).any()


def test_a_newer_format_is_refused(out):
    npz.run(DECAY, out)
    with h5py.File(out, "r+") as file:
        file.attrs.update(format_version=FORMAT_VERSION + 1, spatialnpz_version="7.0")
    for use in (lambda: open_output(out), lambda: npz.run(DECAY, out, resume=True)):
        with pytest.raises(
            npz.InputError, match=rf"format_version = {FORMAT_VERSION + 1}.*Upgrade to spatialnpz 7\.0"
        ):
            use()


def test_changing_a_result_leaves_the_next_one_alone():
    setup = npz.load("gourley-ruan", {"time.end": 1})
    first = npz.run(setup)
    pristine = first.copy(deep=True)
    for part in (first, first.P, first.x, first.time):
        part.attrs["units"] = "furlong"
    first.P.values[:] = 0
    first.coords["x"] = 2 * first.x
    xr.testing.assert_identical(npz.run(setup), pristine)
