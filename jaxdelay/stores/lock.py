"""Keeping a store to one writer at a time.

The system's lock on `.lock` ends with its process, however that ends. Some network file
systems have no such locks. There the file `.writer` stands in, and as it outlives a
kill, it says who made it.
"""

import contextlib
import errno
import os
import socket
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import psutil

from jaxdelay.errors import JaxdelayError, warn

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL)
_HELD = (errno.EAGAIN, errno.EACCES)

# A process's start is worked out from the time of boot, which moves with the clock.
_CLOCK_SLACK = 60.0  # seconds


class _Writer(NamedTuple):
    """The process that a marker names. Its first two lines are the number and host."""

    process: int
    host: str

    def __str__(self) -> str:
        return f"process {self.process} on {self.host}"


@contextlib.contextmanager
def only_writer(store: Path, job: str = "sweep") -> Iterator[None]:
    """Hold the store for the block, or refuse if another job holds it."""
    marker = store / ".writer"
    with open(store / ".lock", "ab") as file:
        locked = _lock(store, file.fileno(), job)
        if not locked:
            # In format 1 the lock file itself may be the marker.
            _refuse_if_marked(store, store / ".lock")
        _refuse_if_marked(store, marker)
        if locked:
            yield
            return
        with _marked(store, marker, job):
            warn(
                f"the file system of {store} has no locks, so the file {marker.name} "
                f"in it keeps others out. If this {job} is killed, delete that "
                "file to resume on another machine"
            )
            yield


def _lock(store: Path, descriptor: int, job: str) -> bool:
    """Lock an open file until it is closed. False if its file system has no locks."""
    try:
        if sys.platform == "win32":
            import msvcrt

            os.lseek(descriptor, 0, os.SEEK_SET)
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in _HELD:
            raise _in_use(store, job) from None
        if error.errno in _NO_LOCKS:
            return False
        raise
    return True


def _in_use(store: Path, job: str) -> JaxdelayError:
    return JaxdelayError(
        f"{store} is in use by another running {job}; wait for it, or stop it"
    )


def _refuse_if_marked(store: Path, marker: Path) -> None:
    """Refuse a store whose marker names a process that may be alive, or clear it."""
    try:
        lines = marker.read_text("utf-8", errors="replace").splitlines()
        made = marker.stat().st_mtime
    except FileNotFoundError:
        return
    if not lines and marker.name == ".lock":
        return
    named = len(lines) >= 2 and lines[0].isdecimal()
    writer = _Writer(int(lines[0]), lines[1]) if named else None
    if writer is None or not _has_ended(writer, made):
        raise JaxdelayError(
            f"{store} is in use by {writer or 'another job'}, or was when that was "
            f"killed. If it has ended, delete {marker} and run the same command again"
        )
    marker.unlink(missing_ok=True)


def _has_ended(writer: _Writer, marked_at: float) -> bool:
    """Whether the process is known to be gone, which only its own host can tell."""
    if writer.host != socket.gethostname():
        return False
    try:
        process = psutil.Process(writer.process)
        number_was_reused = process.create_time() > marked_at + _CLOCK_SLACK
        return bool(number_was_reused or process.status() == psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return True
    except psutil.AccessDenied:
        return False


@contextlib.contextmanager
def _marked(store: Path, marker: Path, job: str) -> Iterator[None]:
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        raise _in_use(store, job) from None
    try:
        marker.write_text(f"{os.getpid()}\n{socket.gethostname()}\n", "utf-8")
        yield
    finally:
        with contextlib.suppress(OSError):
            marker.unlink()
