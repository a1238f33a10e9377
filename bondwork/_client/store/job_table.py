"""A client's jobs, and its caps on spending. Writes join the caller's transaction."""

import sqlite3
from collections.abc import Iterator
from typing import NamedTuple

from bondwork._client.store.deal import Deal, read_deal


class Job(NamedTuple):
    id: str
    deal: Deal
    session: str | None
    """The one that waits for it, or last did."""
    ready: bool
    """Whether all its tasks are in."""
    stopped: str | None


class JobTable:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def find(self, job: str) -> Job | None:
        return next(iter(self._select("id = ?", job)), None)

    def of_session(self, session: str) -> list[str]:
        rows = self._database.execute("SELECT id FROM jobs WHERE session = ? AND ready", (session,))
        return [job for (job,) in rows]

    def latest(self, count: int) -> list[str]:
        return [job.id for job in self._select("ready ORDER BY rowid DESC LIMIT ?", count)][::-1]

    def sessions_with_unsent(self) -> Iterator[str]:
        """With one step through the index for each, however many jobs they have."""
        query = "SELECT min(session) FROM jobs WHERE unsent AND ready AND session > ?"
        session = ""
        while session := self._database.execute(query, (session,)).fetchall()[0][0]:
            yield session

    def unsent(self, session: str, limit: int) -> list[Job]:
        return self._select(
            "unsent AND ready AND session = ? ORDER BY rowid LIMIT ?", session, limit, unsent=True
        )

    def add(self, job: str, deal: Deal, session: str, cap: str | None) -> None:
        self._database.execute(
            "REPLACE INTO jobs (id, deal, session, cap) VALUES (?, ?, ?, ?)",
            (job, deal.text, session, cap),
        )

    def change(self, job: str, **columns: object) -> None:
        settings = ", ".join(f"{name} = ?" for name in columns)
        self._database.execute(f"UPDATE jobs SET {settings} WHERE id = ?", (*columns.values(), job))

    def drop(self, job: str) -> None:
        self._database.execute("DELETE FROM jobs WHERE id = ?", (job,))

    def add_cap(self, cap: str, most: int) -> None:
        self._database.execute("INSERT OR IGNORE INTO caps VALUES (?, ?, '0')", (cap, str(most)))

    def cap_of(self, job: str) -> int | None:
        query = "SELECT caps.most FROM jobs JOIN caps ON caps.id = cap WHERE jobs.id = ?"
        rows = self._database.execute(query, (job,)).fetchall()
        return int(rows[0][0]) if rows else None

    def committed(self, cap: str) -> int:
        rows = self._database.execute("SELECT committed FROM caps WHERE id = ?", (cap,)).fetchall()
        return int(rows[0][0]) if rows else 0

    def commit(self, job: str, amount: int, anyway: bool = False) -> bool:
        """Count `amount` more, or less, against the job's cap. False if it does not fit."""
        for cap, most, committed in self._database.execute(
            "SELECT caps.* FROM jobs JOIN caps ON caps.id = cap WHERE jobs.id = ?", (job,)
        ).fetchall():
            if amount > 0 and not anyway and int(committed) + amount > int(most):
                return False
            self._database.execute(
                "UPDATE caps SET committed = ? WHERE id = ?", (str(int(committed) + amount), cap)
            )
        return True

    def _select(self, condition: str, *values: object, unsent: bool = False) -> list[Job]:
        index = "INDEXED BY jobs_unsent" if unsent else ""
        rows = self._database.execute(
            f"SELECT {', '.join(Job._fields)} FROM jobs {index} WHERE {condition}", values
        )
        return [Job(job, read_deal(deal), *rest) for job, deal, *rest in rows]
