"""A store is one connection to a client's database, with its tables.

Many processes may add jobs and read results. One at a time, the `Client`, takes them to the chain.
"""

import sqlite3
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from bondwork._base.disk.locks import try_lock
from bondwork._client.store.attempt_table import AttemptTable
from bondwork._client.store.cap_table import CapTable
from bondwork._client.store.job_table import Job, JobTable
from bondwork._client.store.peer_table import PeerTable
from bondwork._store.database import transaction
from bondwork._store.works import WorkStore, blob_folder

_SWEEP = (
    "DELETE FROM batches WHERE id NOT IN (SELECT batch FROM tasks WHERE batch NOT NULL)",
    "DELETE FROM jobs WHERE ready AND id NOT IN (SELECT job FROM tasks)",
)


class Store:
    """One thread may use it at a time. `path` is the database's file."""

    def __init__(self, database: sqlite3.Connection, path: Path) -> None:
        self.database, self.path = database, path
        self.jobs, self.caps = JobTable(database), CapTable(database)
        self.tasks, self.peers = AttemptTable(database, self.caps), PeerTable(database)
        self.works = WorkStore(database, blob_folder(path))
        self._is_synced = True

    def transaction(self, synced: bool = True) -> AbstractContextManager[object]:
        """No other process writes meanwhile, so what is read inside stays true.

        One that is not `synced` outlasts a crash of the process. It outlasts a power cut only once
        a synced one has followed it, on any connection, since all share one write-ahead log.
        """
        if synced != self._is_synced and not self.database.in_transaction:
            self.database.execute(f"PRAGMA synchronous = {'FULL' if synced else 'NORMAL'}")
            self._is_synced = synced
        return transaction(self.database)

    def uncollected(self, job: str) -> Job | None:
        """Find a job that was started, and that has results which nobody has taken."""
        found = self.jobs.find(job)
        return found if found and found.ready and self.tasks.is_uncollected(job) else None

    def session_lock(self, session: str) -> Path:
        """A living session holds this. Nobody pays for more of a job that nobody waits for."""
        return self.path.parent / "sessions" / session

    def is_alive(self, session: str | None) -> bool:
        if not session or not (path := self.session_lock(session)).exists():
            return False
        # Shared, or two that look at once would take each other for the session.
        if (held := try_lock(path, shared=True)) is None:
            return True
        with held, suppress(FileNotFoundError):
            path.unlink()
        return False

    def waits_for(self) -> tuple[str | None, int]:
        """Read what the running client last said: a wait in words, and the items computed."""
        ((text, computed),) = self.database.execute("SELECT * FROM waits").fetchall()
        return text, computed

    def say_wait(self, text: str | None, computed: int) -> None:
        if (text, computed) != self.waits_for():
            with transaction(self.database):
                self.database.execute("UPDATE waits SET text = ?, computed = ?", (text, computed))

    def delete_unused(self, file: bytes) -> None:
        """Delete the outputs of a bundle that was not paid for, unless another has the same."""
        if file not in self.tasks.packed_outputs() | self.works.files_in_use():
            self.works.files.remove(file)

    def sweep(self) -> None:
        self.works.sweep(*_SWEEP, more_files=self.tasks.packed_outputs)
