"""What the contract tests share: a usual task, deployments, and checks of balances and errors."""

from contextlib import contextmanager

import pytest
from eth_abi import decode, encode
from eth_hash.auto import keccak

from bondwork._kit.driver import Driver, Refused
from bondwork._protocol.structs import METERED, NO_ADDRESS, Parties

# No two are alike or round, so that a payout of the wrong one, or off by a wei, shows.
COST = 32 * 10**15 + 1
FEE = 96 * 10**15 + 30
BUDGET = 80 * 10**15 + 500
WAGE = 61 * 10**15 + 7_000
DEPOSIT = 200 * 10**15 + 90_000
BILLED_FEE = 47 * 10**15 + 600_000
"""A metered task of the usual amounts may have this fee: it lies between `COST` and `FEE`."""
LOCK = BUDGET + FEE
FUNDS = 1000 * 10**18
MOST = 2**96 - 1


def error(name, *values):
    return f"{name}({', '.join(str(value).lower() for value in values)})"


@contextmanager
def refused(name, *values):
    """The block must revert with exactly this error and these values."""
    with pytest.raises(Refused) as caught:
        yield
    assert str(caught.value) == error(name, *values)


def bits(indices):
    return sum(1 << index for index in set(indices))


def calldata(function, types, *args):
    return keccak(f"{function}({','.join(types)})".encode())[:4] + encode(types, args)


class Site:
    """A chain, and the bytecode that can be deployed on it."""

    def __init__(self, chain, bytecode, deployer=9):
        self.chain, self.bytecode = chain, bytecode
        self.deployer = chain.accounts[deployer]
        self.lens = self.deploy("Lens")

    def deploy(self, name, types=(), *args):
        code = self.bytecode[name] + encode(types, args)
        return self.chain.send(self.deployer, None, code).created

    def send(self, address, *call):
        self.chain.send(self.deployer, address, calldata(*call))

    def escrow(self, asset=NO_ADDRESS):
        return self.attach(self.deploy("Escrow", ["address"], asset))

    def attach(self, address):
        return Bench(self, address, Parties(*self.chain.accounts[:3]))

    def token(self, decimals=18, fee_per_mille=0, answer="true"):
        answers = ("true", "nothing", "false")
        types = ["uint8", "uint256", "uint8"]
        return self.deploy("OddToken", types, decimals, fee_per_mille, answers.index(answer))

    def mint(self, token, account, amount):
        self.send(token, "mint", ["address", "uint256"], account, amount)

    def tokens(self, token, account):
        return int.from_bytes(self.chain.call(token, calldata("balanceOf", ["address"], account)))


class Bench(Driver):
    """A driver with shortcuts for tasks of the usual amounts."""

    def __init__(self, site, address, parties):
        super().__init__(site.chain, address, parties)
        self.site = site
        self.stranger = site.chain.accounts[3]

    def read(self, accounts):
        """What the escrow holds, and the balance of each account."""
        question = calldata("read", ["address", "address[]"], self.address, accounts)
        return decode(["uint256", "uint256[]"], self.chain.call(self.site.lens, question))

    def gains(self):
        """How the balances of client, server and auditor differ from the start."""
        _, (client, server, auditor, stranger) = self.read([*self.parties, self.stranger])
        assert stranger == 0
        return client - FUNDS, server - FUNDS, auditor

    def keep(self, account, amount):
        """Withdraw all of a balance but `amount`."""
        self.send(account, "withdraw", self.view("balanceOf", account) - amount, account)

    def usual_tasks(self, count=1):
        return [self.task(COST, FEE, BUDGET) for _ in range(count)]

    def submitted(self, count=1, **terms):
        return self.submit(self.usual_tasks(count), self.terms()._replace(**terms))

    def metered(self, count=1, **terms):
        return self.submit_metered(self.usual_tasks(count), self.terms(METERED)._replace(**terms))

    def usual_bill(self, batch=None, position=0, cheat=False):
        return self.bill(batch or self.metered(), WAGE, BILLED_FEE, position, cheat)

    def usual_offer(self, batch, indices=None, lots=None, cheats=()):
        """One shared lot unless `lots` says otherwise. Lot `i` has the deposit `DEPOSIT + i`."""
        indices = range(len(batch.tasks)) if indices is None else indices
        lots = lots or [0] * len(indices)
        deposits = [DEPOSIT + lot for lot in range(max(lots) + 1)]
        return self.offer([(batch, indices)], [WAGE] * len(lots), lots, deposits, cheats)

    def released(self, lots=(0,), drawn=(), cheats=()):
        """Submit and release a task for each entry of `lots`, so that `drawn` will be drawn."""
        offer = self.usual_offer(self.submitted(len(lots)), lots=lots, cheats=cheats)
        return self.release(self.steer(offer, drawn))
