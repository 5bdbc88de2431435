"""Warnings about fields that have underflowed and could grow again."""

from collections.abc import Iterator

import numpy as np

from spatialnpz._model.expressions.calculus import directional_derivatives
from spatialnpz._model.expressions.graph import GRID, prepared, substitute, symbol
from spatialnpz._model.runfile.problem import Problem

from .core.small_values import TRIAL_POPULATION
from .layout import Workspace
from .setup.start import ambient_values

_SAMPLE_COUNT = 61  # times over which any forcing is averaged
_ROUND_OFF = 1e-12  # an eigenvalue below this share of the largest counts as 0


def regrowth_warnings(w: Workspace, problem: Problem) -> Iterator[str]:
    """Yield a warning for each field that has underflowed, and could grow again."""
    fallen = w.underflows.fall_time
    if min(fallen.tolist()) == np.inf:
        return
    growing, smallest = w.underflows.regrowth_time, w.underflows.threshold
    if growing.min() == np.inf and (w.entries == 1 or not w.in_cells):  # on cells it may be washed out
        end = min(w.time, w.save_times[-1])
        gone = (fallen <= end) & (np.abs(w.cells[: w.fields, : w.entries]).mean(axis=1) < smallest)
        gone &= w.underflows.is_washed_out == 0
        late = np.linspace((fallen[gone].max(initial=0) + end) / 2, end, _SAMPLE_COUNT)
        growing = growing.copy()
        growing[_growing_together(w, problem, np.flatnonzero(gone), late)] = end
    for index in np.flatnonzero(growing < np.inf):
        yield (
            f"By t = {fallen[index]:.6g} {problem.equations.fields[index].name} has fallen to "
            f"{smallest:g}, where floating-point numbers end, and by t = {growing[index]:.6g} it "
            "could grow again. Its recovery is not to be trusted. Write the equation for its logarithm."
        )


def _growing_together(w: Workspace, problem: Problem, lost: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return those of the `lost` fields that dominate a growing eigenvector of their mean Jacobian.

    The time loop tests each alone. Here they may also reproduce through each other and through memories.
    Lags are left out: they change how fast a tiny population grows, but not whether it does.
    """
    from spatialnpz._equilibria.equilibrium_equations import steady_memories

    fields, memories = problem.equations.fields, steady_memories(problem.equations)
    rates = tuple(substitute(fields[index].rate, memories) for index in lost)
    names = frozenset[str]().union(*(rate.names for rate in rates))
    if not rates or GRID in names:
        return lost[:0]
    values = dict.fromkeys(names, 0.0) | ambient_values(problem, names, t=times[:, None, None])
    values |= {field.name: w.cells[index, : w.entries] for index, field in enumerate(fields)}
    seeds = {fields[index].name: symbol(f"seed#{index}") for index in lost}
    values |= dict.fromkeys(seeds, TRIAL_POPULATION)
    directions = np.eye(len(lost))[:, :, None]
    values |= {seed.name: row for seed, row in zip(seeds.values(), directions, strict=True)}
    changes = directional_derivatives(rates, seeds)
    rows = prepared(tuple(changes[rate] for rate in rates))(values)
    shape = len(times), len(lost), w.entries
    jacobian = np.array([np.broadcast_to(row, shape).mean(axis=(0, 2)) for row in rows])
    if not np.isfinite(jacobian).all():
        return lost[:0]
    eigenvalues, vectors = np.linalg.eig(jacobian)
    growing = eigenvalues.real > _ROUND_OFF * np.abs(eigenvalues).max()
    return lost[np.unique(np.abs(vectors[:, growing]).argmax(axis=0))]  # type: ignore[no-any-return]
