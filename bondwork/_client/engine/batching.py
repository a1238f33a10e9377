"""Each batch of tasks is saved here, with its secrets, before it is sent."""

import json
import math
import secrets
from collections.abc import Sequence
from typing import NamedTuple

from bondwork._base import clock
from bondwork._chain.escrow import Call, Escrow
from bondwork._client.engine import settling
from bondwork._client.store.attempt import Attempt, Price, State
from bondwork._client.store.store import Store
from bondwork._client.store.transitions import DRAFT_FIELDS
from bondwork._protocol import structs


class Draft(NamedTuple):
    """A draft is a batch that the chain does not show."""

    id: bytes
    parties: structs.Parties
    terms: structs.Terms
    tasks: tuple[structs.Task, ...]
    jobs: frozenset[str]
    was_seen: bool = False
    """It was on the chain before a reorg, or is on a chain that our node lags behind."""
    made_at: float = -math.inf
    """This is known only if the running client made it."""

    @property
    def action(self) -> str:
        return f"submit {len(self.tasks)} in batch {self.id.hex()[:16]}"

    def call(self, escrow: Escrow) -> Call:
        _, server, auditor = self.parties
        return escrow.call("submit", server, auditor, self.terms, self.tasks)


class Batches:
    def __init__(self, store: Store, domain: bytes, client: str) -> None:
        self._store, self._domain, self._client = store, domain, client
        self._drafts: dict[bytes, Draft] = {}

    def drafts(self) -> list[Draft]:
        query = "SELECT DISTINCT batch FROM tasks INDEXED BY tasks_by_state WHERE state = 'drafted'"
        ids = [id for (id,) in self._store.database.execute(query)]
        self._drafts = {id: self._drafts.get(id) or self._read(id) for id in ids}
        return list(self._drafts.values())

    def create(
        self, server: str, priced: Sequence[tuple[Attempt, Price]], now: float
    ) -> Draft | None:
        """This gives None if a task was cancelled meanwhile."""
        store, deal = self._store, priced[0][0].deal
        priced = sorted(priced, key=lambda pair: pair[0].number)
        parties = structs.Parties(self._client, server, str(deal.auditor.address))
        terms = structs.Terms(
            int(now) + deal.release_window, deal.reveal_window, deal.audit_window, deal.max_lot
        )
        fresh = [(task, price, secrets.token_bytes(32)) for task, price in priced]
        tasks = tuple(self._struct(task.work, secret, price) for task, price, secret in fresh)
        batch = structs.batch_id(self._domain, parties, terms, tasks)
        with store.transaction():
            if any(store.tasks.get(task.number).state != State.WAITING for task, _ in priced):
                return None
            store.database.execute(
                "INSERT INTO batches (id, terms) VALUES (?, ?)",
                (batch, json.dumps([parties, terms])),
            )
            for index, (task, price, secret) in enumerate(fresh):
                fields: dict[str, object] = {name: str(n) for name, n in price._asdict().items()}
                fields |= {"server": server, "batch": batch, "secret": secret}
                store.tasks.change(task, State.DRAFTED, id=structs.task_id(batch, index), **fields)
        jobs = frozenset(task.job for task, _ in priced)
        self._drafts[batch] = Draft(batch, parties, terms, tasks, jobs, made_at=clock.monotonic())
        return self._drafts[batch]

    def saw(self, batch: bytes) -> None:
        """This joins the caller's transaction."""
        self._store.database.execute("UPDATE batches SET seen = 1 WHERE id = ?", (batch,))
        for task in self._store.tasks.of_batch(batch):
            if task.state == State.DRAFTED:
                self._store.tasks.change(task, State.SUBMITTED)
        self._drafts.pop(batch, None)

    def dissolve(self, draft: Draft) -> None:
        """Put back the tasks of a batch that will never reach the chain."""
        store = self._store
        with store.transaction():
            store.database.execute("DELETE FROM batches WHERE id = ?", (draft.id,))
            for task in store.tasks.of_batch(draft.id):
                if task.state == State.DRAFTED:
                    store.tasks.change(task, State.WAITING, **dict.fromkeys(DRAFT_FIELDS.split()))
            for job in filter(None, map(store.jobs.find, draft.jobs)):
                store.jobs.change(job.id, unsent=True)
                if job.stopped:
                    settling.stop(store, job.id, job.stopped)

    def _read(self, batch: bytes) -> Draft:
        query = "SELECT terms, seen FROM batches WHERE id = ?"
        ((saved, seen),) = self._store.database.execute(query, (batch,)).fetchall()
        parties, terms = json.loads(saved)
        own = self._store.tasks.of_batch(batch)
        tasks = tuple(self._struct(task.work, task.secret, task.price) for task in own)
        jobs = frozenset(task.job for task in own)
        return Draft(batch, structs.Parties(*parties), structs.Terms(*terms), tasks, jobs, seen)

    def _struct(self, work: bytes, secret: bytes, price: Price) -> structs.Task:
        return structs.Task(work, structs.seal(self._domain, self._client, secret), *price)
