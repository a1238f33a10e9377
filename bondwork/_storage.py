"""Private files on disk: versioned SQLite databases, and locks between processes."""

import fcntl
import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from bondwork._errors import BondworkError

SCHEMA_VERSION = 1


def open_database(path: Path | None, schema: str) -> sqlite3.Connection:
    """Open the database at `path`, or one in memory, and create `schema` in it if it is new.

    A commit is on the disk when it returns. Amounts are stored as text, since they pass 64 bits.
    """
    if path is None:
        database = sqlite3.connect(":memory:", check_same_thread=False)
        database.executescript(schema)
        return database
    # SQLite does not wait for a lock while it switches to its write-ahead log.
    with locked(path.with_suffix(".opening")):
        if not path.exists():
            path.touch(0o600)
        try:
            database = sqlite3.connect(path, timeout=120, check_same_thread=False)
            (version,) = database.execute("PRAGMA user_version").fetchone()
            if version > SCHEMA_VERSION:
                database.close()
                raise BondworkError(f"{path} has version {version}, which needs a newer Bondwork")
            database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")
            if version == 0:
                stamp = f"PRAGMA user_version = {SCHEMA_VERSION}"
                database.executescript(f"BEGIN; {schema}; {stamp}; COMMIT;")
        except sqlite3.DatabaseError as error:
            raise BondworkError(f"cannot open {path}: {error}") from None
    return database


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Wait for the lock. It excludes other threads too, and a process that dies lets go of it."""
    with _lock_file(path) as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


def try_lock(path: Path) -> IO[bytes] | None:
    """A file that holds the lock until it is closed, or None if another has it."""
    file = _lock_file(path)
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        return None
    return file


def write_whole(path: Path, data: bytes) -> None:
    """Write a file so that a crash leaves the old contents or the new, never a part."""
    draft = path.with_name(f".{os.getpid()}.draft")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _lock_file(path: Path) -> IO[bytes]:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    return path.open("ab")
