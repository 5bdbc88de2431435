"""Equilibria all over the range of one parameter, from which its branches are followed."""

from dataclasses import dataclass

import numpy as np

from spatialnpz._equilibria.crowded import search_of
from spatialnpz._equilibria.search import Search
from spatialnpz._errors import BadKey

from .family import Family

_EVEN = 13  # values across the range
_SKEW = 0.13  # of their spacing: it keeps them off round values, where a model is often degenerate
_BY_DECADES = 8  # further values, closer together towards the low end
_INSET = 1e-4  # scaled: the very end is often degenerate, as where a rate is 0
_MOST_STATES = 200  # with the same fields alive, at one value: no more branches could be followed
_STARTS = 24  # for each set of living fields, at each value


@dataclass(frozen=True)
class Seeds:
    """Rows of the unknowns and the parameter."""

    exact: np.ndarray
    rough: np.ndarray  # near a branch, anywhere between the values that were searched
    continua: np.ndarray
    values: int  # how many were searched


def seeds(family: Family) -> Seeds | None:
    """None if there are too many sets of fields, or equilibria, to search."""
    [(name, (low, high))] = family.ranges.items()
    first, last = _INSET * family.parameter_scale(family.trial_places([low, high]))[:, 0]
    even = (np.arange(_EVEN) + 0.5 + _SKEW) / _EVEN * (high - low)
    offsets = np.concatenate([np.geomspace(first, even[0], _BY_DECADES, endpoint=False), even])
    places = family.trial_places(np.append(low + offsets, high - last).clip(low, high))
    places = places[family.defined(places)]
    if not len(places):
        return Seeds(places, places, places, 0)
    search = search_of(family.problem, family.parameters(places), _STARTS, _MOST_STATES)
    try:
        search.everything()
    except BadKey:
        return None
    if search.is_full:
        return None
    found = [
        (np.append(one.state, places[member, -1]), not search.is_singular(one.state, member))
        for member, equilibria in enumerate(search.found)
        for one in equilibria
    ]
    exact, continua = (
        np.reshape([x for x, isolated in found if isolated == wanted], (-1, family.size + 1))
        for wanted in (True, False)
    )
    rough = search.roam(name, low, high)
    inside = (rough[:, -1] > low + first) & (rough[:, -1] < high - last) & family.defined(rough)
    return Seeds(exact, rough[inside], continua, len(places))


def settled(family: Family, x: np.ndarray) -> list[np.ndarray]:
    """The isolated equilibrium that a rough place stands for, if there is one."""
    search = Search(family.problem, family.parameters(x[None]))
    search.from_hints(x[None, None, :-1])
    return [np.append(one.state, x[-1]) for one in search.found[0] if not search.is_singular(one.state, 0)]
