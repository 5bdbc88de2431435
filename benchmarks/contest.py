"""Time to an answer at equal error."""

import statistics
import time
from dataclasses import dataclass

import numpy as np

import spatialnpz as npz

from . import peers_packages, peers_scipy, workloads

ERROR = 1e-6
PRODUCT = "spatialnpz"
_TOLERANCES = 10 ** np.arange(-3, -13, -0.25)
_STEPS = 2 ** np.arange(0.5, -4, -0.25)
_DOP853 = ("SciPy DOP853", peers_scipy.dop853, _TOLERANCES[2:])
_EXPONAX = ("exponax", peers_packages.exponax_etdrk4, _STEPS)
_STEPPING = "SciPy, method of steps"
# For each workload: the target, the setting of the first peer that gives the reference, and the peers.
_CONTESTS = {
    "line": (6, 1e-13, [_DOP853, _EXPONAX, ("py-pde", peers_packages.py_pde, [1e-6])]),
    "plane": (5, 1e-11, [_DOP853, (*_EXPONAX[:2], _STEPS[2:])]),
    "stiff": (6, 0.02, [_EXPONAX, ("SciPy BDF", peers_scipy.bdf, _TOLERANCES[24::2])]),
    "nonlocal": (
        20,
        1e-13,
        [
            (_STEPPING, peers_scipy.nonlocal_steps, _TOLERANCES),
            ("JiTCDDE", peers_packages.jitcdde_run, _TOLERANCES),
        ],
    ),
    "closed": (
        20,
        1e-13,
        [
            (_STEPPING, peers_scipy.closed_steps, _TOLERANCES[16:]),
            ("JiTCDDE", peers_packages.jitcdde_run, _TOLERANCES[8:]),
        ],
    ),
    "juveniles": (20, 1e-13, [(_STEPPING, peers_scipy.juvenile_steps, _TOLERANCES[4:])]),
}


def seconds(work, repeats=5):
    """The median of warm calls: at least `repeats`, and more of a quick one."""
    times = []
    while len(times) < repeats or (sum(times) < 0.5 and len(times) < 101):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


@dataclass
class Entry:
    name: str
    setting: float
    error: float
    seconds: float
    trials: list[tuple[float, float]]  # error and seconds of each setting tried


def _enter(name, prepare, settings, reference):
    """The loosest setting that meets the error."""
    trials = []
    for setting in settings:
        work = prepare(float(setting))
        if name in (PRODUCT, "exponax", "py-pde"):  # these compile or load on the first call
            work()
        began = time.perf_counter()
        error = float(np.abs(work() - reference).max() / np.abs(reference).max())
        trials.append((error, time.perf_counter() - began))
        if error <= ERROR:
            break
    return Entry(name, float(setting), error, seconds(work), trials)


def hold(workload):
    """The target, and an entry for the product and for each peer. A missing package is an ImportError."""
    target, converged, peers = _CONTESTS[workload]
    problem = workloads.numbers(workload)
    reference = peers[0][1](problem, converged)()

    def product(rtol):
        setup = workloads.setup(workload, {"solver.rtol": rtol})
        return lambda: npz.run(setup).P.values[0]

    entries = [
        _enter(name, lambda s, solver=solver: solver(problem, s), ladder, reference)
        for name, solver, ladder in peers
    ]
    return target, [_enter(PRODUCT, product, _TOLERANCES[4:], reference), *entries]


def chart():
    setup = npz.load("closed-npz", {"delays.recycling": {"kernel": "gamma", "shape": 20}})
    grid = {"tau": np.linspace(0.1, 20, 200), "N_T": np.linspace(0.1, 3, 200)}

    def peer():
        return peers_scipy.chain_growth_rates(setup.parameters, *grid.values(), 20)

    def product():
        return npz.chart(setup, grid, curves=False).growth_rate.values

    error = float(np.abs(product() - peer()).max())
    return 5, [
        Entry(PRODUCT, np.nan, error, seconds(product), []),
        Entry("NumPy eigvals", np.nan, 0, seconds(peer), []),
    ]
