"""The tables `tasks` and `refusals`: what a server or an auditor has taken, and turned away."""

import math
import sqlite3
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from bondwork._base import clock
from bondwork._protocol.events import Outcome
from bondwork._protocol.ledger import Ending, Entry
from bondwork._store.works import KEEP_SECONDS

VERSION_1 = """
CREATE TABLE tasks (
    id BLOB PRIMARY KEY, client TEXT NOT NULL, work BLOB NOT NULL, output BLOB,
    outcome TEXT, ended_at REAL
);
"""
VERSION_2 = """
-- `size` is about how many bytes the task keeps on the disk. A bundle has no `output`.
ALTER TABLE tasks ADD COLUMN size INTEGER NOT NULL DEFAULT 0;
ALTER TABLE tasks ADD COLUMN taken_at REAL NOT NULL DEFAULT 0;
-- Until `kept_until`, an ended task is not dropped to make room.
ALTER TABLE tasks ADD COLUMN kept_until REAL NOT NULL DEFAULT 0;
CREATE INDEX tasks_kept ON tasks (client, kept_until, size) WHERE kept_until > 0;
CREATE INDEX tasks_by_end ON tasks (ended_at);
CREATE TABLE refusals (
    task BLOB PRIMARY KEY, client TEXT NOT NULL, reason TEXT NOT NULL, at REAL NOT NULL
);
CREATE INDEX refusals_by_time ON refusals (at);
"""
# After an audit, a client may still have to fetch its output.
_FETCH_SECONDS = 600
_EVICTABLE = (
    "max(ended_at, kept_until) < :now AND (outcome IN ('paid', 'refunded') OR ended_at < :fetched)"
)


class Stored(NamedTuple):
    client: str
    output: bytes | None
    outcome: Outcome | None
    taken_at: float


class Tasks:
    """Writes join the caller's transaction."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def get(self, task: bytes) -> Stored | None:
        query = "SELECT client, output, outcome, taken_at FROM tasks WHERE id = ?"
        row = self._database.execute(query, (task,)).fetchone()
        return Stored(*row) if row else None

    def add(self, entry: Entry, size: int) -> None:
        self._database.execute(
            "INSERT INTO tasks (id, client, work, size, taken_at) VALUES (?, ?, ?, ?, ?)"
            " ON CONFLICT DO UPDATE SET work = excluded.work, outcome = NULL, ended_at = NULL",
            (entry.id, entry.parties.client, entry.task.work, size, clock.wall()),
        )

    def set_output(self, task: bytes, output: bytes | None, size: int) -> None:
        """`size` is that of the new output, or of a bundle's further ones."""
        query = "UPDATE tasks SET output = ?, size = size + ? WHERE id = ?"
        self._database.execute(query, (output, size, task))

    def end(self, ending: Ending) -> bool:
        """Says whether this is news."""
        return bool(
            self._database.execute(
                "UPDATE tasks SET outcome = :outcome, ended_at = :now"
                " WHERE id = :id AND outcome IS NOT :outcome",
                {"outcome": ending.outcome, "now": clock.wall(), "id": ending.entry.id},
            ).rowcount
        )

    def keep(self, task: bytes, seconds: float, files: int = 0, most: float = math.inf) -> None:
        """Do not evict it for so long after its end, within `most` bytes for its client.

        `files` is the size of the program that it holds on to.
        """
        self._database.execute(
            "UPDATE tasks AS own SET kept_until = ended_at + :seconds, size = size + :files"
            " WHERE id = :id AND ended_at NOT NULL AND size + :files + ("
            " SELECT total(size) FROM tasks INDEXED BY tasks_kept"
            " WHERE client = own.client AND kept_until > 0 AND kept_until > :now) <= :most",
            {"id": task, "seconds": seconds, "files": files, "most": most, "now": clock.wall()},
        )

    def reopen(self, task: bytes) -> None:
        """A reorg may have undone its end."""
        self._database.execute(
            "UPDATE tasks SET outcome = NULL, ended_at = NULL WHERE id = ? AND ended_at NOT NULL",
            (task,),
        )

    def end_others(self, open_tasks: Collection[bytes]) -> None:
        """Let the tasks that the chain no longer shows be swept in time."""
        rows = self._database.execute("SELECT id FROM tasks WHERE ended_at IS NULL").fetchall()
        self._database.executemany(
            "UPDATE tasks SET ended_at = ? WHERE id = ?",
            [(clock.wall(), task) for (task,) in rows if task not in open_tasks],
        )

    def remove(self, tasks: Iterable[bytes]) -> None:
        self._database.executemany("DELETE FROM tasks WHERE id = ?", [(task,) for task in tasks])

    def evict(self) -> bool:
        """Drop the older half of the ended tasks of the client that keeps most. False if none."""
        times = {"now": clock.wall(), "fetched": clock.wall() - _FETCH_SECONDS}
        found = self._database.execute(
            f"SELECT client, count(*) FROM tasks WHERE {_EVICTABLE}"
            " GROUP BY client ORDER BY total(size) DESC LIMIT 1",
            times,
        ).fetchone()
        if found:
            self._database.execute(
                f"DELETE FROM tasks WHERE id IN (SELECT id FROM tasks WHERE {_EVICTABLE}"
                " AND client = :client ORDER BY ended_at LIMIT :half)",
                times | {"client": found[0], "half": (found[1] + 1) // 2},
            )
        return found is not None

    def refuse(self, reasons: Mapping[Entry, str]) -> None:
        now = clock.wall()
        self._database.execute("DELETE FROM refusals WHERE at < ?", (now - KEEP_SECONDS,))
        self._database.executemany(
            "INSERT OR IGNORE INTO refusals VALUES (?, ?, ?, ?)",
            [(entry.id, entry.parties.client, reason, now) for entry, reason in reasons.items()],
        )

    def refusal(self, task: bytes, client: str) -> str | None:
        query = "SELECT reason FROM refusals WHERE task = ? AND client = ?"
        row = self._database.execute(query, (task, client)).fetchone()
        return str(row[0]) if row else None
