"""Escrows of an ERC-20, and parties that are hostile contracts."""

import pytest
from eth_abi import decode

from bondwork._protocol.abi import ESCROW, TOKEN
from bondwork._protocol.events import Funded
from tests.contracts.bench import BILLED_FEE, DEPOSIT, FEE, FUNDS, WAGE, Bench, calldata, refused

REACTIONS = ("accept", "revert", "burn gas", "re-enter")


@pytest.mark.parametrize(
    ("decimals", "answer"), [(18, "true"), (6, "true"), (2, "true"), (6, "nothing")]
)
def test_a_token_is_paid_out_to_its_last_unit(site, decimals, answer):
    def amount(hundredths):
        return hundredths * 10 ** (decimals - 2)

    token = site.token(decimals, answer=answer)
    escrow = site.escrow(token)
    assert escrow.view("ASSET") == token.lower()
    for account in (escrow.client, escrow.server):
        site.mint(token, account, amount(1000))
        escrow.send(account, "fund", amount(1000))
    batch = escrow.submit([escrow.task(amount(32), amount(96), amount(80)) for _ in range(2)])
    offer = escrow.offer([(batch, [0, 1])], [amount(61)] * 2, [0, 0], [amount(200)], cheats=[1])
    escrow.verdict(*escrow.reveal(escrow.release(escrow.steer(offer, [1]))))
    for account in escrow.parties:
        escrow.keep(account, 0)

    holdings = [site.tokens(token, account) for account in (*escrow.parties, escrow.address)]
    assert holdings == [amount(1000 - 61 - 96 + 200), amount(1000 + 61 - 200), amount(96), 0]


def test_a_token_pays_for_metered_tasks_to_its_last_unit(site):
    token = site.token(decimals=2, answer="nothing")
    escrow = site.escrow(token)
    for account in (escrow.client, escrow.server):
        site.mint(token, account, 1000)
        escrow.send(account, "fund", 1000)
    batch = escrow.submit_metered([escrow.task(3, 96, 80) for _ in range(2)])
    for bill in (escrow.bill(batch, 61, 7), escrow.bill(batch, 50, 19, position=1, cheat=True)):
        escrow.verdict(escrow.release_metered(bill))
    for account in escrow.parties:
        escrow.keep(account, 0)

    holdings = [site.tokens(token, account) for account in (*escrow.parties, escrow.address)]
    assert holdings == [1000 - 61 - 7, 1000 + 61 - 19, 7 + 19, 0]


def test_a_token_with_a_fee_is_credited_as_it_arrived(site):
    token = site.token(fee_per_mille=10)
    escrow = site.escrow(token)
    for account in (escrow.client, escrow.server):
        site.mint(token, account, 10_000)
        assert escrow.send(account, "fund", 10_000) == [Funded(account, 9_900)]
    for account in (escrow.client, escrow.server):
        escrow.send(account, "withdraw", 9_900, account)
        assert site.tokens(token, account) == 9_801
    assert escrow.read(escrow.parties) == (0, (0, 0, 0))


def test_a_token_that_answers_false_moves_no_balance(site):
    token = site.token()
    escrow = site.escrow(token)
    site.mint(token, escrow.client, 10)
    escrow.send(escrow.client, "fund", 4)
    site.send(token, "setAnswer", ["uint8"], 2)
    with refused("SafeERC20FailedOperation", token):
        escrow.send(escrow.client, "fund", 4)
    with refused("SafeERC20FailedOperation", token):
        escrow.send(escrow.client, "withdraw", 4, escrow.client)


def test_a_token_escrow_refuses_coins(site):
    escrow = site.escrow(site.token())
    with refused("WrongValue", 0):
        escrow.send(escrow.client, "fund", 1, value=1)


def test_the_demo_token_goes_in_after_an_approval_and_out_to_a_receiver(site, chain):
    token, owner = site.deploy("DemoToken"), site.deployer
    escrow = site.escrow(token)
    assert TOKEN.decode_return("decimals", chain.call(token, TOKEN.encode_call("decimals"))) == 6
    chain.send(owner, token, TOKEN.encode_call("approve", escrow.address, 7))
    escrow.send(owner, "fund", 7)
    escrow.send(owner, "withdraw", 3, escrow.stranger)
    holders = owner, escrow.address, escrow.stranger
    assert [site.tokens(token, holder) for holder in holders] == [10**30 - 7, 4, 3]


class PuppetServer(Bench):
    """The server is a contract, which a token also calls back on each of its transfers."""

    def __init__(self, site, asset):
        self.token = site.token() if asset == "token" else None
        plain = site.escrow(self.token) if self.token else site.escrow()
        puppet = site.deploy("Puppet", ["address"], plain.address)
        super().__init__(site, plain.address, plain.parties._replace(server=puppet))
        if self.token:
            site.send(self.token, "setListener", ["address"], puppet)
        for account in (self.client, self.server):
            self.fund(account, FUNDS)

    def fund(self, account, amount):
        if self.token:
            self.site.mint(self.token, account, amount)
        self.send(account, "fund", amount, value=0 if self.token else amount)

    def transact(self, sender, data, value):
        if sender != self.server:
            return super().transact(sender, data, value)
        return self.chain.send(self.stranger, sender, calldata("act", ["bytes"], data), value)

    def arm(self, reaction, *reentry):
        data = ESCROW.encode_call(*reentry) if reentry else b""
        self.site.send(self.server, "arm", ["uint8", "bytes"], REACTIONS.index(reaction), data)

    def answer(self):
        (data,) = decode(["bytes"], self.chain.call(self.server, calldata("answer", [])))
        return ESCROW.describe_error(data)


@pytest.mark.parametrize("asset", ["coin", "token"])
@pytest.mark.parametrize("reaction", ["revert", "burn gas"])
def test_a_receiver_that_fails_hurts_only_itself(site, asset, reaction):
    escrow = PuppetServer(site, asset)
    escrow.arm(reaction)
    for opened in escrow.reveal(escrow.released([0, 1, 2], drawn=[0, 1], cheats=[0])):
        escrow.verdict(opened)
    earned = 2 * WAGE - DEPOSIT
    assert escrow.gains() == (-earned - 2 * FEE, earned, 2 * FEE)

    with refused("FailedCall"):
        escrow.keep(escrow.server, 0)
    escrow.keep(escrow.client, 0)
    escrow.keep(escrow.auditor, 0)
    escrow.send(escrow.server, "withdraw", FUNDS + earned, escrow.stranger)
    assert escrow.read(escrow.parties) == (0, (0, 0, 0))


@pytest.mark.parametrize(
    ("asset", "outer"), [("coin", "withdraw"), ("token", "withdraw"), ("token", "fund")]
)
@pytest.mark.parametrize("inner", ["withdraw", "fund"])
def test_funding_and_withdrawal_cannot_be_re_entered(site, asset, outer, inner):
    escrow = PuppetServer(site, asset)
    arguments = {"withdraw": (5, escrow.server), "fund": (5,)}
    escrow.arm("re-enter", inner, *arguments[inner])
    if outer == "fund":
        escrow.fund(escrow.server, 7)
    else:
        escrow.keep(escrow.server, FUNDS - 7)
    assert escrow.answer() == "ReentrancyGuardReentrantCall()"
    balance = FUNDS + (7 if outer == "fund" else -7)
    assert escrow.read([escrow.server]) == (FUNDS + balance, (balance,))


@pytest.mark.parametrize("asset", ["coin", "token"])
def test_money_on_its_way_out_cannot_be_staked_from_a_callback(site, asset):
    escrow = PuppetServer(site, asset)
    offer = escrow.usual_offer(escrow.submitted())
    escrow.arm("re-enter", "release", *offer.arguments(escrow.parties))
    escrow.keep(escrow.server, 0)
    assert escrow.answer() == f"InsufficientBalance(balance=0, needed={DEPOSIT})"


@pytest.mark.parametrize("asset", ["coin", "token"])
def test_money_on_its_way_out_cannot_back_a_bill_from_a_callback(site, asset):
    escrow = PuppetServer(site, asset)
    escrow.arm("re-enter", "releaseMetered", *escrow.usual_bill().arguments(escrow.parties))
    escrow.keep(escrow.server, 0)
    assert escrow.answer() == f"InsufficientBalance(balance=0, needed={BILLED_FEE})"


def test_a_bill_from_a_callback_while_funding_is_not_forgotten(site):
    escrow = PuppetServer(site, "token")
    escrow.arm("re-enter", "releaseMetered", *escrow.usual_bill().arguments(escrow.parties))
    escrow.fund(escrow.server, 7)
    assert escrow.gains() == (-WAGE - BILLED_FEE, 7 - BILLED_FEE, 0)


def test_a_stake_made_from_a_callback_while_funding_is_not_forgotten(site):
    escrow = PuppetServer(site, "token")
    offer = escrow.usual_offer(escrow.submitted())
    escrow.arm("re-enter", "release", *offer.arguments(escrow.parties))
    escrow.fund(escrow.server, 7)
    assert escrow.read([escrow.server]) == (2 * FUNDS + 7, (FUNDS + 7 - DEPOSIT,))
