"""A time method and a grid, as Python sees them. Compiled code knows each by the requests of `layout.py`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from spatialnpz._model.runfile.problem import Problem
from spatialnpz._solver.layout import Formulas, Workspace
from spatialnpz._solver.runtime.structs import Struct

from .control import UNDERFLOW


def saved(struct: Struct, names: Iterable[str]) -> dict[str, np.ndarray]:
    """Copies of some fields, whose names thereby become part of the checkpoint format."""
    return {name: np.array(getattr(struct, name)) for name in names}


def restore(struct: Struct, names: Iterable[str], state: Mapping[str, np.ndarray]) -> None:
    for name in names:
        if isinstance(own := getattr(struct, name), np.ndarray):
            own[...] = np.reshape(state[name], own.shape)
        else:
            setattr(struct, name, np.asarray(state[name]).item())


class Method(ABC):
    name: ClassVar[str]
    implicit: ClassVar[bool] = False
    struct: Struct
    function: int  # the address of what answers the stepper's requests

    def take_over(self, w: Workspace) -> None:
        w.fill(method=self.struct.address, method_function=self.function, implicit=self.implicit)

    def hidden_growth(self, decays: Callable[[], np.ndarray | None]) -> float:
        """The e-folds by which disturbances that the method has damped would have grown.

        `decays` gives what diffusion adds to each state's decay in each mode, or None.
        """
        return 0.0

    @abstractmethod
    def save(self) -> dict[str, np.ndarray]: ...

    @abstractmethod
    def restore(self, state: Mapping[str, np.ndarray]) -> None: ...


class Grid(ABC):
    """How a row's entries stand for a function of space."""

    SAVED: ClassVar[tuple[str, ...]]  # the fields of its struct that change as a run goes on
    struct: Any
    unit = 1.0  # the summed entries of a row that is 1 everywhere
    least_size = UNDERFLOW  # of a row: a smaller one is no longer measured against itself

    in_cells = True  # whether the entries are the values in the cells
    name = ""  # as `solver.space` has it

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def to_entries(self, values: np.ndarray) -> np.ndarray:
        """Of values whose last axis is the cells."""
        return values

    def to_cells(self, entries: np.ndarray) -> np.ndarray:
        return entries

    def decay(self, diffusivity: float) -> np.ndarray:
        """The rate at which diffusion damps each entry, as far as it acts on each alone."""
        return np.zeros(self.problem.domain.size)

    @abstractmethod
    def attach(self, w: Workspace, noisy: bool) -> None:
        """Make the struct, and fill the workspace's part on the grid."""

    @abstractmethod
    def doubts(self, w: Workspace) -> Iterator[str]: ...

    def has_faltered(self, w: Workspace) -> bool:
        """Whether a run that has failed might be mended by starting again on another grid."""
        return False

    def statistics(self) -> dict[str, Any]:
        return {}


@dataclass(frozen=True)
class Partials:
    """The derivatives of the channels by the inputs, as far as they are not always 0."""

    formulas: Formulas
    count: int
    rows: Mapping[tuple[int, int], int]  # for a channel and an input, the row that the formulas write
    origins: Sequence[tuple[int, int]]  # for each state: the channel that feeds it and -1, or -1 and a state
    pools: Sequence[int]  # states that stand outside the cells
