"""An output file that grows by checkpoints.

HDF5 is not safe against a crash, nor for a reader, while a file is open for writing. So all writing
goes to a hidden draft, and a checkpoint closes the draft and renames it over the output: the
output is always a whole file. The copy that it displaces becomes the next draft, once it has
been given what it lacks, which keeps the cost in proportion to the data. If it may
have a reader, the next draft is a new copy.
"""

import math
import os
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import h5netcdf
import h5py
import numpy as np

from spatialnpz._errors import ComputationError
from spatialnpz._files.claims import is_surely_unused
from spatialnpz._files.datasets import stored
from spatialnpz._files.format import stored_time_labels
from spatialnpz._files.hdf import DraftFile, read_attributes, write_attributes
from spatialnpz._files.paths import draft_path
from spatialnpz._files.years import read_times, store_as_days

from .dataset_layout import Layout
from .destination import Destination
from .stopping import Stop

_CHUNK_VALUES = 2**15  # 256 kB: few chunks to index, and little to read for one record
_LIST_CHUNK = 256  # times of an event
_COPY_BYTES = 2**19  # at a time, so that a stop is answered
_REUSE_FROM_BYTES = 2**25  # a smaller file is copied afresh in a few milliseconds
_FIRST_CHECKPOINT_SECONDS = 1.0  # a shorter run is written once
_STOP_WAIT_SECONDS = 0.4  # for which a stop waits on a copy, so that the file can be marked as interrupted
_WORK_PER_CHECKPOINT = 4  # compute for at least this many times as long as a checkpoint takes

Index = tuple[int | slice, ...]


class GrowingFile:
    """The output being written. Its context removes the draft and makes a disk error a ComputationError."""

    def __init__(self, dest: Destination, layout: Layout, stop: Stop, checkpoint_seconds: float) -> None:
        self._dest, self._layout, self._stop, self._seconds = dest, layout, stop, checkpoint_seconds
        self._draft: DraftFile | None = None
        self._file: h5py.File | None = None
        self._variables: dict[str, h5py.Dataset] = {}
        # Dated years are t in an open draft, and days in a published file.
        labelled = {**layout.coordinates, **layout.variables}
        self._years = [name for name, (_, labels) in labelled.items() if "scale_factor" in labels]
        self._spare = draft_path(dest.path)
        self._written: list[tuple[str, Index]] = []  # since the last checkpoint
        self._published_as: tuple[int, ...] | None = None
        self._began = self._stop_deadline = time.monotonic()
        self._due = self._began + min(checkpoint_seconds, _FIRST_CHECKPOINT_SECONDS)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: TracebackType | None) -> None:
        self._close()
        if self._draft:
            self._draft.discard()
        self._discard_spare()
        self._stop.advice = self._dest.advice()
        if isinstance(error, OSError):
            raise ComputationError(
                f"{self._dest.path} could not be written: {error.strerror or error}. {self._stop.advice}"
            ) from None

    @property
    def file(self) -> h5py.File:
        """Return the open draft."""
        assert self._file is not None
        return self._file

    def begin(self, unlimited: str | None = None) -> None:
        """Make the draft: empty, or a copy of the file to be resumed. The dimension `unlimited` grows."""
        self._draft = DraftFile(draft_path(self._dest.path), self._dest.path)
        if self._dest.resuming:
            self._copy_checkpoint()
        else:
            _create(self._draft, self._layout, unlimited)
        self._open()

    def write(self, name: str, index: Index, values: Any) -> None:
        assert self._draft
        if name not in self._variables:  # opening one takes as long as a small write
            self._variables[name] = self.file[name]
        variable, last = self._variables[name], index[-1] if index else None
        if name in self._layout.lists.values() and isinstance(last, slice) and last.stop > variable.shape[-1]:
            variable.resize(last.stop, axis=variable.ndim - 1)
        variable[index] = values
        self._draft.check()
        self._written.append((name, index))

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._due

    @property
    def has_new_data(self) -> bool:
        return bool(self._written)

    def checkpoint(self, attributes: Mapping[str, Any]) -> None:
        """Make the draft the output, and go on in another."""
        start = time.monotonic()
        with suppress(OSError):  # there may be no checkpoint yet, and not every file system has links
            last = self._dest.unfinished.stat()
            if _fingerprint(last) == self._published_as and last.st_size >= _REUSE_FROM_BYTES:
                os.link(self._dest.unfinished, self._spare)
        try:
            self._publish(attributes)
        except PermissionError:  # on Windows a reader is in the way; go on in this draft until the next time
            assert self._draft
            self._discard_spare()
            self._draft = DraftFile(self._draft.path, self._dest.path)
            self._open()
        else:
            self._next_draft()
        now = time.monotonic()
        # Early checkpoints come sooner, so that there is something to look at.
        wait = min(self._seconds, now - self._began)
        self._due = now + max(wait, _WORK_PER_CHECKPOINT * (now - start))

    def finish(self, attributes: Mapping[str, Any], good: bool) -> Path:
        """Make the last checkpoint, and return its path. Only a `good` result replaces an old file."""
        self._publish(attributes)
        return self._dest.complete() if good else self._dest.unfinished

    def _open(self) -> None:
        assert self._draft
        self._draft.check()
        self._file = h5py.File(self._draft, "r+", rdcc_nbytes=0)
        for name in self._years:
            self.file[name][...] = read_times(self.file[name])

    def _close(self) -> None:
        file, self._file, self._variables = self._file, None, {}
        if file is not None:
            file.close()

    def _publish(self, attributes: Mapping[str, Any]) -> None:
        assert self._draft
        write_attributes(self.file, {**attributes, "history": self._history(attributes["history"])})
        for name in self._years:
            store_as_days(self.file[name])
        self._close()
        self._draft.seal()
        self._dest.save(self._draft.path)

    def _history(self, line: Any) -> Any:
        """Return the history with this line, keeping what other releases and programs have added."""
        earlier = read_attributes(self.file).get("history")
        if not isinstance(line, str) or not isinstance(earlier, str):  # a parameter may have that name
            return line
        return earlier if line in earlier.splitlines() else f"{earlier}\n{line}"

    def _next_draft(self) -> None:
        self._stop_deadline = time.monotonic() + _STOP_WAIT_SECONDS
        self._published_as = _fingerprint(self._dest.unfinished.stat())
        if is_surely_unused(self._spare):
            self._catch_up()
        else:
            self._discard_spare()
            self._draft = DraftFile(draft_path(self._dest.path), self._dest.path)
            self._copy_checkpoint()
            self._open()
        self._written.clear()

    def _discard_spare(self) -> None:
        with suppress(OSError):
            self._spare.unlink()
        self._spare = draft_path(self._dest.path)

    def _stop_if_overdue(self) -> None:
        """Interrupt a long copy if a stop is requested. Nothing is lost: a checkpoint was just made."""
        assert self._draft
        self._draft.check()
        if self._stop.requested and time.monotonic() > self._stop_deadline:
            raise KeyboardInterrupt

    def _copy_checkpoint(self) -> None:
        assert self._draft
        with self._dest.unfinished.open("rb") as source:
            while block := source.read(_COPY_BYTES):
                self._draft.write(block)
                self._stop_if_overdue()

    def _catch_up(self) -> None:
        """Make the previous checkpoint the draft, and copy into it what has been written since."""
        self._draft, self._spare = DraftFile(self._spare, self._dest.path), draft_path(self._dest.path)
        self._open()
        with stored(self._dest.unfinished) as latest:
            for name, index in self._written:
                if self.file[name].shape != latest[name].shape:
                    self.file[name].resize(latest[name].shape)
                source = read_times(latest[name]) if name in self._years else latest[name]
                self.file[name][index] = source[index]
                self._stop_if_overdue()


def _fingerprint(stat: os.stat_result) -> tuple[int, int, int]:
    """Return numbers that change once another program has replaced a file or written to it."""
    return stat.st_ino, stat.st_size, stat.st_mtime_ns


def _create(draft: DraftFile, layout: Layout, unlimited: str | None) -> None:
    """Write the layout's dimensions, coordinates and empty variables into a new draft."""
    with h5netcdf.File(draft, "w") as file:
        lists = {layout.variables[name][0][-1]: _LIST_CHUNK for name in layout.lists.values()}
        file.dimensions = {dim: None if dim in (unlimited, *lists) else n for dim, n in layout.sizes.items()}
        for name, (values, labels) in layout.coordinates.items():
            if name == unlimited:
                variable = file.create_variable(name, (name,), float, chunks=_chunks((name,), layout.sizes))
            else:
                variable = file.create_variable(name, (name,), data=values)
            variable.attrs.update(stored_time_labels(labels) if name == "time" else labels)
        for name, (dims, labels) in layout.variables.items():
            if name in layout.texts:
                variable = file.create_variable(name, dims, h5py.string_dtype())
            else:
                chunks = _chunks(dims, layout.sizes | lists)
                variable = file.create_variable(name, dims, float, fillvalue=np.nan, chunks=chunks or None)
            variable.attrs.update(labels)


def _chunks(dims: tuple[str, ...], sizes: Mapping[str, int]) -> tuple[int, ...]:
    """Return a chunk shape of consecutive values, in equal parts so that little of the last is empty."""
    room, chunks = _CHUNK_VALUES, []
    for dim in reversed(dims):
        size = max(sizes[dim], 1)
        chunks.append(math.ceil(size / math.ceil(size / room)))
        room = max(room // size, 1)
    return tuple(reversed(chunks))
