"""Start-up, and growth with cells, duration, threads and workers, as rows of what, result and target."""

import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import spatialnpz as npz
from spatialnpz._solver.batch import run_batch

from . import contest, floor
from .search import seconds
from .workloads import NAMES, setup

# A child inherits its parent's peak memory, so a small process in between does the measuring.
_PEAK = """
import resource, subprocess, sys
subprocess.run([sys.executable, *sys.argv[1:]], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
# The first run of a model that differs in form from any before, with the solver itself loaded.
_COMPILING = """
import sys, time, warnings
import spatialnpz as npz
warnings.simplefilter("ignore")
for index, count in enumerate(sys.argv[1:], 1):
    began = time.perf_counter()
    uptake = f"mu*N/(0.1*size + N{' + 1e-3*N' * index})*P"
    npz.run(npz.load("banas", {"n": int(count), "definitions.U": uptake, "time.end": 1e-3}))
    print(time.perf_counter() - began)
"""
_FIRST_RUNS = """
import json, sys, time
import spatialnpz as npz
for model in json.loads(sys.argv[1]):
    began = time.perf_counter()
    npz.run(model)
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


def batch():
    rates = {
        "N": "D*(3 - N) - mu*N/(K + N)*P",
        "P": "mu*N/(K + N)*P - g*P/(1 + P)*Z - D*P",
        "Z": "0.7*g*P/(1 + P)*Z - (D + 0.05)*Z",
    }
    usual, count = {"D": 0.2, "mu": 1, "K": 0.5, "g": 0.6}, 2000
    base = npz.load(
        _model(rates, parameters=usual), {"time": {"end": 40, "save_every": 2}, "solver.rtol": 1e-6}
    )
    random = np.random.default_rng(0)
    members = {name: value * random.uniform(0.8, 1.2, count) for name, value in usual.items()}
    some = [{name: values[index] for name, values in members.items()} for index in range(count // 10)]
    work = partial(run_batch, base._problem, members)
    work()
    whole, outside, ordinary = seconds(
        work, lambda: floor.outside_the_loop(work), lambda: [npz.run(npz.load(base, own)) for own in some]
    )
    whole, outside, ordinary = 1e6 * whole / count, 1e6 * outside / count, 1e6 * ordinary / len(some)
    measured = f"{whole:.0f} µs; {whole - outside:.0f} µs; {ordinary:.0f} µs"
    yield "a small chemostat in a batch of 2000; its steps alone; by `load` and `run`", measured, ""


def _model(rates, **sections):
    fields = {name: {"rate": rate} for name, rate in rates.items()}
    return {"fields": fields, "initial": dict.fromkeys(rates, 0.1), "time": {"end": 1}, **sections}


def large_models():
    """The first run of each, in an empty cache, once another has compiled the solver."""
    names, pairs = [f"u{k}" for k in range(30)], np.random.default_rng(0).integers(30, size=(30, 20))
    events = {f"e{k}": {"when": f"u > {k + 1}", "set": {f"v{k}": "u"}} for k in range(120)}
    models = {
        "a small model": _model({"N": "1 - N - 2*N/(0.5 + N)*P", "P": "2*N/(0.5 + N)*P - 0.3*P"}),
        "the same with new numbers": _model({"N": "2 - N - 3*N/(0.7 + N)*P", "P": "3*N/(0.7 + N)*P - 0.4*P"}),
        "100 harmonics": _model({"u": " + ".join(f"cos({k}*t)/{k}" for k in range(1, 101))}),
        "600 products": _model(
            {
                name: "".join(f" - {0.1 + k / 100}*{name}*u{other}" for k, other in enumerate(others))
                for name, others in zip(names, pairs, strict=True)
            }
        ),
        "120 events": _model({"u": "1"} | {f"v{k}": "0" for k in range(120)}, events=events),
    }
    first = _model({"u": "exp(-u)"}, events={"e": {"when": "u > 0.5", "set": {"u": 0}}})
    with tempfile.TemporaryDirectory() as cache:
        output = _process("-c", _FIRST_RUNS, json.dumps([first, *models.values()]), cache=cache)[1]
    for name, taken in zip(models, output.split()[1:], strict=True):
        yield f"the first run of {name}", f"{float(taken):.2g} s", ""


def startup():
    command = ("-m", "spatialnpz", "run", "gourley-ruan")
    novel = (" + 1e-3*N" * count for count in itertools.count(1))  # each has a new form
    with tempfile.TemporaryDirectory() as cache:
        first = _process(*command, cache=cache)[0]
        imports, warm, new = seconds(
            lambda: _process("-c", "import numba, xarray"),
            lambda: _process(*command, cache=cache),
            lambda: _process(*command, "--set", f"definitions.U=N/(k + N{next(novel)})", cache=cache),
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


ALL = (overhead, batch, startup, compiling, large_models, growth, kernels, threads, sweep, shares)
