"""This module takes tasks from their ending to their last state, and reacts to a slash.

Every function joins the caller's transaction, so a job never looks finished between two tries.
"""

import json
import secrets

from bondwork._base.log import warn
from bondwork._base.text import counted
from bondwork._client.engine import retrying, reveal, settling_rules
from bondwork._client.store.attempt import ON_CHAIN, PASSED_ON, Attempt, State, pack_places
from bondwork._client.store.store import Store
from bondwork._protocol.events import Released
from bondwork._protocol.ledger import Ending

CANCELLED = "the job was cancelled"
"""`jobs.stopped` stores this value for a job that was called off, so it must never change."""


def ended(store: Store, ending: Ending, transaction: bytes, now: float) -> Attempt | None:
    """Record an ending. Return the task as it was, or None if this is nothing new."""
    if (before := store.tasks.find(ending.entry.id)) is None:
        return None
    server, claim = ending.entry.parties.server, ending.entry.claim
    if before.state not in (State.DRAFTED, *ON_CHAIN):
        # A deep reorg may have opened it again, to end otherwise.
        was_slashed = before.ending is not None and before.ending.outcome == "slashed"
        if ending.outcome == "slashed" and not was_slashed and not before.doubtful:
            _caught(store, server)
        return None
    # Only a refusal that is refunded in time counts as one: otherwise it kept the money locked.
    if settling_rules.has_expired(ending, now):
        report: str | None = settling_rules.NOTHING_LEARNT
    else:
        report = before.report if ending.outcome == "refunded" else None
    task = store.tasks.change(
        before,
        State.OWED,
        receipt=json.dumps(vars(settling_rules.receipt_of(ending, transaction))),
        commitment=claim and claim.result.commitment,
        verdict=ending.output_hash,
        report=report,
        owed_until=settling_rules.patience(before, ending, now),
        timing_text=settling_rules.timing_text(before, ending),
    )
    if ending.outcome == "matched":
        store.peers.matched(server)
    elif ending.outcome == "slashed" and not store.peers.record(server).caught:
        _caught(store, server)
    elif ending.outcome == "lapsed" and before.items:
        warn(f"the auditor gave no verdict on a bundle, so its {before.items:,} items are doubtful")
    advance(store, task, now)
    return before


def released(store: Store, event: Released) -> None:
    """A release may give one task the budget of others, and so cost more than was set aside."""
    for claim in event.release.claims:
        task, most = store.tasks.find(claim.task), claim.result.wage + claim.audit_cost
        if task and task.state in ON_CHAIN and most > int(task.most):
            store.tasks.change(task, most=str(most))


def advance(store: Store, task: Attempt, now: float) -> None:
    """Move an owed task on, if all that it waits for has come or never will."""
    receipt = task.ending
    assert receipt is not None
    if settling_rules.lacks_report(task):
        return
    if settling_rules.stands(task, receipt, task.output):
        if (task := _pass_on(store, task)).state == State.REPLACED:
            return
        record = store.peers.record(task.server)
        has_lapsed = task.items and receipt.outcome == "lapsed"
        if has_lapsed or (record.caught and not task.is_fully_audited):
            doubt(store, task)
        elif not task.is_fully_audited and reveal.awaits_verdicts(record, [task]):
            store.tasks.change(task, State.HELD, error=None)
        else:
            store.tasks.change(task, State.DONE, error=None)
        return
    was_paid_for = bool(settling_rules.sources(task, receipt))
    if (was_paid_for or settling_rules.lacks_reason(task)) and now <= (task.owed_until or 0):
        return
    reason = settling_rules.why_no_output(task, receipt)
    file, task = task.packed, store.tasks.change(task, output=None, packed=None)
    if file:
        store.delete_unused(file)
    # What was paid for once is not bought again.
    avoided = None if was_paid_for else _to_avoid(store, task)
    if avoided is None or not _try_again(store, task, avoided, reason):
        give_up(store, task, reason)


def _pass_on(store: Store, task: Attempt) -> Attempt:
    """Have new attempts take over the items of a paid task that have no output worth keeping."""
    if not (parts := retrying.unfinished(store, task)):
        return task
    job = store.jobs.find(task.job)
    if not job or job.stopped:
        parts = [part for part in parts if not part.status]
    places, count = list(task.item_places), sum(len(part.items) for part in parts)
    for part in parts:
        new = retrying.successor(store, task, part.items)
        new = new._replace(most="0", estimate_text=part.estimate.text)
        if task.meter and task.wished_budget and task.ending:
            left = int(task.wished_budget) - task.ending.wage
            new = new._replace(wished_budget=str(max(left * len(part.items) // count, 1)))
        avoided: list[str] | None = task.avoided.split()
        if part.status:
            new = new._replace(
                sample=_sample_again(task) if not task.items else new.sample,
                ran_out=settling_rules.ran_out(task, part.status),
                fallback=task.number if len(part.items) == task.size else None,
            )
        elif not job or job.stopped or not (task.billed and task.billed.is_explained):
            avoided, new = _to_avoid(store, task), new._replace(tries=task.tries + 1)
        added = store.tasks.follow(task, new._replace(avoided=" ".join(avoided or ())))
        assert added, "it sets no money aside"
        if avoided is None:
            give_up(store, added, "the server left it out of a bundle for no reason")
        else:
            store.jobs.change(task.job, unsent=True)
        for item in part.items:
            places[item] = PASSED_ON
    if count in (0, task.size):
        return store.tasks.change(task, State.REPLACED, error=None) if count else task
    first = next(place for place in places if place != PASSED_ON)
    failed = task.failed and task.failed - sum(len(part.items) for part in parts if part.status)
    return store.tasks.change(
        task, position=first, place_list=pack_places(places), passed_on=count, failed=failed
    )


def give_up(store: Store, task: Attempt, reason: str) -> None:
    """End a task with no output, unless an earlier try has more to show."""
    job = store.jobs.find(task.job)
    stopped = job.stopped if job and not (task.ending and task.ending.audit_fee) else None
    earlier = store.tasks.get(task.fallback) if task.fallback else None
    if task.ran_out and not stopped:
        warn(f"a higher limit could not be tried for {counted(task.size, 'task')}: {reason}")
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
        give_up(store, task, reason)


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
    """Replace the attempt with one that waits. This fails if a cap has no room for it."""
    new = retrying.successor(store, task, task.own_items)
    if task.doubtful and not task.items:
        new = new._replace(sample=_sample_again(task))
    # The try to fall back on is the one with an output, or else the latest.
    fallback = task.number
    if task.fallback and not task.output and store.tasks.get(task.fallback).output:
        fallback = task.fallback
    new = new._replace(tries=task.tries + 1, avoided=" ".join(avoided), fallback=fallback)
    if not store.tasks.follow(task, new):
        return False
    store.tasks.change(task, State.REPLACED, error=reason)
    store.jobs.change(task.job, unsent=True)
    return True


def _sample_again(task: Attempt) -> bool:
    """The server has seen which tasks were in the job's sample, so a new try needs its own."""
    return secrets.SystemRandom().random() < task.deal.sampled_share
