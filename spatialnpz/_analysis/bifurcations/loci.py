"""The equations of equilibria and of each kind of bifurcation.

With one free parameter the equilibria are a curve and a bifurcation is a point, which `solve` finds.
With two, the same equations make the bifurcation a curve. Any such set of equations is a "locus". Its
argument x is a "place": a vector of the steady unknowns, the free parameters and any extra unknowns.
"""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np

from spatialnpz._model.expressions.graph import walk
from spatialnpz._numerics.continuation import Curve
from spatialnpz._numerics.differences import newton, with_jacobian

from .family import Family

L = TypeVar("L", bound="Equilibria")
_MIN_FREQUENCY = 1e-4  # bound on a Hopf curve, relative to the frequency at which it was found
_SAMPLES = (np.arange(64) + 0.5) / 64  # fractions of a step at which the Jacobian is sampled
# Takes values at the samples to the residual of their least-squares cubic.
_CUBIC_RESIDUAL = np.eye(64) - np.vander(_SAMPLES, 4) @ np.linalg.pinv(np.vander(_SAMPLES, 4))
_STATE_FLOOR = 0.1  # relative to its typical value: the scale of an unknown that passes through 0
UNBOUNDED = 1e12  # a field this many times its typical size counts as infinite
_MAX_FREQUENCY = 1e6  # bound on a Hopf curve, relative to the frequency at which it was found
_MAX_MISFIT = 0.003  # largest residual of a cubic fit along one step, relative to the Jacobian's row
_ROUND_OFF = 1e-12  # relative to the whole Jacobian: the misfit allowed in rows that are 0 but for round-off


@dataclass(frozen=True, eq=False)
class Equilibria(Curve):
    """The equilibrium equations. Fields not `living` are held at 0, so that an invasion is not singular."""

    family: Family
    living: np.ndarray
    typical: np.ndarray  # a size for each steady unknown
    lower: np.ndarray  # the lower bound of each
    max_ratio: float = field(default=UNBOUNDED, kw_only=True)  # the upper bound, as a multiple of `typical`

    kind: ClassVar[str] = "equilibrium"
    largest_step = 0.1
    largest_turn = 0.15
    contraction = 0.3  # slower convergence means that the step has strayed towards a neighbouring curve

    def equations(self, x: np.ndarray) -> np.ndarray:
        """Return the residuals of the equilibrium, then those of `conditions`, for a batch of places."""
        size, masked = self.family.size, x.copy()
        masked[..., :size] *= self.living
        residual = np.where(self.living, self.family.residual(masked), x[..., :size])
        return np.concatenate([residual, *(value[..., None] for value in self.conditions(masked))], axis=-1)

    def conditions(self, x: np.ndarray) -> list[np.ndarray]:
        return []

    def system(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return residual and Jacobian. With corners it is exact: differences would give wrong tangents."""
        values, jacobian = with_jacobian(self.equations, x, self.scale(x))
        if self.has_corners:
            exact = self.family.jacobian(x * self._active, with_parameters=True)
            jacobian = np.where(np.outer(self.living, self._active) & np.isfinite(exact), exact, jacobian)
        return values, jacobian

    @property
    def _active(self) -> np.ndarray:
        return np.append(self.living, [True] * len(self.family.ranges))

    @cached_property
    def has_corners(self) -> bool:  # type: ignore[override]
        kinks = (node.op in ("abs", "min", "max") for node in walk(self.family.problem.equations.reactions))
        return self.kind == "equilibrium" and any(kinks)

    def scale(self, x: np.ndarray) -> np.ndarray:
        family = self.family
        state = np.abs(x[..., : family.size]) + _STATE_FLOOR * self.typical
        return np.concatenate([state, family.parameter_scale(x), self._scale(x[..., family.free.stop :])], -1)

    def _scale(self, extra: np.ndarray) -> np.ndarray:
        """Return the scale of the unknowns that follow the parameters in a place."""
        return np.ones_like(extra)

    def bounds(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (low, high), extra = self.family.limits, np.full(len(x) - self.family.free.stop, np.inf)
        far = self.max_ratio * self.typical
        return np.concatenate([np.maximum(self.lower, -far), low, -extra]), np.concatenate([far, high, extra])

    def step_is_resolved(self, first: np.ndarray, second: np.ndarray) -> bool:
        """Return whether a cubic fits the Jacobian along a step, as it does not across a narrow optimum."""
        x = first + _SAMPLES[:, None] * (second - first)
        with np.errstate(all="ignore"):
            entries = self.family.jacobian(x) * self.scale(first)[: self.family.size]
            misfit = np.abs(np.tensordot(_CUBIC_RESIDUAL, entries, 1)).max(axis=(0, 2))
            sizes = np.abs(entries).max(axis=(0, 2))
            return not np.any(misfit > _MAX_MISFIT * sizes + _ROUND_OFF * sizes.max())

    def solve(self, x: np.ndarray) -> np.ndarray:
        """Solve a square system by Newton's method from each of a batch of places. A failure gives NaN."""
        return newton(self.equations, x, self.scale(x))

    def with_condition(self, kind: type[L], **details: Any) -> L:
        """Return the equations of a `kind` of bifurcation, with the same living fields, sizes and bounds."""
        return kind(**{one.name: getattr(self, one.name) for one in fields(Equilibria)}, **details)


@dataclass(frozen=True, eq=False)
class Bifurcation(Equilibria):
    """The equilibrium equations, with the `conditions` for a bifurcation of one spatial `mode`."""

    mode: Any = 0  # an array, for a batch

    largest_step = 0.07


def determinant(matrix: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return the principal minor of the rows and columns in the mask `chosen`."""
    with np.errstate(all="ignore"):
        return np.linalg.det(matrix[..., chosen, :][..., chosen])  # type: ignore[no-any-return]


class Fold(Bifurcation):
    kind = "fold"

    def conditions(self, x: np.ndarray) -> list[np.ndarray]:
        return [determinant(self.family.jacobian(x), self.living)]


@dataclass(frozen=True, eq=False)
class Invasion(Bifurcation):
    """A group of absent fields, which feed one another, neither grows nor decays."""

    group: np.ndarray = field(kw_only=True)

    kind = "transcritical"

    def conditions(self, x: np.ndarray) -> list[np.ndarray]:
        return [determinant(self.family.jacobian(x), self.group)]


@dataclass(frozen=True, eq=False)
class Crossing(Bifurcation):
    """A branch point, where two branches with the same living fields cross (Moore 1980).

    The place ends with a left null vector ψ and an unfolding parameter μ. Adding μψ to the residual
    makes the equations regular, and μ is 0 at a true crossing.
    """

    parameter: str = field(kw_only=True)
    sizes: np.ndarray = field(kw_only=True)  # the scale of each living field's equation

    kind = "transcritical"

    @property
    def _varied(self) -> list[bool]:
        return [name == self.parameter for name in self.family.ranges]

    def rows(self, x: np.ndarray) -> np.ndarray:
        """Return the row-scaled Jacobian of the living fields with respect to them and the parameter."""
        columns = np.append(self.living, self._varied)
        jacobian = self.family.jacobian(x, with_parameters=True)
        return jacobian[..., self.living, :][..., columns] / self.sizes[:, None]  # type: ignore[no-any-return]

    def completed(self, place: np.ndarray, sign: int = 1) -> np.ndarray:
        """Return the place with starting values of ψ and μ appended."""
        scale = self.scale(place)[np.append(self.living, self._varied)]
        return np.concatenate([place, sign * np.linalg.svd(self.rows(place) * scale)[0][:, -1], [0.0]])

    def conditions(self, x: np.ndarray) -> list[np.ndarray]:
        null = x[..., self.family.free.stop : -1]
        return [*np.einsum("...i,...ij->j...", null, self.rows(x)), np.sum(null**2, axis=-1) - 1]

    def equations(self, x: np.ndarray) -> np.ndarray:
        values, null = super().equations(x), x[..., self.family.free.stop : -1]
        values[..., np.flatnonzero(self.living)] += self.sizes * x[..., -1:] * null
        return values


class Turing(Bifurcation):
    """A real root of a non-uniform mode is 0."""

    kind = "turing"

    def conditions(self, x: np.ndarray) -> list[np.ndarray]:
        return [self.family.characteristic(x, 0.0, self.mode).real]


@dataclass(frozen=True, eq=False)
class Hopf(Bifurcation):
    """A pair of roots ±iω lies on the imaginary axis. The place ends with the frequency ω."""

    frequency: Any = field(kw_only=True)  # a typical ω, for scaling

    kind = "hopf"

    def conditions(self, x: np.ndarray) -> list[np.ndarray]:
        return imaginary_root(self.family, x, x[..., -1], self.mode)

    def _scale(self, extra: np.ndarray) -> np.ndarray:
        return np.abs(extra) + _STATE_FLOOR * self.frequency  # type: ignore[no-any-return]

    def bounds(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = super().bounds(x)
        lower[-1], upper[-1] = _MIN_FREQUENCY * self.frequency, _MAX_FREQUENCY * self.frequency
        return lower, upper


def imaginary_root(family: Family, x: np.ndarray, frequency: np.ndarray, mode: Any) -> list[np.ndarray]:
    """Return Re det Δ(iω) and Im det Δ(iω) / ω. Dividing by ω excludes the real roots at 0."""
    value = family.characteristic(x, 1j * frequency, mode)
    return [value.real, value.imag / frequency]
