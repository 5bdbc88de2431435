"""The shares of a run that are not the stepper's: Python, and the evaluations that any method needs."""

import ctypes
import time
from functools import cache, partial
from unittest import mock

import numpy as np

import spatialnpz as npz
from spatialnpz._solver import rig, simulation
from spatialnpz._solver.adams.adams_state import adams_at
from spatialnpz._solver.adams.passes import weights_of
from spatialnpz._solver.core.evaluation import deliver, evaluate
from spatialnpz._solver.layout import ToTrack, Workspace
from spatialnpz._solver.runtime.compiler import link
from spatialnpz._solver.runtime.jit import compiled
from spatialnpz._solver.runtime.lanes import LANES, absolute, lanes, load, store
from spatialnpz._solver.runtime.pointers import skip
from spatialnpz._solver.runtime.structs import viewer

from .search import SelfTimed, seconds

_IDLE, _EVALUATING, _STREAMING = range(3)
_workspace_at = viewer(Workspace)


@compiled
def _stream(w: Workspace) -> None:
    """Read and write what an Adams step on modes does, with next to no arithmetic."""
    adams, zero = adams_at(w.method), lanes(0.0)
    for vector in range(w.stride // LANES):
        for row in range(w.states):
            past = skip(adams.differences, (vector * w.channels + w.channel[row]) * adams.terms * LANES)
            weights = weights_of(w, adams, zero, vector, w.operator[row])
            total = load(zero, w.forcing[w.channel[row]], vector)
            for j in range(adams.order + 1):
                store(past, j, absolute(load(zero, past, j)))
                total += load(zero, weights, j)
            store(w.extrapolated[w.channel[row]], vector, total)
            store(w.solution[w.trial + row], vector, load(zero, w.solution[w.present + row], vector))


def _repeat(address: int, count: int, work: int) -> None:
    w = _workspace_at(address)
    for index in range(count):
        if work == _STREAMING and index & 1:
            _stream(w)
        deliver(w, w.solution, w.present)
        if work != _IDLE:
            evaluate(w, w.trial_time, ToTrack.CORRECTED if index & 1 else ToTrack.PREDICTED)


@cache
def _repeater(mixed):
    return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 3)(
        link(f"repeat_{mixed}", lambda p: p.wrap(_repeat, mixed))[0]
    )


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
    """On one thread, of `npz.run`: what lies outside the loop, and its evaluations repeated on their own.

    On modes also the bare traffic with memory that the method adds to those.
    """
    setup = npz.load(setup, {"solver.threads": 1})
    ended = simulation.Simulation(setup._problem)
    ended.finish()
    w, count = ended._w, ended._w.evaluations
    w.trial_time = w.time + w.last_step
    repeat = _repeater(w.entries == 1)
    works = (_IDLE, _EVALUATING) if w.in_cells else (_IDLE, _EVALUATING, _STREAMING)
    whole, outside, *repeated = seconds(
        lambda: npz.run(setup),
        lambda: outside_the_loop(lambda: npz.run(setup)),
        *(partial(repeat, w.address, count, work) for work in works),
    )
    return outside / whole, *(np.diff(repeated) / whole)
