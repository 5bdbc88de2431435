"""The whole starting state, with each "balance" field making up its conserved total."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spatialnpz._errors import BadKey
from spatialnpz._model.equations import Stage
from spatialnpz._model.expressions.graph import Expr, evaluate, prepared
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._solver.core.seams import Grid
from spatialnpz._solver.memory.tracks import first_points

from .forms import Form, choose_form
from .fractional_powers import fractional_powers, regularise_roots
from .prehistory import DelayPast, StagePast
from .replay import Simulate
from .sampling import missed_between_cells
from .start import Start, ambient_values

_TOTAL_RTOL = 1e-9  # between a total and its parameter: the past is fitted, and so summed, no more closely
_BALANCE_RTOL = 1e-13  # for the residual of a balanced total: a few hundred times round-off
_MAX_ITERATIONS = 200  # Newton's method is slow where a field is saturated


def _newton_step(jacobian: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Return the least-squares Newton step (field, cell), for a Jacobian of shape (field, total, cell)."""
    if len(jacobian) == 1:
        return residual / np.where(jacobian[0] == 0, np.inf, jacobian[0])
    return (np.linalg.pinv(jacobian.T) @ residual.T[:, :, None])[:, :, 0].T


@dataclass(frozen=True)
class Outline:
    """All that the building of a workspace may know of the start. Its numbers are loaded afterwards."""

    forms: list[Form]
    stages: list[Stage]  # those with a maturity above 0
    reaches: dict[str, float]  # how far back each delay reads
    non_negative: frozenset[str]  # the fields and delays whose states start at or above 0 in every cell
    regularised: dict[Expr, Expr]  # see `fractional_powers.py`
    root_cutoffs: dict[str, float]
    noisy: bool
    is_undisturbed: bool  # the past is constant, and no stage or event can disturb the state later


class StartingState:
    """The fields at t = 0 and the fitted past of each delay and stage, with any warnings about them."""

    def __init__(self, problem: Problem, grid: Grid, simulate: Simulate) -> None:
        self.problem, self.grid = problem, grid
        self.start = start = Start(problem, simulate)
        equations = problem.equations
        delays = equations.delays
        self.forms = [choose_form(problem, d, start.is_constant(d.source), grid.has_fluxes) for d in delays]
        self.stages = [stage for stage in equations.stages if problem.value(stage.maturity) > 0]
        self.delay_pasts: dict[str, DelayPast] = {}
        self.stage_pasts: dict[str, StagePast] = {}
        self._doubts = list(start.replay.doubts) if start.replay else []
        balanced_totals = self._assign_totals()
        if start.balanced:
            self._balance(balanced_totals)
        else:
            self._build()
        free = [name for name in equations.conserved if name not in balanced_totals]
        for name, total in zip(free, self._totals(free) if free else (), strict=True):
            found, declared = problem.domain.mean(total), problem.parameters[name]
            if abs(found - declared) > _TOTAL_RTOL * abs(declared):
                self._doubts.append(
                    f"The initial state has {name} = {found:.10g}, not the parameter's {declared:.10g}, "
                    'and the run keeps to that. To meet the parameter, start one field from "balance".'
                )

    @cached_property
    def doubts(self) -> list[str]:
        return [*missed_between_cells(self.start), *self._doubts]

    @cached_property
    def initial_states(self) -> np.ndarray:
        """Return every state at t = 0, as an array (state, entry), ordered like `Assembly.states`."""
        fields = self.grid.to_entries(np.array(list(self.fields.values())))
        stages = [[[0.0], [0.0], [past.total]] for past in self.stage_pasts.values()]
        return np.concatenate([fields, *self._delay_states.values(), *stages])

    @cached_property
    def is_scalar(self) -> bool:
        """Return whether the start is one number for each field, on which nothing else depends."""
        problem, equations = self.problem, self.problem.equations
        return (
            not (problem.domain.size > 1 or equations.memories or equations.conserved)
            and all(value.names <= equations.parameters for value in self.start.initial.values())
            and not any(fractional_powers(problem, field) for field in equations.fields)
        )

    def scalar_states(self, parameters: Mapping[str, Any]) -> list[Any]:
        """Return the states that a scalar start has for other parameters."""
        return [evaluate(value, parameters) for value in self.start.initial.values()]

    @cached_property
    def _delay_states(self) -> dict[str, np.ndarray]:
        found = {}
        for form in self.forms:
            if past := self.delay_pasts.get(form.delay.name):
                is_pending = form.delay.pending in self.problem.equations.names
                if form.links:
                    found[form.delay.name] = np.concatenate([past.auxiliaries] * (1 + is_pending))
                elif is_pending:
                    found[form.delay.name] = past.pending[None]
        return found

    @cached_property
    def outline(self) -> Outline:
        is_constant = all(self.start.is_constant(form.delay.source) for form in self.forms)
        spread = self.fields | self._delay_states if self.problem.domain.size > 1 else {}
        return Outline(
            self.forms,
            self.stages,
            {name: past.reach for name, past in self.delay_pasts.items()},
            frozenset(name for name, values in spread.items() if values.min() >= 0),
            *regularise_roots(self.problem, self.fields),
            self.start.noisy,
            is_constant and not self.stages and not self.problem.equations.events,
        )

    @cached_property
    def points(self) -> dict[str, dict[str, np.ndarray]]:
        """Return the first stored points of each track, except those of moving lags."""
        stored = [form.delay.name for form in self.forms if not form.links]
        points = {name: past.points() for name, past in self.delay_pasts.items() if name in stored}
        points |= {name: past.points for name, past in self.stage_pasts.items()}
        return {name: first_points(own) for name, own in points.items()}

    @cached_property
    def break_points(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the break points in the stored past that a lag will bring back, and their levels."""
        stored = [form for form in self.forms if not form.links]
        lags = [lag for form in stored if not form.delay.argument for lag, _ in form.kernel.corners]
        sources = [self.start.in_the_past(form.delay.source) for form in stored]
        return self.start.corners(sources, max(lags, default=0.0))

    def _assign_totals(self) -> list[str]:
        """Return the name of the conserved total that each balanced field makes up."""
        conserved, balanced = self.problem.equations.conserved, self.start.balanced
        totals: list[str] = []
        for field in balanced:
            choices = [name for name in conserved if field in conserved[name].names and name not in totals]
            if not choices:
                key = f"initial.{field}"
                raise BadKey(key, "needs a total of its own in [conserved] that it is part of.")
            # A total that no other balanced field could serve goes first.
            totals.append(min(choices, key=lambda name: len(conserved[name].names & set(balanced))))
        return totals

    def _uses_balanced(self, *expressions: Expr) -> bool:
        """Return whether the past of any of these depends on a balanced field."""
        keys = {f"initial.{name}" for name in self.start.balanced}
        return any(self.start.in_the_past(expression).names & keys for expression in expressions)

    def _build(self) -> None:
        """Evaluate the fields, and fit each past that is missing or depends on a balanced field."""
        self.fields = self.start.fields()
        for form in self.forms:
            name = form.delay.name
            if form.delay.argument:  # its history is fitted as it is needed
                continue
            if not form.instant and (name not in self.delay_pasts or self._uses_balanced(form.delay.source)):
                self.delay_pasts[name] = DelayPast(self.start, form, self.grid)
        for stage in self.stages:
            spectrum = self.problem.start.initial.get(stage.name)
            sources = [spectrum] if isinstance(spectrum, Expr) else stage.rates
            if stage.name not in self.stage_pasts or self._uses_balanced(*sources):
                self.stage_pasts[stage.name] = StagePast(self.start, stage)

    def _totals(self, names: list[str]) -> np.ndarray:
        """Return the named totals, as an array (total, cell)."""
        equations, domain = self.problem.equations, self.problem.domain
        totals = [equations.conserved[name] for name in names]
        values = ambient_values(self.problem, frozenset[str]().union(*(total.names for total in totals)))
        values |= self.fields | dict.fromkeys(equations.memories, 0.0)
        for delay in equations.delays:
            if delay.name in self.delay_pasts and any(delay.pending in total.names for total in totals):
                values[delay.pending] = self.grid.to_cells(self.delay_pasts[delay.name].pending)
        values |= {stage.total: self.stage_pasts[stage.name].total for stage in self.stages}
        found = np.empty((len(totals), domain.size))
        for row, total in enumerate(prepared(tuple(totals))(values)):
            found[row] = total
        return found

    def _balance(self, totals: list[str]) -> None:
        """Solve for the balanced fields by Newton's method in each cell, as pending amounts may use them."""
        fields = self.start.balanced
        wanted = np.array([self.problem.parameters[name] for name in totals])[:, None]
        scale = np.abs(wanted).max() or 1.0

        def residual_at(guess: np.ndarray) -> np.ndarray:
            self.start.fixed |= {f"initial.{name}": row for name, row in zip(fields, guess, strict=True)}
            self._build()
            return self._totals(totals) - wanted

        guess = np.full((len(fields), self.problem.domain.size), scale / 2)
        for _ in range(_MAX_ITERATIONS):
            residual = residual_at(guess)
            if np.abs(residual).max() <= _BALANCE_RTOL * scale:
                break
            delta = 2.0 ** np.floor(np.log2(scale) - 12)  # a power of 2, so that dividing by it is exact
            moved = np.array([residual_at(guess + delta * unit[:, None]) for unit in np.eye(len(fields))])
            guess = guess - _newton_step((moved - residual) / delta, residual)
        else:
            key = f"initial.{fields[0]}"
            raise BadKey(key, f"no value makes up {totals[0]}. Give it a value of its own.")
        for name, total, row in zip(fields, totals, guess, strict=True):
            if row.min() < -10 * _BALANCE_RTOL * scale:
                raise BadKey(
                    f"initial.{name}",
                    f"would be {row.min():.4g}, since the rest already exceed {total} = "
                    f"{self.problem.parameters[total]:g}. Lower their starting values or raise {total}.",
                )
