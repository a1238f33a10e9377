"""One session's way to its jobs: it adds them, waits for them and reads their results."""

import errno
import os
import secrets
import sqlite3
import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import chain, takewhile
from pathlib import Path

from bondwork._base.disk.locks import try_lock
from bondwork._base.errors import BondworkError
from bondwork._base.log import warn
from bondwork._chain.wallet import disk_trouble
from bondwork._client.api import saving, unpacking
from bondwork._client.api.unpacking import Outcome
from bondwork._client.engine import settling
from bondwork._client.planning.plan import Plan
from bondwork._client.store.attempt import FINISHED, Attempt, State
from bondwork._client.store.deal import Deal
from bondwork._client.store.job_table import Job
from bondwork._client.store.schema import SCHEMA
from bondwork._client.store.store import Store
from bondwork._party.peer import Contact
from bondwork._protocol import bundles
from bondwork._store.database import open_database
from bondwork._work.blobs import DamagedBlob

_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)


class CannotSave(BondworkError):
    """The disk is full or read-only."""


class OverCap(BondworkError):
    """The job does not fit under the cap on spending."""


class Jobs:
    """Safe to share between threads."""

    def __init__(self, state: Path) -> None:
        self.session = secrets.token_hex(8)
        self._store = Store(open_database(state, SCHEMA), state)
        self._alive = try_lock(self._store.session_lock(self.session))
        self._lock = threading.RLock()
        self.files = self._store.works.files

    def leave(self) -> None:
        """Stop waiting for this session's jobs. Their results can still be read."""
        self._store.session_lock(self.session).unlink(missing_ok=True)
        if self._alive:
            self._alive.close()

    @contextmanager
    def reading(self) -> Iterator[Store]:
        with self._lock:
            yield self._store

    @contextmanager
    def writing(self, synced: bool = True) -> Iterator[Store]:
        with self._lock, self.saving(), self._store.transaction(synced):
            yield self._store

    @contextmanager
    def saving(self) -> Iterator[None]:
        """Name the state folder if the disk fails."""
        try:
            yield
        except (sqlite3.OperationalError, OSError) as error:
            if isinstance(error, OSError) and error.errno not in _DISK_ERRORS:
                raise
            raise CannotSave(disk_trouble(self._store.path.parent, error)) from None

    # Adding and adopting

    def add(self, job: str, deal: Deal, plan: Plan, cap: int | None) -> None:
        """Save and start a job, whole or not at all. `cap` is for all this session's jobs.

        This does not wait for the disk. No money moves until the client has saved a batch's
        secrets, and that takes the job to the disk with them.
        """
        if plan.sample:
            deal = replace(deal, sampled_share=plan.sampled_share)
        pages = saving.pages(job, plan, self.files)
        page, is_first = next(pages, None), True
        try:
            while page is not None:
                following = next(pages, None)
                with self.writing(synced=False) as store:
                    if is_first:
                        self._open(store, job, deal, cap)
                    for work, _ in page:
                        store.works.put_work(work)
                    store.tasks.add(task for _, task in page)
                    if following is None:
                        if not store.jobs.commit(job, plan.most):
                            raise OverCap("the job does not fit under max_spend")
                        store.jobs.change(job, ready=True)
                page, is_first = following, False
        except BaseException:
            if not is_first:
                self._discard(job)
            raise

    def adopt(self, job: str, more_servers: Sequence[Contact] = ()) -> bool:
        """Wait for a job that another session left. False if there is none to finish."""
        with self.writing() as store:
            found = self._unattended(store, job)
            if not (found and found.ready and store.tasks.is_uncollected(job)):
                return False
            new = [server for server in more_servers if server.address not in found.deal.addresses]
            deal = replace(found.deal, servers=(*found.deal.servers, *new))
            store.jobs.change(job, session=self.session, deal=deal.text)
            return True

    def adopt_all(self, more_servers: Sequence[Contact] = ()) -> list[str]:
        """Adopt every job that nobody waits for."""
        with self.reading() as store:
            left = store.tasks.uncollected_jobs()
        adopted = []
        for job in left:
            with suppress(BondworkError):
                if self.adopt(job, more_servers):
                    adopted.append(job)
        return adopted

    def cancel(self, jobs: Iterable[str]) -> None:
        with self.writing() as store:
            for job in jobs:
                settling.stop(store, job, settling.CANCELLED)

    def _open(self, store: Store, job: str, deal: Deal, cap: int | None) -> None:
        earlier = self._unattended(store, job)
        if earlier and not earlier.ready:
            store.tasks.drop(job)
        elif earlier and store.tasks.is_uncollected(job):
            raise BondworkError(f"the job {job} was started meanwhile: run this again")
        elif earlier:
            # What was bought under this id before stays, under another, until it is swept.
            store.tasks.move(job, renamed := f"{job}-{secrets.token_hex(3)}")
            store.jobs.change(job, id=renamed)
        if cap is not None:
            store.jobs.add_cap(self.session, cap)
        store.jobs.add(job, deal, self.session, None if cap is None else self.session)

    def _discard(self, job: str) -> None:
        with self.writing() as store:
            if (found := store.jobs.find(job)) and not found.ready:
                store.tasks.drop(job)
                store.jobs.drop(job)
                store.works.drop_unused()

    def _unattended(self, store: Store, job: str) -> Job | None:
        found = store.jobs.find(job)
        if found and found.session != self.session and store.is_alive(found.session):
            raise BondworkError(f"another process is waiting for the job {job}")
        return found

    # Waiting

    def counts(self, jobs: Iterable[str]) -> Counter[State]:
        """How many inputs are in each state."""
        with self.reading() as store:
            return sum(map(store.tasks.counts, jobs), Counter())

    def is_waiting(self) -> bool:
        """Whether any task of this session's is unfinished."""
        with self.reading() as store:
            return bool(store.tasks.unfinished_jobs(self.session, limit=1))

    def finished_after(self, turn: int) -> list[Attempt]:
        """Some of this session's tasks that finished after `turn`, in that order."""
        with self.reading() as store:
            return store.tasks.finished_after(turn, self.session)

    def finished_from(self, job: str, position: int) -> list[Attempt]:
        """Some of the job's tasks from `position` on, up to the first unfinished one."""
        with self.reading() as store:
            first = store.tasks.from_position(job, position, limit=1)
            if not first or first[0].state not in FINISHED:
                return []
            tasks = store.tasks.from_position(job, position)
        return list(takewhile(lambda task: task.state in FINISHED, tasks))

    def every_try(self, jobs: Iterable[str]) -> Iterator[Attempt]:
        return chain.from_iterable(map(self._every_try, jobs))

    def _every_try(self, job: str) -> Iterator[Attempt]:
        after = None
        while True:
            with self.reading() as store:
                page = store.tasks.tries_after(job, after)
            if not page:
                return
            yield from page
            after = page[-1]

    # Results

    def outcomes(self, task: Attempt) -> Iterator[Outcome]:
        """One for each input that a task stands for, as it was when it finished."""
        if task.output is None:
            return unpacking.failures(task)
        if task.items:
            return unpacking.of_bundle(task, self.files)
        try:
            with self.reading() as store:
                return unpacking.results(task, iter([store.works.get(task.output)]))
        except DamagedBlob as error:
            return unpacking.failures(task, str(error))

    def names(self, task: Attempt) -> list[str]:
        """Where each of its outputs belongs. A job that a program started names no places."""
        with self.reading() as store:
            saved = store.tasks.names(task)
        if not saved:
            return [f"{task.job}-{task.position + item}.out" for item in range(task.size)]
        return list(map(os.fsdecode, bundles.unpack(saved) if task.items else [saved]))

    def may_make_files(self, task: Attempt) -> bool:
        """Only a program of version 2 can, and only its folder for them was checked to be free."""
        with self.reading() as store:
            return store.works.version(task.work) > 1

    def doubted_before(self, task: Attempt) -> list[Attempt]:
        """The earlier tries whose doubtful outputs this one replaces."""
        with self.reading() as store:
            return store.tasks.doubted_before(task) if task.fallback else []

    def with_doubt(self, task: Attempt) -> Attempt:
        """A finished task, marked if it has become doubtful since it was read."""
        with self.reading() as store:
            return task._replace(doubtful=True) if store.tasks.is_doubtful(task) else task

    def collected(self, tasks: Sequence[Attempt]) -> None:
        """Their results are safe elsewhere, so their data may go after a while."""
        try:
            if tasks:
                with self.writing() as store:
                    store.tasks.collected(tasks)
        except CannotSave as error:
            warn(str(error))  # The caller still gets what it has paid for.
