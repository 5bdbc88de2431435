"""Ctrl-C, SIGTERM and Windows' Ctrl-Break, put off until the work in hand has been saved."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any


@dataclass
class Stop:
    signal_number: int = 0
    advice: str = ""  # becomes a note on the KeyboardInterrupt

    @property
    def requested(self) -> bool:
        return bool(self.signal_number)


@contextmanager
def deferred_stop() -> Iterator[Stop]:
    """Record a signal instead of acting on it, and deliver it on leaving."""
    stop = Stop()
    usual: dict[int, Any] = {}

    def record(number: int, frame: Any) -> None:
        stop.signal_number = number

    if threading.current_thread() is threading.main_thread():
        for number in (getattr(signal, name, None) for name in ("SIGINT", "SIGTERM", "SIGBREAK")):
            if number and signal.getsignal(number) not in (signal.SIG_IGN, None):
                usual[number] = signal.signal(number, record)
    try:
        yield stop
    finally:
        for caught, handler in usual.items():
            signal.signal(caught, handler)
        if stop.requested:
            _deliver(stop)


def _deliver(stop: Stop) -> None:
    try:
        signal.raise_signal(stop.signal_number)
        raise KeyboardInterrupt  # the program's own handler returned, but the work is unfinished
    except KeyboardInterrupt as interrupt:
        if stop.advice:
            interrupt.add_note(stop.advice)
        raise interrupt from None
