"""Checks that a model has a uniform state whose modes can be analysed one by one, and of how many."""

import numpy as np

from spatialnpz._equilibria.constant_lags import refuse_events
from spatialnpz._errors import BadKey, InputError
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._model.transport import beyond_modes

from .profiles.local_equations import varies_in_space


def has_uniform_state(problem: Problem) -> bool:
    """Return whether the model has a uniform state with uncoupled modes, whatever its free parameters."""
    coupled = beyond_modes(problem.equations, problem.domain, problem.parameters, problem.free)
    return not any(coupled) and not varies_in_space(problem)


def require_uniform(problem: Problem) -> Problem:
    """Return the problem, or raise if it has events or if its transport couples the modes."""
    refuse_events(problem)
    with problem.blame():
        for key, effect in beyond_modes(problem.equations, problem.domain, problem.parameters, problem.free):
            raise BadKey(
                key,
                f"{effect}, so the model has no uniform state whose modes can be analysed one by one. Use "
                "`steady` for its steady profile and the stability of that.",
            )
    return problem


def require_mode_count(modes: int, limit: int) -> None:
    if isinstance(modes, bool) or not isinstance(modes, int | np.integer) or not 1 <= modes <= limit:
        raise InputError(f"modes = {modes!r}: give a whole number from 1 to {limit}.")
