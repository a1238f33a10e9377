"""The tables `tasks` and `refusals`: what a server or an auditor has taken, and turned away."""

import math
import sqlite3
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from bondwork._base import clock
from bondwork._protocol.events import Outcome
from bondwork._protocol.ledger import Ending, Entry
from bondwork._protocol.messages import Refusal
from bondwork._store.database import transaction
from bondwork._store.works import KEEP_SECONDS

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
    is_metered: bool
    is_cancelled: bool


class StoredTasks:
    """Writes join the caller's transaction, if it has one."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def get(self, task: bytes) -> Stored | None:
        query = f"SELECT {', '.join(Stored._fields)} FROM tasks WHERE id = ?"
        row = self._database.execute(query, (task,)).fetchone()
        return Stored(*row) if row else None

    def add(self, entry: Entry, size: int) -> None:
        self._database.execute(
            "INSERT INTO tasks (id, client, work, size, taken_at, is_metered)"
            " VALUES (?, ?, ?, ?, ?, ?)"
            " ON CONFLICT DO UPDATE SET work = excluded.work, outcome = NULL, ended_at = NULL",
            (entry.id, entry.parties.client, entry.task.work, size, clock.wall(), entry.is_metered),
        )

    def cancel(self, task: bytes) -> None:
        self._database.execute("UPDATE tasks SET is_cancelled = 1 WHERE id = ?", (task,))

    def set_output(self, task: bytes, output: bytes | None, size: int) -> None:
        """`size` is that of the new output, or of a bundle's further ones."""
        query = "UPDATE tasks SET output = ?, size = size + ? WHERE id = ?"
        self._database.execute(query, (output, size, task))

    def end(self, ending: Ending) -> bool:
        """Say whether this is news."""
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

    def owe(self, task: bytes, seconds: float) -> None:
        """Put off its end by `seconds`, so that until then nothing evicts it or sweeps it away."""
        query = "UPDATE tasks SET ended_at = ended_at + ? WHERE id = ?"
        self._database.execute(query, (max(seconds, 0), task))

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
        with transaction(self._database) as database:
            database.executemany("DELETE FROM tasks WHERE id = ?", [(task,) for task in tasks])

    def evict(self) -> bool:
        """Drop the older half of the ended tasks of the client that keeps most, if any can go."""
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

    def refuse(self, refusals: Mapping[Entry, Refusal]) -> None:
        now = clock.wall()
        rows = [
            (entry.id, entry.parties.client, why.reason, now) for entry, why in refusals.items()
        ]
        with transaction(self._database) as database:
            database.execute("DELETE FROM refusals WHERE at < ?", (now - KEEP_SECONDS,))
            database.executemany("INSERT OR IGNORE INTO refusals VALUES (?, ?, ?, ?)", rows)

    def refusal(self, task: bytes, client: str) -> Refusal | None:
        query = "SELECT reason FROM refusals WHERE task = ? AND client = ?"
        row = self._database.execute(query, (task, client)).fetchone()
        return Refusal.read(str(row[0])) if row else None
