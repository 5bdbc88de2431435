"""Where a run or a sweep goes, given what is there already, `force` and `resume`."""

import os
import shutil
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from spatialnpz._errors import ComputationError, InputError
from spatialnpz._files.claims import claimed
from spatialnpz._files.paths import Output, check_output, replace, require_dataset_name
from spatialnpz._model.runfile.problem import Problem

T = TypeVar("T")


@dataclass
class Destination:
    """The files to which a result and its checkpoints are written."""

    path: Path  # of the finished result
    unfinished: Path  # of checkpoints: the same, unless an old file there must be kept meanwhile
    force: bool
    resuming: bool

    def recall(self, read: Callable[[Path], T]) -> T | None:
        """Return what `read` makes of the file to be resumed, or None to start from the beginning."""
        if not self.resuming:
            return None
        try:
            return read(self.unfinished)
        except InputError as error:
            if self.unfinished != self.path and os.path.isfile(self.path):
                raise InputError(
                    f"{error} That file is an unfinished replacement: to carry on {self.path.name} itself, "
                    "delete it."
                ) from None
            if not self.force or self.unfinished != self.path:
                raise
            warnings.warn(
                f"{self.path} is not this run's, so --force starts again, and replaces it on completion.",
                stacklevel=2,
            )
        # A forced run stopped before its first checkpoint, and this is still the file to be replaced.
        self.resuming, self.unfinished = False, _beside(self.path)
        return None

    def require_room(self, size: int, mend: str) -> None:
        """Refuse a result of `size` bytes unless there is room for its draft and its last checkpoint."""
        needed = 2 * size - (self.unfinished.stat().st_size if self.resuming else 0)
        free = shutil.disk_usage(self.path.parent).free
        if needed > free:
            raise InputError(
                f"{self.path} needs {needed / 1e9:.3g} GB of disk while it is written, and "
                f"{free / 1e9:.3g} GB is free. {mend}"
            )

    def save(self, draft: Path) -> None:
        """Make a draft the last checkpoint: beside the output, if that is open and this is Windows."""
        try:
            replace(draft, self.unfinished)
        except PermissionError:
            if self.unfinished != self.path:
                raise
            replace(draft, _beside(self.path))
            self.unfinished = _beside(self.path)

    def complete(self) -> Path:
        """Give the last checkpoint the output's name."""
        try:
            replace(self.unfinished, self.path)
        except OSError as error:
            raise ComputationError(
                f"{self.path} could not be written: {error.strerror}. The result is whole, in "
                f"{self.unfinished}. Pass --resume to give it its name."
            ) from None
        self.unfinished = self.path
        return self.path

    def advice(self) -> str:
        if not os.path.isfile(self.unfinished):
            return "Nothing has been saved."
        return f"The last checkpoint is in {self.unfinished}. Pass --resume to carry on from it."


def _beside(path: Path) -> Path:
    return path.with_name(f"{path.name}.partial")


@contextmanager
def destination(problem: Problem, output: Output, force: bool, resume: bool) -> Iterator[Destination]:
    """Lock the output, and yield where to write. Refuse an existing file without `force` or `resume`."""
    require_dataset_name(output, problem.layers.tables)
    path = check_output(output, force=True)
    with ExitStack() as stack:
        try:
            stack.enter_context(claimed(path))
        except OSError as error:
            raise InputError(f"{output} cannot be written: {error.strerror}. Name another output.") from None
        found = [file for file in (_beside(path), path) if os.path.isfile(file)]
        if found and resume:
            yield Destination(path, found[0], force, resuming=True)
        elif found and not force:
            raise InputError(
                f"{output if path in found else found[0]} exists. Pass --force to replace it, --resume to "
                "carry it on, or name another output."
            )
        else:
            yield Destination(path, _beside(path) if found else path, force, resuming=False)
