"""A connection to SQLite belongs to the process that made it, and to a disk of this machine."""

import sqlite3
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from bondwork._base import forks
from bondwork._base.errors import BondworkError

PATIENCE_SECONDS = 120
_open_in_parent: set[Path | None] = set()


class Connection(sqlite3.Connection):
    path: Path | None = None
    """It names the file while that is open."""

    def close(self) -> None:
        super().close()
        self.path = None


class _Inherited(Connection):
    """Even closing it in a forked child could undo or delete what the parent has written."""

    in_transaction = False

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise _forked(self.path)

    execute = executemany = executescript = cursor = commit = rollback = __enter__ = _refuse

    def close(self) -> None:
        pass


def connect(path: Path | None, options: str = "", patience: float = PATIENCE_SECONDS) -> Connection:
    """Open a file, or else a database in memory. Python begins no transaction of its own on it."""
    # SQLite notes its locks for each process. In a child it would trust the parent's notes, take
    # no lock, and so let others delete the log that the child writes to.
    if path and (path := path.resolve()) in _open_in_parent:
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


def _disown(database: Connection) -> None:
    database.__class__ = _Inherited
    _open_in_parent.add(database.path)


def _forked(path: Path | None) -> BondworkError:
    return BondworkError(
        f"this process was forked while {path or 'the state'} was open, and SQLite cannot share"
        " it across a fork: fork before you open it, or use multiprocessing's method 'spawn'"
    )
