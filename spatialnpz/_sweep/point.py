"""One run of a sweep: what a worker does, here or on another machine."""

import pickle
from collections.abc import Collection, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Protocol

import numpy as np

from spatialnpz._errors import ComputationError, InputError
from spatialnpz._files.format import FAILED
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._storage import in_memory
from spatialnpz._version import __version__

PENDING = "pending"
LOST = "lost: "  # followed by the reason, which lay with the worker, so that resuming tries again


@dataclass(frozen=True)
class Outcome:
    status: str
    doubts: list[str] = field(default_factory=list)
    values: dict[str, np.ndarray] = field(default_factory=dict)  # up to the failure, if there was one
    coordinates: dict[str, np.ndarray] = field(default_factory=dict)


class Workers(Protocol):
    def capacity(self) -> int:
        """How many points to have under way, so that no worker waits and few results do."""

    def submit(self, overrides: Mapping[str, float]) -> Future[Outcome]: ...

    def finished(self, running: Collection[Future[Outcome]], seconds: float) -> Collection[Future[Outcome]]:
        """Those that are done or never will be, after waiting at most `seconds` for one."""


def pack(problem: Problem) -> bytes:
    """The whole problem with its tables, so that a worker needs no file."""
    return pickle.dumps(problem)


@lru_cache(maxsize=1)
def _unpack(packed: bytes) -> Problem:
    return pickle.loads(packed)  # type: ignore[no-any-return]


def at_point(problem: Problem, overrides: Mapping[str, float]) -> Problem:
    # The workers fill the cores between them.
    return problem.overridden({**overrides, "solver.threads": 1})


def run_point(packed: bytes, overrides: Mapping[str, float], version: str = __version__) -> Outcome:
    if version != __version__:
        return Outcome(f"{LOST}the worker has spatialnpz {__version__}. Install {version} there.")
    try:
        simulation, layout = in_memory.start_in_memory(at_point(_unpack(packed), overrides))
        values = in_memory.gather(simulation, layout, lambda fraction: None)
        del values["time"]
        coordinates = {name: points for name, (points, _) in layout.coordinates.items()}
        outcome = Outcome(in_memory.final_status(simulation), simulation.doubts(), values, coordinates)
        simulation.release()
        return outcome
    except (InputError, ComputationError) as error:
        return Outcome(f"{FAILED}{error}")
    except Exception as error:  # whatever it is, it must spoil no other point
        return Outcome(f"{LOST}{type(error).__name__}: {error}")
