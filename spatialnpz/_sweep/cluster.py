"""Workers of a dask.distributed cluster. Problems and results travel in messages, not in files."""

import time
from collections.abc import Collection, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from spatialnpz._errors import InputError
from spatialnpz._version import source_hash

from .point import Members, Outcomes, run_points

CONNECT_SECONDS = 10  # enough for a scheduler that is up, and a wrong address is soon refused
_RECOUNT_SECONDS = 2  # between asking how many workers there are
_BATCHES_PER_THREAD = 3  # under way, so that no worker waits for a message
_LEAST_CAPACITY = 16  # queued work is what makes an adaptive cluster grow


class ClusterWorkers:
    def __init__(self, packed: bytes, client: Any, most: int | None) -> None:
        self._client, self._most = client, most
        # As a task's result it is sent once and, unlike scattered data, survives the loss of a worker.
        self._packed = client.submit(bytes, packed, pure=False)
        self._executor = client.get_executor(pure=False)
        self._threads, self._counted = 0, -float("inf")

    def capacity(self) -> int:
        if time.monotonic() > self._counted + _RECOUNT_SECONDS:
            self._threads, self._counted = sum(self._client.nthreads().values()), time.monotonic()
        return self._most or max(_BATCHES_PER_THREAD * self._threads, _LEAST_CAPACITY)

    def submit(self, members: Members) -> Future[Outcomes]:
        return self._executor.submit(run_points, self._packed, members, source_hash())  # type: ignore[no-any-return]

    def finished(self, running: Collection[Future[Outcomes]], seconds: float) -> Collection[Future[Outcomes]]:
        """A client that closes while it fetches a result never settles that future, so it counts as lost."""
        done = wait(running, seconds, FIRST_COMPLETED).done
        return done if self._client.status == "running" else list(running)

    def cancel(self) -> None:
        with suppress(OSError, RuntimeError):  # the cluster may have gone already
            self._executor.shutdown(wait=False)


def _connect(scheduler: Any, stack: ExitStack) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask. Install spatialnpz with its [cluster] extra.") from None
    if isinstance(scheduler, Client):
        if scheduler.status != "running" or scheduler.asynchronous:
            raise InputError("scheduler: the Dask client is closed or asynchronous. Give an open, plain one.")
        return scheduler
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise InputError(f"scheduler = {scheduler!r}: give an address, as tcp://HOST:PORT, or a Dask client.")
    try:
        return stack.enter_context(Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False))
    except (OSError, ValueError) as error:
        raise InputError(
            f"scheduler = {scheduler!r}: no Dask scheduler answers there ({error}). "
            "Start one with `dask scheduler`, and give the address that it prints."
        ) from None


@contextmanager
def cluster_workers(packed: bytes, scheduler: Any, jobs: int | None) -> Iterator[ClusterWorkers]:
    with ExitStack() as stack:
        workers = ClusterWorkers(packed, _connect(scheduler, stack), jobs)
        stack.callback(workers.cancel)
        yield workers
