"""The global attributes that every dataset carries."""

import sys
import warnings
from collections.abc import Collection, Sequence
from typing import Any

from spatialnpz._errors import AccuracyWarning
from spatialnpz._files.format import COMPLETE, FORMAT_VERSION
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._version import __version__


def global_attributes(
    problem: Problem,
    command: str,
    status: str = COMPLETE,
    doubts: Sequence[str] = (),
    *,
    without: Collection[str] = (),
    **details: Any,
) -> dict[str, Any]:
    """Return a dataset's attributes, with its accuracy warnings `doubts` and its statistics `details`.

    The parameters in `without` have no one value in this dataset, and are left out.
    """
    attributes = {
        "Conventions": "CF-1.11",
        "title": problem.document.get("title", problem.name),
        "references": problem.document.get("reference") or "none",
        "command": command,
        "status": status,
        "warnings": "\n".join(doubts),
        "spatialnpz_version": __version__,
        "format_version": FORMAT_VERSION,
        "run_file": problem.run_file,
        **details,
    }
    # HDF5 keeps some upper-case attribute names for itself.
    taken = {*attributes, "CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "coordinates"}
    # It has no date, so that the same run gives the same dataset. A parameter may take the name.
    attributes["history"] = f"spatialnpz {__version__} {command}"
    kept = {name: value for name, value in problem.parameters.items() if name not in without}
    return attributes | {f"parameter_{name}" if name in taken else name: kept[name] for name in kept}


def warn(doubts: Sequence[str]) -> None:
    """Raise each doubt as an `AccuracyWarning` that points at the user's own line."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("spatialnpz."):
        level, frame = level + 1, frame.f_back
    for doubt in doubts:
        warnings.warn(doubt, AccuracyWarning, stacklevel=level)
