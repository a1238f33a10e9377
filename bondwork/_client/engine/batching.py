"""Each batch of tasks is saved here, with its secrets, before it is sent."""

import json
import math
import secrets
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from bondwork._base import clock
from bondwork._chain.escrow import Call, Escrow
from bondwork._client.engine import settling
from bondwork._client.planning.bidding import Bid
from bondwork._client.store.attempt import Attempt, State, Timing
from bondwork._client.store.store import Store
from bondwork._client.store.transitions import DRAFT_FIELDS
from bondwork._protocol import bundles, structs
from bondwork._work.blobs import DamagedBlob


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
        function = "submitMetered" if self.terms.is_metered else "submit"
        return escrow.call(function, server, auditor, self.terms, self.tasks)


class Batches:
    def __init__(self, store: Store, domain: bytes, client: str) -> None:
        self._store, self._domain, self._client = store, domain, client
        self._drafts: dict[bytes, Draft] = {}

    def drafts(self) -> list[Draft]:
        query = "SELECT DISTINCT batch FROM tasks INDEXED BY tasks_by_state WHERE state = 'drafted'"
        ids = [id for (id,) in self._store.database.execute(query)]
        self._drafts = {id: self._drafts.get(id) or self._read(id) for id in ids}
        return list(self._drafts.values())

    def create(self, bids: Sequence[tuple[Attempt, Bid]], now: float) -> Draft | None:
        """The bids share a server, windows and a kind. This gives None if one has gone stale."""
        store, (first, bid) = self._store, bids[0]
        bids, deal = sorted(bids, key=lambda pair: pair[0].number), first.deal
        server = bid.quote.server.address
        parties = structs.Parties(self._client, server, str(deal.auditor.address))
        max_lot = structs.METERED if bid.work.meter else deal.max_lot
        terms = structs.Terms(
            int(now) + bid.release_window, deal.reveal_window, bid.audit_window, max_lot
        )
        more = sum(max(own.price.lock - int(task.most), 0) for task, own in bids)
        jobs = frozenset(task.job for task, _ in bids)
        with store.transaction():
            # Another process may have cancelled a task, or have taken the room under a cap.
            if any(store.tasks.get(task.number).state != State.WAITING for task, _ in bids) or (
                more and more > min(map(store.caps.room, jobs))
            ):
                return None
            changes = []
            for task, own in bids:
                try:
                    changes.append(self._fields(task, own) | {"secret": secrets.token_bytes(32)})
                except DamagedBlob as error:
                    settling.give_up(store, task, f"it was not submitted: {error}")
                    return None
            drafted = (task._replace(**own) for (task, _), own in zip(bids, changes, strict=True))
            tasks = tuple(map(self._struct, drafted))
            batch = structs.batch_id(self._domain, parties, terms, tasks)
            store.database.execute(
                "INSERT INTO batches (id, terms) VALUES (?, ?)",
                (batch, json.dumps([parties, terms])),
            )
            for index, ((task, _), fields) in enumerate(zip(bids, changes, strict=True)):
                id = structs.task_id(batch, index)
                store.tasks.change(task, State.DRAFTED, server=server, batch=batch, id=id, **fields)
        self._drafts[batch] = Draft(batch, parties, terms, tasks, jobs, made_at=clock.monotonic())
        return self._drafts[batch]

    def _fields(self, task: Attempt, bid: Bid) -> dict[str, Any]:
        """Give the columns that a bid settles, and save the work if its limits are new."""
        works = self._store.works
        fields: dict[str, Any] = {name: str(amount) for name, amount in bid.price._asdict().items()}
        fields["most"] = str(max(bid.price.lock, int(task.most)))
        if bid.estimate:
            fields["estimate_text"] = bid.estimate.text
            if bid.work.limits != works.outline(task.work).limits:
                work = replace(works.work(task.work), limits=bid.work.limits)
                fields["work"] = works.put_work(work)
        server, auditor = bid.quote.server.tariff.metering, bid.quote.auditor.tariff.metering
        if bid.work.meter and server and auditor:
            timing = Timing(bid.release_window, server.fuel_rate, auditor.keeps_outputs)
            fields |= {"meter": bid.work.meter.encode(), "timing_text": json.dumps(timing)}
        return fields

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
        tasks = tuple(map(self._struct, own))
        jobs = frozenset(task.job for task in own)
        return Draft(batch, structs.Parties(*parties), structs.Terms(*terms), tasks, jobs, seen)

    def _struct(self, task: Attempt) -> structs.Task:
        work = bundles.metered_digest(task.work, task.meter) if task.meter else task.work
        return structs.Task(
            work, structs.seal(self._domain, self._client, task.secret), *task.price
        )
