"""A chain of its own with an escrow, and three parties that reach everything through proxies."""

import re
import sqlite3
import time
from collections import Counter
from contextlib import ExitStack, closing, contextmanager

from eth_account import Account

from bondwork._base.network.sessions import session_for
from bondwork._chain.following.follower import read_events
from bondwork._chain.node import Node, unhex
from bondwork._chain.pace import LOCAL_PACE
from bondwork._chain.wallet import Wallet
from bondwork._local.faucet import ETHER, give
from bondwork._local.node import local_node
from bondwork._party.party import state_file
from bondwork._protocol.abi import NEWEST_ESCROW, TOKEN
from tests.support import plugin
from tests.support.launcher import PATIENCE, Command
from tests.support.processes import until
from tests.support.proxy import Proxy, function_of

ROLES = ("client", "server", "auditor")
COST, FEE = 1000, 3000
# The least budget is 1750. Under a fund this large no task is drawn, and the expected fee is 1.
BUDGET, WAGE = 1750, 1749
FUND = ETHER
HOUR = 3600
PAID = {"submit": 1, "release": 1, "reveal": 1}
AUDITED = {**PAID, "verdict": 1}
_FUNCTIONS = "upper-v1,gate-v1,die-v1"


@contextmanager
def new_world(folder, kind="anvil", flags=(), **options):
    with local_node(kind, flags=flags) as url, ExitStack() as stack:
        world = World(folder, url, stack, **options)
        try:
            yield world
        finally:
            for command in world.commands:
                command.stop()
                print(f"--- {command.log.name}\n{command.err}")
        assert not any("Traceback" in command.err for command in world.commands)


class World:
    def __init__(
        self, folder, url, stack, token=False, server_fund=FUND, escrow_version=NEWEST_ESCROW
    ):
        self._stack = stack
        self.folder, self.node, self.commands = folder, Node(url), []
        self.settings = {"state_dir": folder / "state", "poll": 0.05}
        """What every command gets."""
        self.rpc = {role: stack.enter_context(closing(Proxy(lambda: url))) for role in ROLES}
        self.http = {role: stack.enter_context(closing(Proxy())) for role in ROLES[1:]}
        self.wallets = {
            role: Wallet(self.node, Account.create(), LOCAL_PACE, folder / "state")
            for role in ROLES
        }
        self.address = {role: wallet.address for role, wallet in self.wallets.items()}
        give(self.node, dict.fromkeys(self.address.values(), 100 * ETHER))
        client = self.wallets["client"]
        self.escrow = client.deploy(
            client.create(TOKEN.bytecode) if token else None, escrow_version
        )
        self._funds = {"client": FUND, "server": 0 if token else server_fund, "auditor": 0}
        for role, amount in self._funds.items():
            if amount:
                self.wallets[role].fund(self.escrow, amount)
        self._first_block = self.node.block().number + 1
        self.site = folder / "site"
        self.site.mkdir()
        plugin.install(self.site)

    # The parties

    def run(self, role, *words, **settings):
        """Start `bondwork WORDS` with the key of `role`."""
        own = {
            "private_key": self.wallets[role].account.key.hex(),
            "rpc": self.rpc[role].url,
            "escrow": self.escrow.address,
        }
        environ = {
            f"BONDWORK_{name.upper()}": str(value)
            for name, value in (own | self.settings | settings).items()
            if value is not None
        }
        log = self.folder / f"{len(self.commands)}-{words[0]}"
        self.commands.append(Command(words, environ, self.site, log))
        return self.commands[-1]

    def auditor(self, wait=True, **settings):
        return self._daemon("auditor", {"base_price": FEE, **settings}, wait)

    def server(self, wait=True, role=None, **settings):
        own = {"base_price": COST, "allow_auditor": self.http["auditor"].url}
        own |= {"max_stake": "none", "client_share": 1}  # So that no task is drawn.
        return self._daemon("server", own | settings, wait, role)

    def another_server(self, name, wait=True, **settings):
        """One more server, with a key and a fund of its own. Its URL is `http[name].url`."""
        if name not in self.wallets:
            self.add_key(name, FUND)
            self.http[name] = self._stack.enter_context(closing(Proxy()))
        return self.server(wait, name, **settings)

    def add_key(self, name, fund):
        self.wallets[name] = Wallet(self.node, Account.create(), LOCAL_PACE, self.folder / "state")
        self.rpc[name] = self._stack.enter_context(closing(Proxy(lambda: self.node.url)))
        give(self.node, {self.wallets[name].address: 100 * ETHER})
        self.wallets[name].fund(self.escrow, fund)

    def open(self):
        """Start the auditor and the server."""
        return self.auditor(), self.server()

    def submit(self, *inputs, program="upper-v1", **settings):
        """The same arguments make the same command."""
        files = []
        for text in inputs or ["hello"]:
            files.append(self.folder / f"{re.sub(r'[^a-z0-9]', '', text)[-40:]}.txt")
            if not files[-1].exists():
                files[-1].write_text(text)
        return self.run("client", "submit", program, *files, "--json", **self.peers | settings)

    def submit_up_to(self, role, step, *inputs, **settings):
        """Start a job, and hold `role` at `step`. Returns the client and the trap."""
        trap = self.rpc[role].trap(step)
        client = self.submit(*inputs, **settings)
        trap.wait()
        return client, trap

    @property
    def peers(self):
        return {role: self.http[role].url for role in ROLES[1:]}

    def state(self, role):
        return state_file(self.wallets[role], self.escrow, role)

    def query(self, role, statement):
        with closing(sqlite3.connect(self.state(role), timeout=PATIENCE)) as database, database:
            return database.execute(statement).fetchall()

    def _daemon(self, kind, settings, wait, role=None):
        role = role or kind
        usual = {"port": 0, "fuel_price": 0, "workers": 1, "allow_function": _FUNCTIONS}
        command = self.run(role, kind, **(usual | settings))

        def url():
            # The port of a party that was stopped may be another test's by now.
            return "" if command.was_stopped else command.out.partition("@")[2].rpartition("\n")[0]

        self.http[role].target = url
        if wait:
            until(lambda: url() or not command.is_running)
            assert command.is_running, command.err
        return command

    # The chain

    def mine(self, blocks=1):
        self.node.request("anvil_mine", hex(blocks), "0x0")

    def automine(self, on):
        self.node.request("evm_setAutomine", on)

    def mine_until(self, condition):
        """Keep a chain going that has confirmations to give."""
        return until(lambda: condition() or self.mine() or time.sleep(0.1))

    def snapshot(self):
        """Returns what undoes every later block, and puts `blocks` empty ones in their place."""
        snapshot = self.node.request("evm_snapshot")

        def reorg(blocks):
            assert self.node.request("evm_revert", snapshot)
            self.idle(1)  # So that no new block is the same as an old one.
            self.mine(blocks)

        return reorg

    def idle(self, seconds):
        """Let the chain's time pass with no block."""
        self.node.request("evm_increaseTime", seconds)

    def pool(self):
        """The transactions that wait to be mined."""
        content = self.node.request("txpool_content")
        return [t for part in content.values() for own in part.values() for t in own.values()]

    def events(self, kind):
        return [event for _, event in read_events(self.escrow) if isinstance(event, kind)]

    def wait_for(self, kind, count=1):
        return until(lambda: self.events(kind)[count - 1 :])[0]

    def steps(self):
        """How often each function was called since the set-up, by every mined transaction."""
        numbers = range(self._first_block, self.node.block().number + 1)
        blocks = self._batch("eth_getBlockByNumber", [[hex(n), True] for n in numbers])
        mined = [transaction for block in blocks for transaction in block["transactions"]]
        receipts = self._batch("eth_getTransactionReceipt", [[t["hash"]] for t in mined])
        return Counter(
            function_of(unhex(t["input"])) + ("" if receipt["status"] == "0x1" else " failed")
            for t, receipt in zip(mined, receipts, strict=True)
        )

    def check(self, steps, wages=0, fees=0, slashed=0, funded=0):
        """The chain saw just these `steps` and payments, and the escrow has nothing locked."""
        assert self.steps() == Counter(steps)
        gains = {
            role: self.escrow.balance(self.address[role]) - self._funds[role] for role in ROLES
        }
        assert gains == {
            "client": funded + slashed - wages - fees,
            "server": wages - slashed,
            "auditor": fees,
        }
        assert self.escrow.wallet(self.escrow.address) == sum(self._funds.values()) + funded

    def _batch(self, method, calls):
        if not calls:
            return []
        asked = [
            {"jsonrpc": "2.0", "id": n, "method": method, "params": params}
            for n, params in enumerate(calls)
        ]
        with session_for(self.node.url) as session:
            answers = session.post(self.node.url, json=asked).json()
        return [answer["result"] for answer in sorted(answers, key=lambda answer: answer["id"])]


def results(command, status=0):
    """Each task of a `submit` as (output, outcome), with None for no output."""
    found = []
    for task in command.json(status)["tasks"]:
        path = command.log.parent / task["output"]
        outcome = task["receipt"] and task["receipt"]["outcome"]
        found.append((path.read_bytes() if path.exists() else None, outcome))
    return found


def holds(world, data):
    """Say whether any file of the client's state has these bytes."""
    state = world.state("client")
    paths = [*state.parent.glob(f"{state.name}*"), *state.with_suffix(".blobs").glob("*")]
    return any(data in path.read_bytes() for path in paths)


class Gate:
    """Holds each worker that runs `gate-v1` on `input` in the middle of its computation."""

    def __init__(self, folder):
        self._folder = folder / "gate"
        self._folder.mkdir()
        self.input = str(self._folder)

    def worker(self):
        """Wait for a worker to arrive, and give its process id."""
        card = until(lambda: next(self._folder.glob("[0-9]*"), None))
        card.unlink()
        return int(card.name)

    def open(self):
        (self._folder / "open").touch()

    def close(self):
        for path in self._folder.iterdir():
            path.unlink()
