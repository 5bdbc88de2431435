"""Which fields may be negative in a steady state."""

from collections.abc import Callable, Sequence

import numpy as np

from spatialnpz._model.expressions.graph import Expr, evaluate
from spatialnpz._model.runfile.classes.indices import family_of
from spatialnpz._model.runfile.problem import Problem

_UNDERSHOOT = 1e-4  # of a starting profile's largest value: so little below 0 is an earlier run's error
_PROBES = 64
_SPREAD = 3.0  # of the probes' logarithms


def signed_unknowns(
    problem: Problem, names: Sequence[str], rates: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Those declared `signed`, those that start below 0, and any that one of these can drive below 0."""
    size, fields = len(names), problem.document["fields"]
    undecided = np.array(["signed" not in fields.get(family_of(name), {}) for name in names])
    declared = {field.name for field in problem.equations.fields if field.signed}
    signed = undecided & [family_of(name) in fields and _starts_negative(problem, name) for name in names]
    signed |= [name in declared for name in names]
    if not signed.any():
        return signed
    random = np.random.default_rng(0)
    while True:
        # For each unknown, states in which it is 0, and the same with the signed ones mirrored.
        probes = np.exp(random.normal(0, _SPREAD, (_PROBES, 1, size))) * (1 - np.eye(size))
        probes *= np.where(signed, random.choice([-1, 1], probes.shape), 1)
        both = np.stack([probes, np.where(signed, -probes, probes)])
        with np.errstate(all="ignore"):
            falling = np.diagonal(rates(both), 0, 2, 3) < 0
        driven = undecided & ~signed & (falling[0] != falling[1]).any(axis=0)
        if not driven.any():
            return signed
        signed |= driven


def _starts_negative(problem: Problem, name: str) -> bool:
    domain, known = problem.domain, problem.parameters
    for start in (problem.start.initial, problem.start.history, problem.equilibrium_guess):
        value = start.get(name)
        if isinstance(value, Expr) and value.names <= {*known, *(f"@{axis}" for axis in domain.axes)}:
            axes = [axis for axis in domain.axes if f"@{axis}" in value.names]
            value = evaluate(value, known | {f"@{a}": domain.along(a, domain.centres[a]) for a in axes})
        if isinstance(value, float) and value < 0:
            return True
        if isinstance(value, np.ndarray) and value.min() < -_UNDERSHOOT * value.max():
            return True
    return False
