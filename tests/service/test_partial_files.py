"""No part of a file, and no staged body, outlives its use at a daemon."""

import pytest

from bondwork._daemon.storage.uploads import PartialFiles
from bondwork._party.connection import Connection
from bondwork._protocol import messages
from bondwork._protocol.encoding import encode
from bondwork._protocol.messages import BlobName, Piece
from bondwork._work.blobs import Blob, BlobFolder
from bondwork._work.spec import MIB
from tests.service.test_storage import send_piece, stored, with_file
from tests.support.processes import until

DATA = bytes(1000)
BLOB = Blob.of(DATA)


def files_in(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def bring(partial, sender, size, staged=False):
    piece = Piece(BlobName(*BLOB), 0, DATA[:size], staged)
    partial.expect(sender, piece)
    return partial.receive(sender, piece)


@pytest.mark.parametrize("staged", [False, True])
@pytest.mark.parametrize(
    ("senders", "seconds", "is_kept"), [({"a"}, 50, True), ({"a"}, 70, False), ({"b"}, 0, False)]
)
def test_what_no_task_asks_for_waits_a_while_for_a_sender_with_tasks(
    tmp_path, advance, staged, senders, seconds, is_kept
):
    partial = PartialFiles(BlobFolder(tmp_path / "files"))
    bring(partial, "a", 600, staged)
    advance(seconds)
    partial.drop_useless(senders, lambda *_: False, patience=60)
    assert bool(files_in(tmp_path)) == bool(partial) == is_kept


def test_a_wanted_part_stays_until_another_sender_has_brought_the_file(tmp_path, advance):
    partial = PartialFiles(folder := BlobFolder(tmp_path / "files"))
    bring(partial, "slow", 600)
    advance(10_000)
    partial.drop_useless({"slow", "quick"}, lambda *_: True, patience=60)
    assert folder.received(BLOB, "slow") == 600
    bring(partial, "quick", 1000)
    partial.drop_useless({"slow", "quick"}, lambda *_: True, patience=60)
    assert files_in(tmp_path) == [folder.find(BLOB)]


def test_a_part_that_is_being_written_is_left_alone(tmp_path):
    partial = PartialFiles(BlobFolder(tmp_path / "files"))
    bring(partial, "a", 600)
    partial.expect("a", rest := Piece(BlobName(*BLOB), 600, DATA[600:]))
    partial.drop_useless((), lambda *_: False, patience=0)
    assert partial.receive("a", rest) == 1000


def test_what_a_killed_daemon_left_goes_too(tmp_path):
    killed = PartialFiles(folder := BlobFolder(tmp_path / "files"))
    bring(killed, "a", 600)
    bring(killed, "a", 600, staged=True)
    (folder.folder / "tmp123.part").write_bytes(DATA)
    partial = PartialFiles(folder)
    assert files_in(tmp_path) == [folder.part(BLOB, "a")]
    partial.drop_useless((), lambda *_: False, patience=60)
    assert not files_in(tmp_path)


def test_an_auditor_drops_the_part_of_the_slower_party_to_an_audit(stage):
    work = with_file(stage, 1000)
    blob = work.program.files["data"]
    (sent,) = stage.submit(work)
    stage.release(sent, bytes(32))
    stage.reveal(sent)
    stage.state_at("auditor", sent)
    until(lambda: stage.peer("auditor", "server").states([sent.id]))
    assert stage.peer("auditor", "server").upload({sent.id: work}) == {}
    account, domain = stage.wallets["server"].account, stage.escrow.domain
    piece = Piece(BlobName(*blob), 0, stage.files.read(blob)[:600])
    Connection("auditor", stage.contacts["auditor"], domain, account).ask(
        messages.PIECES, encode(piece), MIB
    )
    # A wrong input from the client does not end the server's upload.
    wrong = stage.peer("auditor").upload({sent.id: with_file(stage, 10)})
    assert "not those" in wrong[sent.id].reason
    assert stage.state_at("auditor", sent).stage == "missing"
    part = stage.blobs("auditor").part(blob, account.address)
    assert part.exists()

    assert stage.upload("auditor", sent) == [None]
    until(lambda: not part.exists())


def test_a_server_drops_the_part_of_a_task_that_has_ended(stage):
    stage.start("server")
    (sent,) = stage.submit(work := with_file(stage, 1000))
    blob = work.program.files["data"]
    stage.state_at("server", sent)
    assert stage.peer("server").upload({sent.id: work}) == {}
    assert send_piece(stage, blob, 0, stage.files.read(blob)[:600]) == 600 == stored(stage)
    assert stage.peer("server").cancel([sent.id]) == {sent.id}
    assert stage.outcome(sent) == "refunded"
    until(lambda: not stored(stage))
