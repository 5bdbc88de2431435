"""Output paths: checked before computing, and replaced in one step by a draft."""

from __future__ import annotations

import glob
import os
import stat
import sys
import time
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

from spatialnpz._errors import InputError

Output: TypeAlias = str | os.PathLike[str]
_TOKEN_BYTES = 6
_NAME_BYTES = 220  # of the output's name in a hidden one, which leaves room within the usual 255
_ACCESS_LIST = "system.posix_acl_access"
# In seconds. Windows refuses to rename over an open file, and a virus scanner opens each new one briefly.
_RENAME_PAUSES = (0.01, 0.05, 0.2, 0.5)


def output_path(output: Output) -> Path:
    """The absolute path with links followed, so that every name of a file leads to one claim."""
    if not isinstance(output, str | os.PathLike) or not os.fspath(output) or "\0" in os.fspath(output):
        raise InputError(f"The output must be the name of a file, such as result.nc, not {output!r}.")
    return Path(os.path.realpath(os.path.expanduser(output)))


def check_output(output: Output, force: bool = False) -> Path:
    """Refuse an output that exists (unless `force`) or that cannot be written."""
    path = output_path(output)
    if os.fspath(output).endswith((os.sep, "/")) or (os.path.exists(path) and not os.path.isfile(path)):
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


def hidden_path(path: Path, ending: str) -> Path:
    name = os.fsdecode(os.fsencode(path.name)[:_NAME_BYTES])
    return path.with_name(f".{name}.{ending}")


def draft_path(path: Path) -> Path:
    """A new hidden name beside `path`. No two writers share one, even where locks do not work."""
    return hidden_path(path, f"{os.urandom(_TOKEN_BYTES).hex()}.draft")


def remove_drafts(path: Path) -> None:
    """Clear up after writers that were killed."""
    stem = glob.escape(hidden_path(path, "").name)
    for draft in path.parent.glob(f"{stem}{'[0-9a-f]' * 2 * _TOKEN_BYTES}.draft"):
        with suppress(OSError):
            draft.unlink()


def inherit_permissions(draft: Path, old: Path, *, writable: bool = False) -> None:
    """Give a draft the mode, owner, group and access list of `old`, as far as that exists and we may."""
    try:
        status = old.stat()
    except OSError:
        return
    if sys.platform != "win32":
        for owner in ((-1, status.st_gid), (status.st_uid, -1)):
            with suppress(OSError):
                os.chown(draft, *owner)
    if sys.platform == "linux":
        with suppress(OSError):
            os.setxattr(draft, _ACCESS_LIST, os.getxattr(old, _ACCESS_LIST))
    with suppress(OSError):
        draft.chmod(stat.S_IMODE(status.st_mode) | (stat.S_IRUSR | stat.S_IWUSR if writable else 0))


def replace(draft: Path, path: Path) -> None:
    """Rename a draft over `path`, whose permissions it takes. Raises PermissionError if that is refused."""
    if draft == path:
        return
    inherit_permissions(draft, path)
    for pause in _RENAME_PAUSES:
        with suppress(PermissionError):
            return os.replace(draft, path)
        time.sleep(pause)
    try:
        os.replace(draft, path)
    except PermissionError as error:
        inherit_permissions(draft, path, writable=True)
        raise PermissionError(error.errno, "it is open in another program, or may not be replaced") from None
