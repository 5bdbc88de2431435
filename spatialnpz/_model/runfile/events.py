"""The tables under [events]: what each event sets, and when."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from spatialnpz import _limits
from spatialnpz._errors import BadKey, suggestion
from spatialnpz._model.equations import Event
from spatialnpz._model.expressions.functions import is_condition
from spatialnpz._model.expressions.graph import ZERO, Expr, apply, evaluate, substitute, walk

from .classes.indices import Classes, family_of
from .classes.members import by_member
from .schema import Document
from .scope import Read
from .settings import Number, bounded

_TRIGGERS = ("every", "times", "when")


@dataclass(frozen=True)
class Schedule:
    """Either `times`, or `first` and then `every`. An event on a condition has neither."""

    times: tuple[float, ...] = ()
    first: float = 0.0
    every: float = 0.0


def read_events(classes: Classes, document: Document, rate: Read) -> tuple[Event, ...]:
    events, fields = [], list(dict.fromkeys(map(family_of, document["fields"])))
    for name, entry in document.get("events", {}).items():
        key = f"events.{name}"
        if sum(trigger in entry for trigger in _TRIGGERS) != 1:
            raise BadKey(key, "needs exactly one of `every`, `times` and `when`.")
        if "first" in entry and "every" not in entry:
            raise BadKey(f"{key}.first", "goes with `every`. Remove it.")
        if not entry.get("set"):
            raise BadKey(key, 'has no `set`. Add what it changes, as in set = { P = "0.1*P" }.')
        for field in entry["set"]:
            if family_of(field) not in fields:
                raise BadKey(f"{key}.set.{field}", f"an event sets fields only. {suggestion(field, fields)}")
        texts = by_member(classes, f"{key}.set", entry["set"])
        changes = {field: rate(f"{key}.set.{field}", text) for field, text in texts.items()}
        when = _condition(f"{key}.when", rate(f"{key}.when", entry["when"])) if "when" in entry else None
        if entry.get("times") != []:  # which is how a file switches off an event that it inherits
            events.append(Event(name, changes, when))
    return tuple(events)


def _condition(key: str, test: Expr) -> Expr:
    if test.op == "take":  # one class of a shared condition
        return apply("take", _condition(key, test.args[0]), *test.args[1:])
    terms = [test]
    for term in terms:
        terms += term.args if term.op == "+" else ()
    if not all(term.op == "+" or is_condition(term) for term in terms):
        raise BadKey(key, 'must be a comparison, such as "P > 2". Join several by * for and, or + for or.')
    return test if is_condition(test) else 1 - _none_of([term for term in terms if term.op != "+"])


def _none_of(conditions: list[Expr]) -> Expr:
    return (1 - conditions[0]) * (_none_of(conditions[1:]) if conditions[1:] else 1)


def refuse_clamps(events: Iterable[Event], parameters: Mapping[str, float]) -> None:
    """One that only puts the state back on its threshold would fire without end, or never again."""
    for event in events:
        switches = [node.args[0] for node in walk([event.when or ZERO]) if node.op == "step"]
        if len(switches) == 1 and event.changes.keys() <= switches[0].names:
            after = substitute(switches[0], event.changes)
            if after.names <= parameters.keys() and evaluate(after, parameters) == 0:
                raise BadKey(
                    f"events.{event.name}.set",
                    "only puts the state on the threshold of `when`. Move it clear of that; or, to hold a "
                    "field at a level, switch its rate, as in if(P < 2, growth, -loss).",
                )


def read_schedules(document: Document, number: Number, time: Number, end: float) -> dict[str, Schedule]:
    """`time` is as `number`, but takes a date too."""

    def moment(key: str, value: str | float) -> float:
        if (found := time(key, value)) < 0:
            raise BadKey(key, f"has t = {found:g}, which lies before the start of the run. Leave that out.")
        return found

    schedules = {}
    for name, entry in document.get("events", {}).items():
        key = f"events.{name}"
        if "every" not in entry:
            times = sorted(moment(f"{key}.times", value) for value in entry.get("times", ()))
            if len(set(times)) < len(times):
                raise BadKey(f"{key}.times", "lists a time twice. Give each once.")
            schedules[name] = Schedule(tuple(times))
            continue
        every = bounded(f"{key}.every", number(f"{key}.every", entry["every"]), strictly=True)
        first = moment(f"{key}.first", entry["first"]) if "first" in entry else every
        if (count := (end - first) / every) > _limits.RECORDS:
            raise BadKey(
                f"{key}.every", f"gives {count:.3g} events, and a run may have {_limits.RECORDS}. Raise it."
            )
        schedules[name] = Schedule(first=first, every=every)
    return schedules
