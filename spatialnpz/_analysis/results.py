"""What the datasets of `branch` and `chart` share."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from spatialnpz._analysis.bifurcations.family import Family
from spatialnpz._errors import ComputationError
from spatialnpz._files.format import COMPLETE, FAILED
from spatialnpz._storage.attributes import global_attributes, warn

from .quantities import steady_values

if TYPE_CHECKING:
    import xarray as xr

    from spatialnpz._model.runfile.problem import Problem

FREQUENCY = "day-1"
LYAPUNOV = "first Lyapunov coefficient, negative where supercritical"
MODE = "rank of the wavenumber, from 0 for the uniform mode"


class Variables:
    """Fixed names keep their meaning. A user's name that equals one of them gets an underscore."""

    def __init__(self, fixed: Collection[str]) -> None:
        self._fixed = fixed
        self.entries: dict[str, tuple[Any, np.ndarray, dict[str, str]]] = {}

    def add(self, name: str, dims: Any, values: Any, kind: type, long_name: str, units: str = "1") -> None:
        self.entries[name] = (dims, np.array(values, kind), {"long_name": long_name, "units": units})

    def add_users(self, name: str, dims: Any, values: Any, labels: dict[str, str]) -> str:
        """With no `dims` it is a coordinate. Returns the name that it was given."""
        while name in self._fixed or name in self.entries:
            name += "_"
        self.entries[name] = (dims or name, np.array(values, float), labels)
        return name


def steady_quantities(family: Family, x: np.ndarray) -> list[tuple[str, np.ndarray, dict[str, str]]]:
    """The name, values and labels of each field, and of each stage's total and delay."""
    found = steady_values(family.problem, x[..., : family.size], family.parameters(x))
    return [(name, values, labels) for name, (values, labels) in found.items()]


def finished(
    data: xr.Dataset,
    problem: Problem,
    command: str,
    stalls: Sequence[str],
    doubts: Sequence[str],
    **details: Any,
) -> xr.Dataset:
    """Add the global attributes, and raise if any continuation stalled."""
    stalls, doubts = list(dict.fromkeys(stalls)), list(dict.fromkeys(doubts))
    reason = "; ".join(stalls[:3]) + (f"; and {len(stalls) - 3} more" if len(stalls) > 3 else "")
    status = FAILED + reason if stalls else COMPLETE
    data.attrs = global_attributes(problem, command, status, doubts, **details)
    warn(doubts)
    if stalls:
        raise ComputationError(
            f"{command} is incomplete: {reason}. The model may be singular or not smooth there. "
            "What was found is kept; a narrower range would avoid it.",
            partial=data,
        )
    return data
