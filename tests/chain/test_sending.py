"""What a command says of a transaction stays true."""

import sqlite3
from contextlib import closing

import pytest
from eth_account import Account

from bondwork._base.errors import BondworkError
from bondwork._chain.escrow import Escrow
from bondwork._chain.following.follower import read_events
from bondwork._chain.node import Node
from bondwork._chain.outbox import Outbox
from bondwork._chain.wallet import Wallet
from bondwork._local.faucet import ETHER, give
from tests.support.manual_escrow import QUICK
from tests.support.processes import until
from tests.support.proxy import Proxy

INDEXING = "transaction indexing is in progress"
LOOK_UPS = ("eth_getTransactionByHash", "eth_getTransactionReceipt")


@pytest.fixture
def proxy(anvil):
    with closing(Proxy(lambda: anvil)) as proxy:
        yield proxy


@pytest.fixture
def wallet(anvil, proxy, tmp_path, advance):
    account = Account.create()
    give(Node(anvil), {account.address: ETHER})
    return Wallet(Node(proxy.url), account, QUICK, tmp_path)


@pytest.fixture
def escrow(wallet):
    return wallet.deploy()


@pytest.mark.parametrize("look_up", [lambda r: r.refuse(INDEXING), lambda r: (500, b"")])
def test_what_was_reported_as_refused_is_never_sent(wallet, escrow, proxy, look_up):
    def fault(request):
        if request.transaction:
            return request.refuse("tx fee (1.20 ether) exceeds the configured cap (1.00 ether)")
        return look_up(request) if request.method in LOOK_UPS else request.forward()

    proxy.fault = fault
    with pytest.raises(BondworkError, match="exceeds the configured cap"):
        wallet.fund(escrow, 5)
    proxy.heal()
    with closing(wallet.outbox("wallet")) as outbox:
        assert not outbox.in_flight
    wallet.fund(escrow, 1)
    assert escrow.balance(wallet.address) == 1


def test_what_a_command_gave_up_on_is_not_sent_by_a_party_with_the_same_key(
    wallet, escrow, proxy, monkeypatch
):
    proxy.fault = lambda r: r.refuse("transaction underpriced") if r.transaction else r.forward()
    with monkeypatch.context() as patch, pytest.raises(BondworkError, match="may still go through"):
        patch.setattr("bondwork._chain.wallet._WAIT_SECONDS", 0.05)
        wallet.fund(escrow, 5)
    proxy.heal()
    with closing(wallet.outbox("lane")) as outbox:
        outbox.send("fund", escrow.call("fund", 1, value=1))
        until(lambda: outbox.tend(wallet.node.block().number))
    with closing(wallet.outbox("wallet")) as outbox:
        assert not outbox.in_flight
    assert escrow.balance(wallet.address) == 1


def test_what_never_reached_the_node_gives_way_to_the_next_command(
    wallet, escrow, proxy, monkeypatch, caplog
):
    proxy.fault = lambda r: r.refuse("txpool is full") if r.transaction else r.forward()
    with monkeypatch.context() as patch, pytest.raises(BondworkError, match="may still go through"):
        patch.setattr("bondwork._chain.wallet._WAIT_SECONDS", 0.05)
        wallet.fund(escrow, 5)
    proxy.heal()
    wallet.fund(escrow, 1)
    assert escrow.balance(wallet.address) == 1
    assert "txpool is full" in caplog.text and "will not be sent" in caplog.text


@pytest.mark.parametrize("lost", [None, (502, b"")])
def test_a_refusal_after_a_lost_reply_is_not_believed(wallet, escrow, proxy, lost):
    before = len(proxy.sent())

    def fault(request):
        if request.method == "eth_getTransactionByHash":
            return request.answer(result=None)
        if not request.transaction:
            return request.forward()
        if len(proxy.sent()) > before + 1:
            return request.refuse("insufficient funds")
        return request.forward() and lost

    proxy.fault = fault
    wallet.fund(escrow, 5)
    assert escrow.balance(wallet.address) == 5


def test_a_lane_goes_on_while_the_node_builds_its_index_and_keeps_no_old_state(
    wallet, escrow, proxy
):
    def fault(request):
        if request.method == "eth_getTransactionCount" and request.params[1].startswith("0x"):
            return request.refuse("missing trie node")
        indexing = request.method in LOOK_UPS and not indexed
        return request.refuse(INDEXING) if indexing else request.forward()

    proxy.fault, indexed = fault, False
    with closing(wallet.outbox("lane")) as outbox:
        outbox.send("fund", escrow.call("fund", 5, value=5))
        # Not the balance, which Anvil may show before the block.
        ((funded, _),) = until(lambda: list(read_events(escrow)))
        head = funded.block
        assert outbox.tend(head) == []
        indexed = True
        assert outbox.tend(head - 1) == []
        assert [landing.problem for landing in outbox.tend(head)] == [None]


def test_a_disk_that_fills_after_sending_does_not_send_twice(wallet, escrow, monkeypatch):
    save = Outbox._save

    def failing(outbox, flight, lane=None):
        if lane is None:
            raise sqlite3.OperationalError("database or disk is full")
        save(outbox, flight, lane)

    with monkeypatch.context() as patch:
        patch.setattr(Outbox, "_save", failing)
        with pytest.raises(BondworkError, match=r"disk is full.*may still go through"):
            wallet.fund(escrow, 5)
    wallet.fund(escrow, 5)
    assert escrow.balance(wallet.address) == 5


def test_code_that_differs_in_any_byte_or_immutable_is_not_ours(wallet, escrow):
    ours = wallet.node.code(escrow.address)
    assert escrow.has_our_code
    last_immutable, last_zero = ours.rindex(escrow.domain), ours.rindex(b"\0", 0, len(ours) - 60)
    for place in (last_immutable, last_zero):
        code = ours[:place] + bytes([ours[place] ^ 1]) + ours[place + 1 :]
        wallet.node.request("anvil_setCode", escrow.address, f"0x{code.hex()}")
        assert not Escrow(wallet.node, escrow.address).has_our_code


def test_a_node_that_fails_afterwards_does_not_make_a_payment_seem_lost(wallet, escrow, proxy):
    assert escrow.has_our_code
    proxy.fault = lambda r: (500, b"") if r.method == "eth_call" else r.forward()
    assert wallet.fund(escrow, 5) is None
    with pytest.raises(BondworkError, match=r"the escrow is deployed at 0x\w{40}, but"):
        wallet.deploy()
    late = iter(range(3))
    proxy.fault = lambda r: (
        r.answer(result="0x") if r.method == "eth_call" and next(late, -1) >= 0 else r.forward()
    )
    assert wallet.deploy().has_our_code
    assert wallet.fund(escrow, 1) == 6
