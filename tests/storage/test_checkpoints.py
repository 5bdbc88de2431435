"""Runs that are killed, interrupted, starved of disk, watched or extended equal unbroken ones."""

import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import spatialnpz as npz
from spatialnpz._files.datasets import open_output, write_dataset
from spatialnpz._solver.simulation import Simulation
from spatialnpz._storage import growing

SPATIAL = {"domain.cells": 16, "time.end": 120, "time.save_every": 1}
RUNS = {
    "auxiliary": ("gourley-ruan", SPATIAL | {"solver.form": "auxiliary"}),
    "kernel": (
        "gourley-ruan",
        SPATIAL | {"tau1": 1, "delays.recycling.kernel": "discrete", "solver.form": "kernel"},
    ),
    "stage": ("size-structured", {"time.end": 120, "time.save_every": 1, "stages.rho.cells": 8}),
}
# The child takes two records at a time, with a checkpoint after each, so that a kill nearly always
# lands in the middle of one, however fast the machine is.
CHILD = """
import json, resource, signal, sys
import spatialnpz as npz
from spatialnpz._run import run_to_file
from spatialnpz._solver.simulation import Simulation
from spatialnpz._storage import growing

model, overrides, output, force, reuse, room = json.loads(sys.argv[1])
signal.signal(signal.SIGINT, signal.default_int_handler)
growing._WORK_PER_CHECKPOINT = 0
growing._REUSE_FROM_BYTES = 0 if reuse else 2**60
advance = Simulation.advance

def briefly(self):
    self._w.record_capacity = 2
    if room:
        resource.setrlimit(resource.RLIMIT_FSIZE, (room if self.saved > 20 else -1, -1))
    return advance(self)

Simulation.advance = briefly
run_to_file(npz.load(model, overrides | {"solver.checkpoint_seconds": 0}), output, force=force, resume=True)
"""


@contextmanager
def child(kind, output, *, force=False, reuse=True, room=0):
    arguments = json.dumps([*RUNS[kind], str(output), force, reuse, room])
    with subprocess.Popen(
        [sys.executable, "-c", CHILD, arguments], stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def records(path):
    return open_output(path).sizes["time"] if os.path.exists(path) else 0


def wait_for_records(process, path, count):
    while records(path) < count:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.005)


def assert_same_bits(got, wanted):
    assert set(got.variables) == set(wanted.variables)
    for name in wanted.variables:
        assert got[name].values.tobytes() == wanted[name].values.tobytes(), name


def assert_resumes(kind, path):
    setup = npz.load(*RUNS[kind])
    resumed, unbroken = npz.run(setup, path, resume=True), npz.run(setup)
    assert_same_bits(resumed, unbroken)
    assert resumed.attrs == unbroken.attrs
    assert os.listdir(path.parent) == [path.name]


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.nc"


@pytest.mark.parametrize("kind", RUNS)
def test_kill_at_random_moments(out, kind):
    unbroken, chance = npz.run(npz.load(*RUNS[kind])), random.Random(kind)
    for reuse in (True, False, True):
        with child(kind, out, reuse=reuse) as process:
            wait_for_records(process, out, records(out) + chance.randint(2, 10))
            time.sleep(chance.uniform(0, 0.03))
        partial = xr.load_dataset(out)
        assert partial.status == "running"
        assert_same_bits(partial, unbroken.isel(time=slice(partial.sizes["time"])))
    assert_resumes(kind, out)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_stops(out, number):
    with child("kernel", out) as process:
        wait_for_records(process, out, 4)
        process.send_signal(number)
        said = process.communicate()[1]
    assert process.returncode == -number
    assert number == signal.SIGTERM or "--resume" in said
    assert open_output(out).status == "interrupted"
    assert os.listdir(out.parent) == [out.name]
    assert_resumes("kernel", out)


@pytest.mark.parametrize("reuse", [False, True])
def test_a_full_disk_leaves_the_last_checkpoint(out, reuse):
    with child("kernel", out, reuse=reuse, room=30_000) as process:
        said = process.communicate()[1]
    assert process.returncode == 1
    assert "ComputationError" in said and "--resume" in said and "Exception ignored" not in said
    assert 0 < records(out) < 30
    assert os.listdir(out.parent) == [out.name]
    assert_resumes("kernel", out)


def test_readers_and_a_second_run_do_no_harm(out):
    setup = npz.load(*RUNS["auxiliary"])
    unbroken, seen = npz.run(setup), set()
    with child("auxiliary", out) as process:
        wait_for_records(process, out, 2)
        with pytest.raises(npz.InputError, match="another process"):
            npz.run(setup, out, force=True)
        with xr.open_dataset(out, engine="h5netcdf") as held:
            while process.poll() is None:
                partial = xr.load_dataset(out)
                seen.add(partial.sizes["time"])
                assert_same_bits(partial, unbroken.isel(time=slice(partial.sizes["time"])))
            assert_same_bits(held, unbroken.isel(time=slice(held.sizes["time"])))
    assert process.returncode == 0 and len(seen) > 1
    assert_same_bits(open_output(out), unbroken)


def test_a_forced_run_that_is_killed_keeps_the_old_file(out):
    npz.run(npz.load("gourley-ruan", {"tau2": 1, "time.end": 1}), out)
    old = out.read_bytes()
    with child("auxiliary", out, force=True) as process:
        wait_for_records(process, f"{out}.partial", 4)
    assert out.read_bytes() == old
    assert_resumes("auxiliary", out)


def test_a_program_that_empties_the_output_meanwhile_does_no_harm(out, monkeypatch):
    setup, advance = npz.load(*RUNS["auxiliary"]), Simulation.advance
    unbroken = npz.run(setup)

    def meddling(self):
        self._w.record_capacity = 20
        if self.saved == 60:
            out.write_bytes(b"")
        return advance(self)

    monkeypatch.setattr(Simulation, "advance", meddling)
    monkeypatch.setattr(growing, "_REUSE_FROM_BYTES", 0)
    monkeypatch.setattr(growing.GrowingFile, "due", True)
    assert_same_bits(npz.run(setup, out), unbroken)


@settings(derandomize=True, deadline=None, max_examples=12)
@given(
    kind=st.sampled_from(list(RUNS)),
    ends=st.lists(st.integers(0, 3000), min_size=2, max_size=3, unique=True).map(sorted),
    every=st.sampled_from([0.1, 0.7, 1, 50]),
)
def test_an_extended_run_equals_the_longer_run(kind, ends, every):
    with tempfile.TemporaryDirectory() as folder:
        for end in ends:
            setup = npz.load(npz.load(*RUNS[kind]), {"time.end": end / 100, "time.save_every": every})
            extended = npz.run(setup, Path(folder, "out.nc"), resume=True)
        assert_same_bits(extended, npz.run(setup))


DECAY = {
    "parameters": {"k": 0.01},
    "fields": {"u": {"rate": "-k*u(t - 1)"}},
    "initial": {"u": 1},
    "time": {"end": 10},
}


def test_extension_keeps_the_default_interval_of_the_file(out):
    npz.run(DECAY, out)
    for end in (30, 100):
        extended = npz.run(npz.load(DECAY, {"time.end": end}), out, resume=True)
    assert extended.time.values.tolist() == [i / 50 for i in range(5001)]
    assert_same_bits(extended, npz.run(out))


def test_a_run_that_saved_only_its_end_is_extended_while_it_is_open(out):
    first = npz.load(DECAY, {"time.save_from": 10})
    npz.run(first, out)
    longer = npz.load(first, {"time.end": 20})
    with xr.open_dataset(out, engine="h5netcdf"):
        xr.testing.assert_identical(npz.run(longer, out, resume=True), npz.run(longer))


def test_resuming_a_finished_run_changes_nothing(out):
    npz.run(DECAY, out)
    before = out.read_bytes()
    same = npz.load(DECAY, {"k": "1/100", "solver.rtol": 1e-8, "solver.threads": 1})
    assert npz.run(same, out, resume=True).status == "complete"
    assert out.read_bytes() == before


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("k", 0.02),
        ("time.end", 5),
        ("time.save_every", 1),
        ("time.save_from", 1),
        ("solver.rtol", 1e-6),
        ("initial.u", 2),
        ("history.u", 0),
        ("fields.u.rate", "-k*u(t - 2)"),
    ],
)
def test_other_changes_are_refused_by_name(out, key, value):
    npz.run(DECAY, out)
    before = out.read_bytes()
    with pytest.raises(npz.InputError, match=f"cannot be resumed: {key} was"):
        npz.run(npz.load(DECAY, {key: value}), out, resume=True)
    assert out.read_bytes() == before


def test_a_missing_or_damaged_checkpoint_is_refused(out):
    longer = npz.load(DECAY, {"time.end": 20})
    with pytest.raises(npz.InputError, match="output"):
        npz.run(DECAY, resume=True)
    write_dataset(npz.run(DECAY), out)
    with pytest.raises(npz.InputError, match="no checkpoint"):
        npz.run(longer, out, resume=True)
    npz.run(DECAY, out, force=True)
    with h5py.File(out, "r+") as file:
        file["_checkpoint/state"][190] = np.invert(file["_checkpoint/state"][190])
    with pytest.raises(npz.InputError, match="damaged"):
        npz.run(longer, out, resume=True)


def test_a_run_held_at_its_longest_step_is_extended_exactly(tmp_path):
    """There the order changes while the steps do not."""
    fields = {"u": {"rate": "u*(1 + 0.9*sin(t/20) - u)/20"}}
    setup = {"fields": fields, "initial": {"u": 1}, "time": {"save_every": 5}}
    for end in range(5, 400, 5):
        extended = npz.run(npz.load(setup, {"time.end": end}), tmp_path / "run.nc", resume=True)
    assert extended.equals(npz.run(npz.load(setup, {"time.end": end})))
