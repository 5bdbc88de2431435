"""The equations of equilibria and of each kind of bifurcation.

With one free parameter the equilibria are a curve and a bifurcation is a point, which `solve` finds.
With two, the same equations make the bifurcation a curve.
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
_SLOWEST = 1e-4  # of the frequency at which a Hopf curve was met
_ON_THE_WAY = (np.arange(64) + 0.5) / 64
_LESS_CUBIC = np.eye(64) - np.vander(_ON_THE_WAY, 4) @ np.linalg.pinv(np.vander(_ON_THE_WAY, 4))
_STATE_FLOOR = 0.1  # of a typical value: the scale of an unknown that passes through 0
ENDLESS = 1e12  # times its typical size: a field has gone to infinity
_FASTEST = 1e6  # times the frequency at which a Hopf curve was met
_MISFIT = 0.003  # of a row of the Jacobian, that a cubic may leave along one step
_NOISE = 1e-12  # of the whole Jacobian, for rows that are 0 but for rounding


@dataclass(frozen=True, eq=False)
class Equilibria(Curve):
    """Fields that are not `living` are held at exactly 0, so the equations are regular where they invade."""

    family: Family
    living: np.ndarray
    typical: np.ndarray  # a size for each steady unknown
    floor: np.ndarray  # the least value of each
    reach: float = field(default=ENDLESS, kw_only=True)  # the greatest, over the typical one

    kind: ClassVar[str] = "equilibrium"
    largest_step = 0.1
    largest_turn = 0.15
    contraction = 0.3  # a slower start means that the step has strayed towards a neighbouring curve

    def equations(self, x: np.ndarray) -> np.ndarray:
        """Takes a batch."""
        size, held = self.family.size, x.copy()
        held[..., :size] *= self.living
        balance = np.where(self.living, self.family.residual(held), x[..., :size])
        return np.concatenate([balance, *(value[..., None] for value in self.conditions(held))], axis=-1)

    def conditions(self, x: np.ndarray) -> list[np.ndarray]:
        return []

    def system(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Takes a batch. Differences would round a corner off, and give tangents that leave the curve."""
        values, jacobian = with_jacobian(self.equations, x, self.scale(x))
        if self.has_corners:
            exact = self.family.jacobian(x * self._unheld, with_parameters=True)
            jacobian = np.where(np.outer(self.living, self._unheld) & np.isfinite(exact), exact, jacobian)
        return values, jacobian

    @property
    def _unheld(self) -> np.ndarray:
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
        return np.ones_like(extra)

    def bounds(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (low, high), extra = self.family.limits, np.full(len(x) - self.family.free.stop, np.inf)
        far = self.reach * self.typical
        return np.concatenate([np.maximum(self.floor, -far), low, -extra]), np.concatenate([far, high, extra])

    def is_plain(self, first: np.ndarray, second: np.ndarray) -> bool:
        """Whether a cubic describes the Jacobian on the way, as it does not across a narrow optimum."""
        x = first + _ON_THE_WAY[:, None] * (second - first)
        with np.errstate(all="ignore"):
            entries = self.family.jacobian(x) * self.scale(first)[: self.family.size]
            misfit = np.abs(np.tensordot(_LESS_CUBIC, entries, 1)).max(axis=(0, 2))
            sizes = np.abs(entries).max(axis=(0, 2))
            return not np.any(misfit > _MISFIT * sizes + _NOISE * sizes.max())

    def solve(self, x: np.ndarray) -> np.ndarray:
        """The nearest solution to each of a batch, when there are as many equations as unknowns, or NaN."""
        return newton(self.equations, x, self.scale(x))

    def with_condition(self, kind: type[L], **details: Any) -> L:
        return kind(**{one.name: getattr(self, one.name) for one in fields(Equilibria)}, **details)


@dataclass(frozen=True, eq=False)
class Bifurcation(Equilibria):
    mode: Any = 0  # an array, for a batch

    largest_step = 0.07


def determinant(matrix: np.ndarray, chosen: np.ndarray) -> np.ndarray:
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
    """Two branches with the same living fields cross (Moore 1980).

    The place ends with a left null vector ψ, and a multiple of it, 0 at a true crossing, that is
    added to the balance to make the equations regular.
    """

    parameter: str = field(kw_only=True)
    sizes: np.ndarray = field(kw_only=True)  # of the living fields' equations

    kind = "transcritical"

    @property
    def _varied(self) -> list[bool]:
        return [name == self.parameter for name in self.family.ranges]

    def rows(self, x: np.ndarray) -> np.ndarray:
        """The living fields' Jacobian, by themselves and by the parameter."""
        columns = np.append(self.living, self._varied)
        jacobian = self.family.jacobian(x, with_parameters=True)
        return jacobian[..., self.living, :][..., columns] / self.sizes[:, None]  # type: ignore[no-any-return]

    def completed(self, place: np.ndarray, sign: int = 1) -> np.ndarray:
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
    kind = "turing"

    def conditions(self, x: np.ndarray) -> list[np.ndarray]:
        return [self.family.characteristic(x, 0.0, self.mode).real]


@dataclass(frozen=True, eq=False)
class Hopf(Bifurcation):
    """The place ends with the frequency ω."""

    frequency: Any = field(kw_only=True)  # a typical one

    kind = "hopf"

    def conditions(self, x: np.ndarray) -> list[np.ndarray]:
        return imaginary_root(self.family, x, x[..., -1], self.mode)

    def _scale(self, extra: np.ndarray) -> np.ndarray:
        return np.abs(extra) + _STATE_FLOOR * self.frequency  # type: ignore[no-any-return]

    def bounds(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = super().bounds(x)
        lower[-1], upper[-1] = _SLOWEST * self.frequency, _FASTEST * self.frequency
        return lower, upper


def imaginary_root(family: Family, x: np.ndarray, frequency: np.ndarray, mode: Any) -> list[np.ndarray]:
    """Two numbers that vanish where iω is a root. Dividing by ω leaves out the real roots at 0."""
    value = family.characteristic(x, 1j * frequency, mode)
    return [value.real, value.imag / frequency]
