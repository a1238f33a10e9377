"""The rules of a bundle's audit on a real chain: who is slashed, and who never is."""

import threading
import time
from dataclasses import replace
from types import SimpleNamespace

import pytest

from bondwork._auditor import open_bundles
from bondwork._auditor.presence import Presence
from bondwork._protocol import bundles
from bondwork._protocol.events import AuditClosed
from bondwork._protocol.messages import Evidence, Needs, Page, ProvenInput
from bondwork._server import handover
from bondwork._work.spec import MIB, OK, Limits, Output, Setup
from tests.service.test_storage import LIMITS as MODULE_LIMITS
from tests.service.test_storage import MODULE
from tests.support.processes import until
from tests.support.threaded_parties import FEE, HOUR, Bundled, Watched, primes

FAKE = Output(OK, b"7\n").encode()
QUIET_SECONDS = 7
"""Longer than an auditor on a local chain waits for a server after the chain's clock leaps."""


@pytest.fixture
def listen(monkeypatch):
    """Lets the auditor listen for some seconds, one in each turn. Otherwise its clock stands still.

    By the real clock, a slow turn would count as an absence, and a slow server as a silent one.
    Name this fixture before `stage`, which starts the auditor.
    """
    clock = SimpleNamespace(now=1, end=1, turns=0, wall=time.time, monotonic=lambda: clock.now)

    class Steady(Presence):
        def turn(self, now, is_sound, busy_for):
            clock.now = min(clock.now + 1, clock.end)
            clock.turns += 1
            super().turn(clock.now, is_sound)

    def listen(seconds):
        clock.end += seconds
        until(lambda: clock.now == clock.end)
        # By the next turn, it has sent any verdict that the last second led to.
        turns = clock.turns
        until(lambda: clock.turns > turns)

    monkeypatch.setattr(open_bundles, "clock", clock)
    monkeypatch.setattr(open_bundles, "Presence", Steady)
    return listen


def audit(stage, sender, sent, **evidence):
    return until(lambda: stage.peer("auditor", sender).audit(Evidence(sent.id, **evidence)))


def committed_by_hand(stage, bundle, outputs):
    """Released and challenged, with the bundle at the auditor and no word from the client."""
    (sent,) = stage.submit(bundle.work)
    stage.release(sent, bundles.outputs_root(bundles.output_hashes(outputs)))
    stage.reveal(sent)
    assert audit(stage, "client", sent) == Needs(bundle=True)
    assert stage.upload("auditor", sent) == [None]
    return sent


def answer_the_sample(stage, sent, bundle, outputs):
    sample = audit(stage, "server", sent, hashes=bundles.output_hashes(outputs)).inputs
    audit(stage, "server", sent, inputs=bundle.proven(sample))
    return sample


def report(stage, sent, sender="client"):
    return until(lambda: stage.peer("auditor", sender).report(sent.id))


def fault_of(stage, sent):
    assert stage.outcome(sent) == "slashed"
    found = report(stage, sent)
    assert found == report(stage, sent, "server")
    assert (stage.ending(sent).output_hash, stage.ending(sent).slashed) == (found.digest(), FEE)
    return found.fault


def test_an_honest_server_is_paid_whatever_its_client_does(stage):
    stage.start("server")
    bundle = Bundled(stage.files)
    frank, lying, forging = (stage.send(bundle.work)[0] for _ in range(3))
    (lot,) = stage.released(frank).release.lots
    assert lot.deposit == FEE
    assert stage.fetch_items("server", frank) == bundle.outputs
    assert not stage.peer("server", "auditor").items(frank.id, 0)
    stage.reveal(frank, lying, forging)

    # The auditor has all else from the server, and waits for the client's word.
    for sent in (frank, lying, forging):
        until(lambda sent=sent: stage.state_at("auditor", sent).done == 5)
    assert stage.ending(frank) is None and stage.peer("auditor").report(frank.id) is None
    audit(stage, "client", frank, has_outputs=True)
    audit(stage, "client", lying, has_outputs=False)
    forged = [ProvenInput(n, b"0 999", bundle.tree.proof(n)) for n in range(40)]
    rubbish = {"hashes": bytes(32 * 40), "inputs": forged, "outputs": Page(0, b"rubbish")}
    audit(stage, "client", forging, has_outputs=False, **rubbish)

    assert [stage.outcome(sent) for sent in (frank, lying, forging)] == ["matched"] * 3
    assert len(report(stage, frank).sample) == 5 and report(stage, frank).fault is None
    assert stage.peer("auditor", "stranger").report(frank.id) is None
    assert stage.fetch_items("auditor", lying) == bundle.outputs
    assert not stage.peer("auditor").items(frank.id, 0)


def test_false_evidence_is_slashed(stage):
    bundle = Bundled(stage.files)
    right, faked, unreadable = bundle.outputs, [FAKE] * 40, [*bundle.outputs[:39], b"no output"]

    sent = committed_by_hand(stage, bundle, faked)
    sample = answer_the_sample(stage, sent, bundle, faked)
    assert "sampled outputs are wrong" in fault_of(stage, sent)
    assert set() < set(report(stage, sent).wrong) <= {n for n in sample if right[n] != FAKE}

    sent = committed_by_hand(stage, bundle, faked)
    audit(stage, "server", sent, hashes=bundles.output_hashes(right))
    assert "not those that it committed to" in fault_of(stage, sent)

    sent = committed_by_hand(stage, bundle, right)
    answer_the_sample(stage, sent, bundle, right)
    audit(stage, "server", sent, outputs=Page(0, bundles.pack(unreadable)))
    assert "do not have its hashes" in fault_of(stage, sent)


@pytest.mark.slow
def test_silence_is_slashed_once_three_quarters_of_the_window_are_gone(listen, stage):
    bundle = Bundled(stage.files)
    outputs = bundle.outputs
    mute, shy, mean = (committed_by_hand(stage, bundle, outputs) for _ in range(3))
    audit(stage, "server", shy, hashes=bundles.output_hashes(outputs))
    answer_the_sample(stage, mean, bundle, outputs)
    assert audit(stage, "client", mean, has_outputs=False) == Needs(outputs_from=0)

    stage.market.advance(HOUR * 7 // 10)
    listen(QUIET_SECONDS)
    assert not stage.events(AuditClosed)
    stage.market.advance(HOUR // 10)
    assert "did not bring the hashes" in fault_of(stage, mute)
    assert "did not bring the sampled inputs" in fault_of(stage, shy)
    assert "did not bring the outputs" in fault_of(stage, mean)


def test_a_vanished_client_costs_the_server_nothing_even_if_the_clock_leaps(listen, stage):
    stage.start("server")
    bundle = Bundled(stage.files)
    (sent,) = stage.send(bundle.work)
    stage.reveal(sent)
    until(lambda: stage.state_at("auditor", sent).done == 5)
    listen(QUIET_SECONDS)
    stage.market.advance(HOUR * 8 // 10)

    # The auditor waits anew from when it asks for the outputs, and the server looks in by then.
    assert 2 * handover._CHECK_SECONDS < open_bundles._LEAST_PATIENCE
    assert stage.outcome(sent) == "matched"
    assert stage.fetch_items("auditor", sent) == bundle.outputs


@pytest.mark.slow
def test_an_auditor_that_was_down_slashes_no_silence(listen, stage):
    bundle = Bundled(stage.files)
    sent = committed_by_hand(stage, bundle, bundle.outputs)
    stage.stop("auditor")
    stage.market.advance(HOUR * 8 // 10)
    stage.start("auditor")
    listen(QUIET_SECONDS)
    assert stage.ending(sent) is None

    # It still judges what does come.
    answer_the_sample(stage, sent, bundle, bundle.outputs)
    audit(stage, "client", sent, has_outputs=True)
    assert stage.outcome(sent) == "matched"


def test_no_bundle_is_released_while_the_server_is_behind_with_evidence(stage, monkeypatch):
    server, work = stage.start("server"), Bundled(stage.files).work
    source = server._handover.source
    listing_of, is_sending, may_send = source.listing_of, threading.Event(), threading.Event()

    def held_hashes(task):
        is_sending.set()
        may_send.wait()
        return listing_of(task)

    monkeypatch.setattr(source, "listing_of", held_hashes)
    # After a very slow turn, it would begin to send before it knows the audit's deadline.
    monkeypatch.setattr(server._handover, "is_blind", lambda: False)
    (audited,) = stage.send(work)
    try:
        stage.reveal(audited)
        until(is_sending.is_set)
        stage.market.advance(HOUR * 40 // 100)
        stage.released(*stage.send(work))

        # Now more than half of the audit window is gone.
        stage.market.advance(HOUR * 11 // 100)
        (kept_back,) = stage.send(work)
        until(lambda: stage.state_at("server", kept_back).stage == "computed")
        # Plain tasks still go, and a turn that released this one would send the bundle first.
        stage.released(*stage.send(primes(10)))
        assert stage.release_of(kept_back) is None
        until(lambda: "earlier bundles" in (stage.state_at("server", kept_back).reason or ""))
    finally:
        may_send.set()
    stage.released(kept_back)
    assert stage.outcome(audited) == "matched"


def test_there_is_no_second_sample(stage):
    bundle = Bundled(stage.files, count=200, sample=10)
    hashes = bundles.output_hashes(bundle.outputs)
    sent, other = (committed_by_hand(stage, bundle, bundle.outputs) for _ in range(2))
    sample = audit(stage, "server", sent, hashes=hashes).inputs
    assert sample != audit(stage, "server", other, hashes=hashes).inputs

    assert audit(stage, "client", sent, inputs=bundle.proven(sample[:4])).inputs == sample[4:]
    stage.start("auditor")
    assert audit(stage, "server", sent, hashes=hashes).inputs == sample[4:]
    stage.lose_state("auditor")
    stage.start("auditor")
    assert stage.upload("auditor", sent, sender="server") == [None]
    assert audit(stage, "server", sent, hashes=hashes).inputs == sample


def test_a_restarted_server_computes_no_finished_item_again(stage):
    first = Watched(hold=lambda data: data == b"0 399")
    stage.start("server", first)
    bundle = Bundled(stage.files, count=400)
    (sent,) = stage.send(bundle.work)
    until(lambda: first.is_holding and stage.state_at("server", sent).done)
    assert not stage.peer("server").items(sent.id, 0)
    stage.stop("server")
    chunks = stage.query("server", "SELECT first, count FROM chunks")
    saved = {data for start, count in chunks for data in bundle.inputs[start : start + count]}

    stage.start("server", second := Watched())
    assert stage.fetch_items("server", sent) == bundle.outputs
    # A chunk that waits behind a slow one is taken back, and so is submitted twice.
    assert 0 < len(saved) < 400 and set(second.inputs) == set(bundle.inputs) - saved


@pytest.mark.parametrize(
    "accident",
    ["damaged outputs", "lost state", "damaged inputs", "auditor taken off the list"],
)
@pytest.mark.slow
def test_a_server_answers_for_a_released_bundle_after_an_accident(stage, accident):
    stage.start("server")
    bundle = Bundled(stage.files)
    (sent,) = stage.send(bundle.work)
    stage.released(sent)
    stage.stop("server")
    settings = {}
    if accident == "damaged outputs":
        stage.query(
            "server", "UPDATE chunks SET outputs = zeroblob(length(outputs)) WHERE first = 0"
        )
    elif accident == "lost state":
        stage.lose_state("server")
    elif accident == "damaged inputs":
        path = stage.blobs("server").find(bundle.work.items.packed)
        path.write_bytes(path.read_bytes().replace(b"0 3", b"1 3"))
    else:
        settings["allow_auditor"] = [f"0x{'11' * 20}@{stage.contacts['auditor'].url}"]
    stage.start("server", **settings)
    stage.reveal(sent)
    audit(stage, "client", sent, has_outputs=False)
    if accident in ("lost state", "damaged inputs"):
        until(lambda: stage.state_at("server", sent).stage == "missing")
        assert stage.upload("server", sent) == [None]

    until(lambda: stage.peer("auditor").audit(Evidence(sent.id, False)) is None)
    assert stage.outcome(sent) == "matched"
    assert stage.fetch_items("auditor", sent) == bundle.outputs


def test_a_bundle_that_could_get_the_server_slashed_is_never_released(stage):
    watched = Watched()
    stage.start("server", watched, upload_rate=1000)
    honest = Bundled(stage.files).work
    unprovable = replace(honest, items=replace(honest.items, root=bytes(32)))
    wordy = [b" ".join(b"w%dx%d" % (n, k) for k in range(3000)) for n in range(40)]
    limits = Limits(10**9, output=MIB)
    large_outputs = Bundled(stage.files, 40, 1, "wordfreq-v1", wordy, limits).work
    large_sample = Bundled(stage.files, 40, 40, "wordfreq-v1", wordy, limits).work

    (sent,) = stage.submit(large_sample)
    assert "needs an audit window of" in stage.upload("server", sent)[0]
    assert not stage.blobs("server").find(large_sample.items.packed)
    assert stage.outcome(sent) == "refunded"
    (sent,) = stage.send(unprovable)
    assert stage.outcome(sent) == "refunded" and not watched.inputs
    assert "not those that the bundle names" in stage.state_at("server", sent).reason
    (sent,) = stage.send(large_outputs)
    assert stage.outcome(sent) == "refunded"
    # Once items have run, a figure would tell of outputs that nobody has paid for.
    reason = stage.state_at("server", sent).reason
    assert "longer audit window" in reason and not any(map(str.isdigit, reason))


@pytest.mark.slow
def test_a_server_that_lost_the_program_still_answers_for_the_outputs(stage):
    stage.start("server")
    module = stage.files.put([MODULE])
    bundle = Bundled(stage.files, program=Setup(module), limits=MODULE_LIMITS)
    (sent,) = stage.send(bundle.work)
    stage.released(sent)
    outputs = stage.fetch_items("server", sent)
    stage.blobs("server").remove(module.hash)
    stage.reveal(sent)
    until(lambda: stage.state_at("server", sent).stage == "missing")

    assert stage.upload("auditor", sent) == [None]
    audit(stage, "client", sent, has_outputs=False)
    assert stage.outcome(sent) == "matched"
    assert stage.fetch_items("auditor", sent) == outputs
