"""Sharing the blocks of a job among threads, by work stealing.

A step has a dozen jobs, too short for threads that sleep between them, so threads spin while the time loop
runs. A *ticket* is a range of blocks. Each thread first takes its own, which so stay in its cache, and then
the others': a thread that the system has suspended delays nobody unless it holds a ticket.
Blocks and their sums do not depend on who takes them, nor does the result.
"""

import ctypes
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

from spatialnpz._resources import usable_cores

from .jit import compiled
from .pointers import Ints, atomic_add, atomic_load, atomic_swap, call, skip
from .structs import Struct

_SPACING = 16  # words between signals, so that each has a cache line
_DONE, _STOP, _TICKETS = 0, _SPACING, 2 * _SPACING  # tickets are counted down for each thread
_CELLS_PER_THREAD = 4096  # with fewer, a job is over before another thread has seen it
_MAX_THREADS = 8  # unless more are asked for: the passes are bound by memory
_CELLS_PER_TICKET = 16384  # a smaller share would cost more to move between caches than to wait for
_MAX_TICKETS = 8
_SPINS = 2000  # idle iterations, some microseconds in all, before a thread offers its core to others


class Team(Struct, threads=1):
    """The threads of a run, and the job that they are sharing."""

    context: int  # the address of what the jobs work on
    threads: int
    signals: Ints
    yield_function: int
    function: int
    job: int
    job_blocks: int
    job_tickets: int  # for each thread


@compiled
def _take_tickets(team: Team, thread: int) -> int:
    """Run blocks until no ticket is left, and return the number of tickets taken."""
    taken = 0
    for turn in range(team.threads):
        owner = (thread + turn) % team.threads
        left = skip(team.signals, _TICKETS + owner * _SPACING)
        while atomic_load(left) > 0:
            ticket = atomic_add(left, -1)
            if ticket <= 0:
                break
            index, tickets = (owner + 1) * team.job_tickets - ticket, team.threads * team.job_tickets
            for block in range(index * team.job_blocks // tickets, (index + 1) * team.job_blocks // tickets):
                call(team.function, (team.context, team.job, block, thread))
            taken += 1
    return taken


@compiled
def _work_until(team: Team, thread: int, signal: int, goal: int) -> None:
    """Take tickets, or spin, until a signal has reached `goal`."""
    idle = 0
    while atomic_load(skip(team.signals, signal)) < goal:
        idle += 1
        taken = _take_tickets(team, thread)
        if taken:
            atomic_add(skip(team.signals, _DONE), taken)
            idle = 0
        elif idle > _SPINS:
            call(team.yield_function, (0,))
            idle = 0


@compiled
def run_job(team: Team, function: int, job: int, blocks: int) -> None:
    """Call the function at that address for each block, with the context, job, block and thread."""
    if team.threads == 1 or blocks == 1:
        for block in range(blocks):
            call(function, (team.context, job, block, 0))
        return
    team.function, team.job, team.job_blocks = function, job, blocks
    team.signals[_DONE] = 0
    for thread in range(team.threads - 1, -1, -1):
        atomic_swap(skip(team.signals, _TICKETS + thread * _SPACING), team.job_tickets)
    _work_until(team, 0, _DONE, team.threads * team.job_tickets)


@compiled
def serve(team: Team, thread: int) -> None:
    _work_until(team, thread, _STOP, 1)


def make_team(context: int, wanted: int, cells: int) -> Team:
    """Return a team of at most `wanted` threads, or of as many as suit the grid if that is 0."""
    threads = min(wanted or _MAX_THREADS, cells // _CELLS_PER_THREAD)
    threads = min(threads, usable_cores()) if threads > 1 else 1
    tickets = min(1 + cells // (threads * _CELLS_PER_TICKET), _MAX_TICKETS)
    team = Team(context=context, threads=threads, yield_function=_yield_address(), job_tickets=tickets)
    team.allocate(signals=_TICKETS + threads * _SPACING)
    return team


@cache
def _yield_address() -> int:
    """Return the address of the C function with which a thread offers its core to others."""
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


@contextmanager
def helper_threads(team: Team, work: Callable[[int], object]) -> Iterator[None]:
    """Run `work` on each extra thread, to `serve` the team. It must keep the team's context alive."""
    if team.threads == 1:
        yield
        return
    team.signals[_STOP] = 0
    helpers = [threading.Thread(target=work, args=(n,), daemon=True) for n in range(1, team.threads)]
    try:
        for thread in helpers:
            thread.start()
        yield
    finally:
        team.signals[_STOP] = 1
        for thread in helpers:
            if thread.is_alive():
                thread.join()
