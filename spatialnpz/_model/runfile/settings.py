"""The numbers of [time] and [solver], evaluated and checked."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property

import numpy as np

from spatialnpz import _limits
from spatialnpz._errors import BadKey

from .clock import Clock
from .schema import Document

Number = Callable[[str, str | float], float]
_DEFAULT_RECORDS = 500


def bounded(
    key: str, value: float, least: float = 0, *, strictly: bool = False, whole: bool = False
) -> float:
    if value < least or (strictly and value == least):
        raise BadKey(key, f"is {value:g}, but must be {'above' if strictly else 'at least'} {least:g}.")
    if whole and abs(value - round(value)) > 1e-9:
        raise BadKey(key, f"is {value:g}, but must be a whole number.")
    return round(value) if whole else value


@dataclass(frozen=True)
class Timing:
    end: float
    save_every: float
    save_from: float

    @cached_property
    def saved_times(self) -> np.ndarray:
        """save_from, then every save_every, then the end. Each is the float nearest its decimal value."""
        steps = np.arange(math.ceil((self.end - self.save_from) / self.save_every - 1e-9))
        times = self.save_from + steps * self.save_every
        decimals = Decimal(repr(self.save_every)), Decimal(repr(self.save_from))
        places = max(-int(decimal.as_tuple().exponent) for decimal in decimals)
        if 0 < places < 16 and self.end * 10**places < 2**48:
            times = times.round(places)
        times = np.append(times[times < self.end], self.end)
        times.flags.writeable = False
        return times


def read_timing(document: Document, number: Number, clock: Clock) -> Timing | None:
    table = document.get("time", {})
    instants = [name for name in ("end", "save_from") if name in table]
    values = {name: clock.time(f"time.{name}", table[name], number) for name in instants}
    if "save_every" in table:
        values["save_every"] = number("time.save_every", table["save_every"])
    for name in instants:
        if values[name] < 0 and clock.is_date(table[name]):
            raise BadKey(f"time.{name}", f"lies before time.start = {clock.instant(0)}.")
    if "end" not in values:
        return None
    end = bounded("time.end", values["end"])
    first = bounded("time.save_from", values.get("save_from", 0.0))
    if first > end:
        raise BadKey("time.save_from", f"lies after time.end = {end:g}. Lower it or run for longer.")
    every = bounded("time.save_every", values.get("save_every", _round_interval(end - first)), strictly=True)
    if (end - first) / every > _limits.RECORDS:
        raise BadKey(
            "time.save_every",
            f"gives {(end - first) / every:.3g} records up to time.end = {end:g}, and a run may save "
            f"{_limits.RECORDS}. Save less often, or from a later time.save_from.",
        )
    return Timing(end, every, first)


def _round_interval(span: float) -> float:
    """1, 2 or 5 times a power of ten, for at most the default number of records."""
    least = max(span / _DEFAULT_RECORDS, 1e-300)
    power = math.floor(math.log10(least))
    return next(value for digit in (1, 2, 5, 10, 20) if (value := float(f"{digit}e{power}")) >= least)


@dataclass(frozen=True)
class SolverOptions:
    rtol: float
    atol: float
    max_step: float | None
    form: str
    method: str
    space: str
    seed: int
    threads: int  # 0 leaves the choice to the solver
    checkpoint_seconds: float


def read_solver(document: Document, number: Number) -> SolverOptions:
    table = document.get("solver", {})

    def option(name: str, default: float, **conditions: bool) -> float:
        return bounded(f"solver.{name}", number(f"solver.{name}", table.get(name, default)), 0, **conditions)

    rtol = option("rtol", 1e-8)
    if not 1e-14 <= rtol <= 1e-2:
        raise BadKey("solver.rtol", "must lie between 1e-14 and 1e-2.")
    return SolverOptions(
        rtol=rtol,
        atol=option("atol", 0),
        max_step=option("max_step", 1, strictly=True) if "max_step" in table else None,
        form=table.get("form", "auto"),
        method=table.get("method", "auto"),
        space=table.get("space", "auto"),
        seed=int(option("seed", 0, whole=True)),
        threads=int(option("threads", 0, whole=True)),
        checkpoint_seconds=option("checkpoint_seconds", 60),
    )
