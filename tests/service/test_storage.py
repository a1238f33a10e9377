"""Files come once and in pieces, and a stranger makes a party store only so much."""

import os
from contextlib import closing
from dataclasses import replace
from hashlib import sha256

import pytest

from bondwork._base.errors import BondworkError
from bondwork._daemon.storage.chunks import Chunks
from bondwork._daemon.storage.schema import SCHEMA
from bondwork._party.connection import Connection
from bondwork._protocol import bundles, messages
from bondwork._protocol.encoding import decode, encode
from bondwork._protocol.messages import BlobName, Piece, Staged, Tasks
from bondwork._sandbox.execute import execute
from bondwork._store.database import Schema, open_database
from bondwork._work.blobs import Blob
from bondwork._work.spec import MIB, Limits, Setup, Work
from tests.support.processes import until
from tests.support.threaded_parties import Watched, primes

# (module (memory (export "memory") 1) (func (export "_start")))
MODULE = bytes.fromhex(
    "0061736d01000000010401600000030201000503010001"
    "071302066d656d6f72790200065f737461727400000a040102000b"
)
LIMITS = Limits(fuel=10**6, memory=16 * MIB, output=1000)


def with_file(stage, size):
    files = {"data": stage.files.put([os.urandom(size)])}
    return Work(Setup(stage.files.put([MODULE]), files=files), b"", LIMITS)


def post(stage, path, message, sender="client"):
    stage.peer("server", sender)
    account = stage.wallets[sender].account
    connection = Connection("server", stage.contacts["server"], stage.escrow.domain, account)
    return connection.ask(path, encode(message), MIB)


def send_piece(stage, blob, offset, data, staged=False, sender="client"):
    body = post(stage, messages.PIECES, Piece(BlobName(*blob), offset, data, staged), sender)
    return body and decode(messages.Received, body, "the answer").received


def stored(stage):
    folder = stage.state("server").parent
    return sum(path.stat().st_size for path in folder.glob("*-server.*/**/*") if path.is_file())


def test_a_file_comes_once_and_only_when_it_was_asked_for(stage):
    stage.start("server", max_shared=MIB)
    work, too_large = with_file(stage, 1000), with_file(stage, MIB)
    blob = work.program.files["data"]
    data, peer = stage.files.read(blob), stage.peer("server")
    first, second, refused = stage.submit(work, replace(work, input=b"2"), too_large)
    assert "its files have" in stage.upload("server", refused)[0]
    assert send_piece(stage, blob, 0, data) is None and not stored(stage)

    assert peer.upload({first.id: work}) == {}
    stage.submit(primes(1), client="other")
    assert send_piece(stage, blob, 0, data, sender="other") is None
    with pytest.raises(BondworkError, match="has another hash"):
        send_piece(stage, blob, 0, bytes(1000))
    assert send_piece(stage, blob, 0, data[:600]) == 600
    stage.start("server")
    assert peer.upload({first.id: work}) == {}
    assert send_piece(stage, blob, 0, b"") == 600
    assert stage.upload("server", first) == [None]
    assert peer.upload({second.id: second.work}) == {second.id: None}
    assert stored(stage) == 1000 + len(MODULE)

    # The auditor gets the files from the server.
    stage.released(second)
    stage.reveal(first, second)
    assert [stage.outcome(sent) for sent in (first, second)] == ["matched"] * 2
    assert stage.ending(first).output_hash == execute(work, stage.files).digest()


@pytest.mark.slow
def test_a_damaged_file_is_asked_for_again(stage):
    stage.start("server", watched := Watched(hold=lambda data: True))
    (sent,) = stage.send(with_file(stage, 10))
    until(lambda: watched.is_holding)
    stage.stop("server")
    stage.blobs("server").find(sent.work.program.module).write_bytes(bytes(len(MODULE)))
    stage.start("server", compile_cache=0)

    until(lambda: stage.state_at("server", sent).stage == "missing")
    assert stage.upload("server", sent) == [None]
    output = until(lambda: stage.peer("server").download([sent.id]))
    assert output == {sent.id: execute(sent.work, stage.files).encode()}


def test_a_sender_has_one_staged_body(stage):
    stage.start("server")
    (sent,) = stage.submit(primes(1))
    assert stage.state_at("server", sent).stage == "missing"
    body, other = encode(Tasks([sent.id])), bytes(5000)
    assert send_piece(stage, Blob.of(body), 0, body, staged=True, sender="stranger") is None
    with pytest.raises(BondworkError, match="67,108,864 bytes at most"):
        send_piece(stage, Blob(bytes(32), messages.MAX_BODY + 1), 0, b"x", staged=True)

    assert send_piece(stage, Blob.of(other), 0, other, staged=True) == 5000
    assert send_piece(stage, Blob.of(body), 0, body, staged=True) == len(body) == stored(stage)
    with pytest.raises(BondworkError, match="no such body was staged"):
        post(stage, messages.STATES, Staged(BlobName(*Blob.of(other))))
    assert b"missing" in post(stage, messages.STATES, Staged(BlobName(*Blob.of(body))))
    assert not stored(stage)


def test_a_full_server_waits_for_room_and_drops_what_has_ended(stage):
    stage.start("server", sender_storage=2 * MIB, max_storage=4 * MIB, max_stake="none")
    works = [with_file(stage, 3 * MIB // 2) for _ in range(4)]
    first, second = stage.submit(*works[:2])
    assert stage.upload("server", first, second) == [None, "unanswered"]
    state = stage.state_at("server", second)
    assert (state.stage, state.reason) == ("missing", "it has no room for the input just now")
    (other,) = stage.send(works[2], client="other")
    (third,) = stage.submit(works[3], client="third")
    assert stage.state_at("server", third).stage == "missing"
    assert stage.peer("server", "third").upload({third.id: third.work}, stage.files) == {}

    stage.reveal(first, challenge=False)
    assert stage.upload("server", second) == [None]
    assert stored(stage) < 4 * MIB
    assert stage.peer("server").download([first.id]) == {}
    assert until(lambda: stage.peer("server", "other").download([other.id]))


def test_a_task_that_is_cancelled_during_its_upload_keeps_no_list_of_files(stage):
    server = stage.start("server")
    (sent,) = stage.submit(with_file(stage, 10))
    stage.state_at("server", sent)
    with server.party.lock:
        task = server.holder.tasks.of(server.party.ledger.tasks[sent.id]).describe(sent.work)
        server.holder.await_files(task, task.entry.parties.client, task.program.files)
        assert task.program.files
    assert post(stage, messages.CANCEL, messages.Tasks([sent.id]))
    with server.party.lock:
        assert task.refusal and not task.program.files


def test_outputs_that_were_stored_before_metering_are_still_sound(tmp_path):
    outputs, path = [b"first", b"second"], tmp_path / "state.sqlite"
    hashes = bundles.output_hashes(outputs)
    row = (b"task", 3, 2, 0.5, sha256(b"task3 " + hashes).digest(), hashes, bundles.pack(outputs))
    with closing(open_database(path, Schema(SCHEMA.steps[:2]))) as database:
        database.execute("INSERT INTO chunks VALUES (?, ?, ?, ?, ?, ?, ?)", row)
    with closing(open_database(path, SCHEMA)) as database:
        assert [chunk.items for chunk in Chunks(database).of(b"task")] == [range(3, 5)]
        assert bundles.unpack(Chunks(database).page(b"task", 3)) == outputs
