"""These facts hold of a client's database whenever a write transaction ends.

Every test checks them, in its own process and in the commands that it launches.
"""

from collections import Counter
from contextlib import contextmanager

from bondwork._client.engine.client import Client
from bondwork._client.store.attempt import FINISHED, ON_CHAIN, UNFINISHED, State
from bondwork._client.store.store import Store

_MOST_ROWS = 300
"""A larger database is not checked, since each check reads all of it."""


def check(store):
    if store.database.execute("SELECT count(*) FROM tasks").fetchone()[0] > _MOST_ROWS:
        return
    tasks, exposure = store.tasks.in_state(*State), Counter()
    jobs = {name: store.jobs.find(name) for name in {task.job for task in tasks}}
    by_number = {task.number: task for task in tasks}
    for task in tasks:
        _check_attempt(task, by_number.get(task.fallback))
        if (job := jobs[task.job]).ready:
            exposure.update(dict.fromkeys({job.cap, job.session}, task.exposure))
        assert task.state != State.WAITING or not job.stopped, task
    for name, counted in exposure.items():
        if cap := store.caps.find(name):
            # A job that another session took up still counts against the caps that it left.
            is_exact = store.is_alive(name)
            assert cap.committed == counted if is_exact else cap.committed >= counted, cap

    live = [task for task in tasks if task.state != State.REPLACED]
    places = {(task.job, place) for task in live for place in task.places}
    assert len(places) == sum(task.size for task in live), "an input has two live attempts"
    for task in tasks:
        # The sweep may have taken a collected attempt, but its earlier tries go with it.
        assert (task.job, task.position) in places, "an input has no live attempt"
    for id, cached in store.tasks._open.items():
        assert cached.state == store.tasks.find(id).state, "the cache is stale"
    for broken, condition in {
        "a waiting task is hidden from placing": "state = 'waiting' AND NOT unsent",
        "a batch is missing": "batch NOT NULL AND batch NOT IN (SELECT id FROM batches)",
        "an unfinished task may be swept": f"ended_at AND state IN {(*map(str, UNFINISHED),)}",
    }.items():
        query = f"SELECT number FROM tasks JOIN jobs ON jobs.id = job WHERE {condition}"
        assert not store.database.execute(query).fetchall(), broken


def _check_attempt(task, fallback):
    state = task.state
    assert (task.finished is not None) == (state in FINISHED), task
    assert task.places[0] == task.position and len(task.places) == task.size > 0, task
    assert bool(task.meter) == bool(task.timing_text) and (not task.meter or task.items), task
    if task.meter and (task.output or task.packed or task.billed):
        assert task.ending.outcome == "matched", "a metered bundle has outputs before its match"
    if state == State.WAITING:
        assert not task.meter, task
        assert not (task.batch or task.id or task.secret or task.output or task.receipt), task
    elif state in (State.DRAFTED, *ON_CHAIN):
        assert task.batch and task.id and task.secret and not task.receipt, task
        assert task.server in task.deal.addresses and task.price.lock <= int(task.most), task
    elif state == State.OWED:
        assert task.receipt and task.owed_until is not None, task
    elif state in (State.HELD, State.DONE):
        assert task.receipt and task.output and bool(task.packed) == bool(task.items), task
        assert bool(task.billed) == bool(task.meter) and task.size <= task.pool_size, task
    elif state in (State.FAILED, State.CANCELLED):
        assert task.error and not task.output, task
    if fallback and state != State.REPLACED:
        assert fallback.state == State.REPLACED, task


def switch_on():
    """Check before each commit, and after each event, whose transaction is the party's own."""
    if hasattr(Store.transaction, "__wrapped__"):
        return
    transaction, note = Store.transaction, Client.note

    @contextmanager
    def checked_transaction(store, synced=True):
        is_outermost = not store.database.in_transaction
        with transaction(store, synced):
            yield
            if is_outermost:
                check(store)

    def checked_note(client, *event):
        note(client, *event)
        check(client._store)

    Store.transaction, Client.note = checked_transaction, checked_note
