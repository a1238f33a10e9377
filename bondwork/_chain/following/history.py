"""Read what the chain shows about an account, for those who run no party of it.

What was read is kept in the state folder's `history`, which may be deleted at any time.
"""

import sqlite3
from collections import Counter
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

from bondwork._base import clock
from bondwork._base.disk.locks import try_lock
from bondwork._base.errors import BondworkError
from bondwork._base.log import warn
from bondwork._chain.errors import NodeError
from bondwork._chain.escrow import Escrow
from bondwork._chain.following import follower
from bondwork._chain.following.log_reader import Expired, LogReader, Width, topic_of
from bondwork._chain.following.log_store import LogStore
from bondwork._chain.following.tracker import Tracker
from bondwork._chain.naming import chain_name, key_folder
from bondwork._protocol.abi import ESCROW
from bondwork._protocol.events import AuditClosed, decode_event
from bondwork._protocol.ledger import Ledger
from bondwork._store.connection import connect, open_to_read
from bondwork._store.database import Schema, open_database, transaction

Found = TypeVar("Found")

_SLASHES = """
CREATE TABLE slashes (task BLOB PRIMARY KEY);
CREATE TABLE unread (first INTEGER PRIMARY KEY, last INTEGER NOT NULL);
CREATE TABLE reading (id INTEGER PRIMARY KEY CHECK (id = 0), head INTEGER, width INTEGER);
"""
_SLASHES_SCHEMA = Schema(((_SLASHES,),))
_MOST_REQUESTS = 100
_OVERLAP = 8


def account_history(escrow: Escrow, address: str, state_dir: Path) -> tuple[Ledger, Counter[str]]:
    """Return the account's ledger at the latest block, and how many of its tasks ended in each way.

    The free balance is the escrow's own. Unless `Ledger.is_whole`, the rest leaves out old tasks.
    """
    read = partial(_read_account, escrow, address, state_dir)
    ledger = _remembering(_file(escrow, state_dir, address), follower.SCHEMA, read)
    return ledger, Counter(ledger.outcomes)


def slashes(escrow: Escrow, server: str, auditor: str, state_dir: Path) -> int:
    """Say how often `auditor` has found a result of `server` wrong, for any client.

    One call makes about a hundred requests at most, for the newest blocks that it has not read.
    """
    path = _file(escrow, state_dir, f"{server}-{auditor}-slashes")
    return _remembering(path, _SLASHES_SCHEMA, partial(_count_slashes, escrow, server, auditor))


def _file(escrow: Escrow, state_dir: Path, subject: str) -> Path:
    return state_dir / "history" / f"{chain_name(escrow.node)}-{escrow.address}-{subject}.sqlite"


def _remembering(path: Path, schema: Schema, read: Callable[[sqlite3.Connection], Found]) -> Found:
    """Run `read` on the file, or on a copy in memory if the file is in use or cannot be written."""
    with suppress(OSError, sqlite3.Error):
        if claim := try_lock(path.with_suffix(".lock")):
            with claim:
                if database := _open(path, schema):
                    with closing(database):
                        return read(database)
    with suppress(OSError, sqlite3.Error), closing(connect(None)) as copy:
        with closing(open_to_read(path)) as saved:
            saved.backup(copy)
        if copy.execute("PRAGMA user_version").fetchone()[0] == schema.version:
            return read(copy)
    with closing(open_database(None, schema)) as empty:
        return read(empty)


def _open(path: Path, schema: Schema) -> sqlite3.Connection | None:
    try:
        return open_database(path, schema)
    except BondworkError as error:
        if type(error.__context__) is sqlite3.DatabaseError:  # Damaged: the next run starts anew.
            path.unlink()
        return None


def _read_account(
    escrow: Escrow, address: str, state_dir: Path, database: sqlite3.Connection
) -> Ledger:
    store = LogStore(database)
    if store.checkpoint() is None:
        _copy_from_party(store, key_folder(escrow.node, state_dir, address), escrow)
    tracker = Tracker(escrow, store, follower.AT_ONCE, address)
    head = escrow.node.up_to_date(escrow.node.block)
    tracker.catch_up(head)
    for pause in (0.1, 0.5, 2.0):
        if not tracker.is_checked:  # One of the nodes behind a URL may lag.
            clock.sleep(pause)
            tracker.catch_up(head)
    tracker.warn_if_unchecked()
    tracker.finish_search(head)
    tracker.save()
    ledger = tracker.ledger
    # Events that have expired leave money that was paid in. Less than none may hide open tasks.
    if tracker.is_refuted or ledger.unexplained[address] < 0:
        free = escrow.asset.format(ledger.free[address])
        raise NodeError(f"{address} has {free} free, but {tracker.problem}")
    return ledger


def _copy_from_party(store: LogStore, folder: Path, escrow: Escrow) -> None:
    """Start from what a party of the account has read, if there is one."""
    for path in sorted(folder.glob(f"{escrow.address}-*.sqlite")):
        with suppress(sqlite3.Error), closing(open_to_read(path)) as database:
            theirs = LogStore(database)
            if checkpoint := theirs.checkpoint():
                logs = [log for page in theirs.pages() for log in page]
                if theirs.checkpoint() != checkpoint:  # It is running.
                    logs = [log for log in logs if log.block <= checkpoint[0]]
                store.add(logs, -1, checkpoint)
                return


def _count_slashes(escrow: Escrow, server: str, auditor: str, database: sqlite3.Connection) -> int:
    topics = [ESCROW.topic("AuditClosed"), None, topic_of(server), topic_of(auditor)]
    reader, head = LogReader(escrow, topics), escrow.node.block().number
    known, width = database.execute("SELECT head, width FROM reading").fetchone() or (0, None)
    reader.width = Width(width) if width else reader.width
    with transaction(database):
        database.execute(
            "INSERT INTO unread VALUES (?, ?)"
            " ON CONFLICT (first) DO UPDATE SET last = max(last, excluded.last)",
            (max(min(known, head) - _OVERLAP, escrow.first_block), head),
        )
        database.execute("REPLACE INTO reading VALUES (0, ?, ?)", (head, width))
    newest = "SELECT first, last FROM unread ORDER BY last DESC"
    with suppress(Expired):
        while (gap := database.execute(newest).fetchone()) and reader.requests < _MOST_REQUESTS:
            first = max(gap[0], gap[1] - reader.width.blocks + 1)
            logs, end = reader.read(first, gap[1])
            if end < gap[1] and reader.width.blocks <= gap[1] - first:
                continue  # The range has just been narrowed, and the newest blocks come first.
            logs += reader.read_closely(end + 1, gap[1])
            slashed = [
                (event.task,)
                for event in map(decode_event, logs)
                if isinstance(event, AuditClosed)
                and (event.outcome, *event.parties[1:]) == ("slashed", server, auditor)
            ]
            with transaction(database):
                database.executemany("INSERT OR IGNORE INTO slashes VALUES (?)", slashed)
                database.execute("UPDATE unread SET last = ? WHERE first = ?", (first - 1, gap[0]))
                database.execute("DELETE FROM unread WHERE last < first")
                database.execute("UPDATE reading SET width = ?", (reader.width.blocks,))
    if gap := database.execute(newest).fetchone():
        warn(f"the slashes of {server} are counted only from block {gap[1] + 1} on, so far")
    return int(database.execute("SELECT count(*) FROM slashes").fetchone()[0])
