"""Calls jobs off, and waits briefly to learn what the servers make of that."""

from collections.abc import Sequence

from bondwork._base.errors import BondworkError
from bondwork._client.api.session import Session
from bondwork._client.engine.requests import contact_of
from bondwork._client.store.attempt import UNFINISHED, State

_ANSWER_SECONDS = 3.0


def cancel_task(session: Session, job: str) -> bool:
    """Call off a job of one task. True if it is dropped, or its server says it will refund it."""
    session.jobs.cancel([job])
    session.wake()

    def is_settled() -> Sequence[bool]:
        with session.jobs.reading() as store:
            (task,) = store.tasks.from_position(job, 0, limit=1)
        if task.state in (State.DRAFTED, State.SUBMITTED):
            return ()
        if task.state == State.DELIVERED:
            try:
                return [
                    bool(session.peers.get("server", contact_of(task, "server")).cancel([task.id]))
                ]
            except BondworkError:
                return [False]
        return [task.state in (State.CANCELLED, State.REFUSED)]

    return any(session.wait_for(is_settled, _ANSWER_SECONDS))


def cancel_job(session: Session, job: str, seconds: float) -> None:
    """Call off a job, and wait up to `seconds` for the refunds."""
    session.jobs.cancel([job])
    session.wake()

    def has_none(*states: State) -> bool:
        return not any(session.jobs.counts([job])[state] for state in states)

    # A server leaves out of its answer what it has started, so that may never be refunded.
    session.wait_for(lambda: has_none(*UNFINISHED), _ANSWER_SECONDS)
    session.wait_for(lambda: has_none(State.DRAFTED, State.SUBMITTED, State.REFUSED), seconds)
