"""A session adds its jobs, looks at them and reads their results through this module."""

import errno
import math
import os
import secrets
import sqlite3
import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, pairwise
from pathlib import Path

from bondwork._base.disk.locks import try_lock
from bondwork._base.errors import BondworkError
from bondwork._base.log import warn
from bondwork._chain.escrow import Asset
from bondwork._chain.wallet import disk_trouble
from bondwork._client.api import saving, unpacking
from bondwork._client.api.summary import Summary, summarise
from bondwork._client.api.unpacking import Outcome
from bondwork._client.engine import settling
from bondwork._client.planning.plan import Plan
from bondwork._client.store import packed
from bondwork._client.store.attempt import Attempt, State
from bondwork._client.store.cap_table import Cap
from bondwork._client.store.deal import Deal
from bondwork._client.store.job_table import Job
from bondwork._client.store.schema import SCHEMA
from bondwork._client.store.store import Store
from bondwork._party.peer import Contact
from bondwork._programs import outputs
from bondwork._python.returned import Expected
from bondwork._store.database import open_database
from bondwork._work.blobs import DamagedBlob

_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)
FORKED = "an Executor and its futures cannot be used across a fork: make a new one in the child"


class Jobs:
    """Threads may share it. `cap` bounds what all of this session's jobs cost together."""

    def __init__(self, state: Path, asset: Asset, cap: int | None = None) -> None:
        self.session, self._asset, self._cap = secrets.token_hex(8), asset, cap
        self._store = Store(open_database(state, SCHEMA), state)
        self._alive = try_lock(self._store.session_lock(self.session))
        self._lock, self._process = threading.RLock(), os.getpid()
        self.files = self._store.works.files
        self.expected: dict[str, Expected] = {}
        """For each job that this process placed, this has what its values may hold."""
        self.is_shut = False
        """Once this is set, no job is added."""

    @property
    def is_inherited(self) -> bool:
        """A forked child has a copy of this object, but none of the threads that serve it."""
        return os.getpid() != self._process

    def require_own(self) -> None:
        if self.is_inherited:
            raise BondworkError(FORKED)

    def require_open(self) -> None:
        self.require_own()
        if self.is_shut:
            raise BondworkError("the executor is shut down")

    def leave(self) -> None:
        """Stop waiting for this session's jobs. Their results can still be read."""
        self._store.session_lock(self.session).unlink(missing_ok=True)
        if self._alive:
            self._alive.close()

    @contextmanager
    def reading(self) -> Iterator[Store]:
        self.require_own()
        with self._lock:
            yield self._store

    @contextmanager
    def writing(self, synced: bool = True) -> Iterator[Store]:
        with self.reading() as store, self.saving(), store.transaction(synced):
            yield store

    @contextmanager
    def saving(self) -> Iterator[None]:
        """Name the state folder if the disk fails."""
        try:
            yield
        except (sqlite3.OperationalError, OSError) as error:
            if isinstance(error, OSError) and error.errno not in _DISK_ERRORS:
                raise
            raise BondworkError(disk_trouble(self._store.path.parent, error)) from None

    # Adding and adopting

    def cap_with(self, amount: int) -> Cap | None:
        """Give the session's cap as it would be with `amount` more, or raise if that is over it."""
        if self._cap is None:
            return None
        with self.reading() as store:
            committed = cap.committed if (cap := store.caps.find(self.session)) else 0
        if committed + amount > self._cap:
            show = self._asset.format
            earlier = f" and earlier ones {show(committed)}" if committed else ""
            raise BondworkError(f"the job may cost {show(amount)}{earlier}, over {show(self._cap)}")
        return Cap(self.session, self._cap, committed + amount)

    def add(self, job: str, deal: Deal, plan: Plan) -> None:
        """Save and start a job, whole or not at all, in the transaction that checks the cap.

        This does not wait for the disk. No money moves until the client has saved a batch's
        secrets, and that takes the job to the disk with them.
        """
        deal = replace(deal, highest_prices=plan.highest_prices)
        if plan.sample:
            deal = replace(deal, sampled_share=plan.sampled_share)
        pages = pairwise(chain(saving.pages(job, plan, self.files), [[]]))
        is_first = True
        try:
            for page, following in pages:
                with self.writing(synced=False) as store:
                    if is_first:
                        self._open(store, job, deal)
                    for work, _ in page:
                        store.works.put_work(work)
                    store.tasks.add(task for _, task in page)
                    if not following:
                        self.require_open()
                        if cap := self.cap_with(plan.most):
                            store.caps.add(cap)
                        store.jobs.change(job, ready=True)
                is_first = False
        except BaseException:
            if not is_first:
                self._discard(job)
            raise

    def adopt(self, job: str | None, more_servers: Sequence[Contact] = ()) -> list[Job]:
        """Wait for a job that another session left or, with no `job`, for all such."""
        with self.writing() as store:
            if job:
                self._require_unattended(store, job)
            left = map(store.uncollected, [job] if job else store.tasks.uncollected_jobs())
            found = [each for each in left if each and not store.is_alive(each.session)]
            if self._cap is not None:
                self._cap_together(store, found, self._cap)
            for each in found:
                new = [s for s in more_servers if s.address not in each.deal.addresses]
                deal = replace(each.deal, servers=(*each.deal.servers, *new))
                store.jobs.change(each.id, session=self.session, deal=deal.text)
        return found

    def _cap_together(self, store: Store, jobs: list[Job], most: int) -> None:
        """A job's own cap stays in force too. If the new one is lower, it takes its place."""
        ids, caps = [job.id for job in jobs], {job.cap: store.caps.find(job.cap) for job in jobs}
        exposure = sum(task.exposure for task in self.every_try(ids))
        is_lower = most < sum(cap.most if cap else math.inf for cap in caps.values())
        # What is on the chain already must be finished, whatever it costs.
        if is_lower and exposure > most and self.has_any(ids, State.WAITING, State.DRAFTED):
            show = self._asset.format
            which = f"the job {ids[0]}" if len(ids) == 1 else f"the {len(ids):,} jobs together"
            raise BondworkError(
                f"{which} may cost {show(exposure)}, over {show(most)}: raise"
                " --max-spend, or drop what is unsent with `bondwork cancel"
                f" {ids[0] if len(ids) == 1 else 'JOB'}`. Then resume soon"
            )
        store.caps.add(Cap(self.session, most, exposure))
        for job in jobs:
            if (own := caps[job.cap]) is None or most < own.most:
                store.jobs.change(job.id, cap=self.session)

    def cancel(self, jobs: Iterable[str]) -> None:
        with self.writing() as store:
            for job in jobs:
                settling.stop(store, job, settling.CANCELLED)

    def _open(self, store: Store, job: str, deal: Deal) -> None:
        self._require_unattended(store, job)
        earlier = store.jobs.find(job)
        if earlier and not earlier.ready:
            store.tasks.drop(job)
        elif earlier and store.tasks.is_uncollected(job):
            raise BondworkError(f"the job {job} was started meanwhile: run this again")
        elif earlier:
            # What was bought under this id before stays, under another, until it is swept.
            store.tasks.move(job, renamed := f"{job}-{secrets.token_hex(3)}")
            store.jobs.change(job, id=renamed)
        store.jobs.add(job, deal, self.session, None if self._cap is None else self.session)

    def _discard(self, job: str) -> None:
        with self.writing() as store:
            if (found := store.jobs.find(job)) and not found.ready:
                store.tasks.drop(job)
                store.jobs.drop(job)
                store.works.drop_unused()

    def _require_unattended(self, store: Store, job: str) -> None:
        found = store.jobs.find(job)
        if found and found.session != self.session and store.is_alive(found.session):
            raise BondworkError(f"another process is waiting for the job {job}")

    # Waiting

    def counts(self, jobs: Iterable[str]) -> Counter[State]:
        """Count the jobs' inputs by their state."""
        with self.reading() as store:
            return sum(map(store.tasks.counts, jobs), Counter())

    def has_any(self, jobs: Iterable[str], *states: State) -> bool:
        with self.reading() as store:
            return any(store.tasks.of_job(job, *states, limit=1) for job in jobs)

    def is_waiting(self) -> bool:
        """Say whether any task of this session's is unfinished."""
        with self.reading() as store:
            return bool(store.tasks.unfinished_jobs(self.session, limit=1))

    def finished_after(self, turn: int) -> list[Attempt]:
        """Read some of this session's tasks that finished after `turn`, in that order."""
        with self.reading() as store:
            return store.tasks.finished_after(turn, self.session)

    def every_try(self, jobs: Iterable[str]) -> Iterator[Attempt]:
        for job in jobs:
            page: list[Attempt] = []
            while True:
                with self.reading() as store:
                    page = store.tasks.tries_after(job, page[-1] if page else None)
                if not page:
                    break
                yield from page

    def summary(self, jobs: Iterable[str]) -> Summary:
        return summarise(self.every_try(jobs), self._asset.brief, self._failed_in)

    def _failed_in(self, task: Attempt) -> int:
        if task.failed is None:  # A release fetched its outputs.
            return sum(map(unpacking.has_failed, self.outcomes(task)))
        return task.failed

    # Results

    def outcomes(self, task: Attempt) -> Iterator[Outcome]:
        """Give one for each input that a task stands for, as it was when it finished."""
        if task.output is None:
            return unpacking.failures(task)
        expected = self.expected.get(task.job)
        try:
            with self.reading() as store:
                has_sections = _has_sections(store, task)
                if task.items:
                    metered = packed.outline(store.works, task) if task.meter else None
                    return unpacking.of_bundle(task, self.files, metered, expected, has_sections)
                output = iter([store.works.get(task.output)])
                return unpacking.results(task, output, expected, None, has_sections)
        except DamagedBlob as error:
            return unpacking.failures(task, str(error))

    def collected(self, tasks: Sequence[Attempt]) -> None:
        """Call this only once their results are out, since nothing then resumes them."""
        try:
            if tasks and not self.is_inherited:
                with self.writing() as store:
                    store.tasks.collected(tasks)
        except BondworkError as error:
            warn(str(error))  # The caller still gets what it has paid for.


def _has_sections(store: Store, task: Attempt) -> bool:
    """A damaged program must not cost an output that is sound."""
    try:
        return outputs.has_sections(store.works.program(task.work))
    except DamagedBlob:
        return True
