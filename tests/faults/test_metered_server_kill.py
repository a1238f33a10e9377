"""A server that is killed at any step of a metered bundle loses nothing."""

from contextlib import suppress

import pytest

from bondwork._base.errors import BondworkError
from bondwork._protocol import messages
from bondwork._protocol.events import AuditClosed
from bondwork._work.blobs import BlobFolder
from bondwork._work.spec import OK, Output
from tests.faults.test_kill import around, kill_at
from tests.support.metered_client import fetch, metered, peer_in, submit_metered
from tests.support.processes import is_gone, until
from tests.support.proxy import asking
from tests.support.threaded_parties import Bundled
from tests.support.world import Gate


@pytest.mark.slow
def test_the_server_is_killed_at_each_step_of_a_metered_bundle(world):
    def restart():
        return world.server(wait=False)

    _, server = world.open()
    files, gate = BlobFolder(world.folder / "files"), Gate(world.folder)
    (passed := world.folder / "passed").mkdir()
    (passed / "open").touch()
    inputs = [bytes(passed), gate.input.encode(), *[bytes(passed)] * 6]
    work = metered(Bundled(files, 8, 2, "gate-v1", inputs))
    auditor, peer = world.http["auditor"], peer_in(world, "server")
    admitting = [auditor.trap(asking(messages.INPUTS), after=True)]
    releasing = [
        *around(world.rpc["server"], "releaseMetered"),
        auditor.trap(lambda r: b'"hashes":"' in r.body, after=True),
        auditor.trap(lambda r: b'"proof"' in r.body),
        auditor.trap(lambda r: b'"outputs":{' in r.body),
    ]
    sent = submit_metered(world, work)

    def upload():
        with suppress(BondworkError):
            return peer.upload({sent.id: work}, files)

    assert until(upload) == {sent.id: None}
    server = kill_at(admitting, server, restart)
    worker = gate.worker()
    until(lambda: world.query("server", "SELECT 1 FROM chunks"))
    server.kill()
    until(lambda: is_gone(worker))
    gate.open()
    server = kill_at(releasing, restart(), restart)
    assert world.wait_for(AuditClosed).outcome == "matched"
    server.kill()
    world.server()

    bill, outputs = fetch(world, peer, sent)
    assert outputs == dict.fromkeys(range(8), Output(OK, b"through").encode())
    world.check({"submitMetered": 1, "releaseMetered": 1, "verdict": 1}, bill.wage, bill.fee)
