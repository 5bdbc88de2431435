"""Which fields stay extinct, and which groups can invade. A place x is a vector (unknowns, parameters)."""

import numpy as np

from .family import Family
from .loci import Equilibria

_FLOOR = 1e-7  # fraction of a field's typical size at which a branch is tested for that field's extinction
ROUNDING = 1e-12  # a value less than this fraction of a field's typical size below 0 counts as 0
_PROBE_COUNT = 16  # random places that test for structural zeros; a quarter keep the given parameters


def _probes(family: Family, x: np.ndarray, living: np.ndarray) -> np.ndarray:
    """Return random places off the equilibrium and across the ranges, where any zero is structural."""
    random = np.random.default_rng(0)
    state = x[: family.size]
    state = np.where(state == 0, np.abs(state).max() or 1.0, state)
    values = random.uniform(family.limits[0], family.limits[1], (_PROBE_COUNT, len(family.ranges)))
    values[: _PROBE_COUNT // 4] = x[family.free]
    return np.hstack([living * state * random.uniform(0.5, 1.5, (_PROBE_COUNT, family.size)), values])


def living_at(family: Family, x: np.ndarray) -> np.ndarray:
    """Return a mask of the fields that are signed, non-zero at x, or would not stay zero."""
    living = (x[: family.size] != 0) | family.steady.signed
    living[list(family.steady.replaced.values())] = True
    while True:
        fed = (np.abs(family.residual(_probes(family, x, living))) > 0).any(axis=0)
        if not (fed & ~living).any():
            return living  # type: ignore[no-any-return]
        living = living | fed


def absent_groups(family: Family, x: np.ndarray, living: np.ndarray) -> tuple[list[np.ndarray], bool]:
    """Return a mask for each group of absent fields that feed one another.

    A group with no linear rate at all is left out, and the second result says whether there is one.
    """
    from scipy.sparse.csgraph import connected_components

    if living.all():
        return [], False
    feeds = (np.abs(family.jacobian(_probes(family, x, living))) > 0).any(axis=0) & np.outer(~living, ~living)
    labels = connected_components(feeds, connection="strong")[1]
    groups = [labels == label for label in np.unique(labels[~living])]
    active = [group for group in groups if feeds[np.ix_(group, group)].any()]
    return active, len(active) < len(groups)


def equilibria_through(family: Family, x: np.ndarray, typical: np.ndarray | None = None) -> Equilibria:
    """Return the equations of the branch through x, with its living fields, their sizes and lower bounds."""
    state, living = x[: family.size], living_at(family, x)
    if typical is None:
        typical = np.where(state == 0, np.abs(state).max() or 1.0, np.abs(state))
    lower = np.where(state > 0, np.minimum(_FLOOR * typical, state / 2), -ROUNDING * typical)
    lower[family.steady.signed] = -np.inf
    if (state[: len(family.steady.fields)] < lower[: len(family.steady.fields)]).any():
        lower[:] = -np.inf  # [equilibrium] has led to a state with a negative field that is not signed
    lower[len(family.steady.fields) :] = -np.inf
    return Equilibria(family, living, typical, lower)
