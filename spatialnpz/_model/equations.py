"""A model's equations, with every definition written out and the parameters still symbols.

    ∂u/∂t = ∇·(K ∇u - v u) + F(u, m, t),    m_j = ∫ f_j(s) exp(s A_j) g_j(u(t - s)) ds

where A_j is the transport of what waits.

Parameters, fields, delays and data are symbols of their own names. The other symbols have names
that no user can declare: "@t", "@x", "@y", "@z", "@s", "@grid", "pending(NAME)", "total(NAME)",
"outflow(NAME)", "slope(NAME)", and "lag#1", "lag#2", ... for delays written as u(t - lag).
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from spatialnpz._model.expressions.calculus import vanishes_with
from spatialnpz._model.expressions.graph import ZERO, Expr, evaluate, symbol

from .kernels import Kernel, make_kernel
from .remembering import Remembering

TIME = "@t"
SIZE = "@s"
LEAST_SPEED = 1e-290  # stands for a stage's speed of 0 in births / speed, so that no births give no density


@dataclass(frozen=True)
class Wall:
    kind: str = "closed"  # or "open", "value" or "inflow"
    value: Expr = ZERO


@dataclass(frozen=True)
class Carried:
    """What is moved through space. The walls are those at the lower and the upper end of a single axis."""

    diffusivity: Expr = field(kw_only=True)
    velocity: Expr = field(default=ZERO, kw_only=True)
    walls: tuple[Wall, Wall] = field(default=(Wall(), Wall()), kw_only=True)

    @property
    def transport(self) -> tuple[Expr, ...]:
        return self.diffusivity, self.velocity, *(wall.value for wall in self.walls)


@dataclass(frozen=True)
class Field(Carried):
    name: str
    rate: Expr
    signed: bool = False  # it may be negative
    pool: bool = False  # one number, not a profile

    @property
    def key(self) -> str:
        return f"fields.{self.name}"

    @property
    def breeds(self) -> bool:
        """Whether its rate vanishes with it, so that it grows only where it already is."""
        return vanishes_with(self.rate, self.name)


@dataclass(frozen=True)
class Delay(Carried):
    """`source` is g, in fields, parameters, data and coordinates only."""

    name: str
    key: str  # where the run file declares it
    source: Expr
    kind: str
    numbers: Mapping[str, Expr]  # mean, and shape, variance or half_width
    measured: Kernel | None = None  # a table kernel, which no parameter changes
    argument: Expr | None = None  # t - lag, of a lag that moves. Such a delay has no kernel and no `numbers`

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
class Event:
    name: str
    changes: Mapping[str, Expr]  # the new value of each field that it sets
    when: Expr | None = None  # 1 or 0


@dataclass(frozen=True)
class Equations(Remembering):
    """Problems that differ only in numbers share these, and all that they remember."""

    fields: tuple[Field, ...]
    delays: tuple[Delay, ...]
    stages: tuple[Stage, ...]
    conserved: Mapping[str, Expr]  # parameter name: the sum that it stands for
    outputs: Mapping[str, Expr] = field(default_factory=dict)  # what is saved beside the fields
    parameters: frozenset[str] = frozenset()
    events: tuple[Event, ...] = ()

    def is_constant(self, expression: Expr) -> bool:
        return expression.names <= self.parameters

    @cached_property
    def dynamics(self) -> list[Expr]:
        """Every expression that is evaluated as time passes."""
        moving = (part for owner in self.carried for part in owner.transport)
        return [*self.reactions, *(part for part in moving if not self.is_constant(part))]

    @cached_property
    def carried(self) -> list[Field | Delay]:
        return [*self.fields, *self.delays]

    @cached_property
    def reactions(self) -> list[Expr]:
        return [
            *(delay.argument for delay in self.delays if delay.argument),
            *(field.rate for field in self.fields),
            *(delay.source for delay in self.delays),
            *(rate for stage in self.stages for rate in stage.rates),
            *(event.when for event in self.events if event.when),
        ]

    @property
    def changes(self) -> list[Expr]:
        """What events set fields to."""
        return [change for event in self.events for change in event.changes.values()]

    @cached_property
    def names(self) -> frozenset[str]:
        """The symbols on which the dynamics depend, and the memories that the outputs need."""
        saved = (output.names & self.memories for output in self.outputs.values())
        used = (expression.names for expression in self.dynamics + self.changes)
        return frozenset[str]().union(*used, *saved)

    @cached_property
    def memories(self) -> frozenset[str]:
        """The symbols whose values come from the past."""
        of_delays = [name for delay in self.delays for name in (delay.name, delay.pending)]
        return frozenset(of_delays + [name for stage in self.stages for name in (stage.total, stage.outflow)])
