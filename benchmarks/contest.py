"""Time to an answer at equal error."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
from scipy.interpolate import make_interp_spline

import spatialnpz as npz

from . import peers_compiled, peers_packages, peers_r, peers_scipy, rates, workloads
from .remembered import remembered
from .search import Contender, Search, Setting, Unavailable, seconds, timed

PRODUCT = "spatialnpz"
IN_C = "R deSolve, rates in C"
_TOLERANCES = 10 ** np.arange(-3, -13, -0.25)
_STEPS = 2 ** np.arange(0.5, -4, -0.25)
# Where the grid is free the errors are larger, and the last tolerance is to add nothing to them.
_COARSE = 10 ** np.arange(-2, -8.1, -0.25)
_FLOORS = (1e-10, 1e-6, 1e-3, 1.0)  # absolute tolerances, over the relative one
_DOP853 = ("SciPy DOP853", peers_scipy.dop853, _TOLERANCES[2:])
_EXPONAX = ("exponax", peers_packages.exponax_etdrk4, _STEPS, {"compiles": True})
_STEPPING = "SciPy, method of steps"
# On a given grid: the setting of the first peer that gives the reference, and the peers.
_GIVEN = {
    "line": (1e-13, [_DOP853, _EXPONAX, ("py-pde", peers_packages.py_pde, [1e-6], {"compiles": True})]),
    "plane": (1e-11, [_DOP853, (*_EXPONAX[:2], _STEPS[2:], _EXPONAX[3])]),
    "stiff": (0.02, [_EXPONAX, ("SciPy BDF", peers_scipy.bdf, _TOLERANCES[24::2], {"once": True})]),
    "nonlocal": (
        1e-13,
        [
            (_STEPPING, peers_scipy.nonlocal_steps, _TOLERANCES),
            ("JiTCDDE", peers_packages.jitcdde_run, _TOLERANCES),
        ],
    ),
    "closed": (
        1e-13,
        [
            (_STEPPING, peers_scipy.closed_steps, _TOLERANCES[16:]),
            ("JiTCDDE", peers_packages.jitcdde_run, _TOLERANCES[8:]),
        ],
    ),
    "juveniles": (1e-13, [(_STEPPING, peers_scipy.juvenile_steps, _TOLERANCES[4:])]),
}
# Where each picks its cells: the most on offer, which is also the coarser grid of the reference.
_FREE = {"column": 800, "front": 6000}
_ERRORS = {"column": 1e-4, "front": 1e-3}


def allowed_error(workload):
    return _ERRORS.get(workload, 1e-6)


@dataclass
class Entry:
    name: str
    setting: Setting = field(default_factory=dict)
    error: float = np.nan
    seconds: float = np.nan
    trials: list[tuple[float, float]] = field(default_factory=list)  # error and seconds of each setting tried
    skipped: str = ""  # why
    work: Callable | None = None  # to be timed beside the others


def _midpoints(count):
    return (np.arange(count) + 0.5) / count


def _resampled(values, count):
    if len(values) == count:
        return values
    return make_interp_spline(_midpoints(len(values)), values, k=5)(_midpoints(count))


def _error(reference, values):
    reference, values = np.atleast_1d(reference, values)
    error = np.abs(values - _resampled(reference, len(values))).max() / np.abs(reference).max()
    return float(error) if np.isfinite(error) else np.inf


def _converged(system):
    """Richardson's extrapolation removes the second order of the differences."""
    if system.name not in _FREE:
        return peers_compiled.lsoda(system, 1e-13, 1e-10)()
    cells = _FREE[system.name]
    coarse, fine = (peers_compiled.lsoda(system, 1e-9, 1e-6, count)() for count in (cells, 2 * cells))
    return (4 * _resampled(fine, cells) - coarse) / 3


def _compiled_peers(system):
    name, tolerances, cells = system.name, _TOLERANCES, ()
    if name in _FREE:
        tolerances, cells = _COARSE, [round(_FREE[name] * 1.04**k) for k in range(-60, 1)]

    def peer(title, solver, **choices):
        return Contender(title, partial(solver, system), tolerances, {"floor": _FLOORS} | choices, cells)

    methods = ("Adams", "BDF") if name == "classes" else ("BDF",)
    yield peer("SciPy LSODA", peers_compiled.lsoda)
    yield peer("CVODE", peers_compiled.cvode, exact=(True, False), lapack=(False, True), method=methods)
    if name == "classes":
        yield peer("SciPy DOP853", peers_compiled.dop853)
    if name in ("column", "kinetics"):
        yield peer(IN_C, peers_r.desolve, method=("lsoda", "lsode", "vode", "radau"))
    if name == "kinetics":  # how fast the product's own kind of method is, with no interpreter at all
        yield peer(f"{IN_C}, multistep only", peers_r.desolve, method=("lsoda", "lsode", "vode"))
    if name == "column":
        yield Contender("FiPy", peers_packages.fipy_column, [0.5], {"cells": [256]}, once=True)


def _peers(workload):
    """The peers, the reference, and a text that changes whenever their problem does."""
    if workload in _GIVEN:
        converged, table = _GIVEN[workload]
        problem = workloads.numbers(workload)
        peers = [
            Contender(name, partial(solver, problem), ladder, **dict(*options))
            for name, solver, ladder, *options in table
        ]
        text = repr((problem.parameters, problem.start.round(12).tolist()))

        def solve():
            return peers[0].prepare(converged)()
    else:
        system = rates.SYSTEMS[workload]
        peers, text, solve = list(_compiled_peers(system)), "", partial(_converged, system)
    return peers, np.array(remembered(f"{workload} reference", text, lambda: solve().tolist())), text


def product_setup(workload, tolerance, floor=0.0, cells=None):
    changes = {"solver.rtol": tolerance, "solver.atol": tolerance * floor}
    return workloads.setup(workload, changes | ({"domain.cells": cells} if cells else {}))


def _product(workload):
    def prepare(tolerance, **keywords):
        setup = product_setup(workload, tolerance, **keywords)

        def run():
            try:
                return npz.run(setup)[workloads.judged(workload)].values[0]
            except npz.ComputationError:
                return np.full(keywords.get("cells", 1), np.nan)

        return run

    if workload in _GIVEN:
        return Contender(PRODUCT, prepare, _TOLERANCES[4:], compiles=True)
    choices = {"floor": (0.0, *_FLOORS[1:])}
    if workload not in _FREE:
        return Contender(PRODUCT, prepare, _TOLERANCES, choices, compiles=True)
    # Transforms want small factors.
    cells = sorted(odd * 2**k for odd in (1, 3, 5, 9, 15, 27) for k in range(1, 12))
    return Contender(PRODUCT, prepare, _COARSE, choices, [n for n in cells if 32 <= n <= 2048], compiles=True)


def _enter(workload, contender, reference, text=""):
    error_of = partial(_error, reference)

    def search():
        searching = Search(contender, error_of, allowed_error(workload))
        return searching.setting(), searching.trials

    try:
        name = contender.name
        setting, trials = search() if name == PRODUCT else remembered(f"{workload} {name}", text, search)
        work = contender.work(setting)
    except Unavailable as reason:
        return Entry(contender.name, skipped=str(reason))
    values, taken, _ = timed(work)
    trials = trials or [(error_of(values), taken)]
    return Entry(name, setting, error_of(values), taken, trials, work=None if contender.once else work)


@cache
def product_entry(workload):
    return _enter(workload, _product(workload), _peers(workload)[1])


def hold(workload):
    """An entry for the product and for each peer. A missing Python package is an ImportError."""
    peers, reference, text = _peers(workload)
    entries = [product_entry(workload), *(_enter(workload, peer, reference, text) for peer in peers)]
    repeated = [entry for entry in entries if entry.work]
    for entry, taken in zip(repeated, seconds(*(entry.work for entry in repeated)), strict=True):
        entry.seconds = taken
    return entries


def chart():
    setup = npz.load("closed-npz", {"delays.recycling": {"kernel": "gamma", "shape": 20}})
    grid = {"tau": np.linspace(0.1, 20, 200), "N_T": np.linspace(0.1, 3, 200)}

    def peer():
        return peers_scipy.chain_growth_rates(setup.parameters, *grid.values(), 20)

    def product():
        return npz.chart(setup, grid, curves=False).growth_rate.values

    error = float(np.abs(product() - peer()).max())
    ours, theirs = seconds(product, peer)
    return [Entry(PRODUCT, {}, error, ours), Entry("NumPy eigvals", {}, 0, theirs)]
