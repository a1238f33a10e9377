"""Ctrl-C, a fee spike or a lagging node neither pays twice nor strands a key's transactions."""

from contextlib import closing
from dataclasses import replace
from unittest.mock import patch

import pytest

from bondwork._chain.errors import RpcError
from bondwork._chain.escrow import Escrow
from bondwork._chain.outbox import Outbox
from bondwork._chain.wallet import Wallet
from tests.support.commands import bondwork
from tests.support.manual_escrow import FUND, QUICK, facts, hiding
from tests.support.processes import until
from tools.devchain import stopped_chain

GWEI = 10**9


@pytest.fixture
def run(scene, monkeypatch):
    monkeypatch.setenv("BONDWORK_PRIVATE_KEY", scene.keys["client"].key.hex())
    flags = ("--rpc", scene.proxy.url, "--escrow", scene.address, "--state-dir", scene.folder)

    def run(*words, interrupted_in=None):
        if interrupted_in is None:
            return bondwork(*words, *flags)
        with patch.object(Wallet, interrupted_in, side_effect=KeyboardInterrupt):
            return bondwork(*words, *flags)

    return run


@pytest.fixture(scope="module")
def own_chain():
    """Not the package's: these tests change how it mines."""
    with stopped_chain("anvil") as url:
        yield url


@pytest.fixture(autouse=True)
def ask(scene):
    scene.chain.mine_unasked(True)
    return scene.chain.request


def balance(scene):
    return scene.escrow(scene.url).balance(scene.client)


def behind(scene, block):
    """A node that is still at `block`, with an empty pool."""

    def fault(request):
        if request.method == "eth_getTransactionCount" and not request.params[1].startswith("0x"):
            count = scene.chain.request(request.method, request.params[0], hex(block))
            return request.answer(result=count)
        if request.method in ("eth_getTransactionByHash", "eth_getTransactionReceipt"):
            found = request.result()
            is_known = found and found["blockNumber"] and int(found["blockNumber"], 16) <= block
            return request.answer(result=found if is_known else None)
        return request.forward()

    return fault


def without_old_state(otherwise):
    def fault(request):
        is_old = request.method == "eth_call" and request.params[1].startswith("0x")
        return request.refuse("missing trie node") if is_old else otherwise(request)

    return fault


def with_a_refund_due(scene):
    batch = scene.submit()
    scene.mine(3)
    scene.chain.warp(batch.terms.release_by + 5)


def test_a_fee_is_never_raised_past_what_the_wallet_holds(scene, ask):
    def set_base_fee(fee):
        ask("anvil_setNextBlockBaseFeePerGas", hex(fee))
        scene.mine()

    with_a_refund_due(scene)
    set_base_fee(GWEI)
    ask("anvil_setBalance", scene.client, hex(5 * 10**15))
    party = scene.party(replace_after=0.05)
    ask("evm_setAutomine", False)
    party.start()
    ask("anvil_dropAllTransactions")
    set_base_fee(40 * GWEI)
    until(lambda: party.turn() or len({sent.fee for sent in scene.proxy.sent()}) > 1)

    set_base_fee(GWEI)
    ask("evm_setAutomine", True)
    assert until(lambda: party.turn() or not party.ledger.pending)


def test_a_party_on_a_lagging_node_does_not_forget_an_interrupted_fund(scene, run):
    with_a_refund_due(scene)
    party = scene.party(confirmations=3)
    party.start()
    until(lambda: balance(scene) == FUND)
    block = scene.head
    run("fund", 5, interrupted_in="_wait")
    until(lambda: balance(scene) == FUND + 5)

    scene.proxy.fault = behind(scene, block)
    assert party.is_sending()
    party.step()
    scene.proxy.heal()
    assert run("fund", 5).status == 0 and balance(scene) == FUND + 5


def test_ctrl_c_after_the_receipt_still_reports_the_payment(scene, run):
    with patch.object(Escrow, "balance", side_effect=KeyboardInterrupt):
        ran = run("fund", 5)
    assert ran.status == 0 and "has paid" in ran.out and balance(scene) == FUND + 5


@pytest.mark.parametrize("words", [("withdraw",), ("withdraw", FUND)])
@pytest.mark.parametrize("earned", [0, 7])
def test_withdraw_is_finished_by_running_it_again(scene, run, words, earned):
    run(*words, interrupted_in="_wait")
    until(lambda: balance(scene) == 0)
    if earned:
        scene.driver.fund(scene.client, earned)

    assert "Withdrew 1 ether" in run(*words).out
    assert len({sent.nonce for sent in scene.proxy.sent("withdraw")}) == 1
    scene.driver.fund(scene.client, FUND - earned)
    assert run(*words).status == 0 and balance(scene) == 0


def test_a_filler_never_takes_the_place_of_a_saved_transaction(scene, ask, advance):
    escrow, pace = scene.escrow(), replace(QUICK, replace_after=0)
    wallet = Wallet(escrow.node, scene.keys["client"], pace, scene.folder)
    with closing(wallet.outbox("lane")) as outbox:
        block = scene.head
        outbox.send("first", escrow.call("fund", 1, value=1))
        until(lambda: scene.head > block)
        scene.mine(5)
        ask("evm_setAutomine", False)
        outbox.send("second", escrow.call("fund", 2, value=2))
        advance(0.05)
        scene.proxy.fault = behind(scene, block)
        with patch.object(Outbox, "_landing", return_value=None):
            outbox.tend(scene.head)
        assert [flight.action for flight in outbox._flights().values()] == ["first", "second"]
    scene.mine()


def test_missed_events_are_read_again_from_a_node_that_keeps_no_old_state(scene):
    party = scene.party("server")
    party.start()
    scene.proxy.fault = without_old_state(hiding("Submitted"))
    batch = scene.submit()
    for blocks in (2, 1, 40):
        scene.mine(blocks)
        party.step()

    scene.proxy.fault = without_old_state(lambda request: request.forward())
    scene.release(batch)
    assert until(lambda: party.turn() or facts(party.ledger) == scene.truth("server"))


def test_recover_says_when_it_could_not_check_the_events(scene, run, caplog):
    with_a_refund_due(scene)
    scene.proxy.fault = without_old_state(hiding("Submitted"))
    ran = run("recover")
    assert "there may be more to recover" in ran.err + caplog.text


def test_a_nodes_name_does_not_decide_what_its_error_means():
    error = RpcError("eth_getLogs", "HTTP status 403", "archive.internal")
    assert not error.is_expired and "at archive.internal" in str(error)
