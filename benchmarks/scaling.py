"""Start-up, and growth with cells, duration, threads and workers, as rows of what, result and target."""

import itertools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import spatialnpz as npz

from . import contest, floor
from .search import seconds
from .workloads import NAMES, setup

# A child inherits its parent's peak memory, so a small process in between does the measuring.
_PEAK = """
import resource, subprocess, sys
subprocess.run([sys.executable, *sys.argv[1:]], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
# The first run of a model that differs by a constant from any before, with the solver itself loaded.
_COMPILING = """
import sys, time, warnings
import spatialnpz as npz
warnings.simplefilter("ignore")
for index, count in enumerate(sys.argv[1:], 1):
    began = time.perf_counter()
    uptake = f"mu*N/(0.1*size + N + {index}e-3)*P"
    npz.run(npz.load("banas", {"n": int(count), "definitions.U": uptake, "time.end": 1e-3}))
    print(time.perf_counter() - began)
"""


def _process(*arguments, cache=None):
    """The wall seconds and the output of one Python process in an empty folder."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | ({"SPATIALNPZ_CACHE": cache} if cache else {})
        began = time.perf_counter()
        output = subprocess.check_output([sys.executable, *arguments], cwd=folder, env=environment)
        return time.perf_counter() - began, output


def _run_times(workload, *changes):
    setups = [setup(workload, own) for own in changes]
    for prepared in setups:
        npz.run(prepared)
    return seconds(*(partial(npz.run, prepared) for prepared in setups))


def overhead():
    base, counts = npz.load("closed-npz"), itertools.count(1)
    in_numbers = npz.load(base, {"initial": {"N": 0.5, "P": 0.05, "Z": 0.1}})

    def run(setup, name):
        value = setup.parameters[name] + 1e-5 * next(counts)
        return floor.outside_the_loop(lambda: npz.run(npz.load(setup, {name: value})))

    works = partial(run, base, "N_T"), partial(run, in_numbers, "mu")
    for work in works:
        work()
    *outside, whole = seconds(*works, contest.product_entry("closed").work)
    whats = (
        "closed-npz with one parameter changed, less its stepping, against a run of closed",
        "the same from a start in numbers, which needs no equilibrium or balance",
    )
    for what, taken, target in zip(whats, outside, ("≤ 0.17×", ""), strict=True):
        yield what, f"{taken / whole:.2f}× ({1000 * taken:.1f} ms)", target


def startup():
    command, novel = ("-m", "spatialnpz", "run", "gourley-ruan"), itertools.count(1)
    with tempfile.TemporaryDirectory() as cache:
        first = _process(*command, cache=cache)[0]
        imports, warm, new = seconds(
            lambda: _process("-c", "import numba, xarray"),
            lambda: _process(*command, cache=cache),
            lambda: _process(*command, "--set", f"definitions.U=N/(k + N + {next(novel)}e-3)", cache=cache),
        )
    for what, time_taken, target in (
        ("warm", warm, 2),
        ("of a new model", new, 4),
        ("first ever", first, 20),
    ):
        yield (
            f"a whole run, {what}, against importing numba and xarray",
            f"{time_taken / imports:.1f}× ({time_taken:.1f} s)",
            f"≤ {target}×",
        )
    for word in ("--help", "models"):
        log = subprocess.run(
            [sys.executable, "-X", "importtime", "-m", "spatialnpz", word], capture_output=True, text=True
        ).stderr
        yield (
            f"numba or xarray imported by `{word}`",
            " ".join(n for n in ("numba", "xarray") if f" {n}\n" in log) or "neither",
            "neither",
        )


def compiling():
    npz.load("banas")  # so that a refusal is reported here, and not by the child
    with tempfile.TemporaryDirectory() as cache:
        output = _process("-c", _COMPILING, *["3", "150"] * 6, cache=cache)[1]
    times = [float(word) for word in output.split()[2:]]  # the first two compile the solver too
    few, many = statistics.median(times[::2]), statistics.median(times[1::2])
    yield "compiling 150 + 150 classes, against 3 + 3", f"{many / few:.2f}× ({many:.2f} s)", "≤ 1.5×"


def growth():
    few, many = _run_times("line", *({"domain.cells": cells, "solver.threads": 1} for cells in (256, 2560)))
    yield "line, ten times the cells", f"{many / few:.1f}×", "≤ 15×"
    column = {"solver.rtol": 1e-6, "solver.threads": 1}
    few, many = _run_times("column", *(column | {"domain.cells": cells} for cells in (200, 2000)))
    yield "column, ten times the cells", f"{many / few:.1f}×", "≤ 15×"
    command = ("-c", _PEAK, "-m", "spatialnpz", "run", "gourley-ruan", "--set")
    short, long = (_process(*command, f"time.end={end}") for end in (50_000, 500_000))
    yield "ten times the duration, to a file: time", f"{long[0] / short[0]:.1f}×", "≤ 11×"
    yield "the same: peak memory", f"{int(long[1]) / int(short[1]):.2f}×", "≤ 1.1×"


def kernels():
    def changes(shape, form, end=600):
        gamma = {"delays.growth": {"kernel": "gamma", "shape": shape}, "tau2": 6, "solver.rtol": 1e-6}
        return gamma | {"solver.form": form, "time.end": end}

    cases = [*itertools.product((2, 2.5), ("auto", "kernel")), (2.5, "kernel", 6000)]
    times = dict(zip(cases, _run_times("line", *itertools.starmap(changes, cases)), strict=True))
    for form in ("auto", "kernel"):
        yield (
            f"line, gamma shape 2.5 against 2, form {form}",
            f"{times[2.5, form] / times[2, form]:.1f}×",
            "≤ 5×",
        )
    yield "line, shape 2, kernel form against auxiliary", f"{times[2, 'kernel'] / times[2, 'auto']:.1f}×", ""
    yield (
        "kernel form, ten times the duration",
        f"{times[2.5, 'kernel', 6000] / times[2.5, 'kernel']:.1f}×",
        "linear",
    )


def threads():
    large = {"domain.cells": 512, "time.end": 20, "solver.rtol": 1e-6}
    for space in ("modes", "cells"):
        one, two = _run_times(
            "plane", *(large | {"solver.space": space, "solver.threads": n} for n in (1, 2))
        )
        yield f"512² cells, on {space}, two threads against one", f"{one / two:.2f}× faster", "≥ 1.5×"


def sweep():
    line = setup("line", {"solver.rtol": 1e-6})

    def cost(jobs):
        with tempfile.TemporaryDirectory() as folder:
            npz.sweep(line, "tau2=11:13:64", Path(folder) / "sweep.nc", jobs=jobs).close()

    cost(2)
    two, one = seconds(lambda: cost(2), lambda: cost(1))
    yield "sweep of 64 runs of line, two workers against one", f"{one / two:.2f}× faster", "≥ 1.6×"


def shares():
    for workload in NAMES:
        own = contest.product_setup(workload, **contest.product_entry(workload).setting)
        found, building = floor.shares(own), floor.building(own)
        yield (
            f"{workload}: shares of Python, evaluations and, on modes, bare traffic; Python if built afresh",
            f"{', '.join(f'{share:.0%}' for share in found)}; {1000 * building:.1f} ms",
            "second > 60%" if workload in ("line", "plane") else "",
        )


ALL = (overhead, startup, compiling, growth, kernels, threads, sweep, shares)
