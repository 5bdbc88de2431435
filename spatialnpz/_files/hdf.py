"""The files under HDF5, for writing and for reading, and its attributes."""

import errno
import io
import os
import shutil
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .paths import inherit_permissions

_COPY_BYTES = 2**22  # at a time, so that Ctrl-C is answered


class DraftFile(io.FileIO):
    """A file that keeps write errors from HDF5, which cannot close a file after one and may crash.

    `check` raises the error instead, and the draft is then thrown away.
    """

    error: OSError | None = None

    def __init__(self, path: Path, output: Path) -> None:
        path.touch()
        inherit_permissions(path, output, writable=True)
        super().__init__(path, "r+")
        self.path = path
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        whole = rest = memoryview(data).cast("B")
        try:
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error.with_traceback(None)
        if rest:
            self._unwritten.append((self.tell(), bytes(rest)))
            self.seek(len(rest), os.SEEK_CUR)
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        """HDF5 must read back what it believes it wrote, and zeros past the end."""
        view, start = memoryview(buffer).cast("B"), self.tell()
        count = super().readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        for offset, data in self._unwritten:
            low, high = max(start, offset), min(start + len(view), offset + len(data))
            if low < high:
                view[low - start : high - start] = data[low - offset : high - offset]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error.with_traceback(None)
            return size or 0

    def check(self) -> None:
        if self.error:
            raise self.error

    def seal(self) -> None:
        """Close, with everything on the disk, so that a power cut after the renaming loses nothing."""
        self.check()
        os.fsync(self.fileno())
        self.close()

    def discard(self) -> None:
        self.close()
        self.path.unlink(missing_ok=True)


class PinnedFile(io.RawIOBase):
    """Goes on reading the same file when another takes its name, and holds none of HDF5's locks."""

    mode = "rb"

    def __init__(self, path: Path) -> None:
        self._file: Any = io.FileIO(path)
        self._size = os.fstat(self.fileno()).st_size
        self._position = 0  # the descriptor's own would be shared with forked processes

    def detach(self, folder: Path) -> None:
        """Read from now on a nameless copy in `folder`, so that nothing done to the file can matter."""
        if shutil.disk_usage(folder).free < self._size:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        copy = tempfile.TemporaryFile(dir=folder, prefix=".", buffering=0)  # noqa: SIM115
        try:
            _copy(self._file, copy, self._size)
        except BaseException:
            copy.close()
            raise
        self._file.close()
        self._file = copy

    def fileno(self) -> int:
        return self._file.fileno()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        if os.fstat(self.fileno()).st_size < self._size:  # HDF5 would read zeros
            raise OSError(f"{self._file.name} has been written over since it was opened. Open it again.")
        if hasattr(os, "preadv"):
            count = os.preadv(self.fileno(), [buffer], self._position)
        else:
            self._file.seek(self._position)
            count = self._file.readinto(buffer) or 0
        self._position += count
        return count

    def close(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()
        super().close()

    def __deepcopy__(self, memo: Any) -> "PinnedFile":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        self.seek(0)
        return io.BytesIO, (self.readall(),)


def _copy(source: Any, target: Any, size: int) -> None:
    done = 0
    with suppress(AttributeError, OSError):  # Linux shares the blocks, where the file system can
        while count := os.copy_file_range(source.fileno(), target.fileno(), _COPY_BYTES, done, done):
            done += count
    while done < size:
        source.seek(done)
        target.seek(done)
        if not (count := target.write(source.read(_COPY_BYTES))):
            raise OSError(errno.EIO, "it has been written over")
        done += count


def read_attributes(owner: h5py.HLObject) -> dict[str, Any]:
    """Attributes as plain Python values, without HDF5's and NetCDF's own."""
    own = ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "_NCProperties", "_FillValue")
    names = [name for name in owner.attrs if name not in own and not name.startswith("_Netcdf4")]
    return {name: _plain(owner.attrs[name]) for name in names}


def _plain(value: Any) -> Any:
    if isinstance(value, h5py.Empty):
        return ""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def write_attributes(owner: h5py.HLObject, attributes: Mapping[str, Any]) -> None:
    """Change in place where possible: HDF5 lets an object have attributes created only 65535 times."""
    stored = read_attributes(owner)
    for name, value in attributes.items():
        if type(stored.get(name)) is not type(_plain(value)):
            owner.attrs[name] = value
        elif stored[name] != value:
            owner.attrs.modify(name, value)
