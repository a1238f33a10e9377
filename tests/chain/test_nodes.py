"""Providers' limits and explanations, fallback nodes, and chains without their block 0."""

import json
import time
from contextlib import suppress
from itertools import cycle

import pytest

from bondwork._base.disk.locks import try_lock
from bondwork._base.errors import BondworkError
from bondwork._chain import deployments
from bondwork._chain.checks import clock_problem
from bondwork._chain.following.history import account_history, slashes
from bondwork._chain.following.log_reader import LogReader
from bondwork._chain.node import Node, NodeError
from bondwork._local.node import reserved_port
from tests.support.manual_escrow import blocks_of, capped_at, expired_before, facts, hiding

KEY = "k3y-0f-the-provider"


@pytest.fixture(autouse=True)
def _no_pauses(advance):
    """Time moves instead."""


def history(scene, escrow=None):
    return facts(account_history(escrow or scene.escrow(), scene.client, scene.folder)[0])


def answering(method, result):
    return lambda r: r.answer(result=result) if r.method == method else r.forward()


@pytest.mark.parametrize("status", [200, 400, 401, 408, 429, 503])
@pytest.mark.parametrize("form", ['{"error": {"message": "%s"}}', '{"error": "%s"}'])
def test_the_providers_explanation_is_passed_on_without_its_key(scene, status, form):
    scene.proxy.fault = lambda request: (status, (form % f"{KEY} is out of credit").encode())
    with pytest.raises(NodeError, match=r"\.\.\. is out of credit"):
        Node(f"{scene.proxy.url}/v2/{KEY}").block()


@pytest.mark.parametrize("refusal", [(408, b""), (413, b"<html>"), (503, b""), (504, b""), None])
def test_ranges_narrow_however_a_wide_one_fails(scene, refusal):
    scene.mine(40)
    scene.submit()
    scene.proxy.fault = capped_at(20, refusal)
    assert history(scene) == scene.truth()


def test_status_reads_each_block_once(scene):
    scene.leave_one_of_each()
    scene.mine(100)
    scene.proxy.fault = capped_at(10)
    assert history(scene) == scene.truth()
    assert len(scene.asked("eth_getLogs")) < 25
    scene.submit()
    before = len(scene.proxy.requests)
    assert history(scene) == scene.truth()
    assert len(scene.asked("eth_getLogs", before)) == 1


def test_status_starts_from_what_a_running_party_has_read(scene):
    scene.leave_one_of_each()
    scene.party().start()
    scene.proxy.fault = expired_before(scene.head)
    assert history(scene) == scene.truth()


def test_status_works_whatever_is_wrong_with_its_file(scene):
    scene.leave_one_of_each()
    truth = scene.truth()
    (scene.folder / "history").touch()
    assert history(scene) == truth
    (scene.folder / "history").unlink()
    assert history(scene) == truth
    (path,) = scene.folder.glob("history/*.sqlite")
    scene.proxy.fault = hiding("Submitted")
    with try_lock(path.with_suffix(".lock")):
        assert history(scene) == truth
    scene.proxy.heal()
    path.write_bytes(b"junk" * 1000)
    assert history(scene) == history(scene) == truth
    assert path.read_bytes().startswith(b"SQLite")


def test_slashes_are_counted_newest_first_and_once(scene, monkeypatch, caplog):
    driver = scene.driver

    def audit(cheats):
        offer = driver.offer([(scene.submit(1), [0])], [2000], [0], [10**15], cheats)
        driver.verdict(*driver.reveal(driver.release(offer), challenges=[0]))

    def count(auditor=driver.auditor):
        return slashes(scene.escrow(), driver.server, auditor, scene.folder)

    audit([0])
    scene.mine(60)
    audit([0])
    audit([])
    assert count(scene.client) == 0
    scene.proxy.fault = capped_at(10)
    monkeypatch.setattr("bondwork._chain.following.history._MOST_REQUESTS", 8)
    assert count() == 1 and "counted only from block" in caplog.text
    assert [count() for _ in range(3)][-1] == 2
    before = len(scene.proxy.requests)
    assert count() == 2 and len(scene.asked("eth_getLogs", before)) == 1


@pytest.mark.parametrize(
    "fault", [lambda r: None, lambda r: (429, b""), lambda r: (401, b""), hiding("Submitted")]
)
def test_a_fallback_takes_over(scene, fault):
    party = scene.party(escrow=scene.escrow(scene.proxy.url, scene.url))
    party.start()
    scene.proxy.fault = fault
    scene.submit()
    scene.turn_until_right(party)
    assert party.trouble is None


def test_a_fallback_takes_over_from_a_node_that_stands_still(scene):
    party = scene.party(escrow=scene.escrow(scene.proxy.url, scene.url), idle_after=0.01)
    stuck = scene.chain.request("eth_getBlockByNumber", "latest", False)
    scene.proxy.fault = lambda r: (
        r.answer(result=stuck) if r.params[:1] == ["latest"] else r.forward()
    )
    party.start()
    scene.submit()
    scene.turn_until_right(party)


def test_a_fallback_of_another_chain_is_never_used(scene):
    with reserved_port() as down:
        assert Node(f"http://127.0.0.1:{down}", [scene.url]).block().number == scene.head
    other = scene.new_proxy()
    other.fault = answering("eth_chainId", "0x1")
    with pytest.raises(BondworkError, match="is on chain 1, not on chain 31337"):
        Node(scene.url, [other.url]).block()

    other.fault = lambda request: None
    both = Node(scene.proxy.url, [other.url])
    both.block()
    other.fault, scene.proxy.fault = answering("eth_chainId", "0x1"), lambda request: None
    with pytest.raises(NodeError):
        both.block()
    assert {request.method for request in other.requests} == {"eth_chainId"}


@pytest.mark.parametrize("pruned_first", [False, True])
@pytest.mark.parametrize("answer", [{"result": None}, {"error": {"code": 4444, "message": "gone"}}])
def test_state_and_deployments_are_found_with_or_without_block_0(
    scene, monkeypatch, pruned_first, answer
):
    monkeypatch.chdir(scene.folder)
    scene.proxy.fault = lambda r: r.answer(**answer) if r.params[:1] == ["0x0"] else r.forward()
    first, second = scene.escrow(scene.url), scene.escrow()
    if pruned_first:
        first, second = second, first
    with scene.party(escrow=first) as party:
        party.start()
    deployments.record(first)
    # What an earlier local chain left behind.
    (scene.folder / "31337-0123456789ab" / scene.client).mkdir(parents=True)
    record = json.loads(deployments.RECORD.read_text())
    record["escrows"].append({"chain": "31337-0123456789ab", "escrow": scene.client, "block": 1})
    deployments.RECORD.write_text(json.dumps(record))

    assert scene.party(escrow=second).wallet.folder == party.wallet.folder
    assert deployments.last_deployed(second.node) == scene.address


def test_only_a_live_chain_is_held_to_our_clock(scene):
    def fault(request):
        answers = {"eth_chainId": "0x1", "web3_clientVersion": client}
        if request.method in answers:
            return request.answer(result=answers[request.method])
        return request.answer(result={**request.result(), "timestamp": hex(int(time.time()) + 900)})

    scene.proxy.fault, client = fault, "Geth/v1.17.0"
    assert "behind the chain's" in clock_problem(Node(scene.proxy.url))
    client = "anvil/v1.7.1"
    assert clock_problem(Node(scene.proxy.url)) is None


@pytest.mark.parametrize(
    "refusal",
    [(429, b""), (200, b'{"error": {"message": "the request limit is 200 blocks"}}')],
)
def test_a_cap_that_sounds_like_a_rate_limit_is_found_too(scene, refusal):
    scene.proxy.fault = lambda r: (
        (refusal if len(range(*blocks_of(r))) > 200 else r.answer(result=[]))
        if r.method == "eth_getLogs"
        else r.forward()
    )
    reader, ends = LogReader(scene.escrow()), []
    for _ in range(5):
        with suppress(NodeError):
            ends.append(reader.read(1, 10**6)[1])
    assert 100 < ends[0] <= 201


def test_a_backend_that_lacks_the_newest_block_is_asked_again(scene, caplog):
    party, turns = scene.party(), cycle([True, False])
    scene.proxy.fault = lambda r: (
        r.refuse("header not found") if "0x" in str(r.params) and next(turns) else r.forward()
    )
    scene.leave_one_of_each()
    party.step()
    assert facts(party.ledger) == scene.truth() and not caplog.text
