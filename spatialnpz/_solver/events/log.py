"""A run's events from the Python side: setting them up, listing when they fired, and saving them."""

from collections.abc import Mapping
from decimal import Decimal

import numpy as np

from spatialnpz import _limits
from spatialnpz._errors import InputError
from spatialnpz._model.expressions.classes import member_names, places
from spatialnpz._model.runfile.classes.indices import family_of
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._solver.core.seams import restore, saved
from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.jit import linked
from spatialnpz._solver.setup.rates import WHEN, new_value
from spatialnpz._solver.setup.wiring import Wiring

from .firing import ENDLESS_CHAIN, MAX_AT_ONCE, NOT_A_NUMBER, Event, Events, fire_next

_SAVED = ("passed", "holds", "waiting", "latest", "repeats as at_once", "tiny_gaps as close")
_SAVED_LOG = ("fired_times", "fired_events")
_SPARE_ENTRIES = 64  # in the log
_GAP_COUNT, _SMALL_GAP = 4, 1e-3  # so many shrinking gaps in a row, down to this share of t, pile up


class EventLog:
    """A run's events and the times at which they fired. Making one enters them in the workspace."""

    def __init__(self, w: Workspace, wiring: Wiring, problem: Problem) -> None:
        self._problem = problem
        self.names = [event.name for event in problem.equations.events]
        events = [self._event(name, wiring.event_rows) for name in self.names]
        self._struct = Events(count=len(events), events=events)
        if events:
            self._set_log(np.empty(0), np.empty(0))
            w.fill(events=self._struct.address, events_function=linked(fire_next))

    def _event(self, name: str, event_rows: Mapping[tuple[str, str], int]) -> Event:
        """Return an event's struct. `event_rows` has the rows of its condition and of its new values."""
        schedule, fields = self._problem.schedules[name], self._problem.equations.fields
        digits = max(-int(Decimal(repr(v)).as_tuple().exponent) for v in (schedule.first, schedule.every))
        return Event(
            condition=event_rows.get((name, WHEN), -1),
            rows=[event_rows.get((name, new_value(field.name)), -1) for field in fields],
            times=[*schedule.times, np.inf],
            first=schedule.first,
            every=schedule.every,
            decimals=10.0**digits if 0 < digits < 16 else 0.0,
            holds=1,  # a condition that holds at the start has not become true
            latest=-np.inf,
        )

    def _log(self) -> tuple[np.ndarray, np.ndarray]:
        struct = self._struct
        return struct.log_times[: struct.logged], struct.log_events[: struct.logged]

    def _set_log(self, times: np.ndarray, events: np.ndarray) -> None:
        spare = np.zeros(len(times) + _SPARE_ENTRIES)
        self._struct.fill(logged=len(times), capacity=len(times) + len(spare))
        self._struct.fill(log_times=np.append(times, spare), log_events=np.append(events, spare))

    def make_room(self) -> None:
        if self.names and self._struct.logged == self._struct.capacity:
            if self._struct.logged > _limits.RECORDS:
                name = self.names[self._struct.last_event]
                raise InputError(f"A run may have {_limits.RECORDS} events, and {name} goes on firing.")
            self._set_log(*self._log())

    def times(self) -> dict[str, np.ndarray]:
        """Return when each event fired. If each class has its own, "NAME[i]" lists the class each time."""
        found = {}
        for name in dict.fromkeys(map(family_of, self.names)):
            times, events = self._log()
            over = self._problem.classes.events.get(name, ())
            ranks = events - self.names.index(member_names(name, over)[0])
            own = (ranks >= 0) & (ranks < len(member_names(name, over)))
            found[name] = times[own]
            for index, place in zip(over, np.array(places(over), float)[ranks[own]].T, strict=True):
                found[f"{name}[{index.name}]"] = place
        return found

    def _is_piling_up(self, time: float) -> bool:
        """Return whether the last event's gaps were shrinking. The state may shrink too, and fail first."""
        times, events = self._log()
        gaps = np.diff(np.append(times[events == self._struct.last_event][-_GAP_COUNT:], time))
        return bool(len(gaps) == _GAP_COUNT and (np.diff(gaps) < 0).all() and gaps[-2] < _SMALL_GAP * time)

    def failure(self, when: str, time: float) -> str | None:
        """Return a message if an event explains why the run stopped at `time`, which `when` puts in words."""
        struct = self._struct
        if not (struct.fault or (self.names and self._is_piling_up(time))):
            return None
        name = self.names[struct.last_event]
        if struct.fault == NOT_A_NUMBER:
            field = self._problem.equations.fields[struct.field].name
            return f"At {when} the event {name} would set {field} to NaN or to infinity. Mend its `set`."
        if struct.fault == ENDLESS_CHAIN:
            return (
                f"At {when} the event {name} has fired {MAX_AT_ONCE} times with no time passing: events "
                "set each other off without end. Let what they set move the state clear of their conditions."
            )
        return (
            f"At {when} the event {name} piles up: it fires ever more often, so that time would never move "
            "on. Let what it sets move the state clear of its condition."
        )

    def save(self) -> dict[str, np.ndarray]:
        state = dict(zip(_SAVED_LOG, map(np.copy, self._log()), strict=True)) if self.names else {}
        for index, event in enumerate(self._struct.events):
            state |= saved(event, _SAVED, f"event{index}_")
        return state

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        for index, event in enumerate(self._struct.events):
            restore(event, _SAVED, state, f"event{index}_")
        if self.names:
            self._set_log(*(state[name] for name in _SAVED_LOG))
