"""Mining pauses or the fee is too low: one transaction in flight, and its fee rises to a cap."""

from itertools import pairwise

import pytest

from bondwork._chain.node import to_hex
from bondwork._chain.pace import GWEI
from tests.support.processes import until
from tests.support.proxy import sending
from tests.support.world import AUDITED, FEE, PAID, WAGE, results

AT_THE_CAP = "its fee is at the cap"


def set_base_fee(world, fee):
    world.node.request("anvil_setNextBlockBaseFeePerGas", hex(fee))


def send_from_outside(world, nonce, fee):
    """As the user's own wallet program would, with the client's key."""
    account = world.wallets["client"].account
    fields = {"to": account.address, "nonce": nonce, "gas": 21_000, "chainId": world.node.chain_id}
    signed = account.sign_transaction({**fields, "maxFeePerGas": fee, "maxPriorityFeePerGas": fee})
    world.node.request("eth_sendRawTransaction", to_hex(bytes(signed.raw_transaction)))


@pytest.mark.slow
def test_mining_pauses_at_every_step(world):
    cap = 4 * GWEI
    world.settings |= {"replace_after": 0.1, "max_fee": cap}
    for node in world.rpc.values():
        # Or the node would advise each step to start from the last one's fee.
        node.fault = lambda r: (
            r.answer(result=hex(GWEI)) if r.method == "eth_gasPrice" else r.forward()
        )
    auditor, server = world.open()
    world.automine(False)
    client = world.submit(challenge=1)

    parties = {"client": client, "server": server, "auditor": auditor}
    for role, function in zip(("client", "server", "client", "auditor"), AUDITED, strict=True):
        party, node = parties[role], world.rpc[role]
        until(lambda: any(function in s and AT_THE_CAP in s for s in party.err.split("\n")))  # noqa: B023
        node.let_turns_pass(3)
        (waiting,) = world.pool()
        sent = node.sent(function)
        assert len({(each.nonce, each.data) for each in sent}) == 1
        fees = sorted({each.fee for each in sent})
        assert len(fees) > 2
        assert all(higher > lower * 1.1 for lower, higher in pairwise(fees))
        assert cap / 1.25 < fees[-1] == int(waiting["maxFeePerGas"], 16) <= cap
        world.mine()

    assert results(client) == [(b"HELLO", "matched")]
    world.check(AUDITED, wages=WAGE, fees=FEE)


def test_the_market_passes_the_fee_before_it_is_mined(world):
    world.open()
    client, trap = world.submit_up_to("client", sending("submit"), replace_after=0.3)
    set_base_fee(world, 50 * GWEI)
    world.mine()
    trap.let_through()

    assert results(client) == [(b"HELLO", "paid")]
    first, *_, last = world.rpc["client"].sent("submit")
    assert first.nonce == last.nonce
    assert first.fee < 10 * GWEI < 40 * GWEI < last.fee
    world.check(PAID, wages=WAGE)


def test_a_market_above_the_cap_is_waited_out(world):
    set_base_fee(world, 50 * GWEI)
    world.mine()
    fund = world.run("client", "fund", 777, replace_after=0.1, max_fee=5 * GWEI)
    until(lambda: AT_THE_CAP in fund.err)
    assert not world.steps()

    set_base_fee(world, GWEI)
    world.mine()
    fund.wait()
    assert {sent.fee for sent in world.rpc["client"].sent()} == {5 * GWEI}
    world.check({"fund": 1}, funded=777)


def replace_from_outside(world):
    (waiting,) = until(world.pool)
    send_from_outside(world, int(waiting["nonce"], 16), 100 * GWEI)
    world.mine()
    world.automine(True)


def test_a_submit_that_is_replaced_from_outside_is_sent_anew(world):
    world.open()
    world.automine(False)
    client = world.submit()
    replace_from_outside(world)

    assert results(client) == [(b"HELLO", "paid")]
    assert "was replaced by another transaction" in client.err
    world.check({"nothing": 1, **PAID}, wages=WAGE)


@pytest.mark.deep
def test_a_fund_that_is_replaced_from_outside_says_so(world):
    world.automine(False)
    fund = world.run("client", "fund", 777)
    replace_from_outside(world)
    assert "fund was replaced by another transaction" in fund.wait(1).err
    world.check({"nothing": 1})


def test_no_fee_is_wasted_behind_a_transaction_from_outside(world):
    world.automine(False)
    send_from_outside(world, world.node.nonce(world.address["client"], "latest"), 2 * GWEI)
    fund = world.run("client", "fund", 777, replace_after=0.1)
    until(lambda: "waiting for another program's transaction" in fund.err)
    world.mine()
    fund.wait()
    assert len(set(world.rpc["client"].sent())) == 1
    world.check({"nothing": 1, "fund": 1}, funded=777)


@pytest.mark.parametrize(
    "reason", ["unknown transaction type", "tx fee (2 ether) exceeds the configured cap (1 ether)"]
)
def test_a_refused_transaction_holds_up_no_later_one(world, reason):
    node = world.rpc["client"]
    node.fault = lambda r: r.refuse(reason) if r.transaction else r.forward()
    assert reason in world.run("client", "fund", 5).wait(1).err
    node.heal()
    world.run("client", "fund", 777).wait()
    world.check({"fund": 1}, funded=777)
