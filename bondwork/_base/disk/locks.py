"""Processes and threads exclude each other with locks on files. A forked child holds none."""

import fcntl
import io
import os
import sys
import threading
from contextlib import suppress
from pathlib import Path

from bondwork._base import forks, threads
from bondwork._base.log import warn

QUIET_SECONDS = 2.0
"""A wait for a lock is announced once it has lasted so long."""
_NOTE_BYTES = 200


class Lock(io.FileIO):
    """It is held until it is closed or its process dies. The file says who holds it, and why."""

    _is_noted = False

    def __init__(self, path: Path) -> None:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with forks.held_off:
            super().__init__(os.open(path, os.O_RDWR | os.O_CREAT, 0o600), "r+")
            forks.private(self)

    def take(self, mode: int, doing: str) -> bool:
        try:
            fcntl.flock(self, mode)
        except BlockingIOError:
            return False
        if mode & fcntl.LOCK_EX:
            self._note(f"{os.getpid()} ({Path(''.join(sys.argv[:1])).name}), which {doing}")
        return True

    def close(self) -> None:
        if not self.closed:
            if self._is_noted:
                self._note("")
            # Closing is not enough while a child that has only just begun still has its copy.
            with suppress(OSError):
                fcntl.flock(self, fcntl.LOCK_UN)
        super().close()

    def _note(self, text: str) -> None:
        self._is_noted = True
        with suppress(OSError):  # A full disk is no reason to refuse a lock.
            os.pwrite(self.fileno(), text.encode(errors="replace").ljust(_NOTE_BYTES), 0)


def locked(path: Path, doing: str) -> Lock:
    """Wait for the lock. `doing` ends the sentence "waiting for process 12, which ..."."""
    if lock := try_lock(path, doing):
        return lock
    lock, is_over = Lock(path), threading.Event()

    def announce() -> None:
        if not is_over.wait(QUIET_SECONDS):
            warn(f"waiting for {holder(path)}")

    try:
        with suppress(RuntimeError):  # With no thread to spare, the wait is a silent one.
            threads.start("waiting", announce)
        lock.take(fcntl.LOCK_EX, doing)
    except BaseException:
        lock.close()
        raise
    finally:
        is_over.set()
    return lock


def try_lock(path: Path, doing: str = "uses the same state", shared: bool = False) -> Lock | None:
    """Return the lock, or None if another has it."""
    lock = Lock(path)
    if lock.take((fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB, doing):
        return lock
    lock.close()
    return None


def holder(path: Path) -> str:
    """Say who holds a lock. An older release leaves no note, and a killed process an old one."""
    with suppress(OSError, ValueError):
        note = path.read_text(errors="replace")[:_NOTE_BYTES].strip()
        os.kill(int(note.partition(" ")[0]), 0)
        return f"process {note}"
    return f"another process, which holds {path}"
