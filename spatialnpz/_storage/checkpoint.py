"""The solver's state inside a run's file, and whether a file may be resumed with a given setup."""

import io
import reprlib
import tomllib
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from spatialnpz._errors import InputError
from spatialnpz._files.hdf import read_attributes, write_attributes
from spatialnpz._model.expressions.parser import tokens
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._model.runfile.setup import problem_of

# No name in a run file begins with an underscore.
_GROUP = "_checkpoint"
_MAY_CHANGE = {"time.end", "solver.threads", "solver.checkpoint_seconds"}
_CHUNK_BYTES = 2**14  # small, since a small model's state fills only one
_BUFFER_BYTES = 2**20  # each write through HDF5 has a fixed cost
_START_AGAIN = "Pass --force without --resume to start again."


class _Overwriter(io.RawIOBase):
    """Writes a stream over an array of bytes. HDF5 would not reuse the space of a deleted one."""

    def __init__(self, array: h5py.Dataset) -> None:
        self.array, self.length = array, 0

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        block = np.frombuffer(data, np.uint8)
        start, self.length = self.length, self.length + block.size
        if self.length > self.array.size:
            self.array.resize((self.length,))
        self.array[start : self.length] = block
        return block.size


def write_state(file: h5py.File, state: Mapping[str, Any]) -> None:
    """Store named arrays as one .npz archive, whose checksums guard them."""
    if _GROUP not in file:
        group = file.create_group(_GROUP, track_order=True)
        array = group.create_dataset("state", (0,), np.uint8, maxshape=(None,), chunks=(_CHUNK_BYTES,))
        array.make_scale("state")  # so that NetCDF finds a dimension
    target = _Overwriter(file[_GROUP]["state"])
    with io.BufferedWriter(target, _BUFFER_BYTES) as stream, zipfile.ZipFile(stream, "w") as archive:
        for name, values in state.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(values), allow_pickle=False)
    write_attributes(file[_GROUP], {"length": target.length})


def read_state(file: h5py.File, path: Path) -> dict[str, np.ndarray]:
    if _GROUP not in file:
        raise InputError(f"{path} holds no checkpoint: it was not written by a run itself. {_START_AGAIN}")
    try:
        packed = file[_GROUP]["state"][: read_attributes(file[_GROUP])["length"]]
        with np.load(io.BytesIO(packed), allow_pickle=False) as archive:
            return dict(archive)
    except (OSError, KeyError, ValueError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path}: its checkpoint is damaged. {_START_AGAIN}") from None


def resumable(problem: Problem, file: h5py.File, path: Path, command: str) -> tuple[Problem, Problem]:
    """Return the problem to carry on with, and the file's. Refuse any difference but in `_MAY_CHANGE`."""
    attributes = read_attributes(file)
    if attributes.get("command") != command:
        raise InputError(f"{path} was written by {attributes.get('command')}, not {command}. {_START_AGAIN}")
    earlier = problem_of(file)
    may_change = _MAY_CHANGE
    if problem.timing and earlier.timing and problem.timing.save_every != earlier.timing.save_every:
        if earlier.timing.end == earlier.timing.save_from:  # one record, so no interval to keep
            may_change = may_change | {"time.save_every"}
        elif "save_every" not in problem.document["time"]:  # the default follows time.end
            problem = problem.overridden({"time.save_every": earlier.timing.save_every})
    old, new = _settings(earlier), _settings(problem)
    for key in {**old, **new}:
        if key not in may_change and old.get(key) != new.get(key):
            raise changed(path, key.removeprefix("parameters."), old.get(key), new.get(key))
    return problem, earlier


def changed(path: Path, key: str, old: Any, new: Any) -> InputError:
    was, now = ("not set" if value is None else reprlib.repr(value) for value in (old, new))
    return InputError(
        f"{path} cannot be resumed: {key} was {was} and is now {now}. Set it back, or pass --force "
        "without --resume to start again."
    )


def _settings(problem: Problem) -> dict[str, Any]:
    """Return each dotted key's value: as a number and with defaults filled in, where that is known."""
    document = tomllib.loads(problem.run_file)
    for name, entry in document.get("parameters", {}).items():
        formula = entry["value"] if isinstance(entry, dict) else entry
        value = problem.parameters.get(name, entry)
        document["parameters"][name] = formula if _names_others(problem, formula) else value
    document["time"] = asdict(problem.timing) if problem.timing else {}
    clock = problem.clock
    document["time"] |= {"units": clock.unit, "start": clock.start and clock.instant(0)}
    for name, entry in document.get("data", {}).items():
        # Older files do not record a table's units of time, so compare the times that they lead to.
        entry.pop("point_units", None)
        entry["knots"] = problem.tables[name].knots.tolist()
        entry["values"] = np.where(np.isnan(entry["values"]), np.inf, entry["values"]).tolist()  # NaN ≠ NaN
    document["solver"] = asdict(problem.solver)
    # The order of these sets the order of the solver's state.
    for section in ("fields", "delays", "stages", "events"):
        document[f"the order of {section}"] = list(document.get(section, ()))
    return dict(_leaves(document))


def _names_others(problem: Problem, formula: Any) -> bool:
    """Return whether a formula uses parameters. It is then compared as text, as a sweep may vary them."""
    return isinstance(formula, str) and not problem.parameters.keys().isdisjoint(tokens(formula))


def _leaves(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
