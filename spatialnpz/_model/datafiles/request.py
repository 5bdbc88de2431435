"""What is asked of a data file, and what a reader hands back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from spatialnpz._errors import InputError, suggestion

from .time_units import TimeUnits

Name = str | int  # a heading or a variable, or a column's number from 1


class Coordinate(NamedTuple):
    axis: str
    names: tuple[Name, ...]  # none for a NetCDF variable's own
    is_date: bool = False  # said to be one, largest unit first


@dataclass(frozen=True)
class Request:
    column: Name | None  # None for a kernel, whose lags and weights are found by their headings
    coordinates: tuple[Coordinate, ...] = ()  # none for evenly spaced rows
    where: Mapping[str, str | float] = field(default_factory=dict)
    missing: Sequence[str | float] = ()
    skip: int | None = None
    encoding: str | None = None
    decimal: str | None = None


class Axis(NamedTuple):
    points: np.ndarray
    time: TimeUnits | None = None  # None if the file does not say, so that they are in the run's own unit
    upwards: bool = False
    units: str = ""


class Rows(NamedTuple):
    """One value and its coordinates to a row, with NaN for a gap."""

    axes: list[Axis]
    values: np.ndarray
    place: Callable[[int], str]  # where in the file a row is


def no_match(name: str, wanted: str | float, found: Sequence[str] | np.ndarray) -> InputError:
    if isinstance(found, np.ndarray) and not isinstance(wanted, str) and np.isfinite(found).any():
        hint = f"The nearest is {found[np.nanargmin(np.abs(found - wanted))]:.7g}."
    else:
        hint = suggestion(str(wanted), dict.fromkeys(map(str, found)))
    return InputError(f"`where` keeps no row: none has {name} = {wanted!r}. {hint}")
