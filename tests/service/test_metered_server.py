"""An honest server is paid for what it began of a metered bundle, and its client gets no more."""

import sqlite3
import time
from concurrent.futures import Future
from dataclasses import replace

import pytest

from bondwork._base import threads
from bondwork._local.cheat import CheatingRunner
from bondwork._protocol.meter import Prices
from bondwork._protocol.metering.ceilings import amounts
from bondwork._protocol.outline import Outline
from bondwork._server import audit_load
from bondwork._work.spec import HostFailure, MachineFailure, Output, most_output_bytes
from tests.support import modules
from tests.support.cluster import dask_cluster  # noqa: F401
from tests.support.metered_client import audit_of, can_fetch_nothing, fetch, metered, submit_metered
from tests.support.processes import until
from tests.support.threaded_parties import COST, FEE, FUND, HOUR, LIMITS, Bundled, Watched, primes

slow = pytest.mark.slow


def send(stage, work, **options):
    sent = submit_metered(stage, work, **options)
    assert stage.upload("server", sent) == [None]
    return sent


def paid_for(stage, sent, bundle):
    """Return the bill, once the server has its wage and the client the listed outputs."""
    assert stage.outcome(sent) == "matched"
    bill, outputs = fetch(stage, stage.peer("server"), sent)
    right = bundle.outputs
    assert outputs == {index: right[index] for index in bill.indices}
    assert stage.ending(sent).wage == bill.wage > COST
    return bill


def holding(item):
    return Watched(hold=lambda data: data == b"0 %d" % item)


class Failing(Watched):
    def __init__(self, data, error, **options):
        super().__init__(**options)
        self._data, self._error = data, error

    def submit_chunk(self, program, request):
        if self._data not in request.inputs:
            return super().submit_chunk(program, request)
        (future := Future()).set_exception(self._error)
        return future


def test_a_client_that_vanishes_pays_for_the_fuel_used_and_can_fetch_a_day_later(stage):
    stage.start("server")
    bundle = Bundled(stage.files, limits=replace(LIMITS, fuel=10**9))
    sent = send(stage, metered(bundle))
    assert stage.outcome(sent) == "matched"
    stage.market.advance(24 * HOUR)
    stage.start("server")
    bill = paid_for(stage, sent, bundle)
    assert bill.indices == list(range(40)) and bill.usage.fuel < 40 * 200_000
    assert stage.escrow.balance(stage.wallets["client"].address) == FUND - bill.wage - bill.fee
    assert can_fetch_nothing(stage.peer("server", "auditor"), sent)


def test_a_cancel_is_free_before_the_start_and_then_only_ends_the_bundle(stage):
    stage.start("server", watched := holding(20))
    bundle = Bundled(stage.files, 1000)
    with stage.paused("server"):
        unseen = submit_metered(stage, metered(bundle))
    assert until(lambda: stage.peer("server").cancel([unseen.id])) == {unseen.id}
    assert stage.outcome(unseen) == "refunded" and not watched.inputs

    watched.hold = lambda data: int(data.split()[1]) >= 20
    sent = send(stage, metered(bundle))
    until(lambda: watched.is_holding)
    assert stage.peer("server").cancel([sent.id]) == set()
    assert stage.state_at("server", sent).done == 0
    watched.let_go()
    assert 20 in paid_for(stage, sent, bundle).indices and len(watched.inputs) < 1000


def test_an_item_that_fails_does_not_make_a_cancel_free_while_another_runs(stage):
    watched = Failing(b"0 0", MachineFailure("no memory"), hold=lambda data: data == b"0 1")
    server = stage.start("server", watched, workers=2)
    sent = send(stage, metered(bundle := Bundled(stage.files)))
    until(lambda: watched.is_holding and server.holder.computing.has_failed(sent.id))
    assert stage.peer("server").cancel([sent.id]) == set()
    watched.let_go()
    assert paid_for(stage, sent, bundle).indices == [1]


def test_a_cancel_outlives_a_restart(stage):
    stage.start("server", watched := Watched(hold=lambda data: data != b"0 0"))
    sent = send(stage, metered(bundle := Bundled(stage.files)))
    until(lambda: watched.is_holding and stage.query("server", "SELECT 1 FROM chunks"))
    assert stage.peer("server").cancel([sent.id]) == set()
    stage.start("server")
    assert paid_for(stage, sent, bundle).indices == [0]


def test_a_program_that_traps_or_overflows_is_billed_at_its_limit(stage):
    stage.start("server")
    for program, status in (
        (modules.TRAP, "trap"),
        (modules.ENDLESS_RECURSION, "stack-overflow"),
        (modules.ENDLESS_LOOP, "out-of-fuel"),
    ):
        bundle = Bundled(stage.files, 3, 2, program, limits=modules.SMALL)
        bill = paid_for(stage, send(stage, metered(bundle)), bundle)
        assert {Output.decode(output).status for output in bundle.outputs} == {status}
        assert bill.usage.fuel == 3 * modules.SMALL.fuel


def test_wrong_prices_amounts_and_kinds_are_refunded_before_any_work(stage):
    stage.start("server", watched := Watched(), fuel_rate=10**6)
    bundle = Bundled(stage.files)
    work, slow_one = metered(bundle), Bundled(stage.files, limits=replace(LIMITS, fuel=10**10))
    floor = {"cost": amounts(Outline.of(work)).audit_cost}
    cases = {
        "its base price is 1000": submit_metered(stage, metered(bundle, server=Prices(1, 0))),
        "auditor would refuse it": submit_metered(stage, metered(bundle, auditor=Prices(1, 0))),
        "no room for one item": submit_metered(stage, metered(bundle, most_fuel=LIMITS.fuel - 1)),
        "amounts on the chain": submit_metered(stage, work, floor),
        "not submitted as metered": stage.submit(work)[0],
        "outlast the release deadline": submit_metered(stage, metered(slow_one)),
        "windows of 86,400 s": submit_metered(stage, work, release_window=48 * HOUR),
        "has no meter": replace(
            submit_metered(stage, work, {"work": primes(5).digest()}), work=primes(5)
        ),
    }
    for reason, sent in cases.items():
        assert reason in stage.upload("server", sent)[0]
    assert {stage.outcome(sent) for sent in cases.values()} == {"refunded"}
    assert not watched.inputs


@pytest.mark.parametrize(
    "ceiling",
    [
        {"most_fuel": 3 * LIMITS.fuel},
        {"most_size": most_output_bytes(LIMITS) + 50},
        {"most_sample_fuel": LIMITS.fuel + 400_000},
    ],
)
def test_a_low_ceiling_ends_the_bundle_early_and_explains_it(stage, ceiling):
    stage.start("server", watched := Watched())
    bundle = Bundled(stage.files)
    bill = paid_for(stage, send(stage, metered(bundle, **ceiling)), bundle)
    assert 1 < len(bill.lines) < 40 and bill.usage.is_full and watched.inputs


def test_what_is_done_is_released_when_an_item_outlasts_the_deadline(stage):
    stage.start("server", watched := Watched(hold=lambda data: data == b"0 0"), workers=2)
    sent = send(stage, metered(bundle := Bundled(stage.files)))
    until(lambda: watched.is_holding and stage.state_at("server", sent).done == 36)
    stage.market.advance(HOUR - 55)
    assert paid_for(stage, sent, bundle).indices == list(range(1, 40))


@slow
def test_an_item_that_the_host_cannot_run_is_left_out(stage):
    stage.start("server", Failing(b"0 17", HostFailure("the worker died")))
    bundle = Bundled(stage.files)
    bill = paid_for(stage, send(stage, metered(bundle)), bundle)
    assert bill.indices == [n for n in range(40) if n != 17]


def test_a_bundle_starts_only_once_it_is_admitted_and_its_deposit_is_reserved(stage):
    work = metered(bundle := Bundled(stage.files))
    stage.start("auditor", compiling := Watched())
    compiling.submit_chunk = lambda *_: Future()
    fund = amounts(Outline.of(work)).audit_cost * 3 // 2
    stage.start("server", watched := holding(0), deposit=fund)
    first = send(stage, work)
    until(lambda: "the auditor to take" in (stage.state_at("server", first).reason or ""))
    assert not watched.inputs

    stage.start("auditor")
    until(lambda: watched.is_holding)
    second = send(stage, work)
    until(lambda: "the server's fund" in (stage.state_at("server", second).reason or ""))
    assert watched.inputs.count(b"0 0") == 1
    watched.let_go()
    assert [len(paid_for(stage, sent, bundle).lines) for sent in (first, second)] == [40, 40]


def test_nothing_can_be_fetched_before_the_verdict_or_after_a_void_or_a_slash(stage):
    def is_gone(sent):
        until(lambda: not stage.query("server", "SELECT 1 FROM chunks"))
        return all(can_fetch_nothing(stage.peer(role), sent) for role in ("server", "auditor"))

    bundle = Bundled(stage.files)
    stage.start("auditor", Watched(hold=lambda _: True))
    stage.start("server")
    sent = send(stage, metered(bundle))
    until(lambda: audit_of(stage, sent))
    assert stage.query("server", "SELECT sum(count) FROM chunks") == [(40,)]
    assert can_fetch_nothing(stage.peer("server"), sent)
    stage.stop("auditor")
    stage.market.advance(HOUR + 1)
    assert stage.outcome(sent) == "void"
    stage.start("auditor")
    assert is_gone(sent)

    stage.start("server", lambda runner: CheatingRunner(runner, 1, 0, "pad"))
    sent = send(stage, metered(bundle))
    assert stage.outcome(sent) == "slashed" and is_gone(sent)


@pytest.mark.parametrize("table", ["chunks SET outputs", "chunks SET used", "bills SET bill"])
def test_damage_after_the_bill_leaves_the_bill_as_it_was(stage, table):
    stage.start("server", watched := holding(0))
    bundle = Bundled(stage.files)
    sent = send(stage, metered(bundle, most_fuel=3 * LIMITS.fuel))
    until(lambda: watched.is_holding)
    with stage.paused("server"):
        watched.let_go()
        saved = until(lambda: stage.query("server", "SELECT bill FROM bills"))
        stage.parties["server"].party.send = lambda *_: False
    stage.stop("server")
    stage.query("server", f"UPDATE {table} = x'00' WHERE rowid = 1")
    stage.start("server")
    assert [(paid_for(stage, sent, bundle).encode(),)] == saved


@slow
def test_a_server_that_lost_the_program_still_answers_for_its_bill(stage):
    bundle = Bundled(stage.files, program=modules.ECHO, limits=modules.SMALL)
    stage.start("server")._handover.source.listing_of = lambda task: None
    sent = send(stage, metered(bundle, most_size=most_output_bytes(modules.SMALL) + 99))
    until(lambda: audit_of(stage, sent))
    stage.stop("server")
    stage.query("server", "UPDATE blobs SET data = x'00' WHERE hash IN (SELECT module FROM works)")
    stage.start("server")
    assert 1 < len(paid_for(stage, sent, bundle).lines) < 40


@pytest.mark.parametrize("failing", ["tasks.reopen", "chunks.of"])
def test_damaged_outputs_are_run_again_though_the_disk_fails_at_the_first_try(stage, failing):
    server = stage.start("server")
    table, method = failing.split(".")
    table = getattr(server.holder.storage, table)

    def fail_once(*_):
        delattr(table, method)
        raise sqlite3.OperationalError("disk I/O error")

    sent = submit_metered(stage, metered(bundle := Bundled(stage.files)))
    until(lambda: sent.id in stage.parties["auditor"].party.ledger.tasks)
    # The auditor asks for no output until it has seen the release.
    with stage.paused("auditor"):
        assert stage.upload("server", sent) == [None]
        until(lambda: audit_of(stage, sent))
        with server.party.lock:
            server.party.database.execute("UPDATE chunks SET outputs = x'00' WHERE first = 0")
            setattr(table, method, fail_once)
    assert len(paid_for(stage, sent, bundle).lines) == 40 and method not in vars(table)


def test_an_unmetered_bundle_cannot_be_cancelled_once_it_has_begun(stage):
    stage.start("server", watched := holding(30))
    (sent,) = stage.send(Bundled(stage.files).work)
    until(lambda: watched.is_holding)
    assert stage.peer("server").cancel([sent.id]) == set()
    watched.let_go()
    assert stage.released(sent).release.lots[0].deposit == FEE


def test_a_plain_task_that_would_outlast_its_audit_is_not_given_away(stage, monkeypatch):
    monkeypatch.setattr(audit_load, "_SHORT_SECONDS", 0)
    stage.start("server", watched := holding(5), min_window=1)
    (sent,) = stage.send(primes(5), audit_window=1)
    until(lambda: watched.is_holding)
    time.sleep(1)
    watched.let_go()
    assert stage.outcome(sent) == "refunded" and not stage.peer("server").download([sent.id])
    assert "longer audit window" in stage.state_at("server", sent).reason


def test_unmetered_bundles_are_taken_only_where_they_are_allowed(stage):
    stage.start("server", allow_unmetered="no")
    (sent,) = stage.submit(Bundled(stage.files).work)
    assert stage.upload("server", sent) == ["it takes only metered bundles"]


@slow
def test_a_slow_compilation_counts_against_the_audit_window_even_once_it_is_cached(stage):
    class Slow(Watched):
        def submit_chunk(self, program, request):
            future = Future()
            ran = super().submit_chunk(program, request).result()
            if request.inputs:
                return future.set_result(ran) or future
            threads.start("compile", lambda: time.sleep(2) or future.set_result(ran))
            return future

    work = Bundled(stage.files, 3, 1, modules.ECHO, limits=modules.SMALL).work
    for wrap in Slow(), None:
        stage.start("server", wrap, min_window=5)
        (sent,) = stage.send(work, audit_window=8)
        assert stage.outcome(sent) == "refunded"
        assert "could run out of time" in stage.state_at("server", sent).reason


@slow
def test_a_metered_bundle_runs_on_dask(stage, dask_cluster):  # noqa: F811
    stage.start("server", dask=dask_cluster.address, workers=None)
    assert stage.peer("server").offer().tariff.metering.slots == 4
    bundle = Bundled(stage.files, 200, 200, modules.WORDCOUNT, limits=modules.SMALL)
    assert len(paid_for(stage, send(stage, metered(bundle)), bundle).lines) == 200
