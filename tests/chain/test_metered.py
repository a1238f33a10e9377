"""Metered tasks pass through the ledger, the comparison with the escrow, `status` and `recover`."""

import pytest

from bondwork._base.errors import BondworkError
from bondwork._chain.escrow import Escrow
from bondwork._chain.node import Node
from bondwork._protocol.abi import ESCROW
from tests.support.commands import bondwork
from tests.support.manual_escrow import FUND, hiding
from tests.support.processes import until


def test_the_opening_of_its_audit_releases_a_metered_task(scene):
    opened, party = scene.release_metered(), scene.party("server")
    party.start()
    ledger, entry = party.ledger, party.ledger.tasks[opened.audit.task]
    assert (entry.wage, entry.claim.audit_cost, entry.deposit) == (2000, 700, 700)
    assert (entry.audit, entry.audit_probability, entry.released_in) == (opened, 1, scene.head)
    assert [waiting.index for waiting in ledger.pending.values()] == [1]
    assert ledger.escrowed[scene.client] == 12_000 + 2700
    assert ledger.staked[scene.driver.server] == 700
    assert party.tracker.problem is None and not ledger.can_apply(opened)


def test_a_metered_release_that_the_node_left_out_is_noticed_and_found(scene):
    party = scene.party("auditor")
    party.start()
    scene.proxy.fault = hiding("AuditOpened")
    scene.release_metered()
    until(lambda: party.turn() or party.tracker.problem, 20)
    scene.proxy.heal()
    scene.turn_until_right(party, "auditor")
    assert len(party.ledger.audits) == 1


def test_status_counts_metered_tasks_and_recover_frees_their_money(scene, monkeypatch):
    monkeypatch.chdir(scene.folder)
    monkeypatch.setenv("BONDWORK_PRIVATE_KEY", scene.keys["client"].key.hex())
    flags = "--json", "--rpc", scene.url, "--escrow", scene.address, "--state-dir", "state"
    opened = scene.release_metered()
    status = bondwork("status", *flags).json
    assert (status["tasks"], status["locked"]) == ({"submitted": 1, "in_audit": 1}, 14_700)

    with scene.chain.undone():
        scene.chain.warp(opened.verdict_by + 1)
        scene.chain.mine_unasked(True)
        try:
            assert bondwork("recover", *flags).json["recovered"] == 14_700
        finally:
            scene.chain.mine_unasked(False)
        status = bondwork("status", *flags).json
        assert (status["tasks"], status["free"]) == ({"refunded": 1, "void": 1}, FUND)
        assert scene.driver.view("balanceOf", scene.driver.server) == FUND


def test_an_escrow_of_a_later_version_is_refused(scene):
    def answer(request):
        asked = request.method == "eth_call" and ESCROW.encode_call("VERSION").hex() in str(
            request.params
        )
        return request.answer(result=f"0x{3:064x}") if asked else request.forward()

    assert Escrow(Node(scene.url), scene.address).can_meter
    scene.proxy.fault = answer
    with pytest.raises(BondworkError, match="version 3, which needs a newer Bondwork"):
        scene.escrow()
