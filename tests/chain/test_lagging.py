"""Every read after a write bears a backend that is a block behind."""

import json
from contextlib import closing

import pytest
from eth_account import Account

from bondwork._base import clock
from bondwork._chain.naming import share_last_write
from bondwork._chain.node import Node
from bondwork._chain.pace import LOCAL_PACE
from bondwork._chain.wallet import Wallet
from bondwork._kit.scripted import ScriptedEscrow
from bondwork._local.faucet import ETHER, give
from bondwork._local.market import Market
from bondwork._protocol.abi import TOKEN
from tests.support.commands import bondwork
from tests.support.proxy import Proxy

BLOCK_AT = dict.fromkeys(
    ("eth_call", "eth_getCode", "eth_getBalance", "eth_getTransactionCount", "eth_estimateGas"), 1
) | {"eth_getBlockByNumber": 0}


@pytest.fixture
def lagging(anvil):
    """What names no block is answered a block late, and each new block is refused once."""
    node, refused = Node(anvil), set()

    def fault(request):
        if (place := BLOCK_AT.get(request.method)) is not None:
            head, call = node.number("eth_blockNumber"), json.loads(request.body)
            block = [*request.params, "latest"][place]
            if block in ("latest", "pending"):
                call["params"][place : place + 1] = [hex(max(head - 1, 0))]
                request.body = json.dumps(call).encode()
                request.headers["Content-Length"] = str(len(request.body))
            elif block == hex(head) and head not in refused:
                refused.add(head)
                return request.refuse("header not found")
        return request.forward()

    with closing(Proxy(lambda: anvil)) as proxy:
        proxy.fault = fault
        yield proxy


def test_each_command_sees_what_the_one_before_it_wrote(lagging, tmp_path, monkeypatch, advance):
    account, node = Account.create(), Node(lagging.url)
    give(node, {account.address: ETHER})
    token = Wallet(node, account, LOCAL_PACE, tmp_path).create(TOKEN.bytecode)
    monkeypatch.chdir(tmp_path)
    for name, value in (
        ("RPC", lagging.url),
        ("PRIVATE_KEY", account.key.hex()),
        ("STATE_DIR", str(tmp_path)),
    ):
        monkeypatch.setenv(f"BONDWORK_{name}", value)

    assert bondwork("deploy", "--token", token).status == 0
    assert "12 DEMO free" in bondwork("fund", "12tokens").out
    assert bondwork("status", "--json", "--address", account.address).json["free"] == 12_000_000
    assert bondwork("withdraw", "2tokens").status == 0
    assert "Withdrew 10 DEMO" in bondwork("withdraw").out
    assert bondwork("status", "--json").json["free"] == 0


def test_a_market_and_a_scripted_escrow_are_set_up(lagging):
    with Market(lagging.url, token=True) as market:
        assert market.escrow.balance(market.wallet(777).address) == 777
    with ScriptedEscrow(lagging.url, balance=777) as escrow:
        assert escrow.balance(escrow.server) == 777


def test_a_write_is_forgotten_with_time_or_when_its_block_stays_away(anvil, advance):
    node, address = Node(anvil), Account.create().address
    give(node, {address: 5})
    assert node.last_write.block() is not None
    advance(31)
    assert node.last_write.block() is None
    node.last_write.note(10**6)
    assert node.coins(address) == 5 and node.last_write.block() is None


@pytest.mark.parametrize(("blocks", "waits"), [(1, [True, False]), (3, [False, False])])
def test_a_reverted_chain_holds_up_one_command_at_most(anvil, tmp_path, advance, blocks, waits):
    def command():
        share_last_write(node := Node(anvil), tmp_path)
        node.last_write.path.parent.mkdir(exist_ok=True)
        return node

    node, address = command(), Account.create().address
    snapshot = node.request("evm_snapshot")
    for amount in range(1, blocks + 1):
        give(node, {address: amount})
    node.request("evm_revert", snapshot)
    for does_wait in waits:
        began = clock.monotonic()
        assert command().coins(address) == 0
        assert (clock.monotonic() - began > 7) == does_wait
