"""One client or task holds up no other, and what the server gives up is refunded at once."""

import pytest

from bondwork._base.errors import BondworkError
from bondwork._protocol.events import Refunded, Released
from bondwork._protocol.messages import TOO_BUSY
from bondwork._sandbox.execute import execute
from bondwork._work.spec import HostFailure, Limits, Work
from tests.support.processes import until
from tests.support.threaded_parties import FEE, FUND, HOUR, Watched, primes


@pytest.mark.parametrize(
    "policy",
    ["shared", *(pytest.param(p, marks=pytest.mark.slow) for p in ("sequential", "static"))],
)
def test_a_client_that_never_reveals_holds_up_no_other(stage, policy):
    stage.start("server", policy=policy)
    (absent,) = stage.send(primes(10), client="absent")
    assert [lot.deposit for lot in stage.released(absent).release.lots] == [100 * FEE]
    (greedy,) = stage.send(primes(10), client="greedy", audit_cost=FUND // 50)
    left = FUND - 100 * FEE
    assert [lot.deposit for lot in stage.released(greedy).release.lots] == [left // 2]

    (sent,) = stage.send(primes(20))
    assert [lot.deposit for lot in stage.released(sent).release.lots] == [100 * FEE]


def test_refused_and_cancelled_tasks_are_refunded_and_the_rest_go_on(stage):
    watched = Watched(hold=lambda data: data == b"0 1")
    stage.start("server", watched, max_input=100)
    running, waiting, large, unsent = stage.submit(*map(primes, (1, 2, 10**200, 4)))
    tasks = (running, waiting, large, unsent)
    assert stage.state_at("server", unsent).stage == "missing"
    # Once a task is refunded, an upload of it gets no answer.
    with stage.paused("server"):
        answers = stage.upload("server", running, waiting, large)
        assert answers[:2] == [None, None] and "the input has 203 bytes" in answers[2]
        until(lambda: watched.is_holding)
        stages = [stage.state_at("server", sent).stage for sent in tasks]
        assert stages == ["running", "waiting", "refused", "missing"]

        assert stage.peer("server", "stranger").cancel([waiting.id]) == set()
        assert stage.peer("server", "stranger").states([waiting.id, large.id]) == {}
        cancelled = stage.peer("server").cancel([running.id, waiting.id, unsent.id])
        assert cancelled == {waiting.id, unsent.id}
        assert stage.upload("server", unsent) == ["its client cancelled it"]
        assert stage.state_at("server", unsent).code == "cancelled"
    assert [stage.outcome(sent) for sent in tasks[1:]] == ["refunded"] * 3
    assert len(stage.events(Refunded)) == 1
    assert stage.state_at("server", large).reason == answers[2]

    watched.let_go()
    stage.released(running)
    assert watched.inputs == [b"0 1"]
    assert stage.peer("server").cancel([running.id]) == set()


def test_a_small_job_overtakes_a_large_one(stage):
    watched = Watched(hold=lambda data: True)
    stage.start("server", watched)
    stage.send(*map(primes, range(100)), client="large")
    until(lambda: watched.is_holding)
    (small,) = stage.send(primes(1000))
    watched.let_go()

    stage.released(small)
    assert watched.inputs.index(b"0 1000") == 1


@pytest.mark.slow
def test_a_long_task_gives_way_once_to_one_that_would_miss_its_deadline(stage, advance):
    watched = Watched(hold=lambda data: data == b"0 1")
    stage.start("server", watched)
    (long,) = stage.send(primes(1), client="long", release_window=5 * HOUR)
    until(lambda: watched.is_holding)
    (quick,) = stage.send(primes(2))
    advance(HOUR * 6 // 10)

    stage.released(quick)
    watched.let_go()
    stage.released(long)
    assert watched.inputs == [b"0 1", b"0 2", b"0 1"]


@pytest.mark.slow
def test_what_cannot_be_done_in_time_is_turned_away_early(stage, advance):
    stage.start("server", watched := Watched(hold=lambda data: True))
    sent = stage.send(*map(primes, range(128)))
    # Three runs set the pace: a minute each, with an hour for them all.
    for one in sent[:3]:
        until(lambda one=one: stage.state_at("server", one).stage == "running")
        advance(60)
        watched.let_go(hold=lambda data: True)

    assert stage.outcome(sent[-1]) == "refunded"
    assert stage.state_at("server", sent[-1]).reason.startswith(f"{TOO_BUSY}, at the pace")
    assert stage.state_at("server", sent[-1]).code == "busy"
    assert stage.ending(sent[10]) is None
    watched.let_go()
    stage.released(sent[10])


@pytest.mark.slow
def test_a_passing_failure_of_the_host_costs_no_task(stage):
    class Failing(Watched):
        def submit_chunk(self, program, request):
            is_held, future = self.hold(request.inputs[0]), super().submit_chunk(program, request)
            if is_held:
                future.set_exception(HostFailure("the worker died while it ran the task"))
            return future

    failing = Failing(hold=lambda data: True)
    server = stage.start("server", failing)
    (sent,) = stage.send(primes(5))
    until(lambda: failing.inputs.count(b"0 5") >= 5)
    assert server.status.failing == "its workers fail at the simplest task"
    assert "will be run again" in stage.state_at("server", sent).reason
    failing.hold = lambda data: False
    stage.released(sent)


@pytest.mark.slow
def test_a_full_disk_costs_no_task_and_no_computation(stage):
    def limit_pages(pages):
        with server.party.lock:
            server.party.database.execute(f"PRAGMA max_page_count = {pages}")

    words = b" ".join(b"w%d" % n for n in range(20_000))
    works = [Work("wordfreq-v1", data, Limits()) for data in (words, words + b" more")]
    server = stage.start("server", watched := Watched(hold=lambda data: True))
    first, second = stage.submit(*works)
    assert stage.upload("server", first) == [None]
    until(lambda: watched.is_holding)
    limit_pages(1)
    watched.let_go()
    assert "is its disk full" in until(lambda: server.status.failing)
    with pytest.raises(BondworkError, match="507: it cannot save anything just now"):
        stage.upload("server", second)

    limit_pages(10**6)
    assert stage.upload("server", second) == [None]
    assert stage.released(first) and stage.released(second)
    assert watched.inputs == [work.input for work in works]


def test_a_lost_or_damaged_input_is_asked_for_again(stage):
    stage.start("server", watched := Watched(hold=lambda data: True))
    (sent,) = stage.send(primes(30))
    until(lambda: watched.is_holding)
    stage.stop("server")
    stage.query("server", "UPDATE blobs SET data = CAST('0 31' AS BLOB)")
    stage.start("server", watched := Watched())
    assert stage.state_at("server", sent).stage == "missing" and not watched.inputs
    assert stage.upload("server", sent) == [None]
    stage.released(sent)

    stage.lose_state("server")
    stage.start("server")
    assert stage.state_at("server", sent).stage == "missing"
    assert stage.upload("server", sent) == [None]
    output = until(lambda: stage.peer("server").download([sent.id]))
    assert output == {sent.id: execute(sent.work).encode()}


@pytest.mark.slow
def test_a_damaged_input_that_does_not_come_again_is_refunded(stage):
    stage.start("server", watched := Watched(hold=lambda data: True))
    (sent,) = stage.send(primes(30))
    until(lambda: watched.is_holding)
    stage.stop("server")
    stage.query("server", "DELETE FROM blobs")
    stage.start("server", min_window=10)
    assert stage.outcome(sent) == "refunded"
    assert "its input was damaged" in stage.state_at("server", sent).reason


def test_a_task_whose_auditor_is_no_longer_allowed_is_refunded(stage):
    stage.start("server", watched := Watched(hold=lambda data: True))
    sent = stage.send(primes(1), primes(2))
    until(lambda: watched.is_holding)
    stage.start("server", allow_auditor=[f"0x{'11' * 20}@{stage.contacts['auditor'].url}"])

    assert [stage.outcome(one) for one in sent] == ["refunded"] * 2
    assert len(stage.events(Refunded)) == 1 and not stage.events(Released)
    assert "is not on its list" in stage.state_at("server", sent[0]).reason


@pytest.mark.slow
def test_an_auditor_that_moved_or_lost_its_state_still_gets_the_input(stage):
    stage.start("server")
    (sent,) = stage.send(primes(9))
    stage.released(sent)
    old = stage.contacts["auditor"]
    stage.start("auditor", watched := Watched(hold=lambda data: True), moved=True)
    new = stage.contacts["auditor"]
    stage.start("server", allow_auditor=[f"{one.address}@{one.url}" for one in (old, new)])
    stage.reveal(sent)
    until(lambda: watched.is_holding)

    stage.lose_state("auditor")
    stage.start("auditor")
    assert stage.outcome(sent) == "matched"


@pytest.mark.slow
def test_a_party_without_gas_says_so_before_money_is_locked(stage):
    def set_coins(role, wei):
        stage.market.node.request("anvil_setBalance", stage.wallets[role].address, hex(wei))

    stage.start("server")
    assert stage.peer("server").offer().unavailable is None
    set_coins("auditor", 0)
    assert "for gas" in until(lambda: stage.peer("auditor").offer().unavailable)
    stage.start("server")
    (sent,) = stage.submit(primes(1))
    assert "the auditor takes no task just now" in stage.upload("server", sent)[0]
    assert stage.outcome(sent) == "refunded"

    set_coins("server", 0)
    assert "for gas" in until(lambda: stage.peer("server").offer().unavailable)
    set_coins("server", 10**18)
    until(lambda: stage.peer("server").offer().unavailable is None)
