"""A mode's growth rate and frequency, measured from runs of the nonlinear solver.

The run starts from a kick that knows nothing of the linearisation, and the predicted root sets only
its length. Where that signal cannot be read, because roots crowd together or the rightmost one is
barely excited, a second try starts on the predicted eigenfunction.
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
from spatialnpz._solver.simulation import Simulation

from .matrix_pencil import exponentials

Mode = tuple[float, tuple[int, ...]]  # a wavenumber, and the number of half waves along each axis
TOLERANCE = 1e-4  # in growth rate and in frequency
_CLEAR = TOLERANCE / 10
KICK, EIGENFUNCTION = "kick", "eigenfunction"
_AMPLITUDE = 1e-5  # relative to the equilibrium; the error of linearity is its square
_NAMED = ("parameters", "definitions", "fields", "delays", "data")
_MOST_STEPS = 1e8  # a run that needs more would take minutes
_MOST_FOLDS = 15.0  # of decay, between the largest past that is linear and the least legible signal
_NOISE = 3e-15  # relative rounding error in the solver's output
_LONGEST_RUN = 1000.0  # days, or units of time if those are longer, unless the delays ask for more
_LEGIBLE = 1e3 * _NOISE  # the weakest signal that is read
_LEAST_SHARE = 0.02  # of the late signal: a weaker exponential may be an artefact of the fit
_RADIANS = 80  # of the root, in a run that nothing else cuts short
_MEMORIES = 12  # delays in a run, for the other roots to fade
_RTOL = 1e-13  # nearly the tightest that the solver takes


class Measurement(NamedTuple):
    root: complex
    start: str
    legible: bool = True  # whether some reading stayed the same as less of its signal was used


def agrees(one: complex, other: complex, tolerance: float = TOLERANCE) -> bool:
    return abs(one.real - other.real) <= tolerance and abs(one.imag - other.imag) <= tolerance


def measure(problem: Problem, state: np.ndarray, mode: Mode, predicted: complex, rival: float) -> Measurement:
    """`mode` is a wavenumber with its indices, and `rival` the fastest growth of any other mode."""
    trial = _Trial(problem, state, mode, predicted)
    trial.plan(rival)
    if trial.end * Linearisation(problem, state).mode().pace > _MOST_STEPS:
        raise ComputationError("The model is too stiff to check: its runs would take too many steps.")
    root, spread = trial.read(trial.kick(), None)
    # A clear reading to the right of the prediction is a missed root, which a second try would hide.
    if agrees(root, predicted, _CLEAR) or (spread < _CLEAR and root.real > predicted.real + TOLERANCE):
        return Measurement(root, KICK)
    if any(axis in problem.document.get(section, {}) for axis in trial.along for section in _NAMED):
        return Measurement(root, KICK)  # the model has taken the coordinate's name, which a past would need
    second, second_spread = trial.read(*trial.eigenfunction())
    legible = spread < _CLEAR or second_spread < _CLEAR
    only_first = math.isnan(second.real) and not math.isnan(root.real)
    if only_first or abs(root - predicted) <= abs(second - predicted):
        return Measurement(root, KICK, legible)
    return Measurement(second, EIGENFUNCTION, legible)


class _Trial:
    def __init__(self, problem: Problem, state: np.ndarray, mode: Mode, predicted: complex) -> None:
        self.problem, self.state, self.steady = problem, state, steady_of(problem)
        self.wavenumber, indices = mode
        # The fewest cells that hold the mode and its square.
        cells = tuple(2 * n + 2 if n else 1 for n in indices)
        self.domain = domain = replace(problem.domain, uneven=(), cells=cells)
        self.along = {domain.axes[axis]: domain.wavenumber(axis, n) for axis, n in enumerate(indices) if n}
        self.profile = np.ones(domain.size)
        for axis, wavenumber in self.along.items():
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
        self.memory = max([0.0, *(float(lag) for lag in lags if lag < 1e30)])
        self.diffusivities = {f"fields.{f.name}": problem.value(f.diffusivity) for f in self.steady.fields}
        self.diffusivities |= {delay.key: problem.value(delay.diffusivity) for delay in self.delays}
        self.removed = self._common_diffusivity()
        self.root = predicted + self.removed * self.wavenumber**2

    def _common_diffusivity(self) -> float:
        """Taking one diffusivity from every field and delay moves all roots by exactly that times κ².

        It is done only as far as needed to keep the signal above rounding for a few delays.
        """
        if not self.wavenumber:
            return 0.0
        common = min(self.diffusivities.values())
        bearable = 1 / self.memory if self.memory else 1.0
        return min(common, max(-self.predicted.real - bearable, 0.0) / self.wavenumber**2)

    def plan(self, rival: float) -> None:
        """Long enough for other roots to fade, and short enough to stay linear and above rounding."""
        growth, speed = self.root.real, abs(self.root)
        longest = _LONGEST_RUN / min(self.problem.clock.days, 1)
        wanted = max(min(_RADIANS / (speed + 1e-300), longest), _MEMORIES * self.memory)
        self.end = min(wanted, (5 if growth > 0 else 9) / (abs(growth) + 1e-300), 8 / (rival + 1e-300))
        self.samples = int(np.clip(2 * self.end * speed, 360, 20_000))
        # Squares of the perturbation seed the other modes, which may grow faster.
        self.amplitude = _AMPLITUDE * math.exp(min(0, 2 - max(growth * self.end, rival * self.end / 2)))

    def kick(self) -> np.ndarray:
        """A change in every field at t = 0 that keeps each conserved total."""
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
        """The null vector of Δ, and the time as it enters the past: held where that would grow too large.

        A damped mode was far larger one delay ago, so its run starts smaller and ends sooner.
        """
        matrix = Linearisation(self.problem, self.state).mode(self.wavenumber**2).matrix(self.predicted)
        matrix = matrix * np.append(self.scales, np.abs(self.state[len(self.scales) :]) + 1e-30)
        vector = np.linalg.svd(matrix)[2][-1].conj()[: len(self.scales)]
        clock, decay = "t", -self.root.real
        if decay > 0:
            kernels = [delay.kernel(self.problem.parameters) for delay in self.delays]
            reach = max([self.memory, *(kernel.reach(0) for kernel in kernels if kernel.corners)])
            folds = min(max(decay * reach, 6), _MOST_FOLDS)
            clock = f"max(t, {-folds / decay!r})"
            if folds > 6:
                self.amplitude, self.end = 1e-3 * math.exp(-folds), min(self.end, 3 / decay)
        return self.scales * vector / vector[np.argmax(np.abs(vector))], clock

    def read(self, change: np.ndarray, clock: str | None) -> tuple[complex, float]:
        """The leading root in the signal, and how far it moves when less of the signal is used."""
        # Two amplitudes, combined so that the quadratic terms cancel.
        signal = 4 * self._run(change, clock, self.amplitude) - self._run(change, clock, 2 * self.amplitude)
        readings = []
        for first in (self.samples // 4, self.samples // 2):
            if np.abs(signal[:, first:]).max() < _LEGIBLE:
                return complex(math.nan, math.nan), math.nan
            rates, shares = exponentials(signal[:, first:], self.end / self.samples, _NOISE)
            ranks = shares if clock else np.where(shares > _LEAST_SHARE, rates.real, -np.inf)
            best = rates[np.argmax(ranks)] if len(rates) else complex(math.nan, math.nan)
            readings.append(complex(best.real - self.removed * self.wavenumber**2, abs(best.imag)))
        return readings[0], abs(readings[1] - readings[0])

    def _run(self, change: np.ndarray, clock: str | None, amplitude: float) -> np.ndarray:
        """The mode's coefficient in each field, relative to that field, as (field, time)."""
        problem = self.problem.overridden_by_class(self._overrides(amplitude * change, clock))
        simulation = Simulation(problem, np.linspace(0, self.end, self.samples + 1))
        shape, records = self.profile, []
        while not simulation.done:
            saved = simulation.advance()
            fields = np.array([saved[field.name].reshape(-1, len(shape)) for field in self.steady.fields])
            records.append((fields - self.values[:, None, None]) @ shape / (shape @ shape))
        if simulation.failure:
            raise ComputationError(simulation.failure)
        return np.concatenate(records, axis=1) / self.scales[:, None]  # type: ignore[no-any-return]

    def _overrides(self, change: np.ndarray, clock: str | None) -> dict[str, Any]:
        equations, domain = self.problem.equations, self.domain
        overrides: dict[str, Any] = {f"initial.{s.name}": self._spectrum(s) for s in equations.stages}
        overrides |= {f"{when}.{f.name}": 0 for f in equations.fields for when in ("initial", "history")}
        shape = self.profile.reshape(domain.shape)
        for field, value, size in zip(self.steady.fields, self.values.tolist(), change, strict=True):
            start = self._wave(value, size, clock) if clock else value + size * shape
            overrides |= {f"initial.{field.name}": start, f"history.{field.name}": start if clock else value}
        if domain.axes:
            overrides |= {"domain.cells": list(domain.cells), "solver.space": "modes"}
            overrides |= {"domain.depth": domain.lengths[0]} if domain.column else {}
        if self.removed:
            overrides |= {f"{key}.diffusivity": d - self.removed for key, d in self.diffusivities.items()}
        spacing = self.end / self.samples
        # The solver's tolerance is relative to the fields, of which the signal is a tiny part.
        return overrides | {"solver.rtol": _RTOL, "solver.atol": 0, "solver.max_step": spacing}

    def _spectrum(self, stage: Stage) -> str:
        if not self.steady.inner_memories:
            return "history"
        rates = self.steady.evaluate(stage.rates, self.state, self.problem.parameters)
        births, speed, mortality = rates.tolist()
        return f"{births / speed!r}*exp({-mortality / speed!r}*s)" if births and speed else "0"

    def _wave(self, value: float, size: complex, clock: str) -> str:
        """value + Re(size exp(σt)) times the mode's cosines, as an expression."""
        factors = [
            f"{float(abs(size))!r}*exp(({self.root.real!r})*{clock})",
            f"cos({self.root.imag!r}*{clock} + ({float(np.angle(size))!r}))",
            *(f"cos({wavenumber!r}*{axis})" for axis, wavenumber in self.along.items()),
        ]
        return f"{value!r} + {'*'.join(factors)}"
