"""Open versioned SQLite databases, each brought up to date by a chain of migrations."""

import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

from bondwork._base.disk import locks, mounts
from bondwork._base.errors import BondworkError
from bondwork._base.log import warn
from bondwork._store.connection import connect, writer

Change = str | Callable[[sqlite3.Connection], None]
"""A change is SQL statements, or a function that changes a database without committing."""


class Schema(NamedTuple):
    """`steps[n]` takes a database from version `n` to `n + 1`. A released step never changes.

    A new database goes through every step too, so it cannot differ from a migrated one.
    """

    steps: tuple[tuple[Change, ...], ...]

    @property
    def version(self) -> int:
        return len(self.steps)


class InUse(BondworkError):
    """A database needs migrating, but a process of an older release has it open."""


def open_database(path: Path | None, schema: Schema) -> sqlite3.Connection:
    """Open the database at `path`, or one in memory, at the latest version of `schema`.

    A commit is on the disk when it returns. Amounts are stored as text, since they pass 64 bits.
    """
    if path is None:
        database = connect(None)
        _migrate(database, schema, 0)
        return database
    if kind := mounts.network_kind(path.parent):
        raise BondworkError(
            f"{path.parent} is on a network file system ({kind}), where SQLite's write-ahead log"
            " can corrupt the state: move the state folder to a local disk, and name it with"
            " --state-dir"
        )
    # SQLite does not wait for a lock while it switches to its write-ahead log.
    with locks.locked(path.with_suffix(".opening"), f"opens {path.name}"), _explaining(path):
        if not path.exists():
            path.touch(0o600)
        with closing(connect(path)) as database:
            version = _sound_version(database, path, schema)
        if version < schema.version:
            _upgrade(path, schema, version)
        with ExitStack() as stack:
            database = connect(path)
            stack.callback(database.close)
            database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")
            # A connection takes the lock that keeps later releases from migrating when it reads.
            _tables(database)
            stack.pop_all()
    return database


@contextmanager
def transaction(database: sqlite3.Connection) -> Iterator[sqlite3.Connection]:
    """Take the write lock at once, so that what is read inside stays true until the commit.

    Inside another transaction it commits nothing, and an error undoes only its own writes.
    """
    is_nested = database.in_transaction
    if is_nested:
        database.execute("SAVEPOINT nested")
    try:
        if not is_nested:
            _begin(database)  # In here, since Ctrl-C may come once it has the lock.
        yield database
        database.execute("RELEASE nested" if is_nested else "COMMIT")
    except BaseException:
        # After some errors, such as a full disk, SQLite has undone the whole transaction itself.
        if database.in_transaction:
            for statement in (
                ("ROLLBACK TO nested", "RELEASE nested") if is_nested else ["ROLLBACK"]
            ):
                database.execute(statement)
        raise


def passes_check(database: sqlite3.Connection) -> bool:
    """It reads the whole file, and may raise for damage that keeps it from doing so."""
    return database.execute("PRAGMA quick_check(1)").fetchall() == [("ok",)]


def _begin(database: sqlite3.Connection) -> None:
    (patience,) = database.execute("PRAGMA busy_timeout").fetchone()
    database.execute(f"PRAGMA busy_timeout = {min(patience, int(1000 * locks.QUIET_SECONDS))}")
    try:
        database.execute("BEGIN IMMEDIATE")
        return
    except sqlite3.OperationalError as error:
        if not _is_busy(error):
            raise
    finally:
        database.execute(f"PRAGMA busy_timeout = {patience}")
    warn(f"waiting for {writer(database)}")
    database.execute("BEGIN IMMEDIATE")


def _is_busy(error: sqlite3.OperationalError) -> bool:
    return error.sqlite_errorcode & 0xFF == sqlite3.SQLITE_BUSY


@contextmanager
def _explaining(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise BondworkError(f"cannot open {path}: {error}") from None
    except sqlite3.DatabaseError as error:
        raise BondworkError(f"{path} is damaged ({error}): restore it from a copy") from None


def _sound_version(database: sqlite3.Connection, path: Path, schema: Schema) -> int:
    """Return the file's version. Nothing is changed in a file that is not known to be ours."""
    version: int = database.execute("PRAGMA user_version").fetchone()[0]
    if version > schema.version:
        raise BondworkError(f"{path} has version {version}, which needs a newer Bondwork")
    tables = _tables(database)
    if version < 0 or (version == 0 and tables) or not _tables_at(schema, version) <= tables:
        raise sqlite3.DatabaseError("it lacks the tables of Bondwork's state")
    # Both ends of each table, since a whole check would take longer with every task. SQLite
    # reports any other damaged page when it is read.
    for table in tables:
        for order in ("ASC", "DESC"):
            database.execute(f'SELECT rowid FROM "{table}" ORDER BY rowid {order} LIMIT 1')
    return version


def _upgrade(path: Path, schema: Schema, version: int) -> None:
    with closing(connect(path, patience=0)) as database:
        # Under a write-ahead log, this lock is to be had only if nobody else has the file open.
        database.execute("PRAGMA locking_mode = EXCLUSIVE")
        try:
            database.executescript("BEGIN EXCLUSIVE; COMMIT;")
        except sqlite3.OperationalError as error:
            if not _is_busy(error):
                raise
            raise InUse(
                f"an older Bondwork is still using {path}: let it finish or stop it, and then"
                " run this again"
            ) from None
        if not passes_check(database):
            raise sqlite3.DatabaseError("it fails SQLite's check")
        database.execute("PRAGMA synchronous = FULL")
        _migrate(database, schema, version)


def _migrate(database: sqlite3.Connection, schema: Schema, version: int) -> None:
    for reached, step in enumerate(schema.steps[version:], start=version + 1):
        with transaction(database):
            _apply(database, step)
            database.execute(f"PRAGMA user_version = {reached}")


def _apply(database: sqlite3.Connection, step: Sequence[Change]) -> None:
    for change in step:
        if not isinstance(change, str):
            change(database)
            continue
        # One by one, since `executescript` would commit first.
        statement = ""
        for piece in change.split(";"):
            statement += f"{piece};"
            if sqlite3.complete_statement(statement):
                database.execute(statement)
                statement = ""


@cache
def _tables_at(schema: Schema, version: int) -> set[str]:
    with closing(open_database(None, Schema(schema.steps[:version]))) as model:
        return _tables(model)


def _tables(database: sqlite3.Connection) -> set[str]:
    rows = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
    return {name for (name,) in rows}
