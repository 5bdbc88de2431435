"""Output paths: checked before computing, claimed by one writer, and replaced in one step."""

from __future__ import annotations

import errno
import glob
import os
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

from spatialnpz._errors import InputError

if sys.platform != "win32":
    import fcntl

Output: TypeAlias = str | os.PathLike[str]
_TOKEN_BYTES = 6


def output_path(output: Output) -> Path:
    """The absolute path with links followed, so that every name of a file leads to one claim."""
    if not isinstance(output, str | os.PathLike) or not os.fspath(output) or "\0" in os.fspath(output):
        raise InputError(f"The output must be the name of a file, such as result.nc, not {output!r}.")
    return Path(os.path.realpath(os.path.expanduser(output)))


def check_output(output: Output, force: bool = False) -> Path:
    """Refuse an output that exists (unless `force`) or that cannot be written."""
    path = output_path(output)
    if os.fspath(output).endswith(os.sep) or (os.path.exists(path) and not os.path.isfile(path)):
        raise InputError(f"{output} is a folder or a device. Name a file as the output.")
    if os.path.exists(path) and not force:
        raise InputError(f"{output} exists. Pass --force to replace it, or name another output.")
    if not os.path.isdir(path.parent):
        raise InputError(f"{output} cannot be written: there is no folder {path.parent}. Make it first.")
    try:
        with suppress(FileNotFoundError):
            path.stat()  # the name may be too long
        probe = draft_path(path)
        probe.touch(exist_ok=False)
        probe.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{output} cannot be written: {error.strerror}. Name another output.") from None
    return path


def require_dataset_name(output: Output, tables: Collection[str]) -> None:
    """Refuse an output that is surely a slip, since `force` would then destroy one of the run's inputs."""
    path = output_path(output)
    if path in map(output_path, tables):
        raise InputError(f"{output} is a table that this run reads. Name another output.")
    if Path(output).suffix.lower() in (".toml", ".csv", ".tsv", ".txt"):
        raise InputError(f"{output}: the output is a NetCDF file. End its name with .nc or .h5.")


def _hidden(path: Path, ending: str) -> Path:
    name = os.fsdecode(os.fsencode(path.name)[:220])  # leaves room within the usual 255 bytes
    return path.with_name(f".{name}.{ending}")


def draft_path(path: Path) -> Path:
    """A new hidden name beside `path`. No two writers share one, even where locks do not work."""
    return _hidden(path, f"{os.urandom(_TOKEN_BYTES).hex()}.draft")


def try_lock(descriptor: int, *, shared: bool = False) -> bool | None:
    """Take the kind of lock that HDF5 uses. False if another holds it; None where there are no locks."""
    if sys.platform == "win32":
        return None
    try:
        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Be the only writer of `path`. The claim ends with the process, however that ends."""
    marker = _hidden(path, "lock")
    while True:
        with marker.open("ab") as file:
            locked = try_lock(file.fileno())
            if locked is False:
                raise InputError(
                    f"{path} is being written by another process. Wait for it, or name another output."
                )
            if not _still_named(file.fileno(), marker):
                continue  # the writer before removed it as we opened it
            try:
                if locked:
                    _remove_drafts(path)
                yield
            finally:
                with suppress(OSError):
                    marker.unlink()
            return


def _still_named(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False


def _remove_drafts(path: Path) -> None:
    """Clear up after writers that were killed."""
    stem = glob.escape(_hidden(path, "").name)
    for draft in path.parent.glob(f"{stem}{'[0-9a-f]' * 2 * _TOKEN_BYTES}.draft"):
        with suppress(OSError):
            draft.unlink()
