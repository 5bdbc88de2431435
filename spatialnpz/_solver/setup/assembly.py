"""Which states, channels, inputs and tracks a problem needs."""

import math
from typing import NamedTuple

import numpy as np

from spatialnpz._errors import BadKey
from spatialnpz._model.equations import Carried, Field, Stage
from spatialnpz._model.expressions.calculus import constant_slopes
from spatialnpz._model.expressions.graph import ZERO, Expr, is_positive
from spatialnpz._model.kernels import Discrete
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._model.transport import moves
from spatialnpz._solver.core.seams import Grid
from spatialnpz._solver.layout import DISCRETE, DISTRIBUTED, MOVING, STAGE, Track
from spatialnpz._solver.memory.cohorts import stage_request
from spatialnpz._solver.memory.delays import delay_request
from spatialnpz._solver.memory.kernel_weights import density_weight, survival_weight
from spatialnpz._solver.memory.moving import moving_request
from spatialnpz._solver.memory.tracks import Points, first_points, set_points
from spatialnpz._solver.runtime.jit import linked
from spatialnpz._solver.runtime.lanes import LANES

from .forms import Form
from .prehistory import fit_tolerance, profile_cells
from .rates import Channel, find_reductions, instant, memory, recalled, relaxation
from .starting_state import Outline

_STIFF_RATE = 10.0  # per day: a constant decay faster than this is integrated exactly


class State(NamedTuple):
    """One integrated row, with y' = (diffusivity ∇² - decay) y + gain channel."""

    owner: str
    channel: Channel
    diffusivity: float = 0.0
    decay: float = 0.0
    gain: float = 1.0
    link: int = -1  # the state that the channel copies
    feeds: str = ""  # the input to which it adds `share` of itself
    share: float = 1.0
    fixed_size: float = 0.0  # for a running integral, of which only differences matter
    carried: Carried | None = None  # how finite volumes move it


class Assembly:
    """The lists of a run's states, inputs and tracks, and where each measured value lies in a record.

    The fields come first, in the run file's order, then the delays, then the stages.
    """

    def __init__(self, problem: Problem, grid: Grid, outline: Outline) -> None:
        self.problem, self.grid, self.outline = problem, grid, outline
        self.states: list[State] = []
        self.stored: list[Channel] = []  # channels that only tracks use
        self.inputs: list[str] = []
        self.tracks: dict[str, Track] = {}
        self.constants: dict[str, float] = {}  # the constants that `instant` and `relaxation` name
        self.fixed_lags: list[tuple[float, int]] = []  # each lag, and by how many orders it smooths a jump
        self.first_state: dict[str, int] = {}
        fields = problem.equations.fields
        self.slopes = {} if grid.has_fluxes else self._constant_slopes()
        for field in fields:
            self._add_field(field)
        for form in outline.forms:
            self.constants[instant(form.delay.name)] = form.instant
            if not form.instant:
                self._add_delay(form)
        outflows = {stage.outflow for stage in problem.equations.stages}
        for stage in problem.equations.stages:
            key = f"stages.{stage.name}"
            self.constants[instant(stage.name)] = stage not in outline.stages
            if stage.speed.names & outflows:
                raise BadKey(f"{key}.speed", "may not depend on an outflow(), which depends on speed.")
            if stage in outline.stages:
                self._add_stage(stage)
            elif stage.births.names & outflows:
                raise BadKey(f"{key}.maturity", "must be above 0 where births use an outflow().")
        self.reductions = find_reductions(problem.equations) if grid.has_fluxes else {}
        self.inputs += self.reductions.values()
        self.measures = len(self.states)  # the values in a record after the inputs: first each state's mean
        totals = problem.equations.conserved.values()
        for name, track in self.tracks.items():
            if track.kind == STAGE or any(f"pending({name})" in total.names for total in totals):
                track.measured = self.measures
                self.measures += 2 + track.profile_cells if track.kind == STAGE else 1
        self.inflows: dict[tuple[str, int], int] = {}  # for a field and a wall, the index among those
        for field in fields if grid.has_fluxes else ():
            for end in (end for end, wall in enumerate(field.walls) if wall.kind != "closed"):
                self.inflows[field.name, end], self.measures = self.measures, self.measures + 1

    def _constant_slopes(self) -> dict[str, Expr]:
        """Return ∂rate/∂field for each field where it is constant. A field's classes are done together."""
        problem, slopes = self.problem, dict[str, Expr]()
        rates = {field.name: field.rate for field in problem.equations.fields}
        for names in map(problem.classes.members, problem.document["fields"]):
            slopes |= constant_slopes(tuple(rates[name] for name in names), names, problem.parameters)
        return slopes

    def _add_field(self, field: Field) -> None:
        """Add a field's state. Without fluxes, a fast constant decay is split off, to be taken exactly."""
        problem, name = self.problem, field.name
        self.inputs.append(name)
        if self.grid.has_fluxes:
            carried = field if moves(field, problem.parameters) else None
            self.states.append(State(name, (name, "rate"), feeds=name, carried=carried))
            return
        rate = -self.slopes.get(name, ZERO)
        is_stiff = problem.verdict(is_positive(rate - _STIFF_RATE * problem.clock.days))
        decay = problem.value(rate) if is_stiff and problem.value(rate) < math.inf else 0.0
        self.constants |= {relaxation(name): decay} if name in self.slopes else {}
        diffusivity = problem.value(field.diffusivity) if problem.domain.size > 1 else 0.0
        self.states.append(State(name, (name, "rate"), diffusivity, decay, feeds=name))

    def _add_delay(self, form: Form) -> None:
        """Add a delay's input and its chain or track; and states for its pending amount, if that is used."""
        name, pending = form.delay.name, form.delay.pending
        self.first_state[name] = len(self.states)
        self.inputs.append(memory(name))
        if form.links:
            self._add_chain(form, memory(name), form.shares)
        elif form.delay.argument:
            self._add_moving_track(name)
        else:
            self.inputs += [recalled(name)] if form.carried else []
            self._add_delay_track(form)
        if pending not in self.problem.equations.names:
            return
        self.inputs.append(pending)
        if form.links:  # a state feeds one input, so the chain is solved twice over
            self._add_chain(form, pending, form.residences)
            return
        self.tracks[name].budget = len(self.states)
        carried = form.delay if form.carried else None
        self.states.append(State(name, (name, "pending"), form.diffusivity, feeds=pending, carried=carried))

    def _add_chain(self, form: Form, feeds: str, shares: np.ndarray) -> None:
        name, carried = form.delay.name, form.delay if form.carried else None
        for feeder, rate, share in zip(form.feeders, form.rates, shares, strict=True):
            channel = (name, f"link {feeder}" if feeder >= 0 else "source")
            link = self.first_state[name] + feeder if feeder >= 0 else -1
            state = State(name, channel, form.diffusivity, decay=rate, gain=rate, link=link, carried=carried)
            self.states.append(state._replace(feeds=feeds if share else "", share=share))

    def _add_delay_track(self, form: Form) -> None:
        """Add the track of a constant delay, with its kernel fitted, and note the lags of its corners."""
        problem, kernel, name = self.problem, form.kernel, form.delay.name
        reach, entries = self.outline.reaches[name], problem.domain.size
        decay = self.grid.decay(form.diffusivity)
        track = Track(width=entries, input=len(self.inputs) - 1, lag=reach, measured=-1, decay=decay)
        track.allocate(basis=LANES, **dict.fromkeys(("known", "response", "sample", "damping"), entries))
        track.fill(function=linked(delay_request, entries == 1), diffusive=form.diffusivity > 0)
        track.budget_in_rates = anchored = form.delay.pending in problem.equations.names and not form.carried
        if isinstance(kernel, Discrete):
            track.fill(kind=DISCRETE, lag_damping=np.exp(-decay * kernel.mean))
            track.mass_width = entries if anchored else 1
        else:
            density = density_weight(kernel, reach, decay.max(), fit_tolerance(problem))
            track.fill(kind=DISTRIBUTED, mass_width=entries, density=density)
        totals = problem.equations.conserved.values()
        if form.delay.pending in problem.equations.names.union(*(total.names for total in totals)):
            track.survival = survival_weight(kernel, reach, anchored * decay.max(), fit_tolerance(problem))
        self.tracks[name] = track
        self.stored.append((name, "source"))
        self.fixed_lags += [(lag, smoothing) for lag, smoothing in kernel.corners if lag > 0]

    def _add_moving_track(self, name: str) -> None:
        entries = self.problem.domain.size
        track = Track(kind=MOVING, width=entries, input=len(self.inputs) - 1, measured=-1)
        track.fill(function=linked(moving_request), basis=np.zeros(LANES), response=np.zeros(1))
        set_points(track, first_points(Points(np.array([[-1.0, 0.0]]), np.zeros((1, 2, entries)))))
        self.tracks[name] = track
        self.stored.append((name, "source"))

    def _add_stage(self, stage: Stage) -> None:
        """Add a stage's track, and its states: ∫ speed, ∫ mortality and the total."""
        name, maturity = stage.name, self.problem.value(stage.maturity)
        track = Track(kind=STAGE, width=4, mass_width=1, input=len(self.inputs), lag=maturity)
        track.fill(state=len(self.states), basis=np.zeros(LANES), passed_growth=-np.inf)
        track.function = linked(stage_request, True)
        track.fill(budget=len(self.states) + 2, budget_in_rates=stage.total in self.problem.equations.names)
        track.profile_cells = profile_cells(self.problem, stage)
        self.tracks[name] = track
        self.inputs += [memory(name), stage.total]
        self.states += [
            State(name, (name, "speed"), fixed_size=maturity),
            State(name, (name, "mortality"), fixed_size=1.0),
            State(name, (name, "total"), feeds=stage.total),
        ]
        self.stored += [(name, "newborn"), (name, "births")]
