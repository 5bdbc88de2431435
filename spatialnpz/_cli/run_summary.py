"""The short readable result of a run, read from its file without loading the fields."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from spatialnpz._files.format import CELL_WIDTH
from spatialnpz._model.runfile.classes.indices import family_of
from spatialnpz._model.runfile.clock import read_clock

from .terminal import MOST_CLASSES, counted, say, table, units_of

_METHODS = {"adams": "Adams", "bdf": "BDF"}
_GRIDS = {"modes": " on modes", "cells": " on cells (finite volumes)"}


def say_run(path: Path) -> None:
    from spatialnpz._files.datasets import summarise_run

    run = summarise_run(path)
    say(run.attributes["title"])
    if not len(run.times):
        say("No time was saved.")
        return
    document = tomllib.loads(run.attributes["run_file"])
    clock, totals = read_clock(document), document.get("conserved", {})
    first_time = clock.instant(run.times[0])
    last_time = clock.instant(run.times[-1]) if clock.start else f"{run.times[-1]:g}"
    say(_how_solved(run.attributes))
    say(f"Saved {counted(len(run.times), 'time')} from {first_time} to {last_time}. At the last:")
    last = {name: values for name, values in run.last.items() if name not in totals}
    widths = {name: last.pop(name) for name in list(last) if run.labels[name]["long_name"] == CELL_WIDTH}
    if "domain" not in document:
        last = _few_classes_apart(last, document)
    if any(values.ndim for values in last.values()):
        rows = []
        for name, values in ((name, values) for name, values in last.items() if values.ndim):
            weights = np.broadcast_to(widths.get(run.labels[name].get("coordinates", ""), 1.0), values.shape)
            mean = np.average(values, weights=weights)
            rows.append((name, mean, values.min(), values.max(), units_of(run.labels[name])))
        table(["", "mean", "least", "greatest", "units"], rows)
    if numbers := [
        (name, v, units_of(run.labels[family_of(name)])) for name, v in last.items() if not v.ndim
    ]:
        table(["", "value", "units"], numbers)
    for name, times in run.events.items():
        latest = f", last at {clock.instant(times[-1])}" if len(times) else ""
        say(f"The event {name.rpartition('_time')[0]} happened {counted(len(times), 'time')}{latest}.")
    for name in totals:
        series = run.series[name]
        if any(map(len, run.events.values())):  # which may change it
            say(f"The total {name} went from {series[0]:.9g} to {series[-1]:.9g}.")
            continue
        drift = np.abs(series - series[0]).max()
        relative = f" ({drift / abs(series[0]):.1e} of it)" if series[0] else ""
        say(f"The conserved total {name} = {series[0]:.9g} drifted by at most {drift:.1e}{relative}.")


def _few_classes_apart(last: dict[str, np.ndarray], document: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Of a well-mixed run, whose fields have no other axes. A mean of competitors would hide who has won."""
    found = {}
    for name, values in last.items():
        if name in document["fields"] and values.ndim and values.size <= MOST_CLASSES:
            for place in np.ndindex(values.shape):
                found[f"{name}[{','.join(str(rank + 1) for rank in place)}]"] = values[place]
        else:
            found[name] = values
    return found


def _how_solved(attributes: Mapping[str, Any]) -> str:
    grid = _GRIDS.get(attributes.get("solver_space", ""), "")
    # A finished file of format 1 does not name its method, since there was only one.
    methods = [_METHODS[name] for name in attributes.get("solver_method", "adams").split(", ")]
    return f"Solved{grid} by {' and '.join(methods)}, in {counted(attributes['solver_steps'], 'step')}."
