"""Deployment, funding and withdrawal of the native coin."""

import pytest

from bondwork._kit.devchain import Reverted
from bondwork._kit.driver import Refused
from bondwork._protocol import structs
from bondwork._protocol.abi import ESCROW, NEWEST_ESCROW
from bondwork._protocol.events import Funded, Withdrawn
from bondwork._protocol.structs import NO_ADDRESS
from tests.contracts.bench import FUNDS, LOCK, refused

RECEIVER = "0x" + "12" * 20


def test_a_new_escrow_says_what_it_is(site, chain):
    escrow = site.escrow()
    assert escrow.view("FIRST_BLOCK") == int(chain.request("eth_blockNumber"), 16)
    assert escrow.domain == structs.domain(int(chain.request("eth_chainId"), 16), escrow.address)
    assert escrow.view("ASSET") == NO_ADDRESS
    assert escrow.view("VERSION") == NEWEST_ESCROW
    assert escrow.view("MAX_TASKS") == 128


def test_the_asset_must_be_a_contract(site):
    with pytest.raises(Reverted) as caught:
        site.escrow(RECEIVER)
    assert ESCROW.describe_error(caught.value.data) == f"AssetNotContract(asset={RECEIVER})"


def test_funding_adds_to_the_callers_balance(escrow, chain):
    assert escrow.send(escrow.client, "fund", 5, value=5) == [Funded(escrow.client, 5)]
    escrow.fund(escrow.auditor, 7)
    assert escrow.gains() == (5, 0, 7)
    assert chain.coins(escrow.address) == 2 * FUNDS + 12


@pytest.mark.parametrize("value", [0, 4, 6])
def test_funding_needs_exactly_the_amount(escrow, value):
    with refused("WrongValue", 5):
        escrow.send(escrow.client, "fund", 5, value=value)


def test_a_plain_transfer_is_refused_rather_than_lost(escrow):
    with pytest.raises(Refused, match=r"^0x$"):
        escrow.send_data(escrow.client, b"", value=1)


def test_a_withdrawal_pays_the_named_receiver(escrow, chain):
    events = escrow.send(escrow.server, "withdraw", 9, RECEIVER)
    assert events == [Withdrawn(escrow.server, RECEIVER, 9)]
    assert chain.coins(RECEIVER) == 9
    assert escrow.gains() == (0, -9, 0)


def test_a_balance_can_be_withdrawn_once_and_filled_again(escrow):
    escrow.send(escrow.server, "withdraw", FUNDS, RECEIVER)
    with refused("InsufficientBalance", 0, 1):
        escrow.send(escrow.server, "withdraw", 1, RECEIVER)
    escrow.fund(escrow.server, 1)
    assert escrow.view("balanceOf", escrow.server) == 1


def test_a_stranger_has_nothing_to_withdraw(escrow):
    with refused("InsufficientBalance", 0, 1):
        escrow.send(escrow.stranger, "withdraw", 1, RECEIVER)


def test_locked_money_cannot_be_withdrawn(escrow):
    escrow.submitted()
    with refused("InsufficientBalance", FUNDS - LOCK, FUNDS - LOCK + 1):
        escrow.send(escrow.client, "withdraw", FUNDS - LOCK + 1, RECEIVER)


def test_a_withdrawal_cannot_go_where_it_would_be_lost(escrow):
    with refused("ZeroAddress"):
        escrow.send(escrow.client, "withdraw", 1, NO_ADDRESS)
    with refused("ReceiverIsEscrow"):
        escrow.send(escrow.client, "withdraw", 1, escrow.address)
