"""A cap bounds what some jobs may cost together. Writes join the caller's transaction.

A job is under the cap that it was started with, and under that of the session that waits for it.
"""

import math
import sqlite3
from typing import NamedTuple


class Cap(NamedTuple):
    id: str
    most: int
    committed: int
    """The attempts under the cap have this much `exposure` together."""


class CapTable:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def find(self, cap: str | None) -> Cap | None:
        return next(iter(self._select("caps WHERE id = ?", cap)), None)

    def room(self, job: str) -> float:
        """Say how much more the job may commit."""
        return max(min((cap.most - cap.committed for cap in self._over(job)), default=math.inf), 0)

    def add(self, cap: Cap) -> None:
        assert self._database.in_transaction, "another process could change what was read"
        self._database.execute("REPLACE INTO caps VALUES (?, ?, ?)", tuple(map(str, cap)))

    def count(self, job: str, amount: int) -> None:
        """Count `amount` more, or less, against each of the job's caps."""
        for cap in self._over(job):
            self.add(cap._replace(committed=cap.committed + amount))

    def _over(self, job: str) -> list[Cap]:
        return self._select("jobs JOIN caps ON caps.id IN (cap, session) WHERE jobs.id = ?", job)

    def _select(self, source: str, value: str | None) -> list[Cap]:
        rows = self._database.execute(f"SELECT caps.* FROM {source}", (value,))
        return [Cap(cap, int(most), int(committed)) for cap, most, committed in rows]
