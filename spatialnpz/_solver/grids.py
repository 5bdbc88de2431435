"""Choosing the grid on which a run starts, and the one on which it starts again if that fails."""

from spatialnpz._errors import BadKey
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._model.transport import beyond_modes

from .core.seams import Grid
from .setup.forms import choose_form
from .space.cosine.cosine_grid import CosineGrid
from .space.well_mixed import MixedGrid

_MIN_CELLS = 4  # on a line: the fluxes at each wall use two, and those between use four


def make_grid(problem: Problem, attempt: int) -> Grid:
    """Return cosine modes at attempt 0 if they can serve, or else finite volumes with ever lower floors."""
    domain, wanted = problem.domain, problem.solver.space
    reasons = list(beyond_modes(problem.equations, domain, problem.parameters))
    reasons += [("domain.edges", "makes the cells uneven")] if domain.uneven else []
    if reasons and wanted == "modes":
        raise BadKey("solver.space", f'cannot serve, since {" ".join(reasons[0])}. Use "auto".')
    if domain.size == 1 and not reasons:
        return MixedGrid(problem)
    if not (attempt or reasons or wanted == "cells"):
        return CosineGrid(problem, wanted == "auto" and _can_use_cells(problem))
    if domain.size < _MIN_CELLS:
        raise BadKey("domain.cells", f"finite volumes need at least {_MIN_CELLS}.")
    from .space.volumes.volume_grid import VolumesGrid

    return VolumesGrid(problem, attempt)


def _can_use_cells(problem: Problem) -> bool:
    try:
        for delay in problem.equations.delays:
            choose_form(problem, delay, False, on_cells=True)
    except BadKey:
        return False
    return problem.domain.size >= _MIN_CELLS
