"""A mode's growth rate and frequency, measured from runs of the nonlinear solver.

The first run starts from a "kick", a perturbation that does not depend on the linearisation: the
predicted root sets only the run's length, sampling and amplitude. If its signal cannot be fitted, because
roots lie close together or the rightmost is barely excited, a second starts on the predicted eigenfunction.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from spatialnpz._analysis.spectrum.linearisation import Linearisation
from spatialnpz._equilibria.constant_lags import steady_lag
from spatialnpz._equilibria.equilibrium_equations import stage_delay, steady_of
from spatialnpz._errors import ComputationError
from spatialnpz._model.equations import Stage
from spatialnpz._model.expressions.calculus import derivative
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._solver.batch import run_once

from .matrix_pencil import fit_exponentials

Mode = tuple[float, tuple[int, ...]]  # a wavenumber, and the number of half waves along each axis
TOLERANCE = 1e-4  # the largest difference from the prediction that passes, in growth rate and in frequency
_FIT_TOL = TOLERANCE / 10  # a fitted root is reliable if it moves by less when less of the signal is used
KICK, EIGENFUNCTION = "kick", "eigenfunction"
_AMPLITUDE = 1e-5  # the perturbation relative to the equilibrium; nonlinear terms are of its square's order
_NAME_TABLES = ("parameters", "definitions", "fields", "delays", "data")  # where a run file defines names
_MAX_STEPS = 1e8  # a run that needs more steps would take minutes
_MAX_E_FOLDS = 15.0  # the decay from the largest history that is linear to the weakest usable signal
_ROUND_OFF = 3e-15  # the relative round-off error in the solver's output
_MAX_DURATION = 1000.0  # a run's length in days, or in time units if longer, unless the delays need more
_MIN_SIGNAL = 1e3 * _ROUND_OFF  # a weaker signal is not fitted
_MIN_SHARE = 0.02  # an exponential with a smaller share of the late signal may be an artefact of the fit
_RUN_RADIANS = 80  # |σ| times the length of a run that nothing else limits
_RUN_DELAYS = 12  # a run lasts this many times the longest delay, so that the other roots' terms decay
_RTOL = 1e-13  # nearly the tightest tolerance that the solver accepts


class Measurement(NamedTuple):
    """A measured root, and the `start` of the run that gave it: KICK or EIGENFUNCTION."""

    root: complex
    start: str
    reliable: bool = True  # whether either run's fit stayed the same when less of its signal was used


def agrees(one: complex, other: complex, tolerance: float = TOLERANCE) -> bool:
    return abs(one.real - other.real) <= tolerance and abs(one.imag - other.imag) <= tolerance


def measure(
    problem: Problem, state: np.ndarray, mode: Mode, predicted: complex, fastest: float
) -> Measurement:
    """Measure a mode's rightmost root. `fastest` is the largest growth rate of a faster mode, at least 0."""
    runs = _Experiment(problem, state, mode, predicted)
    runs.plan(fastest)
    if runs.end * Linearisation(problem, state).mode().rate_scale > _MAX_STEPS:
        raise ComputationError("The model is too stiff to check: its runs would take too many steps.")
    root, spread = runs.fit_root(runs.kick(), None)
    # A reliable fit to the right of the prediction is a missed root, which a second run would hide.
    if agrees(root, predicted, _FIT_TOL) or (spread < _FIT_TOL and root.real > predicted.real + TOLERANCE):
        return Measurement(root, KICK)
    if any(axis in problem.document.get(section, {}) for axis in runs.waves for section in _NAME_TABLES):
        return Measurement(root, KICK)  # the history needs the coordinate, but the model redefines its name
    second, second_spread = runs.fit_root(*runs.eigenfunction())
    reliable = spread < _FIT_TOL or second_spread < _FIT_TOL
    only_first = math.isnan(second.real) and not math.isnan(root.real)
    if only_first or abs(root - predicted) <= abs(second - predicted):
        return Measurement(root, KICK, reliable)
    return Measurement(second, EIGENFUNCTION, reliable)


class _Experiment:
    """Runs that perturb one mode of the equilibrium `state`. `root` is the σ that they should show."""

    def __init__(self, problem: Problem, state: np.ndarray, mode: Mode, predicted: complex) -> None:
        """Choose a coarse grid, the mode's `profile` on it, and the diffusivity that the runs leave out."""
        self.problem, self.state, self.steady = problem, state, steady_of(problem)
        self.wavenumber, indices = mode
        # The fewest cells that hold the mode and its square.
        cells = tuple(2 * n + 2 if n else 1 for n in indices)
        self.domain = domain = replace(problem.domain, uneven=(), cells=cells)
        self.waves = {domain.axes[axis]: domain.wavenumber(axis, n) for axis, n in enumerate(indices) if n}
        self.profile = np.ones(domain.size)
        for axis, wavenumber in self.waves.items():
            self.profile = self.profile * domain.along(axis, np.cos(wavenumber * domain.centres[axis]))
        self.predicted = predicted
        self.values = state[: len(self.steady.fields)]
        self.scales = np.where(self.values != 0, np.abs(self.values), np.abs(self.values).max() or 1.0)
        equations = problem.equations
        fixed = [delay for delay in equations.delays if not delay.argument]
        self.delays = [delay for delay in fixed if delay.kernel(problem.parameters).mean > 0]
        moving = [steady_lag(problem, delay) for delay in equations.delays if delay.argument]
        lags = self.steady.columns([*map(stage_delay, equations.stages), *moving], state, problem.parameters)
        lags += [delay.kernel(problem.parameters).mean for delay in self.delays]
        self.max_lag = max([0.0, *(float(lag) for lag in lags if lag < 1e30)])
        self.diffusivities = {f"fields.{f.name}": problem.value(f.diffusivity) for f in self.steady.fields}
        self.diffusivities |= {delay.key: problem.value(delay.diffusivity) for delay in self.delays}
        self.removed = self._diffusivity_to_remove()
        self.root = predicted + self.removed * self.wavenumber**2

    def _diffusivity_to_remove(self) -> float:
        """Return a diffusivity d to subtract from every field and delay, which moves all roots by dκ².

        The shift is exact. It is only as large as needed to keep the signal above round-off for a few delays.
        """
        if not self.wavenumber:
            return 0.0
        common = min(self.diffusivities.values())
        max_decay = 1 / self.max_lag if self.max_lag else 1.0
        return min(common, max(-self.predicted.real - max_decay, 0.0) / self.wavenumber**2)

    def plan(self, fastest: float) -> None:
        """Set the run's length, sampling and amplitude.

        It must be long enough for other roots to decay, and short enough to stay linear and above round-off.
        """
        growth, speed = self.root.real, abs(self.root)
        longest = _MAX_DURATION / min(self.problem.clock.days, 1)
        wanted = max(min(_RUN_RADIANS / (speed + 1e-300), longest), _RUN_DELAYS * self.max_lag)
        # The limits are e-folds: of this mode's growth or decay, and of the fastest mode's growth.
        self.end = min(wanted, (5 if growth > 0 else 9) / (abs(growth) + 1e-300), 8 / (fastest + 1e-300))
        self.samples = int(np.clip(2 * self.end * speed, 360, 20_000))
        # Squares of the perturbation seed the other modes, which may grow faster.
        self.amplitude = _AMPLITUDE * math.exp(min(0, 2 - max(growth * self.end, fastest * self.end / 2)))

    def kick(self) -> np.ndarray:
        """Return a perturbation of every field at t = 0 that leaves each conserved total unchanged."""
        change = self.scales * np.random.default_rng(1).uniform(0.3, 1, len(self.scales))
        steady, parameters = self.steady, self.problem.parameters
        if steady.totals and not self.wavenumber:
            slopes = [derivative(total, f.name) for total in steady.totals.values() for f in steady.fields]
            known = parameters | steady.memory_values(self.state, parameters)
            weights = steady.evaluate(slopes, self.state, known).reshape(-1, len(change))
            living = self.scales * (self.values != 0)
            change -= living * np.linalg.lstsq(weights * living, weights @ change)[0]
        return change / (np.abs(change / self.scales).max() or 1.0)  # type: ignore[no-any-return]

    def eigenfunction(self) -> tuple[np.ndarray, str]:
        """Return the null vector of Δ, and the formula that stands for time in the history.

        A damped mode was far larger one delay ago. The formula therefore clamps t where the history would
        grow too large, and this method may reduce the run's amplitude and length.
        """
        matrix = Linearisation(self.problem, self.state).mode(self.wavenumber**2).matrix(self.predicted)
        matrix = matrix * np.append(self.scales, np.abs(self.state[len(self.scales) :]) + 1e-30)
        vector = np.linalg.svd(matrix)[2][-1].conj()[: len(self.scales)]
        time, decay = "t", -self.root.real
        if decay > 0:
            kernels = [delay.kernel(self.problem.parameters) for delay in self.delays]
            memory = max([self.max_lag, *(kernel.reach(0) for kernel in kernels if kernel.corners)])
            e_folds = min(max(decay * memory, 6), _MAX_E_FOLDS)
            time = f"max(t, {-e_folds / decay!r})"
            if e_folds > 6:
                self.amplitude, self.end = 1e-3 * math.exp(-e_folds), min(self.end, 3 / decay)
        return self.scales * vector / vector[np.argmax(np.abs(vector))], time

    def fit_root(self, change: np.ndarray, time: str | None) -> tuple[complex, float]:
        """Run the solver, and return the signal's leading root and how far it moves in a shorter fit.

        `time` is None to perturb only the initial state, or else the formula for t from `eigenfunction`.
        """
        # Richardson extrapolation in the amplitude: the quadratic terms cancel.
        signal = 4 * self._run(change, time, self.amplitude) - self._run(change, time, 2 * self.amplitude)
        fits = []
        for first in (self.samples // 4, self.samples // 2):
            if np.abs(signal[:, first:]).max() < _MIN_SIGNAL:
                return complex(math.nan, math.nan), math.nan
            rates, shares = fit_exponentials(signal[:, first:], self.end / self.samples, _ROUND_OFF)
            ranks = shares if time else np.where(shares > _MIN_SHARE, rates.real, -np.inf)
            best = rates[np.argmax(ranks)] if len(rates) else complex(math.nan, math.nan)
            fits.append(complex(best.real - self.removed * self.wavenumber**2, abs(best.imag)))
        return fits[0], abs(fits[1] - fits[0])

    def _run(self, change: np.ndarray, time: str | None, amplitude: float) -> np.ndarray:
        """Run from a perturbed equilibrium. Return the mode's relative coefficient, as (field, time)."""
        problem = self.problem.overridden_by_class(self._overrides(amplitude * change, time))
        run, shape = run_once(problem, np.linspace(0, self.end, self.samples + 1)), self.profile
        if run.failure:
            raise ComputationError(run.failure)
        fields = np.array([run.values[field.name].reshape(-1, len(shape)) for field in self.steady.fields])
        return (fields - self.values[:, None, None]) @ shape / (shape @ shape) / self.scales[:, None]

    def _overrides(self, change: np.ndarray, time: str | None) -> dict[str, Any]:
        """Return the run-file overrides for a run from the equilibrium plus `change` times the mode."""
        equations, domain = self.problem.equations, self.domain
        overrides: dict[str, Any] = {f"initial.{s.name}": self._stage_start(s) for s in equations.stages}
        overrides |= {f"{when}.{f.name}": 0 for f in equations.fields for when in ("initial", "history")}
        shape = self.profile.reshape(domain.shape)
        for field, value, size in zip(self.steady.fields, self.values.tolist(), change, strict=True):
            start = self._wave_formula(value, size, time) if time else value + size * shape
            overrides |= {f"initial.{field.name}": start, f"history.{field.name}": start if time else value}
        if domain.axes:
            overrides |= {"domain.cells": list(domain.cells), "solver.space": "modes"}
            overrides |= {"domain.depth": domain.lengths[0]} if domain.column else {}
        if self.removed:
            overrides |= {f"{key}.diffusivity": d - self.removed for key, d in self.diffusivities.items()}
        spacing = self.end / self.samples
        # The solver's tolerance is relative to the fields, of which the signal is a tiny part.
        return overrides | {"solver.rtol": _RTOL, "solver.atol": 0, "solver.max_step": spacing}

    def _stage_start(self, stage: Stage) -> str:
        """Return the run file's value for a stage's initial density over maturity, at equilibrium."""
        if not self.steady.inner_memories:
            return "history"
        rates = self.steady.evaluate(stage.rates, self.state, self.problem.parameters)
        births, speed, mortality = rates.tolist()
        return f"{births / speed!r}*exp({-mortality / speed!r}*s)" if births and speed else "0"

    def _wave_formula(self, value: float, size: complex, time: str) -> str:
        """Return the formula for value + Re(size exp(σt)) times the mode's cosines."""
        factors = [
            f"{float(abs(size))!r}*exp(({self.root.real!r})*{time})",
            f"cos({self.root.imag!r}*{time} + ({float(np.angle(size))!r}))",
            *(f"cos({wavenumber!r}*{axis})" for axis, wavenumber in self.waves.items()),
        ]
        return f"{value!r} + {'*'.join(factors)}"
