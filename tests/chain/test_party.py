"""A party's start, its rest, and the troubles that it survives."""

import sqlite3
import threading
from contextlib import ExitStack, closing

import pytest

from bondwork._base.errors import BondworkError
from bondwork._chain.errors import ChainReplaced
from bondwork._config.connect import connect
from bondwork._config.settings import Settings
from bondwork._kit.devchain import DevChain
from bondwork._party.party import state_file
from bondwork._protocol import snapshots
from bondwork._protocol.events import Submitted
from tests.support.manual_escrow import Scene, facts
from tests.support.processes import until
from tools.devchain import stopped_chain


def started(scene, **pace):
    party = scene.party(**pace)
    party.start()
    return party


def test_a_start_replays_only_what_came_after_the_last_stop(scene):
    scene.leave_one_of_each()
    started(scene).close()
    batch = scene.submit()
    party = started(scene)
    assert (party.noted, party.restored) == ([batch], 1)
    assert facts(party.ledger) == scene.truth()
    assert {entry.released_in is None for entry in party.ledger.pending.values()} == {True}
    assert max(entry.released_in or 0 for entry in party.ledger.tasks.values()) == scene.head - 1


def test_a_start_after_a_crash_replays_little(scene):
    for _ in range(2):
        scene.driver.refund(scene.driver.server, scene.submit(128))
    started(scene)._files.close()
    party = started(scene)
    assert not party.noted and party.ledger.outcomes == {"refunded": 256}


@pytest.mark.parametrize("damage", ["x'00'", "replace(ledger, '\"version\":1', '\"version\":2')"])
def test_a_snapshot_that_cannot_be_read_is_made_again(scene, damage):
    scene.leave_one_of_each()
    with started(scene) as first:
        path = state_file(first.wallet, first.escrow, first.role)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(f"UPDATE ledger_snapshots SET ledger = {damage}")
    party = started(scene)
    assert party.noted == first.noted and facts(party.ledger) == scene.truth()


def test_a_snapshot_holds_amounts_of_any_size(scene):
    ledger = started(scene).ledger
    ledger.correct(scene.client, 2**255 + 1)
    assert facts(snapshots.decode(snapshots.encode(ledger))) == facts(ledger)


def test_a_reorg_takes_later_snapshots_with_it(scene):
    with scene.chain.undone():
        scene.submit(5)
        started(scene).close()
    scene.submit(1)
    scene.mine()
    assert facts(started(scene).ledger) == scene.truth()


def test_an_event_whose_note_failed_is_noted_again(scene, monkeypatch):
    party = started(scene)
    batch = scene.submit()

    def fail(event, *_):
        raise sqlite3.OperationalError("database or disk is full")

    monkeypatch.setattr(party.tracker, "_note", fail)
    party.turn()
    assert not party.is_current
    party.close()
    assert batch in started(scene).noted


def test_a_full_disk_gets_one_message_and_the_party_goes_on(scene, caplog):
    party = started(scene)
    last_turn = party.last_turn
    party.database.execute("PRAGMA max_page_count = 1")
    scene.submit(128)
    for _ in range(5):
        party.turn()
    assert caplog.messages == [party.trouble] and party.last_turn == last_turn
    assert str(party.wallet.folder) in party.trouble and "disk is full" in party.trouble
    party.database.execute("PRAGMA max_page_count = 100000")
    party.turn()
    assert party.trouble is None and party.last_turn > last_turn
    assert isinstance(party.noted[-1], Submitted)


def test_the_lock_is_free_during_every_request(scene):
    party, held = scene.party(), []

    def watch(request):
        if free := party.lock.acquire(blocking=False):
            party.lock.release()
        held.append(not free)
        return request.forward()

    scene.leave_one_of_each()
    scene.proxy.fault = watch
    party.start()
    assert len(held) > 5 and not any(held)


def test_an_idle_party_leaves_the_node_alone_until_it_is_woken_or_has_work(scene):
    party = started(scene, idle_poll=1000)
    before, last_turn = len(scene.proxy.requests), party.last_turn
    batch = scene.submit()
    for _ in range(10):
        party.turn()
    assert len(scene.proxy.requests) == before and party.last_turn > last_turn
    party.stop_waiting()
    party.turn()
    assert party.ledger.pending
    scene.release(batch)
    party.turn()
    assert party.ledger.releases


def test_slow_blocks_are_not_taken_for_none(scene):
    for _ in range(5):
        scene.chain.warp(scene.chain.now() + 20)
    party = started(scene)
    party.clock.now = scene.chain.now() + 25
    assert not party._has_stalled()
    party.clock.now += 25
    assert party._has_stalled()


def test_a_daemon_waits_for_its_node_and_a_command_does_not(scene, caplog):
    settings = Settings.only(rpc=scene.proxy.url, escrow=scene.address, state_dir=scene.folder)
    scene.proxy.fault = lambda request: None
    with pytest.raises(BondworkError, match="cannot reach the node"):
        connect(settings, scene.keys["server"])
    healing = threading.Thread(
        target=lambda: until(lambda: len(scene.proxy.requests) > 5) and scene.proxy.heal()
    )
    healing.start()
    _, escrow = connect(settings, scene.keys["server"], wait=True)
    healing.join()
    assert escrow.address == scene.address
    assert len(caplog.messages) == 1 and "cannot reach the node" in caplog.text


def test_a_node_that_is_syncing_is_not_said_to_lack_the_escrow(scene):
    settings = Settings.only(rpc=scene.proxy.url, escrow=scene.client, state_dir=scene.folder)
    scene.proxy.fault = lambda r: (
        r.answer(result={"currentBlock": "0x1"}) if r.method == "eth_syncing" else r.forward()
    )
    with pytest.raises(BondworkError, match="still syncing"):
        connect(settings, scene.keys["server"])


@pytest.mark.parametrize("longer", [False, True])
def test_a_chain_that_was_reset_ends_the_party(tmp_path, longer):
    with ExitStack() as stack:
        old, new = (stack.enter_context(stopped_chain("anvil", ["--timestamp", t])) for t in "12")
        scene = Scene(old, stack.enter_context(closing(DevChain(old))), tmp_path, stack)
        party, scene.url = started(scene), new
        if longer:
            party.escrow.node.request("anvil_mine", hex(scene.head + 2), "0x0")
        with pytest.raises(ChainReplaced, match="now has another chain"):
            party.turn()


def test_a_public_node_that_stands_still_gets_one_message(scene, caplog):
    scene.proxy.fault = lambda r: (
        r.answer(result="0x1") if r.method == "eth_chainId" else r.forward()
    )
    party = started(scene)
    party.clock.moved_at -= 200
    party.step()
    assert not caplog.messages
    party.clock.moved_at -= 200
    party.step()
    party.step()
    assert len(caplog.messages) == 1 and "has shown no new block since" in caplog.text
