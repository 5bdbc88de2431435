"""`initial = "earlier.nc"`: a run's last state, and the run file from which its past can be had again."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from spatialnpz._errors import BadKey
from spatialnpz._files.format import DAYS_PER_YEAR
from spatialnpz._model.runfile.clock import read_clock
from spatialnpz._model.runfile.schema import Document, as_list, plain


def is_run(initial: Any) -> bool:
    return isinstance(initial, str | os.PathLike) or hasattr(initial, "data_vars")


def opened(initial: Any, folder: Path) -> Any:
    """The dataset of an earlier run."""
    if hasattr(initial, "data_vars"):
        return initial
    from spatialnpz._files.datasets import open_output

    path = os.path.join(folder, os.path.expanduser(initial))
    if not os.path.isfile(path):
        raise BadKey("initial", "there is no such file. Name an earlier run's output, or write [initial].")
    return open_output(path)


def continued(document: Document, data: Any, earlier: Document) -> Document:
    """`document`, starting where `data` ends. `earlier` is the run file that made that."""
    if data.attrs.get("command") not in ("run", "sweep") or "time" not in data.coords:
        raise BadKey("initial", "is not the result of a run with its times. Name one that is.")
    if not data["time"].size:
        raise BadKey("initial", "has no saved time to start from.")
    last = data.isel(time=-1) if data["time"].ndim else data
    if varied := [dim for dim in data.attrs.get("varied", "").split() if dim in last.dims]:
        raise BadKey("initial", f"holds many runs. Select one, as in result.sel({varied[0]}=...).")
    shared = [name for name in document.get("fields", {}) if name in earlier["fields"]]
    if not shared:
        raise BadKey(
            "initial", f"has the fields {', '.join(earlier['fields'])}, and this model has none of them."
        )
    for name in shared:
        if name not in last or not np.isfinite(last[name].values).all():
            raise BadKey("initial", f"has no value of {name} at its last time.")
        if document["fields"][name].get("over", []) != as_list(earlier["fields"][name].get("over", [])):
            raise BadKey("initial", f"has {name} over other classes than this model has. Write [initial].")
    values = {name: np.array(last[name].values, float) for name in shared}
    replaced = {*shared, *earlier.get("stages", {})}
    initial, history = (
        {name: value for name, value in document.get(section, {}).items() if name not in replaced}
        for section in ("initial", "history")
    )
    initial |= {name: value if value.ndim else float(value) for name, value in values.items()}
    entry = {
        "time": _time(last["time"].values, last["time"].attrs, earlier),
        "sizes": {name: float(np.abs(value).mean()) for name, value in values.items()},
        "run_file": tomli_w.dumps(plain({key: part for key, part in earlier.items() if key != "earlier"})),
    }
    kept = {key: part for key, part in document.items() if key != "history"} | {"initial": initial}
    kept |= {"history": history} if history else {}
    return kept | {"earlier": [*earlier.get("earlier", ()), entry]}


def _time(time: np.ndarray, labels: dict[str, Any], document: Document) -> float:
    """xarray may have turned it into a date, or left a file's dated years as days."""
    if time.dtype.kind == "f":
        return float(time / labels.get(DAYS_PER_YEAR, 1))
    date = time.astype("datetime64[us]").item() if time.dtype.kind == "M" else time.item()
    return read_clock(document).time("initial", date.isoformat(), None)


def as_in_format_1(document: Document) -> Document:
    """Its times were never dates, so 2021-12-31 was a difference."""
    time = document.get("time", {})
    dated = [key for key in ("end", "save_from") if read_clock({}).is_date(time.get(key))]
    return document | {"time": time | {key: f"({time[key]})" for key in dated}} if dated else document
