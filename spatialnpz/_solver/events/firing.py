"""Firing events, one at each restart, in the order of the run file.

An event's time is a stop, and its condition is made of located switches, so it can only fall on a break
point. The rates compute each condition and each new value in passing.
"""

import math

import numpy as np

from spatialnpz._solver.core.breaks import resolution
from spatialnpz._solver.layout import ToGrid, Workspace
from spatialnpz._solver.runtime.array_loops import assign, fill, magnitude
from spatialnpz._solver.runtime.jit import compiled
from spatialnpz._solver.runtime.pointers import Floats, Ints, call
from spatialnpz._solver.runtime.structs import Struct, viewer

NOT_A_NUMBER, ENDLESS_CHAIN, PILED_UP = range(1, 4)  # why an event stopped the run
MAX_AT_ONCE = 100  # times that one event may fire at one moment
_TINY_GAP = 1e-7  # between firings, relative to t: at such gaps, ten million events would only double t
_MAX_TINY_GAPS = 3  # in a row; few, since gaps that shrink fast soon fall below the resolution of time


class Event(Struct):
    condition: int  # the row of `forcing` that holds its condition, or -1
    rows: Ints  # the row that holds each field's new value, or -1
    times: Floats  # the listed times, ending in infinity
    first: float  # a periodic event fires at first + n * every
    every: float
    decimals: float  # the power of 10 that makes `first` and `every` whole, or 0
    passed: int  # how many of its times have passed
    holds: int  # whether its condition is true
    waiting: int  # its condition has become true, and it has not fired yet
    latest: float  # when it last fired
    repeats: int  # how often it has fired again at that time
    tiny_gaps: int  # how many tiny gaps in a row lie between its last firings


class Events(Struct):
    count: int
    events: list[Event]
    logged: int
    capacity: int
    log_times: Floats
    log_events: Ints
    fault: int  # why an event stopped the run, or 0
    last_event: int  # the event that fired or failed last
    field: int  # the field whose new value was not finite


_events_at = viewer(Events)


@compiled
def next_time(event: Event) -> float:
    """Return an event's next scheduled time, rounded as saved times are: the third of every 0.1 is 0.3."""
    if not event.every:
        return event.times[event.passed]
    time = event.first + event.passed * event.every
    return np.rint(time * event.decimals) / event.decimals if 0 < time * event.decimals < 2.0**48 else time


@compiled
def _update_conditions(w: Workspace, events: Events) -> None:
    """Mark the events whose conditions have become true. One between 0 and 1 is sliding, and is unchanged."""
    for index in range(events.count):
        event = events.events[index]
        if event.condition >= 0:
            value = w.forcing[event.condition][0]
            event.waiting |= value >= 1 and not event.holds
            event.holds = 1 if value >= 1 else 0 if value <= 0 else event.holds


@compiled
def _check_firing(w: Workspace, events: Events, event: Event) -> int:
    """Count this firing, and return why it must stop the run, or 0."""
    gap, event.latest = w.time - event.latest, w.time
    event.repeats = 0 if gap else event.repeats + 1
    if gap and event.condition >= 0:
        event.tiny_gaps = event.tiny_gaps + 1 if gap < _TINY_GAP * max(w.time, w.typical_step) else 0
    for field in range(w.fields):
        if event.rows[field] >= 0 and not magnitude(w.forcing[event.rows[field]], w.entries) < math.inf:
            events.field = field
            return NOT_A_NUMBER
    if event.repeats >= MAX_AT_ONCE:
        return ENDLESS_CHAIN
    return PILED_UP if event.tiny_gaps >= _MAX_TINY_GAPS else 0


@compiled
def _set_fields(w: Workspace, event: Event) -> None:
    fill(w.between[0], 0.0, w.states * w.stride)
    for field in range(w.fields):
        if event.rows[field] >= 0:
            assign(w.between[field], 1.0, w.forcing[event.rows[field]], w.entries)
    if not w.in_cells:
        w.operand = w.between[0]
        call(w.grid_function, (w, ToGrid.INTO_ENTRIES))
    for field in range(w.fields):
        if event.rows[field] >= 0:
            assign(w.solution[w.present + field], 1.0, w.between[field], w.entries)
            w.size[field] = 0.0  # its former size no longer sets its tolerance


@compiled
def _fire(w: Workspace, events: Events, index: int) -> None:
    event = events.events[index]
    events.fault, events.last_event = _check_firing(w, events, event), index
    if events.fault:
        w.halted = 1
        return
    _set_fields(w, event)
    events.log_times[events.logged] = w.time if event.waiting else next_time(event)
    events.log_events[events.logged] = index
    events.logged += 1
    event.passed += not event.waiting
    event.waiting = w.guards.flips = 0
    w.needs_memory |= events.logged == events.capacity


def fire_next(w: Workspace) -> None:
    """Fire the first event that is due, and set `break_level` to 0. Needs the rates just after `w.time`."""
    events = _events_at(w.events)
    _update_conditions(w, events)
    for index in range(events.count):
        event = events.events[index]
        if event.waiting or next_time(event) <= w.time + resolution(w.time):
            _fire(w, events, index)
            w.break_level = 0
            return
        w.next_stop = min(w.next_stop, next_time(event))
