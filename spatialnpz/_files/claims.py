"""Who is writing a file, and whether anyone has it open, on file systems with and without locks."""

import errno
import os
import platform
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from spatialnpz._errors import InputError

from .paths import hidden_path, remove_drafts

if sys.platform != "win32":
    import fcntl

_BEAT_SECONDS = 2.0  # between a writer's signs of life, where a lock cannot show it
_SILENT_BEATS = 10  # after which it is taken to be dead; a busy file server can stall for several
_LOOKS_PER_BEAT = 10
_MOUNTS = Path("/proc/self/mountinfo")
# On these a lock may be granted and yet hold on one node only, as with Lustre's `localflock`.
_NETWORKED = ("nfs", "lustre", "gpfs", "beegfs", "ceph", "panfs", "weka", "cifs", "smb", "afs", "fuse", "9p")


def try_lock(descriptor: int, *, shared: bool = False) -> bool | None:
    """Take the kind of lock that HDF5 uses. False if another holds it; None where there are no locks."""
    if sys.platform == "win32":
        return None
    try:
        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True


def _is_networked(descriptor: int) -> bool:
    try:
        mounts = _MOUNTS.read_text(errors="replace").splitlines()
    except OSError:
        return False
    device = os.fstat(descriptor).st_dev
    number = f"{os.major(device)}:{os.minor(device)}"
    return any(
        line.split()[2] == number and line.partition(" - ")[2].startswith(_NETWORKED) for line in mounts
    )


def is_surely_unused(path: Path) -> bool:
    """Whether the file has no other name and no reader. False where that cannot be known."""
    with suppress(OSError), path.open("rb") as file:
        descriptor = file.fileno()
        if os.fstat(descriptor).st_nlink == 1 and try_lock(descriptor) and not _is_networked(descriptor):
            return not _is_open_elsewhere(descriptor)
    return False


def _is_open_elsewhere(descriptor: int) -> bool:
    """Finds readers that take no lock, as with HDF5_USE_FILE_LOCKING=FALSE: Linux then refuses a lease."""
    if sys.platform == "linux":
        try:
            fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)  # the usual signal would end the process
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_WRLCK)
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
        except OSError as error:
            return error.errno == errno.EAGAIN
    return False


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Be the only writer of `path`. The claim ends with the process, however that ends."""
    marker = hidden_path(path, "lock")
    with ExitStack() as stack:
        while True:
            file = stack.enter_context(marker.open("ab"))
            locked = try_lock(file.fileno())
            lock_suffices = locked and not _is_networked(file.fileno())
            if locked is False or (not lock_suffices and _owner_lives(marker)):
                raise InputError(
                    f"{path} is being written by another process. Wait for it, or name another output."
                )
            if _still_named(file.fileno(), marker):
                break
            stack.close()  # the writer before removed it as we opened it
        try:
            with ExitStack() if lock_suffices else _heartbeat(marker):
                remove_drafts(path)
                yield
        finally:
            if not locked:  # Windows removes no file that is open; a lock must last until the name has gone
                stack.close()
            with suppress(OSError):
                marker.unlink()


def _still_named(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False


@contextmanager
def _heartbeat(marker: Path) -> Iterator[None]:
    """Keep changing the marker, which names this process."""
    ended = threading.Event()

    def beat() -> None:
        # Closing a file is what shows a change to other nodes.
        with suppress(OSError), marker.open("r+b") as file:
            file.write(f"{os.getpid():10} {os.urandom(4).hex()} {platform.node()}\n".encode())

    def keep_beating() -> None:
        while not ended.wait(_BEAT_SECONDS):
            beat()

    beat()
    thread = threading.Thread(target=keep_beating, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


def _owner_lives(marker: Path) -> bool:
    """Watch for a heartbeat. The marker's time would not do, since the nodes' clocks may differ."""
    import psutil

    def read() -> list[str]:
        with suppress(FileNotFoundError):
            return marker.read_text("utf-8", errors="replace").split()[:3]
        return []

    first = read()
    if len(first) < 3 or not first[0].isdecimal():
        return False
    if first[2] == platform.node() and not psutil.pid_exists(int(first[0])):
        return False
    for _ in range(_SILENT_BEATS * _LOOKS_PER_BEAT):
        time.sleep(_BEAT_SECONDS / _LOOKS_PER_BEAT)
        if (latest := read()) != first:
            return bool(latest)
    return False
