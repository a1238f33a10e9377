"""A job is left with its parties here, so that it can go on while the client is away."""

from collections import Counter
from collections.abc import Iterator, Sequence

from bondwork._base import clock
from bondwork._base.errors import BondworkError
from bondwork._base.log import warn
from bondwork._base.text import counted
from bondwork._client.api.session import Session
from bondwork._client.engine.delivering import by_contact
from bondwork._client.store.attempt import ON_CHAIN, Attempt
from bondwork._party.peer import Peer
from bondwork._protocol.bundles import AnyWork

_ANSWER_SECONDS = 20.0
_PAUSE_SECONDS = 0.2


def leave_inputs_with_auditor(session: Session, jobs: Sequence[str]) -> None:
    """Otherwise a cheat could release, keep the inputs from the auditor, and be paid unchecked."""
    with session.jobs.reading() as store:
        tasks = [task for job in jobs for task in store.tasks.of_job(job, *ON_CHAIN)]
    # A metered bundle is always audited, and its server loses its deposit without the inputs.
    tasks = [task for task in tasks if not task.meter]
    for contact, own in by_contact("auditor", tasks).items():
        for reason, count in _leave(session, session.peers.get("auditor", contact), own).items():
            warn(
                f"the auditor did not keep {counted(count, 'input')} ({reason}): if you miss the"
                " reveal, the server can be paid for those unchecked"
            )


def _leave(session: Session, auditor: Peer, tasks: list[Attempt]) -> Counter[str]:
    """Count the reasons why it did not keep some."""
    left, reasons = {task.id: task for task in tasks}, Counter[str]()
    reason, answered_at = "it did not answer for them", clock.monotonic()

    def works() -> Iterator[tuple[bytes, AnyWork]]:
        for task in list(left.values()):
            with session.jobs.reading() as store:
                is_open = store.tasks.get(task.number).state in ON_CHAIN
                work = store.works.work(task.work)
            if is_open:
                yield task.id, work
            else:
                del left[task.id]

    try:
        if not ((storage := auditor.offer().storage) and storage.keeps_for):
            return Counter({"it keeps none before an audit": len(tasks)})
        while (
            packed := auditor.pack(works())
        ) and clock.monotonic() - answered_at < _ANSWER_SECONDS:
            if answers := auditor.upload(packed, session.jobs.files):
                answered_at = clock.monotonic()
            else:
                clock.sleep(_PAUSE_SECONDS)
            reasons.update(refusal.reason for refusal in answers.values() if refusal)
            for task in answers:
                del left[task]
    except BondworkError as error:
        reason = str(error)
    return reasons + Counter({reason: len(left)})
