"""Sharing the blocks of a job among threads.

A step has a dozen short jobs, too short for threads that sleep between them, so helpers spin for as
long as the core runs. They claim blocks by ticket: one that the system has set aside delays nobody
unless it holds a block. Blocks and their sums do not depend on who takes them, nor does the result.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

from .jit import compiled
from .layout import Workspace
from .structs import atomic_add, atomic_load, atomic_swap, call, skip

_TICKETS, _DONE, _DISMISSED = 0, 16, 32  # a cache line apart
SIGNALS = 48
_MODES_PER_THREAD = 4096
_MOST_THREADS = 8
_SPINS = 2000


@compiled
def _take_ticket(w: Workspace, thread: int) -> bool:
    if atomic_load(skip(w.signals, _TICKETS)) <= 0:
        return False
    ticket = atomic_add(skip(w.signals, _TICKETS), -1)
    if ticket > 0:
        first = (ticket - 1) * w.job_batch
        for block in range(first, min(first + w.job_batch, w.job_blocks)):
            call(w.job_function, (w, w.job, block, thread))
        atomic_add(skip(w.signals, _DONE), 1)
    return True


@compiled
def run_job(w: Workspace, job: int, blocks: int) -> None:
    if w.threads == 1 or blocks == 1:
        for block in range(blocks):
            call(w.job_function, (w, job, block, 0))
        return
    w.job, w.job_blocks, w.job_batch = job, blocks, 1 + blocks // (8 * w.threads)
    tickets = (blocks + w.job_batch - 1) // w.job_batch
    w.signals[_DONE] = 0
    atomic_swap(skip(w.signals, _TICKETS), tickets)
    while atomic_load(skip(w.signals, _DONE)) < tickets:
        _take_ticket(w, 0)


@compiled
def serve(w: Workspace, thread: int) -> None:
    idle = 0
    while not atomic_load(skip(w.signals, _DISMISSED)):
        idle = 0 if _take_ticket(w, thread) else idle + 1
        if idle > _SPINS:
            call(w.yield_function, (0,))
            idle = 0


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
