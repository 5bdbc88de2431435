"""A model's equations, with every definition written out and the parameters still symbols.

    ∂u/∂t = D ∇²u + F(u, m, t),    m_j = ∫ f_j(s) exp(s d_j ∇²) g_j(u(t - s)) ds

Parameters, fields, delays and data are symbols of their own names. The other symbols have names
that no user can declare: "@t", "@x", "@y", "@z", "@s", "pending(NAME)", "total(NAME)",
"outflow(NAME)", "slope(NAME)", and "lag#1", "lag#2", ... for delays written as u(t - lag).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from spatialnpz._model.expressions.graph import Expr, evaluate, symbol

from .kernels import Kernel, make_kernel

TIME = "@t"
SIZE = "@s"
LEAST_SPEED = 1e-290  # stands for a stage's speed of 0 in births / speed, so that no births give no density


@dataclass(frozen=True)
class Field:
    name: str
    rate: Expr
    diffusivity: Expr
    signed: bool = False  # it may be negative


@dataclass(frozen=True)
class Delay:
    """`source` is g, in fields, parameters, data and coordinates only."""

    name: str
    key: str  # where the run file declares it
    source: Expr
    diffusivity: Expr
    kind: str
    numbers: Mapping[str, Expr]  # mean, and shape, variance or half_width
    measured: Kernel | None = None  # a table kernel, which no parameter changes

    @property
    def named(self) -> bool:
        return "#" not in self.name

    @property
    def pending(self) -> str:
        return f"pending({self.name})"

    @property
    def budget(self) -> Expr:
        """The rate of change of what is pending."""
        return self.source - symbol(self.name)

    def kernel_numbers(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        return {key: evaluate(value, parameters) for key, value in self.numbers.items()}

    def kernel(self, parameters: Mapping[str, Any]) -> Kernel:
        return self.measured or make_kernel(self.kind, self.kernel_numbers(parameters))


@dataclass(frozen=True)
class Stage:
    """∂ρ/∂t + speed ∂ρ/∂s = -mortality ρ on [0, maturity], with speed ρ(t, 0) = births."""

    name: str
    births: Expr
    speed: Expr
    mortality: Expr
    maturity: Expr

    @property
    def total(self) -> str:
        return f"total({self.name})"

    @property
    def outflow(self) -> str:
        return f"outflow({self.name})"

    @property
    def budget(self) -> Expr:
        """The rate of change of the total."""
        return self.births - symbol(self.outflow) - self.mortality * symbol(self.total)

    @property
    def rates(self) -> tuple[Expr, Expr, Expr]:
        return self.births, self.speed, self.mortality


@dataclass(frozen=True)
class Equations:
    fields: tuple[Field, ...]
    delays: tuple[Delay, ...]
    stages: tuple[Stage, ...]
    conserved: Mapping[str, Expr]  # parameter name: the sum that it stands for

    @property
    def dynamics(self) -> list[Expr]:
        """Every expression that is evaluated as time passes."""
        return [
            *(field.rate for field in self.fields),
            *(delay.source for delay in self.delays),
            *(rate for stage in self.stages for rate in stage.rates),
        ]

    @cached_property
    def names(self) -> frozenset[str]:
        """The symbols on which the dynamics depend."""
        return frozenset[str]().union(*(expression.names for expression in self.dynamics))

    @cached_property
    def memories(self) -> frozenset[str]:
        """The symbols whose values come from the past."""
        of_delays = [name for delay in self.delays for name in (delay.name, delay.pending)]
        return frozenset(of_delays + [name for stage in self.stages for name in (stage.total, stage.outflow)])
