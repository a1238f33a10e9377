"""Takes tasks from their ending on the chain to their last state, and reacts to a slash.

Every method joins the caller's transaction, so a job never looks finished between two tries.
"""

import json
import secrets

from bondwork._base.log import warn
from bondwork._client.engine import reveal, settling_rules
from bondwork._client.store.attempt import ON_CHAIN, Attempt, State
from bondwork._client.store.store import Store
from bondwork._protocol.events import Released
from bondwork._protocol.ledger import Ending

CANCELLED = "the job was cancelled"
_LEAST_PATIENCE = 300


def ended(store: Store, ending: Ending, transaction: bytes, now: float) -> Attempt | None:
    """Record an ending. Returns the task as it was, or None if this is nothing new."""
    store.tasks.forget(ending.entry.id)  # Another process may have added servers to its job.
    before = store.tasks.find(ending.entry.id)
    store.tasks.forget(ending.entry.id)
    if before is None:
        return None
    server, claim = ending.entry.parties.server, ending.entry.claim
    if before.state not in (State.DRAFTED, *ON_CHAIN):
        # A deep reorg may have opened it again, to end otherwise.
        was_slashed = before.ending is not None and before.ending.outcome == "slashed"
        if ending.outcome == "slashed" and not was_slashed and not before.doubtful:
            _caught(store, server)
        return None
    store.jobs.commit(before.job, ending.wage + ending.fee - int(before.most), anyway=True)
    if ending.outcome == "matched":
        store.peers.matched(server)
    elif ending.outcome == "slashed" and not store.peers.record(server).caught:
        _caught(store, server)
    elif ending.outcome == "lapsed" and before.items:
        warn(
            f"the auditor gave no verdict on a bundle, so its {before.items:,} items are unchecked"
        )
    if settling_rules.has_expired(ending, now) and settling_rules.was_too_busy(before):
        # A busy server refunds at once, and may be tried again. This one kept the money locked.
        before = store.tasks.change(before, error=None)
    needs_no_reason = settling_rules.has_expired(ending, now) or (
        ending.outcome == "refunded" and before.state == State.REFUSED
    )
    task = store.tasks.change(
        before,
        State.OWED,
        receipt=json.dumps(vars(settling_rules.receipt_of(ending, transaction))),
        commitment=claim and claim.result.commitment,
        verdict=ending.output_hash,
        report=settling_rules.NOTHING_LEARNT if needs_no_reason else None,
        owed_until=now + max(before.deal.audit_window, _LEAST_PATIENCE),
    )
    advance(store, task, now)
    return before


def released(store: Store, event: Released) -> None:
    """A release may give one task the budget of others, and so cost more than was set aside."""
    for claim in event.release.claims:
        task = store.tasks.find(claim.task)
        if task and task.state in ON_CHAIN:
            most = claim.result.wage + claim.audit_cost
            if (more := most - int(task.most)) > 0:
                store.jobs.commit(task.job, more, anyway=True)
                store.tasks.change(task, most=str(most))


def advance(store: Store, task: Attempt, now: float) -> None:
    """Move an owed task on, if all that it waits for has come or never will."""
    receipt = task.ending
    assert receipt is not None
    if settling_rules.lacks_report(task) or settling_rules.lacks_reason(task, receipt):
        return
    if settling_rules.stands(task, receipt, task.output):
        record = store.peers.record(task.server)
        if record.caught and not task.is_fully_audited:
            doubt(store, task)
        elif not task.is_fully_audited and reveal.awaits_verdicts(record, [task]):
            store.tasks.change(task, State.HELD, error=None)
        else:
            store.tasks.change(task, State.DONE, error=None)
        return
    was_paid_for = bool(settling_rules.sources(task, receipt))
    if was_paid_for and now <= (task.owed_until or 0):
        return
    fault = json.loads(task.report or "{}").get("fault")
    reason = settling_rules.why_no_output(task, receipt, fault)
    task = store.tasks.change(task, output=None, packed=None)
    # What was paid for once is not bought again.
    avoided = None if was_paid_for else _to_avoid(store, task)
    if avoided is None or not _try_again(store, task, avoided, reason):
        give_up(store, task, reason)


def never_submitted(store: Store, task: Attempt, reason: str) -> None:
    """End a waiting task, unless another process has just done so."""
    if store.tasks.get(task.number).state == State.WAITING:
        store.jobs.commit(task.job, -int(task.most))
        give_up(store, task, reason)


def give_up(store: Store, task: Attempt, reason: str) -> None:
    """End a task with no output, unless an earlier try has more to show."""
    job = store.jobs.find(task.job)
    stopped = job.stopped if job and not (task.ending and task.ending.audit_fee) else None
    earlier = store.tasks.get(task.fallback) if task.fallback else None
    if earlier and (earlier.output or not task.receipt):
        store.tasks.change(task, State.REPLACED, error=reason)
        if earlier.doubtful:
            warn(f"a doubtful output could not be redone: {reason}")
        task, reason = earlier, earlier.error or reason
    if task.output:
        store.tasks.change(task, State.DONE)
    else:
        state = State.CANCELLED if stopped == CANCELLED else State.FAILED
        store.tasks.change(task, state, error=stopped or reason)


def stop(store: Store, job: str, reason: str) -> None:
    """Drop what is unsent. The running client then asks the servers to refund what they can."""
    store.jobs.change(job, stopped=reason, unsent=False)
    for task in store.tasks.of_job(job, State.WAITING):
        never_submitted(store, task, reason)


def _caught(store: Store, server: str) -> None:
    store.peers.set_caught(server, True)
    warn(f"the server {server} was caught with a wrong result, and slashed")
    for name in store.tasks.unfinished_jobs():
        job = store.jobs.find(name)
        if job and job.deal.on_slash == "stop" and server in job.deal.addresses:
            stop(store, name, job.stopped or f"the job was stopped when {server} was slashed")
    for task in store.tasks.with_outputs_from(server):
        doubt(store, task)


def doubt(store: Store, task: Attempt) -> None:
    """Redo an output that is doubtful, or else hand it out as such."""
    if not task.doubtful:
        task = store.tasks.change(task, doubtful=True, error=None)
    job = store.jobs.find(task.job)
    is_wanted = job and (store.is_alive(job.session) or store.tasks.is_uncollected(job.id))
    avoided = _to_avoid(store, task) if task.deal.on_slash == "audit" and is_wanted else None
    if avoided is not None:
        if _try_again(store, task, avoided, None):
            return
        # Each open task holds the most that it can cost, so the cap gains room as they end.
        if store.tasks.of_job(task.job, State.WAITING, State.DRAFTED, *ON_CHAIN, limit=1):
            if task.state != State.HELD:
                store.tasks.change(task, State.HELD)
            return
        warn("--max-spend leaves no room to redo some doubtful outputs")
    if task.state != State.DONE:
        store.tasks.change(task, State.DONE)


def _to_avoid(store: Store, task: Attempt) -> list[str] | None:
    job = store.jobs.find(task.job)
    return settling_rules.to_avoid(task, store.peers.caught()) if job and not job.stopped else None


def _try_again(store: Store, task: Attempt, avoided: list[str], reason: str | None) -> bool:
    """False if the job's cap has no room for it."""
    if not store.jobs.commit(task.job, int(task.most)):
        return False
    sample = task.sample
    if task.doubtful and not task.items:
        # The job's sample was audited, so none of it is redone. What is redone needs its own.
        sample = secrets.SystemRandom().random() < task.deal.sampled_share
    # The try to fall back on is the one with an output, or else the latest.
    has_better = task.fallback and not task.output and store.tasks.get(task.fallback).output
    store.tasks.change(task, error=reason)
    store.tasks.try_again(task, avoided, (has_better and task.fallback) or task.number, sample)
    store.jobs.change(task.job, unsent=True)
    return True
