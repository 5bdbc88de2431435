"""Equilibria all over the range of one parameter, from which its branches are followed."""

from dataclasses import dataclass

import numpy as np

from spatialnpz._equilibria.crowded import search_of
from spatialnpz._equilibria.search import Search
from spatialnpz._errors import BadKey

from .family import Family

_EVEN_VALUES = 13  # evenly spaced values of the parameter that are searched
_OFFSET = 0.13  # in spacings: keeps those values off round numbers, where a model is often degenerate
_LOG_VALUES = 8  # further values, spaced geometrically towards the low end
_INSET = 1e-4  # scaled distance kept from each end, which is often degenerate, as where a rate is 0
_MAX_STATES = 200  # equilibria with the same living fields at one value; no more could be followed
_STARTS = 24  # starting guesses for each set of living fields, at each value


@dataclass(frozen=True)
class Seeds:
    """Starting values for continuation. Each row of an array holds the unknowns, then the parameter."""

    exact: np.ndarray  # isolated equilibria
    rough: np.ndarray  # near a branch, anywhere between the values that were searched
    continua: np.ndarray  # equilibria that are not isolated
    values: int  # how many were searched


def seeds(family: Family) -> Seeds | None:
    """Search the range for equilibria. Return None if there are too many of them, or too many communities."""
    [(name, (low, high))] = family.ranges.items()
    first, last = _INSET * family.parameter_scale(family.trial_places([low, high]))[:, 0]
    even = (np.arange(_EVEN_VALUES) + 0.5 + _OFFSET) / _EVEN_VALUES * (high - low)
    offsets = np.concatenate([np.geomspace(first, even[0], _LOG_VALUES, endpoint=False), even])
    places = family.trial_places(np.append(low + offsets, high - last).clip(low, high))
    places = places[family.defined(places)]
    if not len(places):
        return Seeds(places, places, places, 0)
    search = search_of(family.problem, family.parameters(places), _STARTS, _MAX_STATES)
    try:
        search.everything()
    except BadKey:
        return None
    if search.is_full:
        return None
    found = [
        (np.append(one.state, places[index, -1]), not search.is_singular(one.state, index))
        for index, equilibria in enumerate(search.found)
        for one in equilibria
    ]
    exact, continua = (
        np.reshape([x for x, isolated in found if isolated == wanted], (-1, family.size + 1))
        for wanted in (True, False)
    )
    rough = search.roam(name, low, high)
    inside = (rough[:, -1] > low + first) & (rough[:, -1] < high - last) & family.defined(rough)
    return Seeds(exact, rough[inside], continua, len(places))


def refine_seed(family: Family, x: np.ndarray) -> list[np.ndarray]:
    """Refine an approximate x = (unknowns, parameter) at that parameter. Return the isolated equilibria."""
    search = Search(family.problem, family.parameters(x[None]))
    search.from_hints(x[None, None, :-1])
    return [np.append(one.state, x[-1]) for one in search.found[0] if not search.is_singular(one.state, 0)]
