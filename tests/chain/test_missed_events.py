"""A node leaves events out with no error: the party notices, finds them, and works meanwhile."""

import pytest

from bondwork._chain.errors import NodeError
from bondwork._chain.following.history import account_history
from bondwork._chain.node import to_hex
from bondwork._protocol.events import Funded
from tests.support.manual_escrow import (
    FUND,
    blocks_of,
    capped_at,
    changing_logs,
    expired_before,
    facts,
    hiding,
)
from tests.support.processes import until

EVENTS = ("Funded", "Withdrawn", "Submitted", "Refunded", "Released", "Settled", "AuditClosed")


@pytest.mark.parametrize("event", EVENTS)
def test_a_missed_event_is_noticed_and_found_however_old(scene, event, monkeypatch):
    monkeypatch.setattr("bondwork._chain.following.tracker.FINAL", 5)
    driver = scene.driver
    driver.send(scene.client, "withdraw", 5, scene.client)
    driver.refund(driver.server, scene.submit())
    driver.verdict(*driver.reveal(scene.release(scene.submit()), challenges=[0]))
    scene.release(scene.submit())
    scene.mine(20)
    scene.proxy.fault = hiding(event)
    party = scene.party()
    party.start()
    assert "leaves out" in party.tracker.problem
    assert party.ledger.free[scene.client] == driver.view("balanceOf", scene.client)

    scene.proxy.heal()
    party.close()
    party = scene.party(escrow=scene.escrow(scene.url))
    scene.turn_until_right(party)
    assert party.tracker.problem is None and party.is_current


def test_a_release_that_moves_none_of_the_clients_money_is_found_on_a_quiet_chain(scene):
    party, batch = scene.party(), scene.submit()
    party.start()
    scene.proxy.fault = hiding("Released")
    scene.release(batch)
    until(lambda: party.turn() or party.tracker.problem, 20)
    scene.proxy.heal()
    scene.turn_until_right(party)
    assert party.restored == 2


def test_a_task_whose_audit_was_left_out_does_not_pass_for_paid(scene):
    party = scene.party()
    scene.proxy.fault = hiding("AuditOpened")
    scene.driver.reveal(scene.release(scene.submit()), challenges=[0])
    party.start()
    assert party.endings == ["paid"] and facts(party.ledger) == scene.truth()


@pytest.mark.parametrize("blocks", [0, 1])
def test_a_server_sees_a_batch_that_a_lagging_backend_left_out(scene, blocks, caplog):
    party = scene.party("server")
    party.start()
    scene.submit()
    scene.proxy.fault = changing_logs(lambda logs: [])
    party.turn()
    assert not party.ledger.tasks
    scene.proxy.heal()
    if blocks:
        scene.mine(blocks)
    scene.turn_until_right(party, "server")
    assert not caplog.text


def test_a_peers_word_makes_a_server_look_again_for_what_no_view_shows(scene):
    scene.proxy.fault = hiding("Submitted")
    scene.submit()
    scene.mine(40)
    party = scene.party("server")
    party.start()
    scene.proxy.heal()
    for _ in range(20):
        party.turn()
    assert not party.ledger.tasks
    party.doubt()
    party.turn()
    assert facts(party.ledger) == scene.truth("server")


def test_answers_that_are_cut_off_are_read_to_the_end(scene):
    scene.leave_one_of_each()
    scene.proxy.fault = changing_logs(lambda logs: logs[:2])
    ledger, _ = account_history(scene.escrow(), scene.client, scene.folder)
    assert facts(ledger) == scene.truth()


def test_events_of_a_fork_that_lost_do_not_stick(scene):
    party = scene.party()
    party.start()
    with scene.chain.undone():
        scene.submit()
        ghosts = scene.chain.request("eth_getLogs", {"address": scene.address})
    scene.mine(3)
    scene.proxy.fault = changing_logs(lambda logs: scene.proxy.heal() or ghosts)
    party.turn()
    assert len(party.noted) > 1
    scene.turn_until_right(party)


def test_a_head_that_goes_back_and_forth_is_no_reorg(scene, caplog):
    party = scene.party()
    scene.submit()
    party.start()
    before = scene.chain.request("eth_getBlockByNumber", hex(scene.head - 1), False)
    scene.proxy.fault = lambda r: r.answer(result=before) if "latest" in r.params else r.forward()
    for _ in range(50):
        party.step()
    assert (party.restored, len(party.ledger.tasks), caplog.text) == (1, 2, "")


def test_a_local_chain_that_was_set_back_is_followed(scene, caplog):
    party = scene.party()
    with scene.chain.undone():
        scene.leave_one_of_each()
        party.start()
    scene.turn_until_right(party)
    assert not party.ledger.tasks and "reorg" in caplog.text


def test_a_party_works_on_the_history_that_a_node_has_left(scene):
    old = scene.submit()
    scene.mine(20)
    horizon = scene.head
    scene.release(old)
    scene.submit(3)
    scene.proxy.fault = expired_before(horizon)
    party = scene.party()
    party.start()
    assert len(party.ledger.pending) == 3 and "leaves out" in party.tracker.problem
    assert party.ledger.free[scene.client] == scene.driver.view("balanceOf", scene.client)


def test_saved_events_outlive_the_nodes_copy(scene):
    scene.leave_one_of_each()
    with scene.party() as party:
        party.start()
    scene.mine(5)
    scene.proxy.fault = expired_before(scene.head - 1)
    party = scene.party()
    party.start()
    assert facts(party.ledger) == scene.truth()


def test_a_search_that_cannot_succeed_holds_up_no_turn(scene):
    scene.mine(100)
    capped, hidden = capped_at(3), hiding("Funded")
    scene.proxy.fault = lambda r: (
        capped(r) if r.method == "eth_getLogs" and len(range(*blocks_of(r))) >= 3 else hidden(r)
    )
    with scene.party(poll=10) as party:
        party.step()
        assert not party.is_history(0)
        while party.tracker.is_searching:
            before = len(scene.proxy.requests)
            party.step()
            assert len(scene.asked("eth_getLogs", before)) < 35
        assert party.is_history(0) and party.ledger.free[scene.client] == FUND
    assert not any(isinstance(event, Funded) for event in party.noted)


def test_status_shows_the_escrows_balance_and_no_task_that_it_denies(scene):
    scene.proxy.fault = hiding("Funded")
    ledger, _ = account_history(scene.escrow(), scene.client, scene.folder)
    assert ledger.free[scene.client] == FUND and not ledger.is_whole
    scene.release(scene.submit())
    scene.proxy.fault = hiding("Released")
    with pytest.raises(NodeError, match=r"free, but the node at .* leaves out"):
        account_history(scene.escrow(), scene.client, scene.folder)
    ledger, _ = account_history(scene.escrow(scene.url), scene.client, scene.folder)
    assert facts(ledger) == scene.truth()


def test_a_node_with_no_old_state_stops_nothing(scene, caplog):
    scene.submit()
    scene.mine(3)
    scene.proxy.fault = lambda r: (
        r.refuse("missing trie node")
        if r.method == "eth_call" and r.params[1] != "latest"
        else r.forward()
    )
    party = scene.party(confirmations=3)
    for _ in range(6):
        party.step()
    assert len(party.ledger.tasks) == 2 and "missing trie node" in caplog.text


def test_a_view_that_answers_for_the_coming_block_once_raises_no_alarm(scene, caplog):
    scene.leave_one_of_each()
    party, asked = scene.party(), set()

    def fault(request):
        if request.method != "eth_call" or request.params[0]["data"] in asked:
            return request.forward()
        asked.add(request.params[0]["data"])
        return request.answer(result=to_hex(bytes(32)))

    scene.proxy.fault = fault
    party.start()
    assert len(asked) == 4 and party.tracker.problem is None and not caplog.text
