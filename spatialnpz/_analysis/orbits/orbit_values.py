"""The model's values along one periodic function, which need not be an orbit yet, and their linearisation.

A memory is a delayed or pending value. A delay's `Form` says if it is a chain of equations or an integral.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from spatialnpz._model.equations import Stage
from spatialnpz._model.expressions.calculus import derivative
from spatialnpz._model.expressions.graph import Expr, evaluate, prepared
from spatialnpz._model.kernels import Discrete
from spatialnpz._solver.setup.forms import Form, cheapest_form

from .mesh import Mesh
from .operators import Operator, Variation, combined, convolution, identity, lagged, relaxation, window
from .orbit_equations import OrbitEquations

_MIXTURE_TOLERANCE = 1e-11  # error allowed in the exponential sum that approximates a gamma kernel
_MAX_ITERATIONS = 50  # enough to find a time of birth by bisection alone, where growth stands still
_BIRTH_TOLERANCE = 1e-13  # residual allowed in a time of birth, relative to the growth in one period
_DIFFERENCE_STEP = 1e-4  # fraction of an interval, for a central difference in time


def delay_forms(equations: OrbitEquations, parameters: Mapping[str, float]) -> list[Form]:
    numbers = ((d, d.kernel(parameters), evaluate(d.diffusivity, parameters)) for d in equations.delays)
    return [cheapest_form(delay, kernel, mixing, _MIXTURE_TOLERANCE) for delay, kernel, mixing in numbers]


class OrbitValues:
    """The model evaluated at the nodes of a mesh, for given `unknowns` (field x node).

    `states` has the unknowns, then gamma kernels' auxiliary variables. `values` has all that a rate may use.
    """

    def __init__(
        self, equations: OrbitEquations, mesh: Mesh, unknowns: np.ndarray, parameters: Mapping[str, float]
    ) -> None:
        self.equations, self.mesh, self.unknowns, self.parameters = equations, mesh, unknowns, parameters
        self.values = self._values(unknowns, mesh.times)
        self.states = dict(zip(equations.names, unknowns, strict=True))
        self.forms = delay_forms(equations, parameters)
        self._convolutions: dict[tuple[str, float], Operator] = {}
        for form in self.forms:
            self._add_delay(form)
        self.cohorts = [_Cohorts(self, stage) for stage in equations.stages]
        for cohorts in self.cohorts:
            self.values |= {cohorts.stage.outflow: cohorts.outflow, cohorts.stage.total: cohorts.total}

    def _values(self, unknowns: np.ndarray, times: np.ndarray) -> dict[str, Any]:
        equations = self.equations
        # A coordinate or table that is left is one that a parameter of 0 switches off.
        values: dict[str, Any] = {**dict.fromkeys(equations.problem.equations.names, 0.0), **self.parameters}
        values |= zip(equations.names, unknowns, strict=True)
        return values | (equations.forcing.values(times) if equations.forcing else {})

    def evaluate(self, *expressions: Expr, ages: Any = None) -> np.ndarray:
        """Evaluate expressions (expression x node) at the nodes, or a time `ages` before them."""
        values = self.values
        if ages is not None:
            times = self.mesh.times - ages
            values = self._values(self.mesh.at(self.unknowns, times), times)
        rows = np.empty((len(expressions), self.mesh.count))
        for row, result in zip(rows, prepared(expressions)(values), strict=True):
            row[:] = result
        return rows

    def _memories(self, form: Form) -> list[str]:
        return [name for name in (form.delay.name, form.delay.pending) if name in self.equations.used]

    def _convolution(self, form: Form, memory: str, decay: float) -> Operator:
        if (memory, decay) not in self._convolutions:
            pending = memory == form.delay.pending
            self._convolutions[memory, decay] = convolution(self.mesh, form.kernel, decay, pending)
        return self._convolutions[memory, decay]

    def _add_delay(self, form: Form) -> None:
        """Add a delay's memories to `values`, and the links of its chain, if any, to `states`."""
        delay, expression = form.delay, self.equations.sources[form.delay.name]
        [source] = self.evaluate(expression)
        if form.links:
            chain: list[np.ndarray] = []
            solvers = {rate: relaxation(self.mesh, rate) for rate in set(form.rates)}
            for rate, feeder in zip(form.rates, form.feeders, strict=True):
                chain.append(solvers[rate](rate * (source if feeder < 0 else chain[feeder])))
            self.states |= zip(_link_names(form), chain, strict=True)
            self.values |= {delay.name: form.shares @ chain, delay.pending: form.residences @ chain}
            return
        for memory in self._memories(form):
            if _is_lag(form, memory):
                [self.values[memory]] = self.evaluate(expression, ages=form.kernel.mean)
            else:
                self.values[memory] = self._convolution(form, memory, 0.0)(source)

    def integrands(self) -> list[tuple[np.ndarray, list[str]]]:
        """Return what is integrated over the past, and so must be resolved, with the memories it feeds."""
        found = [pair for cohorts in self.cohorts for pair in cohorts.integrands()]
        for form in self.forms:
            if memories := [memory for memory in self._memories(form) if not _is_lag(form, memory)]:
                found.append((self.evaluate(self.equations.sources[form.delay.name])[0], memories))
            found += [(self.values[memory], [memory]) for memory in memories if form.links]
        return found

    def residual(self) -> np.ndarray:
        """Return du/dt - f(u) (field x node), with each conserved total in place of one field's row."""
        rows = self.mesh.slope(self.unknowns) - self.evaluate(*self.equations.rates)
        for index, total in self.equations.totals.items():
            rows[index] = -self.evaluate(total)[0]
        return rows

    def slopes(self, expression: Expr, names: Iterable[str], ages: Any = None) -> dict[str, np.ndarray]:
        used = [name for name in names if name in expression.names]
        found = self.evaluate(*(derivative(expression, name) for name in used), ages=ages) if used else ()
        return dict(zip(used, found, strict=True))

    def variation(self, operator: Operator, expression: Expr) -> Variation:
        """Linearise an expression of the unknowns, and apply an operator on the past to the result."""
        slopes = self.slopes(expression, self.equations.names)
        return {name: operator.scale_columns(slope) for name, slope in slopes.items()}

    def lagged_variation(self, ages: Any, expression: Expr) -> Variation:
        """Linearise an expression of the unknowns at a time `ages` before each node."""
        operator, slopes = lagged(self.mesh, ages), self.slopes(expression, self.equations.names, ages)
        return {name: operator.scale_rows(slope) for name, slope in slopes.items()}

    def linearised(self, squared_wavenumber: float) -> dict[str, Variation]:
        """Linearise the rate of each state. In the uniform mode, each total replaces one rate."""
        equations, now = self.equations, identity(self.mesh)
        changes: dict[str, Variation] = {name: {name: now} for name in equations.names}
        rows: dict[str, Variation] = {}
        for form in self.forms:
            source, decay = equations.sources[form.delay.name], form.diffusivity * squared_wavenumber
            links = _link_names(form)
            for link, rate, feeder in zip(links, form.rates, form.feeders, strict=True):
                supply = self.variation(now, source) if feeder < 0 else {links[feeder]: now}
                rows[link] = combined([(rate, supply), (-rate - decay, {link: now})])
            for memory in self._memories(form):
                if links:
                    weights = form.shares if memory == form.delay.name else form.residences
                    changes[memory] = {n: now.scale_rows(w) for n, w in zip(links, weights, strict=True) if w}
                elif _is_lag(form, memory):
                    lag = form.kernel.mean
                    changes[memory] = combined([(np.exp(-decay * lag), self.lagged_variation(lag, source))])
                else:
                    changes[memory] = self.variation(self._convolution(form, memory, decay), source)
        for cohorts in self.cohorts:
            changes |= cohorts.changes(self)
        for index, field in enumerate(equations.fields):
            constrained = index in equations.totals and not squared_wavenumber
            expression = equations.totals[index] if constrained else equations.rates[index]
            terms = [(slope, changes[name]) for name, slope in self.slopes(expression, changes).items()]
            damping = evaluate(field.diffusivity, self.parameters) * squared_wavenumber
            rows[field.name] = combined([*terms, (-damping, changes[field.name])])
        return rows


def _link_names(form: Form) -> list[str]:
    return [f"{form.delay.name}#{index}" for index in range(len(form.rates))]


def _is_lag(form: Form, memory: str) -> bool:
    """Whether the source can be evaluated from the lagged fields, which is exact even where it jumps."""
    return isinstance(form.kernel, Discrete) and memory == form.delay.name


class _Cohorts:
    """A stage's `outflow` and `total` at the nodes. Those maturing at each were born `ages` earlier."""

    def __init__(self, orbit: OrbitValues, stage: Stage) -> None:
        self.stage, self._rates, mesh = stage, orbit.equations.stage_rates[stage.name], orbit.mesh
        self._now = births, speed, mortality = orbit.evaluate(*self._rates)
        self.ages = _ages(mesh, speed, evaluate(stage.maturity, orbit.parameters))
        self._at_birth = orbit.evaluate(*self._rates, ages=self.ages)
        self._mean_mortality, hazard = float(mesh.mean(mortality)), mesh.integral(mortality)
        self._factor = np.exp(hazard)  # the periodic part of the integrating factor for mortality
        hazard_then = mesh.at(hazard, mesh.times - self.ages)
        self._survival = np.exp(hazard_then - hazard - self._mean_mortality * self.ages)
        self._surviving = window(mesh, self.ages, self._mean_mortality).scale_columns(self._factor)
        self.outflow = speed * self._survival * self._at_birth[0] / self._at_birth[1]
        self.total = self._surviving(births) / self._factor

    def integrands(self) -> list[tuple[np.ndarray, list[str]]]:
        births, speed, mortality = self._now
        return [(births * self._factor, [self.stage.total]), (speed, []), (mortality, [])]

    def changes(self, orbit: OrbitValues) -> dict[str, Variation]:
        """Linearise the outflow and the total. Faster growth moves a birth by ∫ δspeed / speed(birth)."""
        mesh, ages, outflow, survival = orbit.mesh, self.ages, self.outflow, self._survival
        of_births, of_speed, of_mortality = self._rates
        births, speed, mortality = self._at_birth
        dt = _DIFFERENCE_STEP * mesh.widths[mesh.locate(mesh.times - ages)[0] % len(mesh.widths)]
        later, sooner = (orbit.evaluate(of_births / of_speed, ages=ages + step)[0] for step in (-dt, dt))
        since, maturing = window(mesh, ages), self._now[1] * survival
        moved = combined([(1 / speed, orbit.variation(since, of_speed))])
        deaths = orbit.variation(since, of_mortality)
        leaving = [
            (survival * births / speed, orbit.variation(identity(mesh), of_speed)),
            (-outflow / speed, orbit.lagged_variation(ages, of_speed)),
            (maturing / speed, orbit.lagged_variation(ages, of_births)),
            (maturing * (later - sooner) / (2 * dt) + outflow * mortality, moved),
            (-outflow, deaths),
        ]
        born = orbit.variation(self._surviving, of_births)
        staying = [(1 / self._factor, born), (-births * survival, moved)]
        if deaths:  # `alive` counts the living as if none matured
            alive = relaxation(mesh, self._mean_mortality or 1)(self._now[0] * self._factor) / self._factor
            staying += [
                (-1 / self._factor, orbit.variation(self._surviving.scale_columns(alive), of_mortality)),
                (mesh.at(alive, mesh.times - ages) * survival, deaths),
            ]
        return {self.stage.outflow: combined(leaving), self.stage.total: combined(staying)}


def _ages(mesh: Mesh, speed: np.ndarray, maturity: float) -> np.ndarray:
    """Solve ∫ speed = maturity for the age at each node, by Newton's method safeguarded by bisection."""
    mean, lead = float(mesh.mean(speed)), mesh.integral(speed)
    if not mean > 0 or not np.isfinite(lead).all():
        raise FloatingPointError("a stage does not grow")
    times, lap = np.append(0, mesh.times), mean * mesh.period
    growth = np.maximum.accumulate(np.append(0, mean * mesh.times + lead))
    laps, wanted = np.divmod(mean * mesh.times + lead - maturity, lap)
    after = np.searchsorted(growth, wanted).clip(1, mesh.count)
    early, late, born = times[after - 1], times[after], np.interp(wanted, growth, times)
    both = np.array([lead, mesh.slope(lead)])
    for _ in range(_MAX_ITERATIONS):
        lead_then, slope = mesh.at(both, born)
        residual = mean * born + lead_then - wanted
        unconverged = np.abs(residual) > _BIRTH_TOLERANCE * lap
        if not unconverged.any():
            break
        early, late = np.where(residual < 0, born, early), np.where(residual < 0, late, born)
        newton = born - residual / (mean + slope)
        newton = np.where((early <= newton) & (newton <= late), newton, (early + late) / 2)
        born = np.where(unconverged, newton, born)
    return np.maximum(mesh.times - born - laps * mesh.period, 0)
