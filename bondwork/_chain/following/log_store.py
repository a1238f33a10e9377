"""Keep on disk what was read from the chain: logs, how far they go, and ledger snapshots."""

import json
import math
import sqlite3
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from bondwork._protocol.events import Log
from bondwork._store.database import transaction

VERSION_1 = """
CREATE TABLE logs (
    block INTEGER, position INTEGER, block_hash BLOB, transaction_hash BLOB, topics BLOB, data BLOB,
    PRIMARY KEY (block, position)
);
CREATE TABLE checkpoint (id INTEGER PRIMARY KEY CHECK (id = 0), block INTEGER, hash BLOB);
"""
VERSION_2 = """
CREATE TABLE ledger_snapshots (block INTEGER PRIMARY KEY, ledger BLOB NOT NULL);
CREATE TABLE reading (name TEXT PRIMARY KEY, value TEXT NOT NULL);
"""
_SNAPSHOTS = 4


class LogStore:
    """Each method is one transaction, under `lock` if other threads share the connection."""

    def __init__(
        self, database: sqlite3.Connection, lock: AbstractContextManager[object] | None = None
    ) -> None:
        self._database, self.lock = database, lock or nullcontext()
        self.changed_from = math.inf
        """This is the first block whose logs were added to or dropped after it had been read."""

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with self.lock, transaction(self._database) as database:
            yield database

    def checkpoint(self) -> tuple[int, bytes] | None:
        """Return the last block that was read, and its hash if that is known."""
        return next(iter(self._rows("SELECT block, hash FROM checkpoint")), None)

    def pages(self, after: int = -1) -> Iterator[list[Log]]:
        """Yield the logs after that block. No read stays open while the caller writes."""
        query = "SELECT * FROM logs WHERE (block, position) > (?, ?) ORDER BY 1, 2 LIMIT 50"
        last = (after + 1, -1)
        while rows := self._rows(query, *last):
            yield list(map(Log._make, rows))
            last = rows[-1][:2]

    def blocks(self, first: int = 0) -> list[tuple[int, bytes]]:
        """Return the number and hash of each block from `first` on that has logs."""
        return self._rows(
            "SELECT DISTINCT block, block_hash FROM logs WHERE block >= ? ORDER BY block", first
        )

    def add(self, logs: list[Log], read_to: int, checkpoint: tuple[int, bytes] | None) -> int:
        """Save logs, and return how many were missed when the blocks to `read_to` were read."""
        with self.transaction() as database:
            insert = "INSERT OR IGNORE INTO logs VALUES (?, ?, ?, ?, ?, ?)"
            new = [log.block for log in logs if database.execute(insert, log).rowcount]
            if missed := [block for block in new if block <= read_to]:
                self._change_from(min(missed))
            if checkpoint:
                database.execute("REPLACE INTO checkpoint VALUES (0, ?, ?)", checkpoint)
        return len(missed)

    def drop_after(self, block: int) -> None:
        with self.transaction() as database:
            database.execute("DELETE FROM logs WHERE block > ?", (block,))
            database.execute("REPLACE INTO checkpoint VALUES (0, ?, x'')", (block,))
            self._change_from(block + 1)

    def snapshot(self) -> tuple[int, bytes] | None:
        query = "SELECT block, ledger FROM ledger_snapshots ORDER BY block DESC LIMIT 1"
        return next(iter(self._rows(query)), None)

    def save_snapshot(self, block: int, ledger: bytes) -> None:
        with self.transaction() as database:
            database.execute("REPLACE INTO ledger_snapshots VALUES (?, ?)", (block, ledger))
            database.execute(
                "DELETE FROM ledger_snapshots WHERE block NOT IN"
                " (SELECT block FROM ledger_snapshots ORDER BY block DESC LIMIT ?)",
                (_SNAPSHOTS,),
            )

    def recall(self, name: str) -> Any:
        rows = self._rows("SELECT value FROM reading WHERE name = ?", name)
        return json.loads(rows[0][0]) if rows else None

    def remember(self, name: str, value: object) -> None:
        with self.transaction() as database:
            database.execute("REPLACE INTO reading VALUES (?, ?)", (name, json.dumps(value)))

    def _change_from(self, block: int) -> None:
        self._database.execute("DELETE FROM ledger_snapshots WHERE block >= ?", (block,))
        self.changed_from = min(self.changed_from, block)

    def _rows(self, query: str, *values: object) -> list[Any]:
        with self.lock:
            return self._database.execute(query, values).fetchall()
