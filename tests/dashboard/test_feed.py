"""The data behind the page, against the contract and against the figures of the story."""

import threading
from collections import Counter

import pytest

from bondwork._base.errors import BondworkError
from bondwork._chain.escrow import Escrow
from bondwork._chain.node import Node
from bondwork._dashboard import feed as feed_module
from bondwork._dashboard.feed import Feed
from tests.dashboard import story
from tests.dashboard.provider import provider_for
from tests.dashboard.story import EVEN_ODDS, UNIT
from tests.support.processes import until
from tests.support.raw_escrow import RawEscrow


def read(escrow, confirmations=0):
    feed = Feed(escrow, confirmations)
    feed.catch_up()
    return feed.update()


def content(update):
    return {key: update[key] for key in ("events", "tasks", "parties")}


@pytest.fixture
def provided(rpc, played):
    """A provider, and a feed of the played escrow through it."""
    with provider_for(rpc) as provider:
        yield provider, Feed(Escrow(Node(provider.url), played.escrow.address), 0)


def test_every_task_has_its_state_and_the_reason_for_its_audit(played):
    found = [(task["state"], task.get("audit")) for task in read(played.escrow)["tasks"]]
    assert set(found[0:2]) == {("paid", None), ("matched", "drawn")}
    assert found[2:4] == [("slashed", "challenged")] * 2
    assert set(found[4:6]) == {("paid", None), ("void", "drawn")}
    assert found[6:] == [
        ("lapsed", "unrevealed"),
        ("submitted", None),
        ("refunded", None),
        ("released", None),
        ("released", None),
        ("in_audit", "challenged"),
    ]


def test_money_is_exact_and_agrees_with_the_contract(played):
    update = read(played.escrow)
    columns = ("earned", "spent", "slashed", "locked", "free")
    found = {row["account"]: [int(row[name]) for name in columns] for row in update["parties"]}
    units = ([7, 7, 0, 11, 89], [4, 0, 7, 4, 33], [3, 0, 0, 0, 3])
    for account, expected in zip(played.parties, units, strict=True):
        assert found[account] == [UNIT * n for n in expected]
        assert found[account][-1] == played.escrow.balance(account)


def test_funds_add_up_to_the_escrows_holding_at_every_block(played):
    events = read(played.escrow)["events"]
    assert len(events) > 25
    for event in events:
        held = played.node.number("eth_getBalance", played.escrow.address, hex(event["block"]))
        assert sum(map(int, event["funds"].values())) == held
        assert event["time"] == played.node.block(event["block"]).timestamp


def test_a_lot_is_one_trial_and_a_missed_reveal_is_no_draw(stage):
    tasks, wages = [EVEN_ODDS] * 4, [UNIT] * 4
    # Two lots of two tasks, each task at a quarter; then four lone ones; then no reveal at all.
    opened = stage.reveal(stage.release(stage.submit(tasks), wages, [3 * UNIT] * 2))
    opened += stage.reveal(stage.release(stage.submit(tasks), wages, [3 * UNIT] * 4))
    hidden = stage.release(stage.submit(tasks), wages, [3 * UNIT] * 4)
    stage.wait(4000)
    stage.expire_release(hidden)
    draws = [event["draw"] for event in read(stage.escrow)["events"] if "draw" in event]
    assert [(draw["expected"], draw["variance"]) for draw in draws] == [(1, 0.5), (1, 0.75)]
    assert sum(draw["drawn"] for draw in draws) == len(opened)


def test_updates_add_up_to_a_fresh_reading(rpc, monkeypatch):
    stage = RawEscrow(rpc)
    feed, call = Feed(stage.escrow, 0), stage.call
    epoch, events, tasks, parties, sizes = "", [], {}, {}, Counter()

    def call_and_follow(*args, **kwargs):
        nonlocal epoch
        result = call(*args, **kwargs)
        feed.catch_up()
        update = feed.update(epoch, len(events))
        epoch = update["epoch"]
        events.extend(update["events"])
        tasks.update({task["id"]: task for task in update["tasks"]})
        parties.update({party["account"]: party for party in update["parties"]})
        sizes[len(update["tasks"])] += 1
        return result

    monkeypatch.setattr(stage, "call", call_and_follow)
    story.play(stage)
    gathered = {"events": events, "tasks": [*tasks.values()], "parties": [*parties.values()]}
    assert gathered == content(read(stage.escrow))
    assert max(sizes) == 2


def test_events_wait_for_their_confirmations(stage):
    stage.submit([EVEN_ODDS])
    stage.wait(1)
    assert len(read(stage.escrow, confirmations=1)["tasks"]) == 1
    assert read(stage.escrow, confirmations=2)["tasks"] == []


def test_a_reorg_ends_the_epoch(stage):
    feed = Feed(stage.escrow, 0)
    stage.submit([EVEN_ODDS])
    fork = stage.node.request("evm_snapshot")
    stage.submit([EVEN_ODDS] * 5)
    feed.catch_up()
    before = feed.update()
    stage.node.request("evm_revert", fork)
    stage.submit([EVEN_ODDS] * 2)
    feed.catch_up()
    after = feed.update(before["epoch"], len(before["events"]))
    assert (len(before["tasks"]), len(after["tasks"])) == (6, 3)
    assert content(after) == content(read(stage.escrow))


def test_a_node_that_fails_midway_loses_no_event(played, provided):
    provider, feed = provided
    middle = hex(played.escrow.first_block + 10)
    provider.refuses = lambda method, params: params[:1] == [middle]
    feed.poll()
    partial = feed.update()
    assert partial["status"]["away"] and not partial["status"]["complete"]
    assert 0 < len(partial["tasks"]) < 12
    provider.refuses = lambda method, params: False
    feed.poll()
    assert content(feed.update()) == content(read(played.escrow))
    assert not feed.update()["status"]["away"]


def test_a_node_that_hangs_counts_as_away(provided, monkeypatch):
    provider, feed = provided
    monkeypatch.setattr(feed_module, "_PATIENCE_SECONDS", 0.05)
    feed.catch_up()
    provider.hangs = True
    polling = threading.Thread(target=feed.poll)
    polling.start()
    try:
        until(lambda: feed.update()["status"]["away"])
    finally:
        provider.hangs = False
        polling.join()
    assert not feed.update()["status"]["away"]


def test_a_node_that_left_out_old_events_is_reported(provided):
    provider, feed = provided
    provider.rewrite = lambda method, result: result[3:] if method == "eth_getLogs" else result
    with pytest.raises(BondworkError, match="leaves out some of the escrow's events"):
        feed.catch_up()
