"""Which equilibrium is meant: the one with the most non-zero fields, or the nearest to [equilibrium]."""

import numpy as np

from spatialnpz._errors import BadKey
from spatialnpz._model.runfile.problem import Problem

from .crowded import search_of
from .equilibrium_equations import Parameters, Steady, steady_of
from .findings import Equilibrium
from .sole import proof, sole_equilibrium

THOROUGH_STARTS = 192  # for each set of living fields, where only one model is searched
_SHOWN = 6  # equilibria in a message
_MOST_SEARCHED = 12  # with more fields, all of them guessed, a full search is too slow to be worth it
_ABSOLUTE = 1e-3  # the weight of absolute differences beside relative ones
_TIE = 1e-12  # between two distances


def candidates(
    problem: Problem, parameters: Parameters, starts: int = 24, hints: np.ndarray | None = None
) -> list[list[Equilibrium]]:
    """For each member of a batch, the equilibria that have the best claim to be the reference.

    `hints` are states worth starting from, as (hint, member, unknown), with NaN for none.
    """
    steady = steady_of(problem)
    search = search_of(problem, parameters, starts)
    if hints is not None:
        search.from_hints(hints)
    given = problem.equilibrium_guess
    guess = {index: given[name] for index, name in enumerate(steady.names) if name in given}
    if not guess:
        system, _ = proof(problem, parameters)
        return [_fullest(found, steady) for found in search.fullest(sole=bool(system))]
    if len(guess) < len(steady.names):
        return [_fullest(_nearest(found, guess), steady) for found in search.everything()]
    last_resorts = search.from_start(np.array(list(guess.values())))
    if len(guess) <= _MOST_SEARCHED or not all(search.found):
        search.everything()
    pairs = zip(search.found, last_resorts, strict=True)
    return [_fullest(_nearest(found or last_resort, guess), steady) for found, last_resort in pairs]


def _fullest(found: list[Equilibrium], steady: Steady) -> list[Equilibrium]:
    """By the living fields that cannot be negative, then by having no negative one, then by all."""
    if len(found) < 2:
        return found
    states = [one.state[: len(steady.fields)] for one in found]
    unsigned = ~steady.signed[: len(steady.fields)]
    ranks = [(np.count_nonzero(s[unsigned]), (s[~unsigned] >= 0).all(), np.count_nonzero(s)) for s in states]
    return [one for one, rank in zip(found, ranks, strict=True) if rank == max(ranks)]


def _nearest(found: list[Equilibrium], guess: dict[int, float]) -> list[Equilibrium]:
    """By relative differences, with a little of the absolute ones to rank states that a guess of 0 cannot."""
    if not found:
        return []
    values, wanted = np.array([one.state[list(guess)] for one in found]), np.array(list(guess.values()))
    sizes = np.abs(values) + np.abs(wanted)
    distances = np.sum(((values - wanted) / (sizes + _ABSOLUTE * sizes.max(axis=0) + 1e-300)) ** 2, axis=1)
    return [one for one, distance in zip(found, distances, strict=True) if distance <= distances.min() + _TIE]


def objection(problem: Problem, best: list[Equilibrium]) -> str:
    """Why the candidates do not settle the reference equilibrium, or nothing if they do."""
    if not best:
        return f"no {'' if steady_of(problem).signed.any() else 'non-negative '}equilibrium was found"
    if len(best) > 1:
        return "several equilibria have an equal claim to be the reference"
    if not best[0].isolated and len(problem.equilibrium_guess) < len(steady_of(problem).fields):
        return "the equilibria form a continuum"
    return ""


def reference_state(problem: Problem) -> np.ndarray:
    """The reference equilibrium, over `steady_of(problem).names`."""
    with problem.blame():
        return problem.remember("reference", lambda: _find_reference(problem)).copy()


@np.errstate(all="ignore")
def _can_be_invaded(problem: Problem, state: np.ndarray) -> bool:
    """Return whether an absent field would grow. If so, a fuller equilibrium is likely to exist."""
    if state.all() or problem.equilibrium_guess:
        return False
    growth = np.diagonal(steady_of(problem).jacobian(state, problem.parameters))
    return bool((growth[state == 0] > 0).any())


def _find_reference(problem: Problem) -> np.ndarray:
    if (state := sole_equilibrium(problem)) is not None:
        return state
    [best] = candidates(problem, problem.parameters)
    if not best or any(_can_be_invaded(problem, one.state) for one in best):
        [best] = candidates(problem, problem.parameters, THOROUGH_STARTS)
    if not (reason := objection(problem, best)):
        return best[0].state
    template = ", ".join(f"{field.name} = {{:.6g}}" for field in steady_of(problem).fields)
    shown = sorted(tuple(one.state) for one in best)[:_SHOWN]
    listed = "; ".join(f"({template.format(*state)})" for state in shown)
    if not best:
        mend = (
            ". Check the parameters, give a field that may be negative signed = true, "
            "or give every field a starting value in [equilibrium]."
        )
    elif all(one.isolated for one in best):
        mend = f": {listed}{'; ...' * (len(best) > _SHOWN)}. Pick one with starting values in [equilibrium]."
    else:
        mend = (
            f", among them {listed}. If the model keeps a total constant, declare it in [conserved]. "
            "Otherwise give every field a starting value in [equilibrium]."
        )
    raise BadKey("equilibrium", reason + mend)


def reference_equilibrium(problem: Problem) -> dict[str, float]:
    """Each field that has a steady value, at the reference equilibrium."""
    values = reference_state(problem).tolist()
    return {field.name: value for field, value in zip(steady_of(problem).fields, values, strict=False)}
