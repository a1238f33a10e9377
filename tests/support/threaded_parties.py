"""Real parties on threads, with a client, and if need be a server, that a test drives by hand."""

import os
import threading
from concurrent.futures import Future
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from sqlite3 import connect

from bondwork._auditor.auditor import open_auditor
from bondwork._base.limits import least_budget
from bondwork._base.network.listen import listening
from bondwork._base.policies import best_wage
from bondwork._chain.following.follower import read_events
from bondwork._config.settings import Settings
from bondwork._daemon.routes import application
from bondwork._local.hosted import repeating
from bondwork._local.market import Market
from bondwork._local.node import reserved_port
from bondwork._party.party import state_file
from bondwork._party.peer import Contact, Peer
from bondwork._protocol import bundles, merkle, structs
from bondwork._protocol.bundles import Bundle, Items
from bondwork._protocol.events import AuditOpened, Released
from bondwork._protocol.ledger import Ledger
from bondwork._protocol.messages import ProvenInput
from bondwork._sandbox.execute import execute
from bondwork._server.server import open_server
from bondwork._store.works import blob_folder
from bondwork._work.blobs import BlobFolder
from bondwork._work.spec import Limits, Work
from tests.support.processes import until

COST, FEE, FUND, HOUR = 1000, 3000, 10**9, 3600
LIMITS = Limits(fuel=10**6, output=1000)


def primes(n, limits=LIMITS):
    return Work("primes-v1", b"0 %d" % n, limits)


@dataclass
class Sent:
    id: bytes
    secret: bytes
    work: object
    batch: tuple
    client: str


class Bundled:
    """A bundle of `count` items, with all that its client and an honest server know of it."""

    def __init__(self, files, count=40, sample=5, program="primes-v1", inputs=None, limits=LIMITS):
        self.inputs = inputs or [b"0 %d" % n for n in range(count)]
        self.tree = merkle.Tree(merkle.leaf(n, data) for n, data in enumerate(self.inputs))
        packed, largest = files.put([bundles.pack(self.inputs)]), max(map(len, self.inputs))
        items = Items(len(self.inputs), sample, largest, self.tree.root, packed)
        self.work = Bundle(program, items, limits)

    @property
    def outputs(self):
        return [execute(self.work.item(data)).encode() for data in self.inputs]

    def proven(self, positions):
        return [ProvenInput(n, self.inputs[n], self.tree.proof(n)) for n in positions]


class Watched:
    """Wraps a runner: notes the inputs that it is given, and holds those that `hold` picks."""

    def __init__(self, hold=lambda data: False):
        self.inputs, self.hold, self._held = [], hold, []
        self._lock = threading.Lock()

    def __call__(self, runner):
        self._runner, self.size = runner, runner.size
        return self

    def submit_chunk(self, program, request):
        return self._pass(request.inputs, lambda: self._runner.submit_chunk(program, request))

    @property
    def is_holding(self):
        return bool(self._held)

    def let_go(self, hold=lambda data: False):
        """Run what is held, and from now on hold what `hold` picks."""
        with self._lock:
            self.hold, held, self._held = hold, self._held, []
        for future, submit in held:
            result = submit().result()
            if future.set_running_or_notify_cancel():
                future.set_result(result)

    def _pass(self, inputs, submit):
        with self._lock:
            self.inputs += inputs
            if not any(map(self.hold, inputs)):
                return submit()
            self._held.append((future := Future(), submit))
            return future


class _Turns:
    """A party's turns, which can be held up."""

    def __init__(self, party):
        self._party, self._lock, self._may_go = party, threading.Lock(), threading.Event()
        self._may_go.set()

    def take(self):
        self._may_go.wait()
        with self._lock:
            self._party.turn()

    @contextmanager
    def paused(self):
        self._may_go.clear()  # A lock alone is not fair, and the party could keep it for ever.
        try:
            with self._lock:
                yield
        finally:
            self._may_go.set()


@contextmanager
def new_stage(url, folder):
    with Market(url) as market, closing(ThreadedParties(market, folder)) as stage:
        yield stage


class ThreadedParties:
    def __init__(self, market, folder):
        self.market, self.escrow, self.files = market, market.escrow, BlobFolder(folder / "files")
        self.wallets = {role: market.wallet(FUND) for role in ("client", "server")}
        self.wallets["auditor"] = market.wallet()
        self.parties, self.contacts, self._running = {}, {}, {}
        self._turns, self._ports, self._reserved = {}, {}, ExitStack()
        self._ledger, self._seen, self._endings = Ledger(), 0, {}

    def close(self):
        with self._reserved:
            for role in list(self._running):
                self.stop(role)

    # The parties

    def start(self, role, wrap=None, moved=False, **settings):
        """Again at the same URL, if it has run before and has not `moved`."""
        self.stop(role)
        usual = {"fuel_price": 0, "workers": 1, "base_price": COST if role == "server" else FEE}
        if role == "server":
            auditor = self.contacts["auditor"]
            usual["allow_auditor"] = [f"{auditor.address}@{auditor.url}"]
        if moved or role not in self._ports:
            self._ports[role] = self._reserved.enter_context(reserved_port())
        open_party = open_server if role == "server" else open_auditor
        stack = self._running[role] = ExitStack()
        given = Settings.only(**usual | settings)
        daemon = stack.enter_context(open_party(given, self.wallets[role], self.escrow, wrap=wrap))
        url = stack.enter_context(listening(application(daemon), port=self._ports[role]))
        daemon.party.start()
        turns = self._turns[role] = _Turns(daemon.party)
        stack.enter_context(repeating(role, turns.take, self.market.report))
        self.parties[role], self.contacts[role] = daemon, Contact(url, daemon.party.address)
        return daemon

    def stop(self, role):
        self._running.pop(role, ExitStack()).close()

    def paused(self, role):
        """Meanwhile the party answers and computes, but neither reads the chain nor sends to it."""
        return self._turns[role].paused()

    def state(self, role):
        return state_file(self.wallets[role], self.escrow, role)

    def blobs(self, role):
        return blob_folder(self.state(role))

    def query(self, role, statement):
        with closing(connect(self.state(role), timeout=60)) as database, database:
            return database.execute(statement).fetchall()

    def lose_state(self, role):
        self.stop(role)
        for path in self.state(role).parent.glob(f"{self.state(role).name}*"):
            path.unlink()
        self.blobs(role).sweep(set(), float("inf"))

    def peer(self, role, sender="client"):
        if sender not in self.wallets:
            self.wallets[sender] = self.market.wallet(FUND)
        return Peer(role, self.contacts[role], self.escrow, self.wallets[sender].account)

    # The client

    def submit(self, *works, client="client", audit_cost=FEE, release_window=HOUR, **terms):
        if client not in self.wallets:
            self.wallets[client] = self.market.wallet(FUND)
        wallet, domain = self.wallets[client], self.escrow.domain
        secrets, budget = [os.urandom(32) for _ in works], least_budget(COST, audit_cost)
        tasks = [
            structs.Task(
                work.digest(),
                structs.seal(domain, wallet.address, secret),
                COST,
                audit_cost,
                budget,
            )
            for work, secret in zip(works, secrets, strict=True)
        ]
        now = self.market.node.block("pending").timestamp
        terms = structs.Terms(now + release_window, HOUR, HOUR, 1)._replace(**terms)
        others = (self.wallets[role].address for role in ("server", "auditor"))
        parties = structs.Parties(wallet.address, *others)
        wallet.transact(self.escrow.call("submit", *parties[1:], terms, tasks))
        batch = structs.batch_id(domain, parties, terms, tasks)
        return [
            Sent(structs.task_id(batch, n), secret, work, (terms, tasks, n), client)
            for n, (work, secret) in enumerate(zip(works, secrets, strict=True))
        ]

    def upload(self, role, *sent, sender=None):
        """The party's answers, once it sees the tasks."""
        peer, works = self.peer(role, sender or sent[0].client), {one.id: one.work for one in sent}
        answers = until(lambda: peer.upload(works, self.files))
        reasons = {task: refusal and refusal.reason for task, refusal in answers.items()}
        return [reasons.get(one.id, "unanswered") for one in sent]

    def send(self, *works, **options):
        sent = self.submit(*works, **options)
        assert self.upload("server", *sent) == [None] * len(sent)
        return sent

    def state_at(self, role, sent):
        return until(lambda: self.peer(role, sent.client).states([sent.id]))[sent.id]

    def reveal(self, *sent, challenge=True):
        """The releases of these tasks, which must hold no others."""
        by_id = {one.id: one for one in sent}
        for released in {(r := self.released(one)).id: r for one in sent}.values():
            leaders = {}
            for claim in released.release.claims:
                leaders.setdefault(claim.result.lot, by_id[claim.task].secret)
            secrets = [leaders[lot] for lot in sorted(leaders)]
            challenges = challenge * (2 ** len(released.release.claims) - 1)
            call = self.escrow.call(
                "reveal", released.parties, released.release, secrets, challenges
            )
            self.wallets[sent[0].client].transact(call)

    def fetch_items(self, role, sent):
        outputs, peer = [], self.peer(role, sent.client)
        while len(outputs) < sent.work.items.count:
            outputs += bundles.unpack(until(partial(peer.items, sent.id, len(outputs))))
        return outputs

    # The server, by hand

    def release(self, sent, output_hash):
        terms, tasks, index = sent.batch
        wage = best_wage(*tasks[index][2:], FEE)
        result = structs.Result(structs.commitment(sent.id, output_hash), wage, 0)
        parties = (self.wallets[role].address for role in (sent.client, "auditor"))
        chosen = [structs.select(terms, tasks, [index])]
        call = self.escrow.call("release", *parties, chosen, [result], [FEE], os.urandom(32))
        self.wallets["server"].transact(call)

    # The chain

    def events(self, kind):
        return [event for _, event in read_events(self.escrow) if isinstance(event, kind)]

    def release_of(self, sent):
        holding = (r for r in self.events(Released) for c in r.release.claims if c.task == sent.id)
        return next(holding, None)

    def released(self, sent):
        return until(lambda: self.release_of(sent))

    def is_drawn(self, sent):
        return any(e.audit.drawn for e in self.events(AuditOpened) if e.audit.task == sent.id)

    def ending(self, sent):
        self.market.check()
        events = [event for _, event in read_events(self.escrow)]
        for event in events[self._seen :]:
            self._endings |= {one.entry.id: one for one in self._ledger.apply(event)}
        self._seen = len(events)
        return self._endings.get(sent.id)

    def outcome(self, sent):
        return until(lambda: self.ending(sent)).outcome
