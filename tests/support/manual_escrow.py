"""An escrow whose every step a test takes by hand, and parties that watch it through a proxy."""

from contextlib import closing
from dataclasses import replace

from eth_account import Account

from bondwork._chain.escrow import Escrow
from bondwork._chain.following.follower import read_events
from bondwork._chain.node import Node, to_hex
from bondwork._chain.pace import LOCAL_PACE
from bondwork._chain.wallet import Wallet
from bondwork._kit.driver import Driver
from bondwork._party.party import Party
from bondwork._protocol.abi import ESCROW
from bondwork._protocol.ledger import Ledger
from bondwork._protocol.structs import Parties
from tests.support.processes import until
from tests.support.proxy import Proxy

FUND = 10**18
QUICK = replace(LOCAL_PACE, poll=0.002)


class Watcher(Party):
    def __init__(self, wallet, escrow):
        super().__init__(wallet, escrow, duties=self)
        self.noted, self.endings, self.restored = [], [], 0

    def note(self, event, endings, found):
        self.noted.append(event)
        self.endings += [ending.outcome for ending in endings]

    def restore(self):
        self.restored += 1

    def act(self):
        pass


class Scene:
    def __init__(self, url, chain, folder, stack):
        self.url, self.chain, self.folder, self._stack = url, chain, folder, stack
        self.keys = {role: Account.create() for role in Parties._fields}
        parties = Parties(*(key.address for key in self.keys.values()))
        for address in parties:
            chain.request("anvil_impersonateAccount", address)
            chain.request("anvil_setBalance", address, hex(100 * FUND))
        self.address = chain.send(parties.client, None, ESCROW.bytecode + bytes(32)).created
        self.driver, self.client = Driver(chain, self.address, parties), parties.client
        for address in parties[:2]:
            self.driver.fund(address, FUND)
        self.proxy = self.new_proxy()

    def new_proxy(self):
        return self._stack.enter_context(closing(Proxy(lambda: self.url)))

    def escrow(self, *urls):
        first, *others = urls or [self.proxy.url]
        return Escrow(Node(first, others), self.address)

    def party(self, role="client", escrow=None, **pace):
        escrow = escrow or self.escrow()
        wallet = Wallet(escrow.node, self.keys[role], replace(QUICK, **pace), self.folder)
        return self._stack.enter_context(Watcher(wallet, escrow))

    def mine(self, blocks=1):
        self.chain.request("anvil_mine", hex(blocks), "0x0")

    @property
    def head(self):
        return int(self.chain.request("eth_blockNumber"), 16)

    def submit(self, count=2):
        return self.driver.submit([self.driver.task(1000, 3000, 9000) for _ in range(count)])

    def release(self, batch, count=2):
        offer = self.driver.offer([(batch, range(count))], [2000] * count, [0] * count, [10**15])
        return self.driver.release(offer)

    def leave_one_of_each(self):
        """A task that is paid, one in audit, two released and one that waits."""
        self.driver.reveal(self.release(self.submit()), challenges=[0])
        self.release(self.submit(3))

    def truth(self, role="client"):
        """The facts of a ledger made from a whole node."""
        ledger, address = Ledger(), self.keys[role].address
        for log, event in read_events(self.escrow(self.url), address):
            ledger.apply(event, log.block)
        return facts(ledger)

    def turn_until_right(self, party, role="client"):
        truth = self.truth(role)
        until(lambda: party.turn() or facts(party.ledger) == truth, 20)

    def asked(self, method, since=0):
        return [request for request in self.proxy.requests[since:] if request.method == method]


def facts(ledger):
    def whole(entries):
        return [[getattr(entry, name) for name in entry.__slots__] for entry in entries.values()]

    found = {**vars(ledger), "tasks": whole(ledger.tasks), "pending": whole(ledger.pending)}
    return {name: +part if hasattr(part, "total") else part for name, part in found.items()}


def blocks_of(request):
    return [int(request.params[0][end], 16) for end in ("fromBlock", "toBlock")]


def changing_logs(change):
    """A fault that passes each answer to eth_getLogs through `change`."""
    return lambda r: (
        r.answer(result=change(r.result())) if r.method == "eth_getLogs" else r.forward()
    )


def hiding(*events):
    hidden = [to_hex(ESCROW.topic(event)) for event in events]
    return changing_logs(lambda logs: [log for log in logs if log["topics"][0] not in hidden])


def expired_before(horizon):
    def fault(request):
        if request.method == "eth_getLogs":
            first = blocks_of(request)[0]
        elif request.method == "eth_getBlockByNumber" and request.params[0].startswith("0x"):
            first = int(request.params[0], 16)
        else:
            return request.forward()
        error = {"code": 4444, "message": "pruned history unavailable"}
        return request.answer(error=error) if first < horizon else request.forward()

    return fault


def capped_at(blocks, refusal=(400, b'{"error": {"message": "up to a 10 block range"}}')):
    def fault(request):
        first, last = blocks_of(request) if request.method == "eth_getLogs" else (0, 0)
        return refusal if last - first >= blocks else request.forward()

    return fault
