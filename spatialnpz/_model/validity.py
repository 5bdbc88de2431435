"""Which values of the parameters make a model. They may be arrays, for a batch."""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from spatialnpz._errors import BadKey
from spatialnpz._model.expressions.graph import Expr, evaluate, prepared

from .equations import Delay, Equations
from .kernels import half_width

_ROUNDING = 1e-14  # by which a half-width worked out from a variance may exceed an equal mean


def check_constants(equations: Equations, parameters: Mapping[str, float]) -> None:
    """Refuse a term or factor of a rate that is made of parameters alone, and overflows or is no number.

    Elsewhere, as in exp(-P/(1/a)), an infinity may do no harm; nor does one beside a factor of 0.
    """
    values = constant_terms(equations, parameters)
    for (key, part, factors), value in zip(_constants(equations), values, strict=True):
        if not math.isfinite(value) and all(evaluate(factor, parameters) for factor in factors):
            raise BadKey(
                f"{key}.rate",
                f"a constant in it, made of {', '.join(sorted(part.names))}, works out as {value}, "
                "but must be a finite number.",
            )


def constant_terms(equations: Equations, parameters: Mapping[str, Any]) -> list[Any]:
    """Return the values that `check_constants` judges."""
    return prepared(tuple(part for _, part, _ in _constants(equations)))(parameters)


def _constants(equations: Equations) -> list[tuple[str, Expr, tuple[Expr, ...]]]:
    found = ((f.key, *c) for f in equations.fields for c in _constant_parts(f.rate, equations.parameters))
    return equations.remember("constants", lambda: list(found))


def _constant_parts(rate: Expr, parameters: frozenset[str]) -> list[tuple[Expr, tuple[Expr, ...]]]:
    """Each with the constants that multiply it."""
    found, seen = [], set()
    waiting: list[tuple[Expr, tuple[Expr, ...]]] = [(rate, ())]
    while waiting:
        node, factors = waiting.pop()
        if node in seen or not node.args:
            continue
        seen.add(node)
        if node.names <= parameters:
            found.append((node, factors))
        elif node.op in ("+", "-", "neg", "*", "/"):
            if node.op == "*":
                factors += tuple(arg for arg in node.args if arg.names <= parameters)
            waiting += [(arg, factors) for arg in node.args[: 1 if node.op == "/" else 2]]
    return found


class Validity:
    """With `varied`, only the rules that those parameters can break."""

    def __init__(self, equations: Equations, varied: Collection[str] | None = None) -> None:
        numbers = [(f"fields.{field.name}.diffusivity", field.diffusivity) for field in equations.fields]
        numbers += [(f"stages.{stage.name}.maturity", stage.maturity) for stage in equations.stages]
        for delay in equations.delays:
            own = {"diffusivity": delay.diffusivity, **delay.numbers}
            numbers += [(f"{delay.key}.{name}" if delay.named else delay.key, n) for name, n in own.items()]
        constants = [(key, n) for key, n in numbers if equations.is_constant(n)]
        self.numbers = [(key, n) for key, n in constants if varied is None or n.names & {*varied}]
        self._wide = [delay for delay in equations.delays if delay.kind in ("uniform", "tent")]
        self._lags = {delay.key for delay in equations.delays if not delay.named}

    def _ranges(self, parameters: Mapping[str, Any]) -> Iterator[tuple[str, Any, Any]]:
        """Each number's key and value, and where that is allowed."""
        for key, number in self.numbers:
            value = evaluate(number, parameters)
            yield key, value, (value < np.inf) & (value > 0 if key.endswith(".shape") else value >= 0)

    def _overhangs(self, parameters: Mapping[str, Any]) -> Iterator[tuple[Delay, Any, Any, Any]]:
        """Each wide kernel, its mean and half-width, and where that reaches into the future."""
        for delay in self._wide:
            with np.errstate(invalid="ignore"):
                numbers = delay.kernel_numbers(parameters)
                mean, width = numbers["mean"], half_width(delay.kind, numbers)
            yield delay, mean, width, np.greater(width, mean * (1 + _ROUNDING))

    def holds(self, parameters: Mapping[str, Any]) -> Any:
        """For curves. A mean of exactly 0 is no delay, but with a width it is joined to no other model."""
        valid: Any = True
        for *_, allowed in self._ranges(parameters):
            valid = valid & allowed
        for *_, future in self._overhangs(parameters):
            valid = valid & ~future
        return valid

    def reasons(self, parameters: Mapping[str, Any], count: int) -> np.ndarray:
        """Why each member of a batch is no model, or an empty string."""
        reasons = np.full(count, "", object)
        for delay, mean, _, future in self._overhangs(parameters):
            reasons[future & (mean != 0)] = f"the kernel of {delay.key} reaches into the future"
        for key, _, allowed in self._ranges(parameters):
            reasons[~allowed] = f"{key} is out of range"
        return reasons

    def check(self, parameters: Mapping[str, float]) -> None:
        for key, value, allowed in self._ranges(parameters):
            if not math.isfinite(value):
                raise BadKey(key, f"works out as {value}, but must be a finite number.")
            if not allowed and key in self._lags:
                raise BadKey(key, "a negative lag looks into the future. Write u(t - lag) with lag ≥ 0.")
            if not allowed:
                raise BadKey(key, f"is {value:g}, but must be {'above' if value == 0 else 'at least'} 0.")
        for delay, mean, width, future in self._overhangs(parameters):
            if future and mean:
                raise BadKey(
                    f"{delay.key}.{'half_width' if 'half_width' in delay.numbers else 'variance'}",
                    f"a half_width of {width:g} about a mean of {mean:g} reaches into the future. "
                    "Narrow the kernel or raise its mean.",
                )
