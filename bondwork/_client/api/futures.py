"""The futures of `Executor.submit`, and the thread that ends them."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from functools import partial

from bondwork._client.api.cancelling import cancel_task
from bondwork._client.api.doubts import Doubts
from bondwork._client.api.session import Session
from bondwork._client.results import Result, TaskFailed
from bondwork._client.store.attempt import Attempt, State


class _TaskFuture(Future[Result]):
    def __init__(self, call_off: Callable[[], bool]) -> None:
        super().__init__()
        self._call_off, self._noting = call_off, threading.RLock()

    def cancel(self) -> bool:
        """False if the server has started the task, or does not answer in a few seconds."""
        if not self.done() and self._call_off():
            self.note_cancelled()
        return self.cancelled()

    def note_cancelled(self) -> None:
        with self._noting:
            if not self.done() and super().cancel():
                self.set_running_or_notify_cancel()


class Futures:
    """Every future ends, if only with the error that stopped the client or this thread."""

    def __init__(self, session: Session, doubts: Doubts) -> None:
        self._session, self._doubts = session, doubts
        self._open: dict[str, _TaskFuture] = {}
        self._lock = threading.Lock()
        self._failure: BaseException | None = None
        with session.jobs.reading() as store:
            turn = store.tasks.last_turn()
        self._thread = threading.Thread(
            target=self._resolve, args=(turn,), name="bondwork", daemon=True
        )
        self._thread.start()

    def add(self, job: str) -> Future[Result]:
        """For a job of one task, before it is placed."""
        with self._lock:
            if self._failure:
                raise self._failure
            self._open[job] = future = _TaskFuture(partial(cancel_task, self._session, job))
        return future

    def drop(self, job: str) -> None:
        with self._lock:
            self._open.pop(job, None)

    def join(self) -> None:
        """After the session has closed."""
        if threading.current_thread() is not self._thread:  # A future's callback may shut down.
            self._thread.join()

    def _resolve(self, turn: int) -> None:
        session = self._session
        try:
            while True:
                page = session.wait_for(partial(session.jobs.finished_after, turn))
                turn = page[-1].finished or turn
                self._end([task for task in page if task.job in self._open])
        except BaseException as error:
            with self._lock:
                self._failure, left, self._open = error, self._open, {}
            for future in left.values():
                with suppress(InvalidStateError):
                    future.set_exception(error)

    def _end(self, tasks: list[Attempt]) -> None:
        jobs = self._session.jobs
        # What a cancelled future's server did after all stays for `bondwork submit --resume`.
        wanted = [t for t in tasks if not (t.output and self._open[t.job].cancelled())]
        self._doubts.handing_out(wanted)
        jobs.collected(wanted)
        for task in tasks:
            (outcome,), future = jobs.outcomes(task), self._open[task.job]
            with suppress(InvalidStateError):
                if task.state == State.CANCELLED:
                    future.note_cancelled()
                elif isinstance(outcome, TaskFailed):
                    future.set_exception(outcome)
                else:
                    future.set_result(outcome)
            self.drop(task.job)
