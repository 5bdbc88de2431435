"""Workers that are processes of this machine.

They are started as plain subprocesses. multiprocessing's spawn would run the user's script again in
each, and its pools give up on every task when one worker dies.
"""

import atexit
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Collection, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from typing import Any

from .point import Members, Outcomes, lost

# Standard output is set aside first, so that nothing that a library prints can get among the outcomes.
_PROGRAM = (
    "import os, sys; replies = os.dup(1); os.dup2(2, 1); sys.path[:] = sys.argv[1:]; "
    f"from {__package__}.worker import serve; serve(replies)"
)
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_ATTEMPTS = 2  # a point that kills two workers would kill a third


def _deaf_to_ctrl_c() -> dict[str, Any]:
    """It is for the parent, which saves what there is and then ends the workers."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    return {"start_new_session": True}


class _Process:
    def __init__(self) -> None:
        self._packed: bytes | None = None
        self.owner = os.getpid()
        self.child = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD,
            **_deaf_to_ctrl_c(),
        )

    @property
    def alive(self) -> bool:
        return self.child.poll() is None

    def compute(self, packed: bytes, members: Members) -> Outcomes:
        assert self.child.stdin and self.child.stdout
        pickle.dump((None if packed is self._packed else packed, members), self.child.stdin)
        self.child.stdin.flush()
        self._packed = packed
        return pickle.load(self.child.stdout)  # type: ignore[no-any-return]

    def end(self) -> int:
        self.child.kill()
        with suppress(OSError), self.child:  # closes the pipes
            pass
        return self.child.wait()


_idle: list[_Process] = []


def _take_idle() -> _Process | None:
    with suppress(IndexError):
        while True:
            process = _idle.pop()
            if process.owner == os.getpid():  # and not inherited through a fork
                if process.alive:
                    return process
                process.end()
    return None


@atexit.register
def end_idle_workers() -> None:
    while process := _take_idle():
        process.end()


class LocalWorkers:
    def __init__(self, packed: bytes, jobs: int) -> None:
        self._packed = packed
        self._processes = [_take_idle() or _Process() for _ in range(jobs)]
        self._free: queue.SimpleQueue[int] = queue.SimpleQueue()
        for slot in range(jobs):
            self._free.put(slot)
        self._threads = ThreadPoolExecutor(jobs)  # each waits on one process
        self._lock = threading.Lock()
        self._closed = False
        self._unfinished: set[Future[Outcomes]] = set()

    def capacity(self) -> int:
        return 2 * len(self._processes)

    def finished(self, running: Collection[Future[Outcomes]], seconds: float) -> Collection[Future[Outcomes]]:
        return wait(running, seconds, FIRST_COMPLETED).done

    def submit(self, members: Members) -> Future[Outcomes]:
        self._unfinished = {future for future in self._unfinished if not future.done()}
        future = self._threads.submit(self._compute, members)
        self._unfinished.add(future)
        return future

    def _compute(self, members: Members) -> Outcomes:
        slot, status = self._free.get(), None
        try:
            for _ in range(_ATTEMPTS):
                try:
                    return self._living(slot).compute(self._packed, members)
                except (OSError, EOFError, ValueError, pickle.UnpicklingError):
                    status = self._processes[slot].end()
            reason = f"its worker died {_ATTEMPTS} times (exit status {status})."
            return lost(members, f"{reason} If memory ran out, use fewer jobs.")
        finally:
            self._free.put(slot)

    def _living(self, slot: int) -> _Process:
        with self._lock:
            if not self._closed and not self._processes[slot].alive:
                self._processes[slot].end()
                self._processes[slot] = _Process()
            return self._processes[slot]

    def close(self) -> None:
        """Kill the workers if any is still computing, and otherwise keep them for the next sweep."""
        with self._lock:
            self._closed = True
        self._threads.shutdown(wait=False, cancel_futures=True)
        if not all(future.done() for future in self._unfinished):
            for process in self._processes:
                process.child.kill()
                process.child.wait()
        self._threads.shutdown()
        _idle.extend(self._processes)


@contextmanager
def local_workers(packed: bytes, jobs: int) -> Iterator[LocalWorkers]:
    workers = LocalWorkers(packed, jobs)
    try:
        yield workers
    finally:
        workers.close()
