"""Sharing the blocks of a job among threads.

A step has a dozen short jobs, too short for threads that sleep between them, so helpers spin for as
long as the core runs. Each has its own share of the blocks, which so stay in its cache, and takes from
the others' when that is done: one that the system has set aside delays nobody unless it holds a block.
Blocks and their sums do not depend on who takes them, nor does the result.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

from spatialnpz._solver.layout import Workspace

from .jit import compiled
from .structs import atomic_add, atomic_load, atomic_swap, call, skip

_LINE = 16  # words between signals, so that each has a cache line
_DONE, _DISMISSED, _TICKETS = 0, _LINE, 2 * _LINE  # tickets are counted down for each thread
_MODES_PER_THREAD = 4096
_MOST_THREADS = 8
_MODES_PER_TICKET = 16384  # a smaller share would cost more to move between caches than to wait for
_SPINS = 2000


@compiled
def _take_tickets(w: Workspace, thread: int) -> int:
    """Do blocks until none is left to claim. Returns the number of tickets taken."""
    taken = 0
    for turn in range(w.threads):
        owner = (thread + turn) % w.threads
        left = skip(w.signals, _TICKETS + owner * _LINE)
        while atomic_load(left) > 0:
            ticket = atomic_add(left, -1)
            if ticket <= 0:
                break
            index, tickets = (owner + 1) * w.job_tickets - ticket, w.threads * w.job_tickets
            for block in range(index * w.job_blocks // tickets, (index + 1) * w.job_blocks // tickets):
                call(w.job_function, (w, w.job, block, thread))
            taken += 1
    return taken


@compiled
def _work_until(w: Workspace, thread: int, signal: int, level: int) -> None:
    idle = 0
    while atomic_load(skip(w.signals, signal)) < level:
        idle += 1
        taken = _take_tickets(w, thread)
        if taken:
            atomic_add(skip(w.signals, _DONE), taken)
            idle = 0
        elif idle > _SPINS:
            call(w.yield_function, (0,))
            idle = 0


@compiled
def run_job(w: Workspace, job: int, blocks: int) -> None:
    if w.threads == 1 or blocks == 1:
        for block in range(blocks):
            call(w.job_function, (w, job, block, 0))
        return
    w.job, w.job_blocks = job, blocks
    w.signals[_DONE] = 0
    for thread in range(w.threads - 1, -1, -1):
        atomic_swap(skip(w.signals, _TICKETS + thread * _LINE), w.job_tickets)
    _work_until(w, 0, _DONE, w.threads * w.job_tickets)


@compiled
def serve(w: Workspace, thread: int) -> None:
    _work_until(w, thread, _DISMISSED, 1)


def signal_count(threads: int) -> int:
    return _TICKETS + threads * _LINE


def ticket_count(threads: int, modes: int) -> int:
    return 1 + min(modes // (threads * _MODES_PER_TICKET), 7)


def thread_count(wanted: int, modes: int) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(min(wanted or _MOST_THREADS, cores, modes // _MODES_PER_THREAD), 1)


@cache
def yield_address() -> int:
    """Of the C function with which a thread offers its core to others."""
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


@contextmanager
def helpers(w: Workspace, advance: Callable[[int, int], int]) -> Iterator[None]:
    w.signals[_DISMISSED] = 0
    # Each holds the workspace, which must outlive it even if an interrupt cuts the wait short.
    team = [
        threading.Thread(target=lambda n=n: advance(w.address, n), daemon=True) for n in range(1, w.threads)
    ]
    try:
        for thread in team:
            thread.start()
        yield
    finally:
        w.signals[_DISMISSED] = 1
        for thread in team:
            if thread.is_alive():
                thread.join()
