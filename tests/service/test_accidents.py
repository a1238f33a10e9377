"""An operator's ordinary accidents slash no honest server, and stop no daemon."""

import errno
import os
import sqlite3
import time
from dataclasses import replace
from types import SimpleNamespace

import pytest

from bondwork._base.errors import BondworkError
from bondwork._chain.errors import NodeError
from bondwork._daemon.storage.packed_inputs import PackedInputs
from bondwork._party import connection, peer
from bondwork._protocol import bundles, signing
from bondwork._protocol.messages import Evidence, Page
from bondwork._server import handover
from bondwork._work.spec import MIB, Limits, Setup
from tests.service.test_bundles import answer_the_sample, audit, committed_by_hand
from tests.service.test_storage import LIMITS, MODULE, with_file
from tests.support.processes import until
from tests.support.threaded_parties import HOUR, Bundled, Watched, primes

pytestmark = pytest.mark.slow


def fail(*_):
    raise NodeError("the node is down")


def lose_the_node_after_sending(daemon, monkeypatch):
    party, catch_up = daemon.party, daemon.party.catch_up
    monkeypatch.setattr(party, "catch_up", lambda: fail() if party.is_sending() else catch_up())


def is_matched(stage, sent):
    assert stage.upload("auditor", sent) == [None]
    audit(stage, "client", sent, has_outputs=False)
    return stage.outcome(sent) == "matched"


def wordy(stage):
    inputs = [b" ".join(b"w%dx%d" % (n, k) for k in range(3000)) for n in range(20)]
    return Bundled(stage.files, 20, 2, "wordfreq-v1", inputs, Limits(10**9, output=MIB))


# The server


def test_a_server_that_never_sees_its_release_still_answers_the_audit(stage, monkeypatch):
    monkeypatch.setattr(handover, "_BLIND_SECONDS", 0)
    lose_the_node_after_sending(stage.start("server"), monkeypatch)
    (sent,) = stage.send(Bundled(stage.files).work)
    stage.reveal(sent)
    assert is_matched(stage, sent)


def test_a_node_that_fails_only_at_receipts_holds_up_no_duty(stage, monkeypatch):
    monkeypatch.setattr(handover, "_BLIND_SECONDS", HOUR)
    monkeypatch.setattr(stage.start("server").party.outbox, "tend", fail)
    monkeypatch.setattr(stage.parties["server"].party, "turn", lambda: take_a_step(stage))
    (sent,) = stage.send(Bundled(stage.files).work)
    stage.reveal(sent)
    assert is_matched(stage, sent)


def take_a_step(stage):
    """As on a busy chain, where each turn asks the node."""
    server = stage.parties["server"].party
    server._try(server.step)
    time.sleep(0.05)


@pytest.mark.parametrize("is_listed", [True, False])
def test_a_server_whose_clock_goes_wrong_still_answers_the_audit(stage, monkeypatch, is_listed):
    server = stage.start("server")
    (sent,) = stage.send(Bundled(stage.files).work)
    stage.released(sent)
    if not is_listed:
        until(lambda: stage.query("server", "SELECT * FROM auditors"))
        another = f"0x{'11' * 20}@{stage.contacts['auditor'].url}"
        server = stage.start("server", allow_auditor=[another])
    slow = SimpleNamespace(wall=lambda: time.time() - HOUR, monotonic=time.monotonic)
    sign = signing.sign

    def sign_with_only_the_server_slow(account, *rest):
        *rest, now = rest
        return sign(account, *rest, now if account.address == server.party.address else now + HOUR)

    monkeypatch.setattr(signing, "sign", sign_with_only_the_server_slow)
    monkeypatch.setattr(connection, "clock", slow)
    monkeypatch.setattr(peer, "clock", slow)
    stage.reveal(sent)
    assert is_matched(stage, sent)


def test_a_server_that_restarts_with_a_damaged_program_still_answers_the_audit(stage):
    stage.start("server")
    bundle = Bundled(stage.files, program=Setup(stage.files.put([MODULE])), limits=LIMITS)
    (sent,) = stage.send(bundle.work)
    stage.released(sent)
    stage.stop("server")
    damage = "SET data = zeroblob(length(data)) WHERE hash IN (SELECT module FROM works)"
    stage.query("server", f"UPDATE blobs {damage}")
    stage.start("server")
    stage.reveal(sent)
    assert stage.state_at("server", sent).stage == "missing"
    assert is_matched(stage, sent)


def test_a_bundle_that_loses_its_input_during_its_release_is_answered_for(stage, monkeypatch):
    server = stage.start("server")
    with monkeypatch.context() as patch:
        lose_the_node_after_sending(server, patch)
        (sent,) = stage.send(Bundled(stage.files).work)
        stage.released(sent)
        with server.party.lock:
            task = server.holder.tasks.all[sent.id]
            assert not task.entry.claim
            server.holder.lose(task)
    until(lambda: task.entry.claim)
    with server.party.lock:
        assert task.stage == "outputs_only"
    stage.reveal(sent)
    assert is_matched(stage, sent)


def test_a_damaged_limit_is_asked_for_again_and_costs_no_file(stage):
    stage.start("server", Watched(hold=lambda _: True))
    bundle = Bundled(stage.files).work
    (sent,) = stage.send(bundle)
    stage.stop("server")
    stage.query("server", "UPDATE works SET memory = memory | (1 << 40)")
    stage.query("server", "UPDATE sweeps SET due = 0")
    server = stage.start("server")
    assert stage.state_at("server", sent).stage == "missing"
    with server.party.lock:
        assert server.holder.storage.works.files_in_use() == {bundle.items.packed.hash}
    assert stage.upload("server", sent) == [None] and stage.released(sent)


def test_a_damaged_outbox_is_named_and_not_the_partys_database(stage):
    server = stage.start("server").party
    with stage.paused("server"):
        database, path = server.outbox._database, server.outbox.path
        database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        sound = path.read_bytes()
        path.write_bytes(sound[:4096] + b"\xff" * (len(sound) - 4096))
        database.execute("PRAGMA shrink_memory")
        with pytest.raises(BondworkError, match=r"outbox\.sqlite is damaged"):
            server._try(server.outbox._flights)
        path.write_bytes(sound)
        database.execute("PRAGMA shrink_memory")


def test_the_task_of_a_vanished_client_leaves_the_disk_once_it_is_overdue(stage):
    stage.start("server", Watched(hold=lambda _: True))
    (sent,) = stage.send(with_file(stage, MIB))
    stage.stop("server")
    stage.market.advance(2 * HOUR)
    stage.start("server")
    until(lambda: not stage.blobs("server").find(sent.work.program.files["data"]))
    assert stage.query("server", "SELECT * FROM tasks") == []


def test_a_passing_error_before_a_bundle_starts_leaves_its_chunks_small(stage, monkeypatch):
    checked, errors, sizes = PackedInputs.checked, [OSError(errno.EMFILE, "too many files")], []

    def fail_once(files, items):
        if errors:
            raise errors.pop()
        return checked(files, items)

    class Measured(Watched):
        def submit_chunk(self, program, request):
            sizes.append(len(request.inputs))
            return super().submit_chunk(program, request)

    monkeypatch.setattr(PackedInputs, "checked", fail_once)
    stage.start("server", Measured())
    stage.released(*stage.send(Bundled(stage.files).work))
    assert not errors and sizes[0] == 1


def test_a_task_is_refunded_once_its_auditor_no_longer_allows_the_server(stage):
    stage.start("server", Watched(hold=lambda _: True))
    (sent,) = stage.send(primes(30))
    stage.start("auditor", allow_server=["0x" + "11" * 20])
    assert stage.outcome(sent) == "refunded"
    assert "the auditor would refuse it" in stage.state_at("server", sent).reason


# The auditor


def with_the_sample_answered(stage, bundle):
    outputs = bundle.outputs
    sent = committed_by_hand(stage, bundle, outputs)
    answer_the_sample(stage, sent, bundle, outputs)
    return sent, Evidence(sent.id, outputs=Page(0, bundles.pack(outputs)))


def test_evidence_that_could_not_be_saved_takes_no_room(stage, monkeypatch):
    auditor = stage.start("auditor", sender_storage=2 * MIB)
    sent, page = with_the_sample_answered(stage, wordy(stage))

    def full(*_):
        raise sqlite3.OperationalError("database or disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(auditor.holder.storage.chunks, "put", full)
        for _ in range(2 * MIB // len(page.outputs.data) + 1):
            with pytest.raises(BondworkError, match="cannot save anything"):
                stage.peer("auditor", "server").audit(page)
    stage.peer("auditor", "server").audit(page)
    assert stage.outcome(sent) == "matched"


@pytest.mark.parametrize("is_lowered_later", [False, True])
def test_only_a_limit_lowered_since_the_release_excuses_a_server(stage, is_lowered_later):
    small = {"sender_storage": 256 * 1024}
    stage.start("auditor", **{} if is_lowered_later else small)
    sent, page = with_the_sample_answered(stage, wordy(stage))
    for _ in range(2):
        auditor = stage.start("auditor", **small)
    refused_from = time.monotonic()
    with pytest.raises(BondworkError, match="no room"):
        until(lambda: stage.peer("auditor", "server").audit(page))
    # The auditor counts silence only from the end of the time that it missed.
    assert ((auditor.holder.tasks.all[sent.id].missed_at or 0) > refused_from) == is_lowered_later


def test_a_server_cannot_keep_a_bundle_from_its_audit_by_filling_the_room(stage):
    stage.start("auditor", sender_storage=64 * 1024)
    inputs = [b" ".join(b"w%dx%d" % (n, k) for k in range(20)) for n in range(500)]
    filler = Bundled(stage.files, 500, 2, "wordfreq-v1", inputs, Limits(10**9, output=1000))
    sent, _ = with_the_sample_answered(stage, filler)
    with pytest.raises(BondworkError, match="no room"):
        for first, output in enumerate(filler.outputs):
            audit(stage, "server", sent, outputs=Page(first, bundles.pack([output])))

    other = Bundled(stage.files)
    sent = committed_by_hand(stage, other, other.outputs)
    assert audit(stage, "client", sent).hashes


@pytest.mark.parametrize("damaged", ["'Z' || substr(sample, 2)", "'[99]'", "x'ff'"])
def test_a_damaged_sample_is_drawn_again_the_same(stage, damaged):
    bundle = Bundled(stage.files)
    outputs = bundle.outputs
    sent = committed_by_hand(stage, bundle, outputs)
    sample = audit(stage, "server", sent, hashes=bundles.output_hashes(outputs)).inputs
    stage.stop("auditor")
    stage.query("auditor", f"UPDATE audits SET sample = {damaged}, wrong = x'ff'")
    stage.start("auditor")
    assert answer_the_sample(stage, sent, bundle, outputs) == sample
    audit(stage, "client", sent, has_outputs=True)
    assert stage.outcome(sent) == "matched"


def test_an_input_is_not_taken_once_its_file_has_gone_to_make_room_for_it(stage):
    auditor = stage.start("auditor", max_storage=8 * MIB)
    work = with_file(stage, 3 * MIB)
    (first,) = stage.submit(work)
    assert stage.upload("auditor", first) == [None]
    with auditor.party.lock:
        auditor.holder.tasks.drop(first.id)
    stage.query("auditor", "UPDATE tasks SET outcome = 'paid', ended_at = 1")
    with auditor.party.lock:
        auditor.holder.storage.used(anew=True)
    (second,) = stage.submit(replace(work, input=os.urandom(MIB)))
    stage.state_at("auditor", second)

    # Half of the storage is for kept inputs, and the file and this input together pass that.
    assert stage.upload("auditor", second) == ["it has no room to keep the input until an audit"]
    assert stage.query("auditor", "SELECT * FROM tasks") == []


def test_an_output_is_kept_for_its_client_though_the_auditor_restarts(stage, monkeypatch):
    stage.start("server")
    lose_the_node_after_sending(stage.parties["auditor"], monkeypatch)
    (sent,) = stage.send(primes(30))
    stage.reveal(sent)
    assert stage.outcome(sent) == "matched"
    stage.start("auditor")
    assert stage.query("auditor", "SELECT round(kept_until - ended_at) FROM tasks") == [(HOUR,)]
