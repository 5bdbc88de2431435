"""The program of a local worker: points come on standard input and outcomes go to standard output."""

import os
import pickle
import queue
import threading
from importlib import import_module
from typing import Any, BinaryIO

# A worker outlives its sweep by this long, so that the next need not wait for Python and numba to load.
IDLE_SECONDS = 30


def _take_standard_input() -> BinaryIO:
    """Move it off descriptor 0. On Windows, loading a library can hang while a thread waits on that one."""
    stream = os.fdopen(os.dup(0), "rb")
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    return stream


def _listen(stream: BinaryIO, requests: queue.SimpleQueue[Any]) -> None:
    try:
        while True:
            requests.put(pickle.load(stream))
    finally:
        os._exit(0)  # the parent has gone, so stop even in the middle of a run


def serve(replies_descriptor: int) -> None:
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(_take_standard_input(), requests), daemon=True).start()
    # Load libraries while the parent compiles, but not the solver, which would be compiled again here.
    from .point import run_points

    import_module("numba")
    packed = b""
    with os.fdopen(replies_descriptor, "wb") as replies:
        while True:
            try:
                new, members = requests.get(timeout=IDLE_SECONDS)
            except queue.Empty:
                os._exit(0)
            packed = new or packed
            pickle.dump(run_points(packed, members), replies, pickle.HIGHEST_PROTOCOL)
            replies.flush()
