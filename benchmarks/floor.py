"""The share of a run that no method of lines can avoid: cosine transforms and the model's rates."""

import itertools
import statistics
import time

import numba

import spatialnpz as npz
from spatialnpz._solver.core.evaluation import deliver, evaluate
from spatialnpz._solver.layout import CORRECTED, Workspace
from spatialnpz._solver.runtime.structs import viewer
from spatialnpz._solver.simulation import Simulation

_workspace_at = viewer(Workspace)


@numba.njit
def _repeat(address: int, count: int, evaluating: bool) -> None:
    w = _workspace_at(address)
    for _ in range(count):
        deliver(w, w.solution, w.present)
        if evaluating:
            evaluate(w, 0.0, CORRECTED)


def share(setup: npz.Setup) -> float:
    """On one thread: the run's evaluations, repeated on their own, against the whole of `npz.run`."""
    setup = npz.load(setup, {"solver.threads": 1})
    count = npz.run(setup).solver_evaluations
    simulation = Simulation(setup._problem)
    address = simulation._w.address
    _repeat(address, 1, True)
    shares = []
    for _ in range(7):
        marks = [time.perf_counter()]
        for work in (
            lambda: npz.run(setup),
            lambda: _repeat(address, count, True),
            lambda: _repeat(address, count, False),
        ):
            work()
            marks.append(time.perf_counter())
        whole, with_evaluations, without = (end - start for start, end in itertools.pairwise(marks))
        shares.append((with_evaluations - without) / whole)
    return statistics.median(shares)
