"""A stage along a periodic function: when those who mature were born, and how a perturbation changes that."""

from typing import Any, Protocol

import numpy as np

from spatialnpz._model.equations import Stage
from spatialnpz._model.expressions.graph import Expr, evaluate

from .mesh import Mesh
from .operators import Change, Operator, combined, identity, relaxation, window
from .orbit_equations import OrbitEquations

_MOST_ITERATIONS = 50  # for the time of birth: enough for bisection alone, where growth stands still
_SETTLED = 1e-13  # of the growth in a period
_NUDGE = 1e-4  # of an interval, for a central difference in time


class Values(Protocol):
    """What a stage needs of `Along`."""

    equations: OrbitEquations
    mesh: Mesh
    parameters: Any

    def of(self, *expressions: Expr, ages: Any = None) -> np.ndarray: ...
    def through(self, operator: Operator, expression: Expr) -> Change: ...
    def earlier(self, ages: Any, expression: Expr) -> Change: ...


class Cohorts:
    """Those maturing at each node were born `ages` earlier."""

    def __init__(self, along: Values, stage: Stage) -> None:
        self.stage, self._rates, mesh = stage, along.equations.stage_rates[stage.name], along.mesh
        self._now = births, speed, mortality = along.of(*self._rates)
        self.ages = _ages(mesh, speed, evaluate(stage.maturity, along.parameters))
        self._then = along.of(*self._rates, ages=self.ages)
        self._mean_mortality, hazard = float(mesh.mean(mortality)), mesh.integral(mortality)
        self._wobble = np.exp(hazard)
        hazard_then = mesh.at(hazard, mesh.times - self.ages)
        self._survival = np.exp(hazard_then - hazard - self._mean_mortality * self.ages)
        self._surviving = window(mesh, self.ages, self._mean_mortality).after(self._wobble)
        self.outflow = speed * self._survival * self._then[0] / self._then[1]
        self.total = self._surviving(births) / self._wobble

    def integrands(self) -> list[tuple[np.ndarray, list[str]]]:
        births, speed, mortality = self._now
        return [(births * self._wobble, [self.stage.total]), (speed, []), (mortality, [])]

    def changes(self, along: Values) -> dict[str, Change]:
        """Faster growth moves the time of birth by ∫ δspeed / speed(birth)."""
        mesh, ages, outflow, survival = along.mesh, self.ages, self.outflow, self._survival
        of_births, of_speed, of_mortality = self._rates
        births, speed, mortality = self._then
        nudge = _NUDGE * mesh.widths[mesh.locate(mesh.times - ages)[0] % len(mesh.widths)]
        later, sooner = (along.of(of_births / of_speed, ages=ages + step)[0] for step in (-nudge, nudge))
        since, maturing = window(mesh, ages), self._now[1] * survival
        moved = combined([(1 / speed, along.through(since, of_speed))])
        deaths = along.through(since, of_mortality)
        leaving = [
            (survival * births / speed, along.through(identity(mesh), of_speed)),
            (-outflow / speed, along.earlier(ages, of_speed)),
            (maturing / speed, along.earlier(ages, of_births)),
            (maturing * (later - sooner) / (2 * nudge) + outflow * mortality, moved),
            (-outflow, deaths),
        ]
        staying = [(1 / self._wobble, along.through(self._surviving, of_births)), (-births * survival, moved)]
        if deaths:  # `ever` counts the living as if none matured
            ever = relaxation(mesh, self._mean_mortality or 1)(self._now[0] * self._wobble) / self._wobble
            staying += [
                (-1 / self._wobble, along.through(self._surviving.after(ever), of_mortality)),
                (mesh.at(ever, mesh.times - ages) * survival, deaths),
            ]
        return {self.stage.outflow: combined(leaving), self.stage.total: combined(staying)}


def _ages(mesh: Mesh, speed: np.ndarray, maturity: float) -> np.ndarray:
    """How long ago the growth since then was `maturity`: Newton's method, kept between two nodes."""
    mean, lead = float(mesh.mean(speed)), mesh.integral(speed)
    if not mean > 0 or not np.isfinite(lead).all():
        raise FloatingPointError("a stage does not grow")
    times, lap = np.append(0, mesh.times), mean * mesh.period
    growth = np.maximum.accumulate(np.append(0, mean * mesh.times + lead))
    laps, wanted = np.divmod(mean * mesh.times + lead - maturity, lap)
    after = np.searchsorted(growth, wanted).clip(1, mesh.count)
    early, late, born = times[after - 1], times[after], np.interp(wanted, growth, times)
    both = np.array([lead, mesh.slope(lead)])
    for _ in range(_MOST_ITERATIONS):
        lead_then, slope = mesh.at(both, born)
        miss = mean * born + lead_then - wanted
        unsettled = np.abs(miss) > _SETTLED * lap
        if not unsettled.any():
            break
        early, late = np.where(miss < 0, born, early), np.where(miss < 0, late, born)
        newton = born - miss / (mean + slope)
        newton = np.where((early <= newton) & (newton <= late), newton, (early + late) / 2)
        born = np.where(unsettled, newton, born)
    return np.maximum(mesh.times - born - laps * mesh.period, 0)
