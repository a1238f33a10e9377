"""This table holds a client's jobs. Writes join the caller's transaction."""

import sqlite3
from collections.abc import Iterator
from typing import NamedTuple

from bondwork._client.store.deal import Deal, read_deal


class Job(NamedTuple):
    id: str
    deal: Deal
    session: str | None
    """This session waits for the job, or last did."""
    ready: bool
    """This is set once all its tasks are in."""
    stopped: str | None
    cap: str | None
    fuel_sufficed: bool
    """One of its inputs has ended within its fuel limit, so the program can end."""
    first_raised: int | None
    """The input at this place was the first to run out of an automatic limit."""


class JobTable:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def find(self, job: str) -> Job | None:
        return next(iter(self._select("id = ?", job)), None)

    def of_session(self, session: str) -> list[str]:
        rows = self._database.execute("SELECT id FROM jobs WHERE session = ? AND ready", (session,))
        return [job for (job,) in rows]

    def runs_of(self, job: str) -> list[str]:
        """A job that is bought again adds a suffix to the id of its earlier run."""
        return [run.id for run in self._select("id GLOB ?", f"{job}*")]

    def latest(self, count: int) -> list[str]:
        return [job.id for job in self._select("ready ORDER BY rowid DESC LIMIT ?", count)][::-1]

    def sessions_with_unsent(self) -> Iterator[str]:
        """This takes one step through the index for each, however many jobs they have."""
        query = "SELECT min(session) FROM jobs WHERE unsent AND ready AND session > ?"
        session = ""
        while session := self._database.execute(query, (session,)).fetchall()[0][0]:
            yield session

    def unsent(self, session: str, limit: int) -> list[Job]:
        condition = "unsent AND ready AND session = ? ORDER BY rowid LIMIT ?"
        return self._select(condition, session, limit, index="INDEXED BY jobs_unsent")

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

    def _select(self, condition: str, *values: object, index: str = "") -> list[Job]:
        rows = self._database.execute(
            f"SELECT {', '.join(Job._fields)} FROM jobs {index} WHERE {condition}", values
        )
        return [Job(job, read_deal(deal), *rest) for job, deal, *rest in rows]
