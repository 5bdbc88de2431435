"""The program of a local worker: points come on standard input and outcomes go to standard output."""

import os
import pickle
import queue
import sys
import threading
from importlib import import_module
from typing import Any

# A worker outlives its sweep by this long, so that the next need not wait for Python and numba to load.
IDLE_SECONDS = 30


def _listen(requests: queue.SimpleQueue[Any]) -> None:
    try:
        while True:
            requests.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)  # the parent has gone, so stop even in the middle of a run


def serve(replies_descriptor: int) -> None:
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()
    # Load libraries while the parent compiles, but not the solver, which would be compiled again here.
    from .point import run_point

    import_module("numba")
    packed = b""
    with os.fdopen(replies_descriptor, "wb") as replies:
        while True:
            try:
                new, overrides = requests.get(timeout=IDLE_SECONDS)
            except queue.Empty:
                os._exit(0)
            packed = new or packed
            pickle.dump(run_point(packed, overrides), replies, pickle.HIGHEST_PROTOCOL)
            replies.flush()
