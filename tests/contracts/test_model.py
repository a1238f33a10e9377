"""Seeded random walks, in which the escrow must do exactly what `model.py` predicts."""

from collections import Counter
from random import Random

import pytest

from bondwork._kit.driver import Refused, select
from bondwork._protocol import snapshots
from bondwork._protocol.abi import escrow_creation
from bondwork._protocol.ledger import Ledger
from bondwork._protocol.structs import NO_ADDRESS
from tests.contracts.model import Model, Rejected
from tests.contracts.moves import RECEIVER, Moves

DEEP_CALLS = 100_000
# With a unit of 1, amounts collide and rounding decides; with the last, sums pass 96 bits.
NATIVE_UNITS, TOKEN_UNITS = (1, 10**15), (100, 2**85)
SUCCESSES = {
    *("fund", "withdraw", "submit", "refund", "release", "reveal", "expireRelease"),
    *("verdict", "expireAudit", "paid", "refunded", "matched", "slashed", "void", "lapsed"),
}
METERED_SUCCESSES = {
    *("submitMetered", "releaseMetered"),
    *("metered matched", "metered slashed", "metered void", "metered refunded"),
}
ERRORS = {
    *("ZeroAddress", "ReceiverIsEscrow", "InsufficientBalance", "PartiesNotDistinct", "ZeroMaxLot"),
    *("BadTaskCount", "ZeroCost", "BudgetBelowFloor", "BatchExists", "TasksNotPending"),
    *("DeadlinePassed", "DeadlineNotPassed", "LengthMismatch", "UnknownLot", "EmptyLot"),
    *("LotTooLarge", "LotOverdrawn", "WageBelowCost", "DepositBelowAuditCost", "OverBudget"),
    *("WrongCaller", "ReleaseNotOpen", "WrongSecret", "UnknownChallenge", "AuditNotOpen"),
    *("NotMetered", "WageOutOfBounds", "FeeOutOfBounds"),
}


class Walk:
    """One run on an empty escrow. `seen` counts how its calls and its tasks ended."""

    def __init__(self, escrow, seed):
        escrow.random = Random(seed)
        self.escrow, self.seed, self.seen = escrow, seed, Counter()
        self.calls = 0
        self.native = escrow.view("ASSET") == NO_ADDRESS
        self.accounts = escrow.chain.accounts[:4]
        self.model, self.ledger = Model(escrow.address, escrow.domain, escrow.chain.now()), Ledger()
        unit = escrow.random.choice(NATIVE_UNITS if self.native else TOKEN_UNITS)
        self.moves = Moves(escrow, self.model, self.accounts, unit, escrow.view("VERSION") > 1)

    def run(self, calls):
        for account in self.accounts:
            self.call(account, "fund", self.moves.amount(100, 600))
        while self.calls < calls:
            if self.moves.rarely(0.05):
                self.warp(self.moves.next_time())
                self.ledger = snapshots.decode(snapshots.encode(self.ledger))
            elif move := self.moves.next():
                self.call(*move)
        self.leave()

    def call(self, sender, function, *args):
        try:
            expected = getattr(self.model, function)(sender, *args)
        except Rejected as rejection:
            expected = str(rejection)
        try:
            value = args[0] if function == "fund" and self.native else 0
            actual = self.escrow.send(sender, function, *args, value=value)
        except Refused as refusal:
            actual = str(refusal)
        assert actual == expected, f"seed {self.seed}, call {self.calls}: {function}"
        self.calls += 1

        if isinstance(actual, str):
            self.seen[actual.partition("(")[0]] += 1
        else:
            self.seen[function] += 1
            self.moves.history += actual
            for event in actual:
                assert self.ledger.can_apply(event)
                for ending in self.ledger.apply(event):
                    self.seen["metered " * ending.entry.is_metered + ending.outcome] += 1
        self.check_money()

    def check_money(self):
        held, balances = self.escrow.read(self.accounts)
        assert list(balances) == [self.model.balances[account] for account in self.accounts]
        assert list(balances) == [self.ledger.free[account] for account in self.accounts]
        assert held == sum(balances) + self.model.locked()
        assert self.ledger.escrowed.total() + self.ledger.staked.total() == self.model.locked()

    def warp(self, timestamp):
        self.escrow.chain.warp(timestamp)
        self.model.now = timestamp

    def leave(self):
        """One account, whichever, ends all that is open with no help; then everyone withdraws."""
        model, anyone = self.model, self.escrow.random.choice(self.accounts)
        self.warp(model.now + 1000)
        for batch in [batch for batch, left in model.pending.items() if left]:
            self.call(anyone, "refund", batch.parties, select(batch))
        for release in list(model.releases):
            self.call(anyone, "expireRelease", *release)
        self.warp(model.now + 1000)
        for audit in list(model.audits):
            self.call(anyone, "expireAudit", *audit)
        for account in self.accounts:
            self.call(account, "withdraw", model.balances[account], RECEIVER)
        assert self.escrow.read(self.accounts) == (0, (0, 0, 0, 0))
        assert not (self.ledger.tasks or self.ledger.releases or self.ledger.audits)


@pytest.fixture
def walk(site):
    """`walk(seed, calls)`: even seeds use the native coin, odd ones a token with no answer."""
    token = site.token(decimals=6, answer="nothing")
    for account in site.chain.accounts[:4]:
        site.mint(token, account, 2**120)
    addresses = site.escrow().address, site.escrow(token).address

    def run(seed, calls):
        with site.chain.undone():
            one = Walk(site.attach(addresses[seed % 2]), seed)
            one.run(calls)
        return one

    return run


def test_the_escrow_does_what_the_model_predicts(walk, scale):
    seen = sum((walk(seed, 150).seen for seed in range(scale(2, 12))), Counter())
    # In Ganache's two runs, every plain task that is drawn gets its verdict.
    assert (SUCCESSES | METERED_SUCCESSES) - seen.keys() <= scale({"void"}, set())
    assert len(seen.keys() & ERRORS) >= scale(18, 25)


@pytest.mark.tooling
def test_version_1_follows_the_same_model_without_metered_calls(site, scale):
    address = site.chain.send(site.deployer, None, escrow_creation(version=1)).created
    walk = Walk(site.attach(address), seed=0)
    walk.run(scale(60, 600))
    assert walk.seen.keys() >= scale({"submit", "release", "reveal"}, SUCCESSES)


@pytest.mark.deep
def test_the_escrow_does_what_the_model_predicts_for_100_000_calls(walk):
    seen, calls, seed = Counter(), 0, 1000
    while calls < DEEP_CALLS:
        one = walk(seed, Random(seed).choice([30, 150, 400]))
        seen, calls, seed = seen + one.seen, calls + one.calls, seed + 1
    print(f"{calls:,} calls in {seed - 1000} runs: {dict(seen.most_common())}")
    assert seen.keys() == SUCCESSES | METERED_SUCCESSES | ERRORS
