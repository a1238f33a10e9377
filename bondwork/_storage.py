"""Private files on disk: versioned SQLite databases, and locks between processes."""

import fcntl
import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import IO

from bondwork._errors import BondworkError

SCHEMA_VERSION = 1
_SELF_CHECKING = "blobs"
"""A table too large to check on opening, whose rows are checked by their hash when read."""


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
            with ExitStack() as stack:
                database = sqlite3.connect(path, timeout=120, check_same_thread=False)
                stack.callback(database.close)
                _prepare(database, path, schema)
                stack.pop_all()
        except sqlite3.OperationalError as error:
            raise BondworkError(f"cannot open {path}: {error}") from None
        except sqlite3.DatabaseError as error:
            raise BondworkError(f"{path} is damaged ({error}): restore it from a copy") from None
    return database


def _prepare(database: sqlite3.Connection, path: Path, schema: str) -> None:
    """Change nothing in a file that is not known to be ours and sound."""
    (version,) = database.execute("PRAGMA user_version").fetchone()
    if version > SCHEMA_VERSION:
        raise BondworkError(f"{path} has version {version}, which needs a newer Bondwork")
    tables = _tables(database)
    is_new = version == 0 and not tables
    if not is_new:
        with closing(open_database(None, schema)) as model:
            if version != SCHEMA_VERSION or not _tables(model) <= tables:
                raise sqlite3.DatabaseError("it lacks the tables of Bondwork's state")
        for table in tables - {_SELF_CHECKING}:
            found = database.execute("SELECT * FROM pragma_quick_check(?)", (table,)).fetchall()
            if found != [("ok",)]:
                raise sqlite3.DatabaseError(f"its table {table} fails SQLite's check")
    database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")
    if is_new:
        stamp = f"PRAGMA user_version = {SCHEMA_VERSION}"
        database.executescript(f"BEGIN; {schema}; {stamp}; COMMIT;")


def _tables(database: sqlite3.Connection) -> set[str]:
    rows = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
    return {name for (name,) in rows}


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Wait for the lock. It excludes other threads too, and a process that dies lets go of it."""
    with _lock_file(path) as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


def try_lock(path: Path, shared: bool = False) -> IO[bytes] | None:
    """A file that holds the lock until it is closed, or None if another has it."""
    file = _lock_file(path)
    try:
        fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        return None
    return file


def require_writable(path: Path) -> None:
    """Find out that `write_whole` would fail before time or money is spent on what it writes."""
    if path.exists() and not path.is_file():
        problem = "it is not a regular file"
    elif not (folder := Path(os.path.realpath(path)).parent).is_dir():
        problem = f"there is no folder {path.parent}"
    elif not os.access(folder, os.W_OK):
        problem = f"the folder {folder} is read-only"
    else:
        return
    raise BondworkError(f"cannot write {path}: {problem}")


def write_whole(path: Path, data: bytes) -> None:
    """Write a file so that a crash leaves the old contents or the new, never a part."""
    draft = path.with_name(f".{os.getpid()}-{threading.get_native_id()}.draft")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise BondworkError(f"cannot write {path}: {error.strerror}") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def _lock_file(path: Path) -> IO[bytes]:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    return path.open("ab")
