"""One thread ends the futures of the calls that were bought."""

import sys
import threading
from array import array
from contextlib import suppress
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

from bondwork._base import threads
from bondwork._base.errors import BondworkError
from bondwork._base.log import warn
from bondwork._client.api.doubts import Doubts
from bondwork._client.api.session import Session
from bondwork._client.api.unpacking import Outcome
from bondwork._client.pool.futures import CallFuture, Purchase, call_off, doubtful
from bondwork._client.pool.progress import Progress
from bondwork._client.results import TaskFailed
from bondwork._client.store.attempt import FINISHED, Attempt, State
from bondwork._programs.outputs import value_of
from bondwork._python.guest import ending

_TICK_SECONDS = 0.5


class Delivering:
    """Every future ends, if only with the error that stopped the client or this thread."""

    def __init__(self, session: Session, doubts: Doubts, progress: Progress) -> None:
        self._session, self._doubts, self._progress = session, doubts, progress
        self._changed = threading.Condition()
        self._open: dict[str, dict[int, CallFuture[Any]]] = {}
        self._purchases = WeakValueDictionary[str, Purchase]()
        self._handed_out = array("q")
        self._doubted: set[int] = set()
        self._failure: BaseException | None = None
        with session.jobs.reading() as store:
            turn = store.tasks.last_turn()
        self.running = threads.start("delivering", self._run, turn)
        """This thread ends once the session has closed."""

    def add(self, job: str, futures: list[CallFuture[Any]]) -> None:
        """Call this before the job is placed."""
        with self._changed:
            if self._failure:
                raise self._failure
            self._purchases[job] = purchase = Purchase(job)
            self._open[job] = dict(enumerate(futures))
            for future in futures:
                future._purchase = purchase

    def drop(self, job: str) -> dict[int, CallFuture[Any]]:
        """Stop waiting for a job, and return the futures that are left for the caller to end."""
        with self._changed:
            self._changed.notify_all()
            return self._open.pop(job, {})

    def jobs(self) -> list[str]:
        with self._changed:
            return list(self._open)

    def wait(self) -> None:
        """Wait until every job that was added has been handed out."""
        with self._changed:
            self._changed.wait_for(lambda: not self._open)

    def _run(self, turn: int) -> None:
        session, jobs = self._session, self._session.jobs
        try:
            while True:
                self._progress.show()
                try:
                    page = session.wait_for(partial(jobs.finished_after, turn), _TICK_SECONDS)
                finally:
                    self._note_doubts()  # Another program with this key may catch the server.
                if page:
                    turn = page[-1].finished or turn
                    self._progress.hide()
                    jobs.collected([task for task in page if self._hand_out(task)])
        except BaseException as error:
            with self._changed:
                self._failure = error
            for job in self.jobs():
                for future in self.drop(job).values():
                    if not future.done():
                        future.set_exception(error)

    def _note_doubts(self) -> None:
        with self._session.jobs.reading() as store:
            tasks = store.tasks.doubtful(self._session.jobs.session, None)
        if (numbers := {task.number for task in tasks}) == self._doubted:
            return
        self._doubted, handed_out = numbers, set(self._handed_out)
        for task in tasks:
            purchase, receipt = self._purchases.get(task.job), task.ending
            if purchase and receipt and task.number in handed_out and _is_doubted(task):
                purchase.doubted.add(receipt.task)

    def _hand_out(self, task: Attempt) -> bool:
        with self._session.jobs.reading() as store:  # It may have become doubtful meanwhile.
            task = store.tasks.get(task.number)
        if task.state not in FINISHED:
            return False
        futures = self._open.get(task.job)
        if not futures or futures.keys().isdisjoint(task.places):
            return False
        if not task.doubtful:  # A value that is doubtful already is not handed out.
            self._doubts.handing_out([task])
            self._handed_out.append(task.number)
        self._progress.count(task.size, task.exposure)
        for place, outcome in zip(task.places, self._session.jobs.outcomes(task), strict=True):
            if place in futures:
                _end(futures[place], task, outcome)
                del futures[place]
        if not futures:
            self.drop(task.job)
        return True


def _is_doubted(task: Attempt) -> bool:
    return task.deal.on_slash != "ignore"


def _end(future: CallFuture[Any], task: Attempt, outcome: Outcome) -> None:
    future.receipt = outcome.receipt
    if task.state == State.CANCELLED:
        return call_off(future)
    if isinstance(outcome, TaskFailed):
        return future.set_exception(outcome)
    if outcome.doubtful and _is_doubted(task):
        return future.set_exception(doubtful(outcome))
    future._size = len(outcome.output)
    if outcome._sections and (log := outcome.log):
        with suppress(OSError, ValueError):
            sys.stderr.write(log)
    if outcome.files:
        future.files = outcome.files
        warn("a call wrote files, which are not on this machine's disk: see its future's `files`")
    if (error := outcome.exception) is not None:
        return future.set_exception(error)
    try:
        if ending.unpack(outcome.output)[0] != ending.VALUE:
            raise BondworkError("the task's output holds no value")
        value = value_of(outcome.status, outcome.output, (), outcome._expected)
    except BondworkError as unfit:
        return future.set_exception(unfit)
    return future.set_result(value)
