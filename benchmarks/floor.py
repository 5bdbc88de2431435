"""The shares of a run that are not the stepper's: Python, and the evaluations that any method needs."""

import ctypes
import time
from functools import cache
from unittest import mock

import spatialnpz as npz
from spatialnpz._solver import rig, simulation
from spatialnpz._solver.core.evaluation import deliver, evaluate
from spatialnpz._solver.layout import CORRECTED, PREDICTED, Workspace
from spatialnpz._solver.runtime.compiler import link
from spatialnpz._solver.runtime.structs import viewer

from .search import SelfTimed, seconds

_workspace_at = viewer(Workspace)


def _repeat(address: int, count: int, evaluating: int) -> None:
    w = _workspace_at(address)
    for index in range(count):
        deliver(w, w.solution, w.present)
        if evaluating:
            evaluate(w, w.trial_time, CORRECTED if index & 1 else PREDICTED)


@cache
def _repeater(mixed):
    return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 3)(link(f"repeat_{mixed}", _repeat, mixed)[0])


def outside_the_loop(work):
    """The time of a call, less that in the compiled core."""
    core, inside = simulation.core, []

    def clocked(mixed):
        def advance(*arguments):
            began = time.perf_counter()
            status = core(mixed)(*arguments)
            inside.append(time.perf_counter() - began)
            return status

        return advance

    with mock.patch.object(simulation, "core", clocked):
        began = time.perf_counter()
        work()
        whole = time.perf_counter() - began
    assert inside, "the solver's steps were not clocked"
    return SelfTimed(None, whole - sum(inside))


def building(setup):
    """The seconds outside the loop of a run that no earlier one has left anything."""
    setup = npz.load(setup, {"solver.threads": 1})

    def afresh():
        rig._idle.clear()
        return outside_the_loop(lambda: npz.run(setup))

    return seconds(afresh)[0]


def shares(setup):
    """On one thread, of `npz.run`: what lies outside the loop, and its evaluations repeated on their own."""
    setup = npz.load(setup, {"solver.threads": 1})
    ended = simulation.Simulation(setup._problem)
    while not ended.done:
        ended.advance()
    w, count = ended._w, ended._w.evaluations
    w.trial_time = w.time + w.last_step
    repeat = _repeater(w.entries == 1)
    whole, outside, evaluating, idle = seconds(
        lambda: npz.run(setup),
        lambda: outside_the_loop(lambda: npz.run(setup)),
        lambda: repeat(w.address, count, 1),
        lambda: repeat(w.address, count, 0),
    )
    return outside / whole, (evaluating - idle) / whole
