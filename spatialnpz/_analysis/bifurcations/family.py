"""A model with one or two free parameters, each within a range.

A "place" is an array whose last axis holds the steady unknowns, then the free parameters, then
anything else that a caller appends. All methods take a batch of places.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from spatialnpz._analysis.spectrum.linearisation import Linearisation
from spatialnpz._equilibria.equilibrium_equations import Steady, steady_of
from spatialnpz._errors import InputError
from spatialnpz._model.expressions.graph import Expr, evaluate
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._model.validity import Validity

_GAP_AT_ZERO = 1e-6  # scaled distance from 0 at which a range starts if the model is singular at 0
_LINEAR_BELOW = 20  # a range that reaches 0 is scaled linearly below min(this, this × the file's value)
_MIN_SCALE = 1e-3  # relative to a parameter's value: with a smaller scale, round-off would swamp a step


@dataclass(frozen=True, eq=False)
class Family:
    """A problem whose parameters in `ranges` are free, and those in `fixed` are set to other values."""

    problem: Problem
    ranges: Mapping[str, tuple[float, float]]
    fixed: Mapping[str, float] = field(default_factory=dict)
    resolved: Mapping[str, float] = field(default_factory=dict)  # modes are bounded only above these values
    _wavenumbers: list[float] = field(default_factory=lambda: [0.0])  # grows as modes are asked for

    @cached_property
    def steady(self) -> Steady:
        return steady_of(self.problem)

    @cached_property
    def size(self) -> int:
        return len(self.steady.names)

    @cached_property
    def free(self) -> slice:
        """The slice of a place that holds the free parameters."""
        return slice(self.size, self.size + len(self.ranges))

    @cached_property
    def limits(self) -> np.ndarray:
        """The lower and upper bounds of the free parameters, with shape (2, parameter)."""
        return np.array(list(self.ranges.values())).T

    def with_fixed(self, name: str, value: float) -> Family:
        """Return the family in which one of the free parameters is fixed at the given value."""
        ranges = {other: limits for other, limits in self.ranges.items() if other != name}
        return replace(self, ranges=ranges, fixed={name: value})

    def trial_places(self, values: Any) -> np.ndarray:
        """Return a place for each value of the one free parameter, with every unknown set to 1."""
        return np.column_stack([np.ones((len(values), self.size)), values])

    def parameters(self, x: np.ndarray) -> dict[str, Any]:
        values = {name: x[..., self.size + index] for index, name in enumerate(self.ranges)}
        return {**self.problem.parameters, **self.fixed, **values}

    def parameter_scale(self, x: np.ndarray) -> np.ndarray:
        """Return each parameter's scale: its range, or less at the small end of one that spans decades."""
        (low, high), size = self.limits, np.abs(x[..., self.free])
        span = np.minimum(high - low, 1.5 * np.maximum(size, self._smallest_decade))
        return np.maximum(span, _MIN_SCALE * size)  # type: ignore[no-any-return]

    @cached_property
    def _smallest_decade(self) -> np.ndarray:
        """Each range's low end or, if that is not positive, a guess from the run file's value."""
        own = np.abs([self.problem.parameters[name] or np.inf for name in self.ranges])
        return np.where(self.limits[0] > 0, self.limits[0], np.minimum(_LINEAR_BELOW * own, _LINEAR_BELOW))

    def describe(self, x: np.ndarray) -> str:
        values = {name: self.parameters(x)[name] for name in (*self.ranges, *self.fixed)}
        values |= {one.name: value for one, value in zip(self.steady.fields, x, strict=False)}
        return ", ".join(f"{name} = {value:.7g}" for name, value in values.items())

    @cached_property
    def validity(self) -> Validity:
        return Validity(self.problem.equations, self.problem.free)

    def defined(self, x: np.ndarray) -> np.ndarray:
        """Return whether the parameters give a valid model."""
        return np.broadcast_to(self.validity.holds(self.parameters(x)), x.shape[:-1])

    def residual(self, x: np.ndarray) -> np.ndarray:
        residual = self.steady.residual(x[..., : self.size], self.parameters(x))
        return np.where(self.defined(x)[..., None], residual, np.nan)

    def jacobian(self, x: np.ndarray, with_parameters: bool = False) -> np.ndarray:
        by = (*self.steady.names, *(self.ranges if with_parameters else ()))
        return self.steady.jacobian(x[..., : self.size], self.parameters(x), by)

    def diffusivities(self, x: np.ndarray) -> np.ndarray:
        """Return the diffusivity of each field and delay, along a new first axis."""
        numbers = [one.diffusivity for one in self.steady.fields]
        numbers += [delay.diffusivity for delay in self.problem.equations.delays]
        return np.array([evaluate(number, self.parameters(x)) + 0 * x[..., 0] for number in numbers])

    def diffusion(self, x: np.ndarray) -> Any:
        """Return the sum of all diffusivities, which is 0 where every mode behaves like the uniform one."""
        return self.diffusivities(x).sum(axis=0) * bool(self.problem.domain.axes)

    def clipped_to_resolved(self, x: np.ndarray) -> tuple[Family, np.ndarray]:
        """Return the family and the places with each parameter raised to at least its `resolved` value."""
        x, least = x.copy(), dict.fromkeys((*self.ranges, *self.fixed), -np.inf) | dict(self.resolved)
        x[..., self.free] = np.maximum(x[..., self.free], [least[name] for name in self.ranges])
        return replace(self, fixed={name: max(value, least[name]) for name, value in self.fixed.items()}), x

    def linearised(self, x: np.ndarray) -> Linearisation:
        return Linearisation(self.problem, x[..., : self.size], self.parameters(x))

    def characteristic(self, x: np.ndarray, sigma: Any, mode: Any) -> np.ndarray:
        """Return det Δ(σ). `mode` ranks the distinct wavenumbers, and is 0 for all of a batch or for none."""
        return self.linearised(x).mode(self.squared_wavenumber(x, mode))(sigma + 0 * x[..., 0])

    def squared_wavenumber(self, x: np.ndarray, mode: Any) -> Any:
        if not np.any(mode):
            return 0.0
        return (self.wavenumbers(int(np.max(mode)) + 1)[mode] / self.stretch(self.parameters(x))) ** 2

    def wavenumbers(self, count: int) -> np.ndarray:
        """Return the `count` lowest distinct wavenumbers of the run file's own domain."""
        if count > len(self._wavenumbers):
            self._wavenumbers[:] = [kappa for kappa, _ in self.problem.domain.lowest_modes(2 * count)]
        return np.array(self._wavenumbers[:count])

    @cached_property
    def lengths(self) -> list[Expr]:
        table = self.problem.document.get("domain", {})
        lengths = table.get("length", table.get("depth", list(self.problem.domain.lengths)))
        lengths = lengths if isinstance(lengths, list) else [lengths]
        return [self.problem.formula("domain.length", length) for length in lengths]

    def stretch(self, parameters: Mapping[str, Any], axis: int = 0) -> Any:
        """Return the ratio of the domain's length at these parameters to its length in the run file."""
        if not self.lengths:
            return 1.0
        return evaluate(self.lengths[axis], parameters) / self.problem.domain.lengths[axis]


def free_family(problem: Problem, ranges: Mapping[str, tuple[float, float]]) -> Family:
    """Free the keys of `ranges`, as the user spelt them. Refuse a range that is invalid at either end."""
    freed, names = problem.freed(list(ranges))
    if len(set(names)) < len(names):
        raise InputError(f"vary: {' and '.join(ranges)} are the same parameter. Give two different ones.")
    family = Family(freed, dict(zip(names, ranges.values(), strict=True)))
    steady_of(freed)  # refuses forcing
    for name, key in zip(names, ranges, strict=True):
        for value in ranges[key]:
            _check_range_end(family, name, key, value)
    return replace(family, ranges={name: _regular_range(family, name) for name in names})


def _regular_range(family: Family, name: str) -> tuple[float, float]:
    """Return the range, starting just above 0 if the rates divide by the parameter (a carrying capacity)."""
    (low, high), index = family.ranges[name], list(family.ranges).index(name)
    if low:
        return low, high
    x = np.tile(np.append(np.linspace(0.6, 0.9, family.size), family.limits.mean(axis=0)), (2, 1))
    x[1, family.size + index] = 0
    residuals = family.steady.residual(x[:, : family.size], family.parameters(x))
    inside, at_zero = np.isfinite(residuals).all(axis=1)
    if at_zero or not inside:
        return low, high
    return _GAP_AT_ZERO * float(family.parameter_scale(x[1])[index]), high


def _check_range_end(family: Family, name: str, key: str, value: float) -> None:
    parameters = {**family.problem.parameters, name: value}
    if any(evaluate(number, parameters) < 0 for _, number in family.validity.numbers):
        raise InputError(
            f"vary {key}: at {value:g} a delay, a kernel's width, a diffusivity or a maturity is negative. "
            "Narrow the range."
        )
    stretches = [family.stretch(parameters, axis) for axis in range(len(family.lengths))]
    if not all(stretch > 0 and math.isclose(stretch, stretches[0]) for stretch in stretches):
        raise InputError(
            f"vary {key}: at {value:g} the domain has no length or another shape, so its modes are not the "
            "same ones. Keep the lengths above 0 and in proportion."
        )
