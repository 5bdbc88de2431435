"""A stage along a periodic function: its age at maturity, outflow and total, and their linearisation."""

from typing import Any, Protocol

import numpy as np

from spatialnpz._model.equations import Stage
from spatialnpz._model.expressions.graph import Expr, evaluate

from .mesh import Mesh
from .operators import Operator, Variation, combined, identity, relaxation, window
from .orbit_equations import OrbitEquations

_MAX_ITERATIONS = 50  # enough to find a time of birth by bisection alone, where growth stands still
_TOLERANCE = 1e-13  # residual allowed in a time of birth, relative to the growth in one period
_DIFFERENCE_STEP = 1e-4  # fraction of an interval, for a central difference in time


class Values(Protocol):
    """The part of `OrbitValues` that a stage needs."""

    equations: OrbitEquations
    mesh: Mesh
    parameters: Any

    def evaluate(self, *expressions: Expr, ages: Any = None) -> np.ndarray: ...
    def variation(self, operator: Operator, expression: Expr) -> Variation: ...
    def lagged_variation(self, ages: Any, expression: Expr) -> Variation: ...


class Cohorts:
    """A stage's `outflow` and `total` at the nodes. Those maturing at each were born `ages` earlier."""

    def __init__(self, orbit: Values, stage: Stage) -> None:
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

    def changes(self, orbit: Values) -> dict[str, Variation]:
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
        unconverged = np.abs(residual) > _TOLERANCE * lap
        if not unconverged.any():
            break
        early, late = np.where(residual < 0, born, early), np.where(residual < 0, late, born)
        newton = born - residual / (mean + slope)
        newton = np.where((early <= newton) & (newton <= late), newton, (early + late) / 2)
        born = np.where(unconverged, newton, born)
    return np.maximum(mesh.times - born - laps * mesh.period, 0)
