"""Uniform equilibria. The solver imports this for NAME_eq, so anything heavy is imported late."""

from __future__ import annotations

import numpy as np

from .._model.problem import Problem
from .reference import THOROUGH_STARTS, reference_state
from .search import Equilibrium, Search
from .steady import steady_of

__all__ = ["all_states", "reference_equilibrium", "reference_state"]


def reference_equilibrium(problem: Problem) -> dict[str, float]:
    """Each field that has a steady value, at the reference equilibrium."""
    values = reference_state(problem).tolist()
    return {field.name: value for field, value in zip(steady_of(problem).fields, values, strict=False)}


def _all_equilibria(problem: Problem) -> list[Equilibrium]:
    """The fullest first."""
    with problem.blame():
        [found] = Search(problem, problem.parameters, THOROUGH_STARTS).everything()
    return sorted(found, key=lambda one: (-np.count_nonzero(one.state), tuple(one.state)))


def all_states(problem: Problem) -> np.ndarray:
    """Every non-negative equilibrium, as rows over `steady_of(problem).names`."""
    states = [one.state for one in _all_equilibria(problem)]
    return np.reshape(states, (len(states), len(steady_of(problem).names)))
