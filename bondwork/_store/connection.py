"""A connection to SQLite belongs to the process that made it.

SQLite notes its locks for each process. A forked child would trust its parent's notes, take no
lock, and so let others delete the log that it writes to. Only closing the inherited connections
clears the notes, and that is harmless only if all are idle. So a fork waits until they are.
"""

import os
import sqlite3
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NoReturn

from bondwork._base import clock, forks
from bondwork._base.errors import BondworkError

PATIENCE_SECONDS = 120
_FORK_SECONDS = 3.0
_busy: set[int] = set()
"""These are the ids of the connections that are in a statement or a transaction."""
_forking = threading.RLock()
"""No idle connection becomes busy while a fork holds this."""
_busy_in_parent: set[Path | None] = set()
_dropped: list["Connection"] = []
"""These were finalized while another thread held `_forking`, and are still to be closed."""


class _Rows:
    """These stand in for a cursor, which would keep its connection busy until it was read."""

    def __init__(self, cursor: sqlite3.Cursor) -> None:
        with closing(cursor):
            self._rows, self.rowcount = iter(cursor.fetchall()), cursor.rowcount

    def __iter__(self) -> Iterator[Any]:
        return self._rows

    def fetchone(self) -> Any:
        return next(self._rows, None)

    def fetchall(self) -> list[Any]:
        return list(self._rows)


def _watched(method: Callable[..., sqlite3.Cursor | None]) -> Any:
    def run(database: sqlite3.Connection, *arguments: Any) -> _Rows | None:
        try:
            if id(database) not in _busy:
                with _forking:
                    _busy.add(id(database))
            cursor = method(database, *arguments)
            return _Rows(cursor) if cursor else None
        finally:
            if not _is_in_transaction(database):
                _busy.discard(id(database))

    return run


def _is_in_transaction(database: sqlite3.Connection) -> bool:
    try:
        return database.in_transaction
    except sqlite3.ProgrammingError:  # It is closed.
        return False


class Connection(sqlite3.Connection):
    path: Path | None = None
    """It names the file while that is open."""

    execute = _watched(sqlite3.Connection.execute)
    executemany = _watched(sqlite3.Connection.executemany)
    executescript = _watched(sqlite3.Connection.executescript)
    backup = _watched(sqlite3.Connection.backup)

    def close(self) -> None:
        _watched(sqlite3.Connection.close)(self)
        self.path = None

    def __del__(self) -> None:
        """This must not wait for a fork, since it may run under a lock that the fork needs."""
        if not _forking.acquire(blocking=False):
            _dropped.append(self)
            return
        _busy.add(id(self))
        _forking.release()
        with suppress(sqlite3.ProgrammingError):  # It never opened.
            self.close()


class _Inherited(Connection):
    in_transaction = False

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise _forked(self.path)

    execute = executemany = executescript = cursor = commit = rollback = __enter__ = _refuse

    def close(self) -> None:
        """If it was busy, closing it could undo or delete what the parent has written."""


def connect(path: Path | None, options: str = "", patience: float = PATIENCE_SECONDS) -> Connection:
    """Open a file, or else a database in memory. Python begins no transaction of its own on it."""
    _close_dropped()
    if path and (path := path.resolve()) in _busy_in_parent:
        raise _forked(path)
    with forks.held_off:
        database = sqlite3.connect(
            f"{path.as_uri()}?{options}" if path else ":memory:",
            timeout=patience,
            isolation_level=None,
            check_same_thread=False,
            factory=Connection,
            uri=True,
        )
        database.path = path
        return forks.private(database, _disown)


def open_to_read(path: Path) -> Connection:
    """Open a database without changing it, even where its folder is read-only."""
    in_use = path.with_name(f"{path.name}-wal").exists()
    return connect(path, "mode=ro" if in_use else "immutable=1")


def writer(database: sqlite3.Connection) -> str:
    """Say who holds the write lock, which is byte 120 of a file beside the database."""
    path = getattr(database, "path", None)
    # Only Linux tells without our opening that file, which would drop this process's locks on it.
    with suppress(OSError):
        inode = Path(f"{path}-shm").stat().st_ino
        for line in Path("/proc/locks").read_text().splitlines():
            *_, kind, process, file, first, _ = line.split()
            if (kind, first) == ("WRITE", "120") and file.endswith(f":{inode}"):
                return f"process {process}, which writes to {path}"
    return f"another process, which writes to {path}"


def _close_dropped() -> None:
    with suppress(IndexError, sqlite3.ProgrammingError):
        while True:
            _dropped.pop().close()


def _disown(database: Connection) -> None:
    if _busy:
        _busy_in_parent.add(database.path)
    else:
        sqlite3.Connection.close(database)
    database.__class__ = _Inherited


def _forked(path: Path | None) -> BondworkError:
    return BondworkError(
        f"this process was forked while {path or 'the state'} was in use, and SQLite cannot share"
        " it across a fork: use multiprocessing's method 'spawn'"
    )


def _wait_until_idle() -> None:
    _forking.acquire()
    give_up = clock.monotonic() + _FORK_SECONDS
    while _busy and clock.monotonic() < give_up:
        clock.sleep(0.001)


def _in_parent() -> None:
    _forking.release()
    _close_dropped()


def _in_child() -> None:
    while _dropped:  # `forks` does not know of these.
        forks.keep(database := _dropped.pop())
        with suppress(sqlite3.ProgrammingError):
            _disown(database)
    _busy.clear()
    _forking.release()


# The hooks of `forks` were registered first, so they run between these.
os.register_at_fork(before=_wait_until_idle, after_in_parent=_in_parent, after_in_child=_in_child)
