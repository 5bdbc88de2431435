"""The short readable result of each command."""

from __future__ import annotations

import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .terminal import say, table

if TYPE_CHECKING:
    import xarray as xr


def summarise(command: str, result: Any) -> None:
    """`result` is a dataset, or for a run its file."""
    _SUMMARIES[command](result)


def _run(path: Path) -> None:
    from .._storage.datasets import summarise_run

    run = summarise_run(path)
    say(run.attributes["title"])
    if not len(run.times):
        say("No time was saved.")
        return
    say(
        f"Saved {_count(len(run.times), 'time')} from day {run.times[0]:g} to {run.times[-1]:g}. At the last:"
    )
    totals = tomllib.loads(run.attributes["run_file"]).get("conserved", {})
    last = {name: values for name, values in run.last.items() if name not in totals}
    if any(values.ndim for values in last.values()):
        rows = [(name, v.mean(), v.min(), v.max(), _units(run.labels[name])) for name, v in last.items()]
        table(["", "mean", "least", "greatest", "units"], rows)
    else:
        table(["", "value", "units"], [(name, v, _units(run.labels[name])) for name, v in last.items()])
    for name in totals:
        series = run.series[name]
        drift = np.abs(series - series[0]).max()
        relative = f" ({drift / abs(series[0]):.1e} of it)" if series[0] else ""
        say(f"The conserved total {name} = {series[0]:.9g} drifted by at most {drift:.1e}{relative}.")


def _sweep(data: xr.Dataset) -> None:
    say(data.attrs["title"])
    varied = [data[name] for name in data.attrs["varied"].split()]
    table(["varied", "values", "from", "to"], [(v.name, v.size, v.values[0], v.values[-1]) for v in varied])
    states = [str(status).partition(":")[0] for status in data[data.attrs["status_variable"]].values.flat]
    counts = ", ".join(f"{states.count(state)} {state}" for state in sorted(set(states)))
    say(f"{_count(len(states), 'run')}: {counts}.")


def _other(data: xr.Dataset) -> None:
    say(data.attrs["title"])


def _units(labels: Mapping[str, Any]) -> str:
    return "" if labels.get("units", "1") == "1" else str(labels["units"])


def _count(number: int, thing: str) -> str:
    return f"{number} {thing}{'' if number == 1 else 's'}"


_SUMMARIES: dict[str, Callable[[Any], None]] = {
    "run": _run,
    "sweep": _sweep,
    **dict.fromkeys(["dispersion", "equilibria", "branch", "chart", "cycle"], _other),
}
