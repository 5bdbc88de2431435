"""The runs of a sweep: what a worker does, here or on another machine."""

from __future__ import annotations

import pickle
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TYPE_CHECKING, Protocol

import numpy as np

from spatialnpz._model.runfile.problem import Problem
from spatialnpz._storage.run_layout import arranged, final_status
from spatialnpz._version import source_hash

if TYPE_CHECKING:
    from spatialnpz._solver.batch import Run

_BATCH_SECONDS = 0.1  # after which a worker reports, so that little is lost with it
PENDING = "pending"
LOST = "lost: "  # followed by the reason, which lay with the worker, so that resuming tries again


@dataclass(frozen=True)
class Outcome:
    status: str
    doubts: list[str] = field(default_factory=list)
    values: dict[str, np.ndarray] = field(default_factory=dict)  # up to the failure, if there was one
    coordinates: dict[str, np.ndarray] = field(default_factory=dict)


Members = Mapping[str, Sequence[float]]  # for each varied key, its value at each of several points
Outcomes = list[Outcome | None]  # None for a point that was not begun


class Workers(Protocol):
    def capacity(self) -> int:
        """How many batches to have under way, so that no worker waits and few results do."""

    def submit(self, members: Members) -> Future[Outcomes]: ...

    def finished(self, running: Collection[Future[Outcomes]], seconds: float) -> Collection[Future[Outcomes]]:
        """Those that are done or never will be, after waiting at most `seconds` for one."""


@lru_cache(maxsize=1)
def _unpack(packed: bytes) -> Problem:
    """Return the pickled problem. It holds its tables, so that a worker needs no file."""
    return at_point(pickle.loads(packed), {})


def at_point(problem: Problem, overrides: Mapping[str, float]) -> Problem:
    # The workers fill the cores between them.
    return problem.overridden({**overrides, "solver.threads": 1})


def run_points(packed: bytes, members: Members, source: str | None = None) -> Outcomes:
    """Run those points that fit in a short while, and at least one. `source` is the sender's hash."""
    if source not in (None, source_hash()):
        return lost(members, "the worker has another copy of spatialnpz. Install the same source code there.")
    try:
        from spatialnpz._solver.batch import run_batch

        runs = run_batch(_unpack(packed), members, seconds=_BATCH_SECONDS)
        return [_outcome(run) if run else None for run in runs]
    except Exception as error:  # whatever it is, it must spoil no other point
        return lost(members, f"{type(error).__name__}: {error}")


def lost(members: Members, reason: str) -> Outcomes:
    return [Outcome(LOST + reason)] * len(next(iter(members.values())))


def _outcome(run: Run) -> Outcome:
    if not run.recorder:
        return Outcome(final_status(run.failure))
    layout, values = arranged(run)
    coordinates = {name: points for name, (points, _) in layout.coordinates.items()}
    return Outcome(final_status(run.failure), run.doubts, values, coordinates)
