"""The order of an auditor's work, and the inputs that it keeps for clients that are away."""

import time

import pytest

from bondwork._protocol.events import AuditOpened
from bondwork._sandbox.execute import execute
from bondwork._work.spec import MIB, Work
from tests.service.test_storage import with_file
from tests.support.processes import until
from tests.support.threaded_parties import HOUR, LIMITS, Watched, primes


def drawn_audit(stage):
    """Under the least deposit, one task in four is drawn."""
    while True:
        (sent,) = stage.submit(primes(777))
        stage.release(sent, execute(sent.work).digest())
        stage.reveal(sent, challenge=False)
        if stage.is_drawn(sent):
            return sent


def test_a_drawn_audit_goes_before_all_challenges(stage):
    stage.start("auditor", watched := Watched(hold=lambda data: True))
    stage.start("server")
    challenged = stage.send(*map(primes, range(12)))
    stage.reveal(*challenged)
    for sent in challenged:
        until(lambda sent=sent: stage.state_at("auditor", sent).stage != "missing")
    until(lambda: watched.is_holding)
    stage.stop("server")

    drawn = drawn_audit(stage)
    # From the server, the auditor takes an input only once it has seen the audit open.
    assert stage.upload("auditor", drawn, sender="server") == [None]
    watched.let_go()
    assert stage.outcome(drawn) == "matched"
    others = [event for event in stage.events(AuditOpened) if event.audit.drawn][:-1]
    assert watched.inputs.index(b"0 777") <= 1 + len(others)


def test_a_kept_input_convicts_a_server_that_would_not_bring_it(stage):
    (sent,) = stage.submit(primes(100))
    assert stage.upload("auditor", sent) == [None]
    assert stage.peer("auditor", "server").upload({sent.id: sent.work}) == {}
    stage.start("auditor", watched := Watched())
    stage.release(sent, bytes(32))
    assert stage.state_at("auditor", sent).stage == "waiting" and not watched.inputs

    stage.reveal(sent)
    assert stage.outcome(sent) == "slashed"


def test_kept_inputs_never_crowd_out_an_audit(stage):
    stage.start("auditor", sender_storage=MIB)
    assert stage.peer("auditor").offer().storage.max_size == MIB
    works = [Work("primes-v1", b"0 %d" % n + b" " * 400_000, LIMITS) for n in range(3)]
    *kept, audited = stage.submit(*works)
    assert stage.upload("auditor", *kept) == [None, None]
    assert "no room to keep" in stage.upload("auditor", audited)[0]

    stage.release(audited, execute(audited.work).digest())
    stage.reveal(audited)
    until(lambda: stage.upload("auditor", audited) == [None])
    assert stage.outcome(audited) == "matched"


def test_the_list_of_files_of_a_task_that_was_turned_away_takes_no_memory(stage):
    auditor = stage.start("auditor", sender_storage=MIB)
    *turned_away, kept = stage.submit(*(with_file(stage, n) for n in (MIB - 5000, 2 * MIB, 10)))
    assert all(stage.upload("auditor", *turned_away)) and stage.upload("auditor", kept) == [None]
    with auditor.party.lock:
        tasks = auditor.holder.tasks.all
        assert [id for id, task in tasks.items() if task.program.files] == [kept.id]


@pytest.mark.slow
def test_an_input_is_kept_no_longer_than_the_offer_says(stage):
    stage.start("auditor", keep_inputs=2)
    assert stage.peer("auditor").offer().storage.keeps_for == 2
    (sent,) = stage.submit(primes(100))
    taken_at = time.time()
    assert stage.upload("auditor", sent) == [None]
    until(lambda: stage.state_at("auditor", sent).stage == "missing")
    assert time.time() >= taken_at + 2
    assert not stage.query("auditor", "SELECT 1 FROM blobs") and not stage.events(AuditOpened)


@pytest.mark.slow
def test_an_auditor_with_a_list_takes_no_task_of_another_server(stage):
    stage.start("auditor", allow_server=[f"0x{'11' * 20}"])
    stage.start("server")
    (sent,) = stage.submit(primes(100))
    assert "not on its list" in stage.upload("auditor", sent)[0]
    assert "the auditor would refuse it" in stage.upload("server", sent)[0]


@pytest.mark.slow
def test_no_input_is_taken_or_kept_for_a_task_past_its_deadline(stage):
    stage.start("auditor", keep_inputs=HOUR)
    kept, late = stage.submit(primes(1), primes(2))
    (timely,) = stage.submit(primes(3), release_window=3 * HOUR)
    assert stage.upload("auditor", kept) == [None]
    stage.market.advance(2 * HOUR)
    stage.start("auditor", keep_inputs=HOUR)
    until(lambda: stage.state_at("auditor", kept).stage == "missing")
    assert stage.upload("auditor", late, timely) == ["the task's deadline has passed", None]
