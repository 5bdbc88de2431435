"""The outcomes of a sweep's points, as they arrive, and what they add up to."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from spatialnpz._errors import InputError
from spatialnpz._files.datasets import stored
from spatialnpz._files.format import COMPLETE, FAILED
from spatialnpz._files.hdf import read_attributes
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._storage.checkpoint import changed, resumable
from spatialnpz._storage.growing import Index

from .plan import Plan, Point
from .point import LOST, PENDING, Outcome

Write = Callable[[str, Index, Any], None]


class Results:
    """Keeps each point's status and warnings, and hands its values to a `Write`."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.status = np.full(plan.shape, PENDING, object)
        self.warnings = np.full(plan.shape, "", object)

    @classmethod
    def read(cls, plan: Plan, path: Path) -> "Results":
        """Those of an earlier sweep, which must be the same one."""
        results = cls(plan)
        with stored(path) as file:
            _check_end(path, *resumable(plan.problem, file, path, "sweep"))
            old, new = read_attributes(file)["varied_keys"], plan.attributes(PENDING, [])["varied_keys"]
            if old != new:
                raise changed(path, "vary", old, new)
            for dim, (key, values) in zip(plan.dims, plan.grid.items(), strict=True):
                if dim in file and not np.array_equal(file[dim], values):
                    raise changed(path, f"vary {key}", file[dim][()].tolist(), values.tolist())
            if any(getattr(file.get(n), "shape", None) != plan.layout.shape(n) for n in plan.layout.shapes):
                raise InputError(f"{path} cannot be resumed: it is not the whole sweep as it was written.")
            results.status, results.warnings = file[plan.status].asstr()[:], file[plan.warnings].asstr()[:]
        return results

    def missing(self) -> list[Point]:
        return _where(self.status, lambda status: status == PENDING or status.startswith(LOST))

    def add(self, point: Point, outcome: Outcome, write: Write) -> None:
        plan = self.plan
        if misfit := self._misfit(outcome):
            outcome = Outcome(f"{FAILED}its {misfit} differs from that of the other runs. Run it separately.")
        for name, values in outcome.values.items():
            if values.size:
                write(name, (*point, *map(slice, values.shape[:1])), values)
        for dim in plan.moving.keys() & outcome.coordinates.keys():
            write(plan.moving[dim], point, outcome.coordinates[dim])
        self.status[point], self.warnings[point] = outcome.status, "\n".join(outcome.doubts)
        write(plan.status, point, self.status[point])
        if outcome.doubts:
            write(plan.warnings, point, self.warnings[point])

    def _misfit(self, outcome: Outcome) -> str | None:
        """A coordinate that is not the dataset's. The plan looks at a few points only, and may miss one."""
        for dim, values in outcome.coordinates.items():
            usual = self.plan.run.coordinates[dim][0]
            if len(values) != len(usual) or not (dim in self.plan.moving or np.array_equal(values, usual)):
                return dim
        return None

    def failure(self) -> str | None:
        failed = _where(self.status, lambda status: status != COMPLETE)
        if not failed:
            return None
        return (
            f"{len(failed)} of {self.plan.size} runs did not finish; {self.plan.status} says why. "
            f"The first, at {self.plan.describe(failed[0])}, {self.status[failed[0]]}"
        )

    def doubts(self) -> list[str]:
        doubted = _where(self.warnings, bool)
        if not doubted:
            return []
        return [
            f"{len(doubted)} of {self.plan.size} runs have warnings, which {self.plan.warnings} holds. "
            f"The first, at {self.plan.describe(doubted[0])}: {' '.join(self.warnings[doubted[0]].split())}"
        ]

    def attributes(self, status: str | None = None) -> dict[str, Any]:
        """Without a status, those of a sweep that has tried every point."""
        if status is None:
            failure = self.failure()
            status = FAILED + failure if failure else COMPLETE
        return self.plan.attributes(status, self.doubts())


def _where(texts: np.ndarray, test: Callable[[str], bool]) -> list[Point]:
    found = np.fromiter(map(test, texts.flat), bool, texts.size).reshape(texts.shape)
    return list(map(tuple, np.argwhere(found).tolist()))


def _check_end(path: Path, problem: Problem, earlier: Problem) -> None:
    old, new = (float(each.saved_times()[-1]) for each in (earlier, problem))
    if old != new:
        raise changed(path, "time.end", old, new)
