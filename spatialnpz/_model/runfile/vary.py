"""The `vary` argument of `branch`, `chart` and `sweep`: which keys change, and over what."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from spatialnpz import _limits
from spatialnpz._errors import InputError

from .problem import Problem

# {"tau": "1:20:50"}, {"tau": [1, 2, 5]}, or as on the command line "tau=1:20:50" or a list of those.
Vary: TypeAlias = str | Sequence[str] | Mapping[str, Any]


def _entries(vary: Vary) -> dict[str, Any]:
    if isinstance(vary, Mapping):
        return {str(key): values for key, values in vary.items()}
    entries: dict[str, Any] = {}
    for text in vary if isinstance(vary, list | tuple) else [vary]:
        key, equals, values = str(text).partition("=")
        if not equals or key.strip() in entries:
            raise InputError(f"vary {text}: give each key once, as KEY=VALUES.")
        entries[key.strip()] = values
    return entries


def _numbers(problem: Problem, key: str, values: Any, items: Any) -> np.ndarray:
    try:
        numbers = np.array([problem.number(key, x) if isinstance(x, str) else x for x in items], float)
    except (ValueError, TypeError) as error:
        reason = getattr(error, "problem", "give a list of numbers.")
        raise InputError(f"vary {key}={values}: {reason} Only numbers can be varied.") from None
    if numbers.ndim != 1 or not numbers.size or not np.isfinite(numbers).all():
        raise InputError(f"vary {key}={values}: give one or more finite numbers.")
    return numbers


def read_interval(problem: Problem, vary: Vary) -> tuple[str, float, float]:
    """The one key to vary, and its bounds, from "LO:HI" or a pair."""
    entries = _entries(vary)
    if len(entries) != 1:
        raise InputError(f"vary: give one parameter, as P=LO:HI, not {len(entries)}.")
    [(key, values)] = entries.items()
    bounds = _numbers(problem, key, values, values.split(":") if isinstance(values, str) else values)
    if len(bounds) != 2 or bounds[0] >= bounds[1]:
        raise InputError(f"vary {key}={values}: write LO:HI, with LO below HI.")
    return key, float(bounds[0]), float(bounds[1])


def read_grid(problem: Problem, vary: Vary) -> dict[str, np.ndarray]:
    """The values of each key, from "LO:HI:N", "LO:HI:N:log", "A,B,C" or a sequence."""
    grid = {}
    points = 1
    for key, values in _entries(vary).items():
        if isinstance(values, str) and ":" in values:
            grid[key] = _spaced(problem, key, values)
        elif isinstance(values, tuple) and len(values) == 3 and isinstance(values[2], int):
            text = ":".join(map(str, values))
            raise InputError(f'vary {key}={values}: write "{text}" for LO:HI:N, or a list for three values.')
        else:
            items = values.split(",") if isinstance(values, str) else values
            grid[key] = _numbers(problem, key, values, items)
        points *= len(grid[key])
        if points > _limits.SWEEP_POINTS:
            raise InputError(f"vary {key}: a grid may have {_limits.SWEEP_POINTS} points in all. Use fewer.")
        if len(np.unique(grid[key])) < len(grid[key]):
            raise InputError(f"vary {key}={values}: a value is repeated. Give each once.")
    return grid


def _spaced(problem: Problem, key: str, text: str) -> np.ndarray:
    parts = [part.strip() for part in text.split(":")]
    geometric = parts[3:] == ["log"]
    if len(parts) != 3 + geometric:
        raise InputError(f"vary {key}={text}: write LO:HI:N, LO:HI:N:log or A,B,C.")
    low, high, count = _numbers(problem, key, text, parts[:3])
    if count != round(count) or not 1 <= count <= _limits.SWEEP_POINTS:
        raise InputError(f"vary {key}={text}: N must be a whole number from 1 to {_limits.SWEEP_POINTS}.")
    if geometric and min(low, high) <= 0:
        raise InputError(f"vary {key}={text}: log spacing needs LO and HI above 0.")
    spaced = (np.geomspace if geometric else np.linspace)(low, high, int(count))
    # So that .sel(P=0.3) finds 0.3 and not 0.30000000000000004.
    return np.array([float(f"{value:.14g}") for value in spaced])
