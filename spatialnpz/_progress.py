"""Progress of long work: a bar on a terminal or in a notebook, and nothing elsewhere."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_QUIET_SECONDS = 0.5  # shorter work shows no bar
_REDRAW_SECONDS = 0.1  # smooth to the eye, and cheap
_busy = ContextVar("busy", default=False)


def _in_notebook() -> bool:
    return "ipykernel" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


@contextmanager
def progress(description: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the fraction done. Short or nested work shows nothing."""
    if _busy.get() or not (_in_notebook() or (sys.stderr and sys.stderr.isatty())):
        yield lambda fraction: None
        return
    due = time.monotonic() + _QUIET_SECONDS
    bar: _NotebookBar | _TerminalBar | None = None

    def report(fraction: float) -> None:
        nonlocal bar, due
        if time.monotonic() >= due:
            due = time.monotonic() + _REDRAW_SECONDS
            bar = bar or (_NotebookBar if _in_notebook() else _TerminalBar)(description)
            bar.show(min(max(fraction, 0.0), 1.0))

    token = _busy.set(True)
    try:
        yield report
    finally:
        _busy.reset(token)
        if bar:
            bar.close()


class _TerminalBar:
    def __init__(self, description: str) -> None:
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        self._bar = Progress(console=Console(stderr=True), transient=True, auto_refresh=False)
        self._task = self._bar.add_task(escape(description), total=1)
        self._bar.start()

    def show(self, fraction: float) -> None:
        self._bar.update(self._task, completed=fraction, refresh=True)

    def close(self) -> None:
        self._bar.stop()


class _NotebookBar:
    """Plain HTML, so that it needs no widget extension."""

    def __init__(self, description: str) -> None:
        from html import escape

        self._description = escape(description)
        self._handle = sys.modules["IPython"].display.display({"text/plain": ""}, raw=True, display_id=True)

    def show(self, fraction: float) -> None:
        html = f'{self._description} <progress value="{fraction:.3f}"></progress> {fraction:.0%}'
        self._handle.update({"text/html": html}, raw=True)

    def close(self) -> None:
        self._handle.update({"text/plain": ""}, raw=True)
