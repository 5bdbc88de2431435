"""A time method and a grid, as Python sees them. Compiled code knows each by the requests of `layout.py`."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from spatialnpz._model.runfile.problem import Problem
from spatialnpz._solver.layout import Formulas, Workspace
from spatialnpz._solver.runtime.structs import Struct

from .small_values import UNDERFLOW


def _field_and_key(name: str) -> tuple[str, str]:
    """Split "field as key". The keys are part of the checkpoint format, so a renamed field keeps its key."""
    field, _, key = name.partition(" as ")
    return field, key or field


def saved(struct: Struct, names: Iterable[str], prefix: str = "") -> dict[str, np.ndarray]:
    """Return copies of the named fields of a struct, each under `prefix` plus its key."""
    return {prefix + key: np.array(getattr(struct, field)) for field, key in map(_field_and_key, names)}


def restore(struct: Struct, names: Iterable[str], state: Mapping[str, np.ndarray], prefix: str = "") -> None:
    """Set the fields that `saved` returned."""
    for field, key in map(_field_and_key, names):
        if isinstance(own := getattr(struct, field), np.ndarray):
            own[...] = np.reshape(state[prefix + key], own.shape)
        else:
            setattr(struct, field, np.asarray(state[prefix + key]).item())


class Method(ABC):
    """A time method, such as Adams or BDF, which can take over a run and be saved in a checkpoint."""

    name: ClassVar[str]
    implicit: ClassVar[bool] = False
    struct: Any
    function: int  # the address of what answers the stepper's requests

    def take_over(self, w: Workspace) -> None:
        w.fill(method=self.struct.address, method_function=self.function, implicit=self.implicit)

    @abstractmethod
    def save(self) -> dict[str, np.ndarray]: ...

    @abstractmethod
    def restore(self, state: Mapping[str, np.ndarray]) -> None: ...


class Grid(ABC):
    """A discretisation of space: how a row's entries stand for a function of position."""

    SAVED: ClassVar[tuple[str, ...]] = ()  # the fields of its struct that change as a run goes on
    struct: Any = None
    name = ""  # as `solver.space` has it
    attempt = 0  # the argument of `make_grid` that gives this grid
    unit = 1.0  # the summed entries of a row that is 1 everywhere
    min_size = UNDERFLOW
    in_cells = True  # whether the entries are the values in the cells
    has_fluxes = False  # whether transport is added to the rates; if not, it is all in `decay`

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def to_entries(self, values: np.ndarray) -> np.ndarray:
        """Transform values, whose last axis is the cells, into entries."""
        return values

    def to_cells(self, entries: np.ndarray) -> np.ndarray:
        return entries

    def decay(self, diffusivity: float) -> np.ndarray:
        """Return the rate at which diffusion damps each entry, as far as it acts on each alone."""
        return np.zeros(self.problem.domain.size)

    def extra_expressions(self, assembly: Any) -> Any:
        """Return the `GridExpressions` that the grid evaluates besides the rates, or None."""
        return None

    def starts_stiff(self, start: Any, end: float) -> bool:
        """Return whether transport calls for the implicit method from the start. Bad transport is refused."""
        return False

    @abstractmethod
    def attach(self, w: Workspace, assembly: Any, wiring: Any) -> None:
        """Make the struct, and fill in the workspace's fields for the grid, with `stiff_limit`."""

    @abstractmethod
    def linear_solver(self, w: Workspace) -> Any:
        """Return the `LinearSolver` for implicit steps on this grid."""

    def doubts(self, w: Workspace) -> Iterator[str]:
        """Yield a warning for each thing that the grid cannot vouch for."""
        return iter(())

    def may_be_at_fault(self, w: Workspace) -> bool:
        """Return whether a run that has failed might succeed if started again on another grid."""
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
