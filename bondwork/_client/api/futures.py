"""`Executor.submit` gives these futures, and one thread ends them."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial

from bondwork._base import clock, forks, threads
from bondwork._base.errors import BondworkError
from bondwork._client.api.doubts import Doubts
from bondwork._client.api.jobs import FORKED
from bondwork._client.api.session import Session
from bondwork._client.engine.requests import contact_of
from bondwork._client.results import Result
from bondwork._client.store.attempt import UNREFUSED, Attempt, State

_ANSWER_SECONDS, _PAUSE_SECONDS = 3.0, 0.1


class _TaskFuture(Future[Result]):
    """Whichever of `cancel` and `end` decides first ends it. Callbacks run outside that lock."""

    def __init__(self, call_off: Callable[[], bool]) -> None:
        super().__init__()
        self._call_off, self._deciding = call_off, threading.Lock()
        self._is_called_off: bool | None = None
        forks.private(self, _TaskFuture._disown)

    def cancel(self) -> bool:
        """If the server has started the task or is silent, return False and change nothing."""
        with self._deciding:
            if is_first := self._is_called_off is None and self._call_off():
                self._is_called_off = True
        if self._is_called_off and super().cancel() and is_first:
            self.set_running_or_notify_cancel()
        return self.cancelled()

    def end(self, outcome: Result | BaseException | None) -> bool:
        """None ends it as cancelled. This returns False if it was called off before."""
        with self._deciding:
            if self._is_called_off is not None:
                return False
            self._is_called_off = outcome is None
        if outcome is None:
            super().cancel()
            self.set_running_or_notify_cancel()
        elif isinstance(outcome, BaseException):
            self.set_exception(outcome)
        else:
            self.set_result(outcome)
        return True

    def _disown(self) -> None:
        """In a forked child no thread would end it, or let go of a lock that it held."""
        self._condition, self._deciding = threading.Condition(), threading.Lock()
        if not self.done():
            # Starting afresh drops the parent's callbacks, which must not run twice.
            super().__init__()
            self._is_called_off = None
            self.end(BondworkError(FORKED))


class Futures:
    """Every future ends, if only with the error that stopped the client or this thread."""

    def __init__(self, session: Session, doubts: Doubts) -> None:
        self._session, self._doubts = session, doubts
        self._open: dict[str, _TaskFuture] = {}
        self._lock = threading.Lock()
        self._failure: BaseException | None = None
        with session.jobs.reading() as store:
            turn = store.tasks.last_turn()
        self.resolving = threads.start("futures", self._resolve, turn)
        """This thread ends once the session has closed."""

    def add(self, job: str) -> Future[Result]:
        """Call this for a job of one task, before it is placed."""
        with self._lock:
            if self._failure:
                raise self._failure
            self._open[job] = future = _TaskFuture(partial(_call_off, self._session, job))
        return future

    def drop(self, job: str) -> None:
        with self._lock:
            self._open.pop(job, None)

    def _resolve(self, turn: int) -> None:
        session = self._session
        try:
            while True:
                page = session.wait_for(partial(session.jobs.finished_after, turn))
                turn = page[-1].finished or turn
                session.jobs.collected([task for task in page if self._hand_out(task)])
        except BaseException as error:
            with self._lock:
                self._failure, left, self._open = error, self._open, {}
            for future in left.values():
                future.end(error)

    def _hand_out(self, task: Attempt) -> bool:
        """What a cancelled future's server did after all stays for `bondwork submit --resume`."""
        if (future := self._open.get(task.job)) is None:
            return False
        (outcome,) = self._session.jobs.outcomes(task)
        if not future.cancelled():
            self._doubts.handing_out([task])
        is_taken = future.end(None if task.state == State.CANCELLED else outcome)
        self.drop(task.job)
        return is_taken or not task.output


def _call_off(session: Session, job: str) -> bool:
    """Stop a job of one task, but only once it is known that the task will cost nothing."""
    jobs, give_up = session.jobs, clock.monotonic() + _ANSWER_SECONDS
    while (left := give_up - clock.monotonic()) > 0:
        # The running client sends no input of a stopped job, so the state must hold until then.
        with jobs.writing() as store:
            (task,) = store.tasks.from_position(job, 0, limit=1)
            if task.state in (State.WAITING, State.DRAFTED, State.REFUSED, State.CANCELLED):
                jobs.cancel([job])
                return True
        if task.state not in UNREFUSED:
            break
        server = session.peers.get("server", contact_of(task, "server"))
        with suppress(BondworkError, TimeoutError):
            if threads.start("cancel", server.cancel, [task.id]).result(left):
                jobs.cancel([job])
                return True
        if task.state == State.DELIVERED:
            break
        clock.sleep(_PAUSE_SECONDS)  # The server may not have seen the task on the chain yet.
    return False
