"""The routes' guards, against a real server and auditor, with tasks put on the chain by hand."""

import gzip
import http.client
import os
import time
from dataclasses import dataclass, replace
from urllib.parse import urlsplit

import pytest
import requests

from bondwork._base.errors import BondworkError
from bondwork._chain.following.follower import read_events
from bondwork._local.market import Market
from bondwork._party.peer import Contact, Peer
from bondwork._protocol import messages, signing, structs
from bondwork._protocol.encoding import encode
from bondwork._protocol.offers import Tariff
from bondwork._server.rules import Rules
from bondwork._work.spec import Limits, Output, Work
from tests.support.processes import until

WORK = Work("primes-v1", b"0 100", Limits(fuel=10**6))


@dataclass
class Listening:
    market: Market
    wallets: dict
    server: Contact
    auditor: Contact

    def peer(self, role, sender="client"):
        return Peer(role, getattr(self, role), self.market.escrow, self.wallets[sender].account)

    @property
    def now(self):
        """Other tests move the clock of the chain, and its last block may be old."""
        return self.market.node.block("pending").timestamp

    def submit(self, work=WORK, auditor="auditor", cost=100, audit_cost=300, **terms):
        """Returns the task's id and secret."""
        escrow, client, secret = self.market.escrow, self.wallets["client"], os.urandom(32)
        seal = structs.seal(escrow.domain, client.address, secret)
        tasks = [structs.Task(work.digest(), seal, cost, audit_cost, 400)]
        terms = structs.Terms(self.now + 3600, 3600, 3600, 1)._replace(**terms)
        parties = structs.Parties(
            client.address, self.server.address, self.wallets[auditor].address
        )
        client.transact(escrow.call("submit", *parties[1:], terms, tasks))
        return structs.task_id(structs.batch_id(escrow.domain, parties, terms, tasks), 0), secret

    def upload(self, role, task, work=WORK, sender="client"):
        refusal = until(lambda: self.peer(role, sender).upload({task: work}))[task]
        return refusal and refusal.reason

    def headers(self, body, path=messages.OUTPUTS, receiver=None, domain=None, age=0):
        account, receiver = self.wallets["client"].account, receiver or self.server.address
        domain = domain or self.market.escrow.domain
        return signing.sign(account, domain, receiver, path, body, time.time() - age)

    def post(self, body, headers, path=messages.OUTPUTS):
        with requests.Session() as session:
            session.trust_env = False
            reply = session.post(self.server.url + path, data=body, headers=headers, timeout=60)
        return reply.status_code, reply.json().get("error")


@pytest.fixture(scope="module")
def stage(anvil):
    with Market(anvil) as market:
        wallets = {
            role: market.wallet(10**9) for role in ("client", "server", "auditor", "stranger")
        }
        auditor = market.auditor(wallets["auditor"], Tariff(300, 0, functions=("primes-v1",)))
        tariff = Tariff(100, 0, max_input=1000)
        server = market.server(wallets["server"], tariff, market.runner(), Rules([auditor]))
        yield Listening(market, wallets, server, auditor)


@pytest.fixture(scope="module")
def open_task(stage):
    """Without one, a large body is not read. It gets no input, so the server never ends it."""
    task, _ = stage.submit()
    until(lambda: stage.peer("server").states([task]))


def test_only_the_client_reads_an_output_and_only_once_it_is_staked_or_judged(stage):
    task, secret = stage.submit()
    assert stage.peer("server", "stranger").upload({task: WORK}) == {}
    assert stage.peer("auditor", "server").upload({task: WORK}) == {}
    assert stage.upload("server", task) is None

    output = until(lambda: stage.peer("server").download([task]))[task]
    assert Output.decode(output).data == b"25\n"
    escrow = stage.market.escrow
    (released,) = [
        event
        for _, event in read_events(escrow)
        if hasattr(event, "release") and event.release.claims[0].task == task
    ]
    for sender in ("stranger", "auditor", "server"):
        assert stage.peer("server", sender).download([task]) == {}

    # The client challenges and then keeps the input back: the server hands it over.
    reveal = escrow.call("reveal", released.parties, released.release, [secret], 1)
    stage.wallets["client"].transact(reveal)
    assert until(lambda: stage.peer("auditor").download([task])) == {task: output}
    assert stage.peer("auditor", "stranger").download([task]) == {}


def test_a_computed_output_is_kept_back_until_its_release(anvil):
    class Never:
        queued = 0

        def choose(self, queue, **_):
            self.queued = len(queue)
            return []

    with Market(anvil) as market:
        wallets = {role: market.wallet(10**9) for role in ("client", "server", "auditor")}
        auditor, policy = market.auditor(wallets["auditor"], Tariff(1, 0)), Never()
        rules = Rules([auditor], policy)
        server = market.server(wallets["server"], Tariff(1, 0), market.runner(), rules)
        stage = Listening(market, wallets, server, auditor)
        task, _ = stage.submit()
        assert stage.upload("server", task) is None
        until(lambda: policy.queued)
        assert stage.peer("server").download([task]) == {}


@pytest.mark.parametrize(
    ("task", "reason"),
    [
        ({"auditor": "stranger"}, "is not on its list"),
        ({"cost": 99}, "its price is 100"),
        ({"audit_cost": 1}, "the auditor would refuse it: its price is 300"),
        ({"audit_window": 5}, "audit window of 600 s at least"),
        ({"audit_window": 10**6}, "86400 s at most"),
        ({"reveal_window": 10**6}, "86400 s at most"),
        ({"work": replace(WORK, program="os.system")}, "does not run the function"),
        ({"work": replace(WORK, program="matmul-v1")}, "the auditor would refuse it"),
        ({"work": replace(WORK, input=bytes(1001))}, "the input has 1,001 bytes"),
        ({"work": replace(WORK, limits=Limits(fuel=10**12))}, "the fuel limit is"),
    ],
)
def test_the_server_refuses_what_is_outside_its_offer(stage, task, reason):
    assert reason in stage.upload("server", stage.submit(**task)[0], task.get("work", WORK))


def test_a_task_too_near_its_deadline_is_refused(stage):
    task, _ = stage.submit(release_by=stage.now + 200)
    assert "too little time" in stage.upload("server", task)


def test_an_input_must_be_that_of_a_task_on_the_chain(stage):
    task, _ = stage.submit()
    assert "not those" in stage.upload("server", task, replace(WORK, input=b"0 101"))
    assert stage.peer("server").upload({os.urandom(32): WORK}) == {}


def test_a_signature_is_good_for_one_request_only(stage):
    body = encode(messages.Tasks([bytes(32)]))
    assert stage.post(body, stage.headers(body)) == (200, None)
    for headers, cause in [
        ({}, "no well-formed signature"),
        ({**stage.headers(body), "Bondwork-Signature": "00"}, "no well-formed signature"),
        ({**stage.headers(body), "Bondwork-From": stage.auditor.address}, "not the sender's"),
        (stage.headers(body, receiver=stage.auditor.address), "not the sender's"),
        (stage.headers(body, domain=bytes(32)), "not the sender's"),
        (stage.headers(body, path=messages.INPUTS), "not the sender's"),
        (stage.headers(body, age=121), "expired"),
        (stage.headers(body, age=-3600), "lives too long"),
        (stage.headers(b"{}"), "not the one that was signed"),
    ]:
        status, error = stage.post(body, headers)
        assert status == 401 and cause in error


@pytest.mark.parametrize("path", [messages.INPUTS, messages.OUTPUTS])
@pytest.mark.parametrize(
    "body",
    [
        b"\xff",
        b"[]",
        b"[" * 100_000,
        b'{"modules": [], "tasks": [7]}',
        b'{"modules": [], "tasks": {"zz": {"program": 3, "input": "", "limits": {}}}}',
        b'{"modules": [], "tasks": [%b"00"]}' % (b'"00",' * messages.MAX_TASKS),
    ],
    ids=range(6),
)
def test_a_malformed_body_is_a_plain_400(stage, open_task, path, body):
    status, error = stage.post(body, stage.headers(body, path), path)
    assert status == 400 and ("malformed" in error or "1024 tasks at most" in error)


def test_a_compressed_body_is_not_unpacked(stage):
    plain = encode(messages.Tasks([]))
    headers = {**stage.headers(plain), "Content-Encoding": "gzip"}
    assert stage.post(gzip.compress(plain), headers)[0] == 401


def test_an_oversized_body_is_refused_before_it_is_sent(stage, open_task):
    connection = http.client.HTTPConnection(urlsplit(stage.server.url).netloc, timeout=60)
    headers = {**stage.headers(b"", messages.INPUTS), "Content-Length": str(messages.MAX_BODY + 1)}
    connection.request("POST", messages.INPUTS, headers=headers)
    assert connection.getresponse().status == 413
    connection.close()


def test_an_offer_must_come_from_the_party_that_was_meant(stage):
    escrow, account = stage.market.escrow, stage.wallets["client"].account
    pinned = Contact.parse(f"{stage.auditor.address}@{stage.server.url}/", "server")
    with pytest.raises(BondworkError, match=f"is {stage.server.address}, not"):
        Peer("server", pinned, escrow, account).offer()
    with pytest.raises(BondworkError, match="uses the escrow"):
        Peer("server", stage.server, stage.wallets["client"].deploy(), account).offer()
    with pytest.raises(BondworkError, match="answered 4"):
        Peer("server", Contact(escrow.node.url), escrow, account).offer()
