"""The right-hand side on finite volumes, evaluated for given profiles at t = 0, for the analyses."""

import ctypes
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spatialnpz._model.equations import Equations, Field
from spatialnpz._model.expressions.graph import ONE
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._solver.setup.assembly import Assembly
from spatialnpz._solver.setup.workspace import build_workspace, load_start

from .grids import make_grid
from .layout import FLOOR, STEP, ToGrid
from .setup.starting_state import StartingState
from .simulation import Simulation

_Request = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)


class FrozenVolumes:
    """The compiled right-hand side of these fields, with the problem's domain, parameters and data."""

    def __init__(self, problem: Problem, fields: Sequence[Field]) -> None:
        problem = problem.replaced(
            equations=Equations(tuple(fields), (), (), {}, parameters=problem.equations.parameters),
            start=type(problem.start)({field.name: ONE for field in fields}, {}),
            solver=replace(problem.solver, threads=1, space="cells"),
        )
        self._grid = make_grid(problem, 1)
        starting = StartingState(problem, self._grid, Simulation)
        assembly = Assembly(problem, self._grid, starting.outline)
        self._w, wiring = build_workspace(assembly, np.zeros(1))
        wiring.set_parameters(self._w, problem.parameters)
        load_start(self._w, assembly, starting)
        self._request = _Request(self._w.grid_function)
        self._jumps = [watch for watch in self._w.guards.watches if watch.kind in (STEP, FLOOR)]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return each field's rate plus its transport. This and `values` are arrays (field, cell)."""
        w = self._w
        w.cells[: w.fields, : w.entries] = values
        self._request(w.address, ToGrid.EVALUATE)
        for watch in self._jumps:  # the formulas read a jump's side, inner ones first
            argument = np.nan_to_num(w.forcing[watch.row, : watch.count])
            watch.side[:] = argument >= 0 if watch.kind == STEP else np.floor(argument)
            self._request(w.address, ToGrid.EVALUATE)
        return w.forcing[w.channel[: w.fields], : w.entries]

    def errors(self, values: np.ndarray) -> np.ndarray:
        """Return the grid's estimate of each field's discretisation error, in the field's units."""
        self(values)
        self._grid.struct.roughest[:] = 0
        self._request(self._w.address, ToGrid.CHECK)
        return np.fmax(self._grid.struct.roughest[:, 0], 0)
