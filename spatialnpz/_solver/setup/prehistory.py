"""What the memories hold at t = 0: stored points, auxiliary variables, pending amounts and juveniles."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from spatialnpz._errors import BadKey
from spatialnpz._model.domain import Domain
from spatialnpz._model.equations import LEAST_SPEED, Stage, Wall
from spatialnpz._model.expressions.graph import Expr, evaluate, substitute
from spatialnpz._model.kernels import Gamma, Kernel
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._model.runfile.scope import NOISE
from spatialnpz._model.runfile.settings import bounded
from spatialnpz._numerics.piecewise import Panels, TooRough, composite_rule, fit, fit_probed, panel_points
from spatialnpz._solver.core.seams import Grid
from spatialnpz._solver.layout import BIRTHS, GROWTH, HAZARD
from spatialnpz._solver.memory.kernel_weights import graded_edges
from spatialnpz._solver.memory.tracks import Points

from .corners import find_corners
from .forms import Form
from .start import Start, ambient_values

_FIRST_PANELS = 16  # with which the fit of a history begins
_PROFILE_CELLS = 201  # the default number of points in a saved size spectrum


def fit_tolerance(problem: Problem) -> float:
    return min(max(problem.solver.rtol * 1e-2, 1e-14), 1e-9)


def tail_tolerance(problem: Problem) -> float:
    """Return the weight of an endless kernel that may be dropped beyond its reach."""
    return min(max(problem.solver.rtol * 1e-4, 1e-16), 1e-10)


def _first_edges(corners: np.ndarray, span: float) -> np.ndarray:
    """Return even panel edges from -span to 0, with the corners added and no tiny panels."""
    edges = np.union1d(np.linspace(-span, 0, _FIRST_PANELS + 1), corners[(corners > -span) & (corners < 0)])
    return edges[np.append(np.diff(edges) > 1e-11 * span, True)]


def _past_edges(start: Start, expressions: list[Expr], span: float) -> np.ndarray:
    return _first_edges(start.corners(expressions, span, all_edges=True)[0], span)


class DelayPast:
    """A delay's source before t = 0, as the grid's entries."""

    def __init__(self, start: Start, form: Form, grid: Grid, reach: float = 0.0) -> None:
        """Fit the source from t = -reach to 0, or by default as far back as the kernel needs."""
        self._grid = grid
        self._start, self._form, self._problem = start, form, start.problem
        self._source = start.in_the_past(form.delay.source)
        self._decay = grid.decay(form.diffusivity)
        self._panels: Panels | None = None
        self.reach, self.is_constant = reach, start.is_constant(form.delay.source)
        try:
            if self.is_constant:
                self._constant = self._entries(np.zeros(1))[0]
                if not np.isfinite(self._constant).all():
                    raise TooRough("it is not finite")
                if not form.links:
                    self.reach = reach or form.kernel.reach(tail_tolerance(self._problem))
            else:
                self.reach = reach or self._reach()
                edges = _past_edges(start, [self._source], self.reach)
                self._panels = fit_probed(self._entries, edges, fit_tolerance(self._problem))
        except TooRough as fault:
            mend = "Mend [history] or [initial]."
            raise BadKey(form.delay.key, f"in the past that it delays, {fault}. {mend}") from None

    def _entries(self, times: np.ndarray) -> np.ndarray:
        return self._grid.to_entries(self._start.evaluate([self._source], times)[0])

    def _reach(self) -> float:
        """Return how far back to fit: beyond the kernel's own reach, if the history grows into the past."""
        kernel, tolerance = self._form.kernel, tail_tolerance(self._problem)
        reach = kernel.reach(tolerance)
        if kernel.corners:
            return reach
        recent = np.abs(self._entries(-kernel.mean * np.linspace(1e-9, 1, 5))).max()
        while tolerance > 1e-250:
            oldest = self._entries(-reach * np.linspace(0.8, 1, 5))
            distant = np.abs(oldest * np.exp(-self._decay * reach * 0.8)).max()
            if not distant * tolerance > 100 * tail_tolerance(self._problem) * recent or not recent:
                return reach
            tolerance *= 1e-3
            reach = kernel.reach(tolerance)
        raise TooRough("it grows backwards faster than the kernel dies away")

    def corners(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the break points within reach, and their levels."""
        return self._start.corners([self._source], self.reach)

    def points(self) -> Points:
        if self._panels:
            return Points(self._panels.points, self._panels.values)
        return Points(np.array([[-self.reach, 0.0]]), np.array([[self._constant] * 2]))

    def _integral(self, kernel: Kernel, of_survival: bool) -> np.ndarray:
        """Return ∫ f(s) exp(-decay s) source(-s) ds, for f the kernel's density or survival function."""
        f = kernel.survival if of_survival else kernel.density
        if self._form.carried:
            from spatialnpz._solver.memory.carried_delays import carried_past, transport_matrix

            return carried_past(transport_matrix(*self._transport()), f, self._entries, self.reach)
        assert self._panels
        graded = graded_edges(kernel, 0, self.reach, self._decay.max(), fit_tolerance(self._problem))
        lags, weights = composite_rule(np.union1d(graded, -self._panels.edges))
        weights = weights * f(lags)
        total = np.zeros(len(self._decay))
        for part in np.array_split(np.arange(len(lags)), 1 + len(lags) * len(total) // 2**18):
            total += weights[part] @ (np.exp(-lags[part, None] * self._decay) * self._panels(-lags[part]))
        return total

    @cached_property
    def auxiliaries(self) -> np.ndarray:
        """Return the chain at t = 0, as (link, entry). Link p is the past under a gamma kernel of shape p."""
        form = self._form
        if form.carried and not self._panels:
            from spatialnpz._solver.memory.carried_delays import steady_chain

            return steady_chain(*self._transport(), form.rate, self._constant, form.links)
        if self._panels:
            kernels = [Gamma(p / form.rate, p) for p in range(1, form.links + 1)]
            return np.array([self._integral(kernel, False) for kernel in kernels])
        passed = form.rates[:, None] / (form.rates[:, None] + self._decay)
        chain = self._constant * np.cumprod(passed[: form.links], axis=0)
        return np.vstack([chain, chain[-1] * passed[form.links :]])

    def _transport(self) -> tuple[Domain, np.ndarray, np.ndarray, Sequence[Wall]]:
        """Return the domain, diffusivity, velocity and walls at t = 0, which also stand for the past."""
        parts = [substitute(part, self._start.initial) for part in self._form.delay.transport[:2]]
        mixing, velocity = self._start.evaluate(parts, np.zeros(1))[:, 0]
        return self._problem.domain, mixing, velocity, self._form.delay.walls

    @cached_property
    def pending(self) -> np.ndarray:
        if self._form.links and (self._form.carried or not self._panels):
            return self._form.residences @ self.auxiliaries  # type: ignore[no-any-return]
        if self._panels or self._form.carried:
            return self._integral(self._form.kernel, True)
        return self._constant * np.real(self._form.kernel.survival_transform(self._decay))


def profile_cells(problem: Problem, stage: Stage) -> int:
    key = f"stages.{stage.name}.cells"
    cells = problem.number(key, problem.document["stages"][stage.name].get("cells", _PROFILE_CELLS))
    if cells > 1e6:
        raise BadKey(key, "a saved size spectrum may have a million points. Use fewer.")
    return int(bounded(key, cells, 2, whole=True))


def _birth_time(integrals: Panels, size: float) -> float:
    """Return the time of birth of those who have this size at t = 0, by the method of Brent (1973)."""
    from scipy.optimize import brentq

    def excess(time: float) -> float:
        return float(integrals(np.array([time]))[0, GROWTH] + size)

    oldest = integrals.edges[0]
    return float(oldest if excess(oldest) >= 0 else brentq(excess, oldest, 0, xtol=1e-15))


class StagePast:
    """A stage's track before t = 0, and its total then."""

    def __init__(self, start: Start, stage: Stage) -> None:
        """Set `points` and `total` from a size spectrum, the fields' history or an earlier run."""
        self._start, self._stage, self._problem = start, stage, start.problem
        self._maturity = self._problem.value(stage.maturity)
        self._key = f"initial.{stage.name}"
        value = self._problem.start.initial.get(stage.name)
        if value is None and start.replay:
            if earlier := start.replay.stage(stage.name):
                self.points, self.total = self._from_earlier(*earlier)
                return
            value = "history"
        if value is None:
            raise BadKey(self._key, 'is missing. Give a size spectrum in s, 0 for none, or "history".')
        self.from_profile = not isinstance(value, str)
        try:
            past = self._from_history() if isinstance(value, str) else self._from_spectrum(value)
        except TooRough as fault:
            raise BadKey(self._key, f"{fault}. Mend it, or the history that it comes from.") from None
        self.points, self.total = past

    def _from_earlier(self, panels: Panels, maturity: float, from_profile: bool) -> tuple[Points, float]:
        """Return the points and total of an earlier run's stage, which is empty beyond its own maturity."""
        self.from_profile = from_profile
        if self._maturity > maturity or panels.values[0, 0, GROWTH] > -self._maturity:
            born = _birth_time(panels, min(maturity, -panels.values[0, 0, GROWTH]))
            edges = np.append([born - self._maturity, born], panels.edges[panels.edges > born])
            times, later = panel_points(edges[:2], edges[1:3]), len(panels.values) + 3 - len(edges)
            first = panels(times[1])
            empty = np.zeros_like(first)
            empty[:, GROWTH], empty[:, HAZARD] = first[0, GROWTH] + times[0] - born, first[0, HAZARD]
            panels = Panels(edges, np.concatenate([[empty, first], panels.values[later:]]))
            self.from_profile = True
        return self._points_and_total(panels, panels)

    def _from_spectrum(self, value: Expr | np.ndarray) -> tuple[Points, float]:
        """Return the points and total of a given size spectrum, as a past with speed 1 and no deaths."""
        panels = self._fit_expression(value) if isinstance(value, Expr) else self._fit_values(value)
        times, density = panels.points, panels.values[:, :, 0]
        columns = np.stack([times, np.zeros_like(times), density, density], axis=2)
        return Points(times, columns), float(-panels.antiderivative().values[0, 0, 0])

    def _fit_values(self, values: np.ndarray) -> Panels:
        if values.ndim != 1 or values.size < 2:
            raise BadKey(self._key, "must be a list of values, evenly spaced from s = 0 to the maturity.")
        sizes = np.linspace(0, self._maturity, values.size)
        return fit(lambda t: np.interp(-t, sizes, values)[:, None], -sizes[::-1], 1.0)

    def _fit_expression(self, value: Expr) -> Panels:
        maturity, cells = self._maturity, profile_cells(self._problem, self._stage)
        spectrum = self._start.size_spectrum(self._stage, value, cells)

        def density(sizes: np.ndarray) -> np.ndarray:
            known = ambient_values(self._problem, spectrum.names, s=sizes, t=0.0) | self._start.fixed
            return np.broadcast_to(evaluate(spectrum, known), sizes.shape)

        if any(name.startswith(NOISE) for name in spectrum.names):
            return self._fit_values(density(np.linspace(0, maturity, cells)))
        corners = find_corners(self._problem, [spectrum], "s", 0, maturity)[0]
        edges = _first_edges(-corners, maturity)
        return fit_probed(lambda t: density(-t)[:, None], edges, fit_tolerance(self._problem))

    def _from_history(self) -> tuple[Points, float]:
        """Return the points and total that the stage's rates give over the history of the fields."""
        if any(rate.names & self._problem.equations.memories for rate in self._stage.rates):
            raise BadKey(self._key, "a stage that depends on delays or stages needs a size spectrum in s.")
        rates = [self._start.in_the_past(rate) for rate in self._stage.rates]

        def columns(times: np.ndarray) -> np.ndarray:
            births, speed, mortality = self._start.evaluate(rates, times)[:, :, 0]
            if (speed < 0).any():
                raise TooRough("the speed of growth is negative in the past")
            return np.column_stack([speed, mortality, births / np.maximum(speed, LEAST_SPEED), births])

        speed, mortality, newborn, births = latest = columns(np.array([-1e-300]))[0]
        if all(map(self._start.is_constant, self._stage.rates)):
            if not np.isfinite(latest).all() or (births and not speed):
                raise TooRough("in the past the juveniles do not grow, or their rates are not finite")
            self.from_profile = not speed  # none were born and none would mature: an empty stage
            age = self._maturity / (speed or 1)
            rows = [[-self._maturity, -mortality * age, newborn, births], [0, 0, newborn, births]]
            total = births * (-np.expm1(-mortality * age) / mortality if mortality else age)
            return Points(np.array([[-age, 0.0]]), np.array([rows])), float(total)
        span = self._maturity / (speed or 1) / 4
        for _ in range(100):
            span *= 1.25
            edges = _past_edges(self._start, rates, span)
            panels = fit_probed(columns, edges, fit_tolerance(self._problem), False)
            integrals = panels.antiderivative()
            if -integrals.values[0, 0, GROWTH] >= self._maturity:
                return self._points_and_total(panels, integrals)
        raise TooRough("in the past the juveniles never grow to maturity")

    def _points_and_total(self, panels: Panels, integrals: Panels) -> tuple[Points, float]:
        """Return the track's points, and the total of those born who have neither died nor matured."""
        born = _birth_time(integrals, self._maturity)
        times, weights = composite_rule(np.append(born, panels.edges[panels.edges > born]))
        total = weights @ (panels(times)[:, BIRTHS] * np.exp(integrals(times)[:, HAZARD]))
        values = np.concatenate([integrals.values[:, :, :2], panels.values[:, :, 2:]], axis=2)
        values[:, :, GROWTH] = np.maximum.accumulate(values[:, :, GROWTH].ravel()).reshape(len(values), -1)
        return Points(panels.points, values), float(total)
