"""The output file: its content, its readers, and what is refused before anything is written."""

import copy
import os
import pickle
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

import spatialnpz as npz
from spatialnpz._files import datasets
from spatialnpz._files.datasets import open_output, summarise_run, write_dataset
from spatialnpz._files.paths import claimed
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
    wanted = {"status": "complete", "format_version": 1, "k": 0.5, "title": DECAY["title"], "warnings": ""}
    assert wanted.items() <= data.attrs.items()


def test_netcdf4_and_h5py_read_it(out):
    npz.run(DECAY, out)
    with netCDF4.Dataset(out) as file:
        assert (file.data_model, file.status, file["time"].units) == ("NETCDF4", "complete", "day")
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
    monkeypatch.setattr(datasets, "_LOAD_BELOW_BYTES", 0)
    first = npz.run(DECAY, out)
    h5py.File(out, "r+").close()
    second = npz.run(npz.load(DECAY, {"k": 2}), out, force=True)
    out.unlink()
    for data, k in [(copy.deepcopy(first), 0.5), (pickle.loads(pickle.dumps(second)), 2), (first, 0.5)]:
        np.testing.assert_allclose(data.u, exact(data.time.values, data.x.values, k), rtol=1e-6)


def test_a_lazy_result_does_not_read_zeros_from_an_emptied_file(out, monkeypatch):
    monkeypatch.setattr(datasets, "_LOAD_BELOW_BYTES", 0)
    result = npz.run(DECAY, out)
    out.write_bytes(b"")
    with pytest.raises(OSError, match="written over"):
        result.load()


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
    data = xr.load_dataset(out) if to_file else caught.value.partial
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


@pytest.mark.parametrize("name", ["auxiliary", "kernel", "stage"])
def test_format_1_is_read_and_resumed(out, name):
    shutil.copy(STORED / f"format-1-{name}.nc", out)
    before = open_output(out)
    assert (before.format_version, before.status, before.time[-1]) == (1, "complete", 12)
    longer = npz.load(out, {"time.end": 20})
    extended = npz.run(longer, out, resume=True)
    xr.testing.assert_equal(extended.sel(time=before.time), before)
    # Not bit for bit, since another release or processor wrote the file.
    xr.testing.assert_allclose(extended, npz.run(longer), rtol=1e-6)


def test_a_newer_format_is_refused(out):
    npz.run(DECAY, out)
    with h5py.File(out, "r+") as file:
        file.attrs.update(format_version=2, spatialnpz_version="7.0")
    for use in (lambda: open_output(out), lambda: npz.run(DECAY, out, resume=True)):
        with pytest.raises(npz.InputError, match=r"format_version = 2.*Upgrade to spatialnpz 7\.0"):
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
