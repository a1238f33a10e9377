"""An auditor judges metered bundles on a real chain, whose server the tests play by hand."""

import os
import time
from concurrent.futures import Future
from dataclasses import replace
from types import SimpleNamespace

import pytest

from bondwork._auditor import admitted
from bondwork._auditor.admission import allowed_servers
from bondwork._daemon.storage import stored_tasks
from bondwork._protocol import bundles, structs
from bondwork._protocol.events import AuditClosed, AuditOpened
from bondwork._protocol.messages import Evidence, Needs, Page
from bondwork._protocol.meter import Meter, Prices
from bondwork._protocol.metering.bill import Bill, lines_of
from bondwork._protocol.metering.ceilings import amounts
from bondwork._protocol.offers import server_refusal
from bondwork._protocol.outline import Outline
from bondwork._store import works
from bondwork._work import chunks, functions
from bondwork._work.spec import MIB, OK, OUT_OF_FUEL, HostFailure, Output, most_output_bytes
from tests.service.test_bundles import QUIET_SECONDS, audit, listen, report  # noqa: F401
from tests.support.commands import await_text, background
from tests.support.processes import until
from tests.support.threaded_parties import COST, FEE, HOUR, LIMITS, Bundled, Sent, Watched

COUNT, DAY = 12, 24 * HOUR
METER = Meter(
    Prices(COST, 10**6, 10),
    Prices(FEE, 10**6, 10),
    COUNT * LIMITS.fuel,
    COUNT * most_output_bytes(LIMITS),
    COUNT * LIMITS.fuel,
)
FAKE = Output(OK, b"made up").encode()


class Scripted:
    """It submits a metered bundle, and takes the server's steps. Only `listed` items are billed."""

    def __init__(self, stage, sample=2, listed=range(COUNT), meter=METER, task=None, **terms):
        self.stage, self.listed = stage, listed
        self.bundle = Bundled(stage.files, COUNT, sample)
        work = self.bundle.work.with_meter(meter)
        self.outline = Outline.of(work)
        request = chunks.Request(LIMITS, [self.bundle.inputs[n] for n in listed])
        self.outputs, self.fuels = chunks.run(request, functions.item_runner("primes-v1"))

        tasks = [structs.Task(work.digest(), os.urandom(32), *amounts(self.outline))]
        tasks[0] = tasks[0]._replace(**task or {})
        now = stage.market.node.block("pending").timestamp
        self.terms = structs.Terms(now + HOUR, HOUR, HOUR, structs.METERED)._replace(**terms)
        self.parties = structs.Parties(*(stage.wallets[r].address for r in structs.Parties._fields))
        call = stage.escrow.call("submitMetered", *self.parties[1:], self.terms, tasks)
        stage.wallets["client"].transact(call)
        batch = structs.batch_id(stage.escrow.domain, self.parties, self.terms, tasks)
        self.sent = Sent(structs.task_id(batch, 0), b"", work, (self.terms, tasks, 0), "client")

    @property
    def bill(self):
        lines = lines_of(self.listed, chunks.Ran(self.outputs, self.fuels))
        return Bill(self.outline, b"s" * 32, lines)

    def offer(self):
        return self.stage.upload("auditor", self.sent, sender="server")[0]

    def state(self):
        id = self.sent.id
        return until(lambda: self.stage.peer("auditor", "server").states([id]))[id]

    def admit(self):
        assert self.offer() is None
        until(lambda: self.state().stage == "computed")
        return self

    def release(self, root=None, more_wage=0, more_fee=0):
        bill, (terms, tasks, _) = self.bill, self.sent.batch
        commitment = structs.commitment(self.sent.id, root or bill.root)
        money = bill.wage + more_wage, bill.fee + more_fee
        chosen = structs.select(terms, tasks, [0])
        call = self.stage.escrow.call(
            "releaseMetered", *self.parties[::2], chosen, commitment, *money
        )
        self.stage.wallets["server"].transact(call)
        return self

    def tell(self, **evidence):
        return audit(self.stage, "server", self.sent, **evidence)

    def bring_sample(self):
        sample = self.tell(hashes=self.bill.encode()).inputs
        self.tell(inputs=self.bundle.proven(sample))
        return sample

    def bring_outputs(self, start=0, stop=None):
        return self.tell(outputs=Page(start, bundles.pack(self.outputs[start:stop])))

    def fetch(self, sender="client"):
        peer = self.stage.peer("auditor", sender)
        return peer.bill(self.sent.id), bundles.unpack(peer.items(self.sent.id, 0))

    def match(self):
        self.bring_sample()
        self.bring_outputs()
        return self.is_served()

    def is_served(self):
        assert self.stage.outcome(self.sent) == "matched"
        until(lambda: self.fetch()[0])
        return self.fetch() == (self.bill.encode(), self.outputs)

    def fault(self):
        """Return what the server is told, once sure that the client learns and gets nothing."""
        assert self.stage.outcome(self.sent) == "slashed"
        told, found = (report(self.stage, self.sent, who) for who in ("client", "server"))
        assert told == found.without_details() and not told.sample
        assert self.stage.ending(self.sent).output_hash == told.digest()
        assert self.left_nothing()
        return found.fault

    def left_nothing(self):
        where = f"WHERE task = x'{self.sent.id.hex()}'"
        query = (
            f"SELECT 1 FROM chunks {where} UNION SELECT 1 FROM audits {where} AND hashes NOT NULL"
        )
        return self.fetch() == (None, []) and not self.stage.query("auditor", query)


def test_a_client_gets_nothing_until_the_auditor_has_every_output_and_a_match(stage):
    server = Scripted(stage, sample=0, listed=(1, 4, 5, 11)).admit().release()
    assert server.tell() == Needs(hashes=True)
    assert len(server.bring_sample()) == 1
    assert server.bring_outputs(0, 3) == Needs(outputs_from=3)
    until(lambda: stage.query("auditor", "SELECT 1 FROM audits WHERE is_run"))

    client, id = stage.peer("auditor"), server.sent.id
    assert client.audit(Evidence(id, has_outputs=True)) is None
    assert not client.states([id]) and not client.report(id) and server.fetch() == (None, [])
    assert stage.ending(server.sent) is None
    with stage.paused("auditor"):
        server.bring_outputs(3)
        assert server.fetch() == (None, [])
    assert server.is_served() and server.fetch("server") == (None, [])
    assert stage.ending(server.sent).fee == server.bill.fee


def test_a_server_that_commits_to_the_report_of_its_fault_is_slashed(stage):
    server = Scripted(stage).admit()
    foreseen = bundles.Report(server.sent.id.hex(), (), "any").without_details()
    server.release(root=foreseen.digest()).tell(hashes=server.bill.encode())
    assert stage.outcome(server.sent) == "slashed"
    assert stage.ending(server.sent).output_hash in report(stage, server.sent, "client").verdicts()


def test_a_bill_that_is_false_on_its_face_is_slashed_with_no_run(stage):
    stage.start("auditor", watched := Watched())
    for released, fault in (
        ({"root": bytes(32)}, "not those that it committed to"),
        ({"more_wage": 1}, "does not follow from the bill"),
        ({"more_fee": -1}, "does not follow from the bill"),
    ):
        server = Scripted(stage).admit().release(**released)
        assert server.tell(hashes=server.bill.encode()) == Needs()
        assert fault in server.fault()

    server = Scripted(stage).admit()
    bill = server.bill
    bill.lines = bill.lines[::-1]
    server.release(bill.root).tell(hashes=bill.encode())
    assert "does not list items of the bundle in order" in server.fault()
    assert not watched.inputs


@pytest.mark.parametrize("cheat", ["faked", "padded", "understated", "out of fuel"])
def test_a_sampled_item_with_another_output_or_fuel_is_slashed(stage, cheat):
    server = Scripted(stage, sample=COUNT).admit()
    output, fuel = server.outputs[7], server.fuels[7]
    server.outputs[7], server.fuels[7] = {
        "faked": (FAKE, fuel),
        "padded": (output, fuel + 1),
        "understated": (output, fuel - 1),
        "out of fuel": (Output(OUT_OF_FUEL).encode(), LIMITS.fuel),
    }[cheat]
    server.release().bring_sample()
    assert "sampled outputs or their fuel are wrong" in server.fault()
    assert report(stage, server.sent, "server").wrong == (7,)


def test_outputs_that_are_not_those_billed_are_slashed_and_the_rest_deleted(stage):
    server = Scripted(stage).admit().release()
    server.bring_sample()
    server.bring_outputs(0, 5)
    server.tell(outputs=Page(5, bundles.pack([FAKE])))
    assert "do not have its hashes" in server.fault()


@pytest.mark.slow
def test_a_server_that_holds_anything_back_is_slashed(listen, stage):  # noqa: F811
    mute, shy, mean = (Scripted(stage).admit().release() for _ in range(3))
    shy.tell(hashes=shy.bill.encode())
    mean.bring_sample()
    mean.bring_outputs(0, COUNT - 1)
    stage.market.advance(HOUR * 7 // 10)
    listen(QUIET_SECONDS)
    assert not stage.events(AuditClosed)
    stage.market.advance(HOUR // 10)
    assert "did not bring the bill" in mute.fault()
    assert "did not bring the sampled inputs" in shy.fault()
    assert "did not bring the outputs" in mean.fault()


def test_a_void_bundle_leaves_nothing_to_fetch(stage):
    stage.start("auditor", Watched(hold=bool))
    server = Scripted(stage).admit().release()
    server.bring_sample()
    assert server.bring_outputs() == Needs() and not server.left_nothing()
    stage.market.advance(2 * HOUR)
    (opened,) = stage.events(AuditOpened)
    stage.wallets["client"].transact(stage.escrow.call("expireAudit", opened.parties, opened.audit))
    assert stage.outcome(server.sent) == "void"
    until(server.left_nothing)


def test_an_auditor_that_is_stopped_after_each_step_loses_nothing(stage):
    def restart():
        # It is bound by what it admitted, whatever it offers later.
        stage.start("auditor", base_price=2 * FEE, allow_server=[f"0x{'11' * 20}"])

    stage.start("auditor", lambda _: SimpleNamespace(size=1, submit_chunk=lambda *_: Future()))
    server = Scripted(stage)
    assert server.offer() is None and server.state().stage != "computed"
    restart()
    until(lambda: server.state().stage == "computed")
    restart()
    assert server.state().stage == "computed"
    stage.stop("auditor")
    server.release()
    restart()
    sample = server.tell(hashes=server.bill.encode()).inputs
    restart()
    assert server.tell().inputs == sample
    server.tell(inputs=server.bundle.proven(sample))
    restart()
    server.bring_outputs(0, 5)
    restart()
    assert server.tell() == Needs(outputs_from=5)
    with stage.paused("auditor"):
        server.bring_outputs(5)
    restart()
    assert server.is_served()
    restart()
    assert server.is_served()


@pytest.mark.slow
def test_an_auditor_that_is_killed_after_each_step_loses_nothing(stage, tmp_path, monkeypatch):
    stage.stop("auditor")
    wallet, log = stage.wallets["auditor"], tmp_path / "log"
    monkeypatch.setenv("BONDWORK_PRIVATE_KEY", wallet.account.key.hex())
    flags = {
        "rpc": stage.market.node.url,
        "escrow": stage.escrow.address,
        "state-dir": stage.market.state_dir,
        "port": stage.contacts["auditor"].url.rpartition(":")[2],
        "base-price": FEE,
        "fuel-price": 0,
        "workers": 1,
    }
    command = ["bondwork", "auditor", *(f"--{name}={value}" for name, value in flags.items())]
    server = Scripted(stage)
    for step in (
        lambda: server.offer() is None,
        lambda: until(lambda: server.state().stage == "computed") and server.release(),
        lambda: server.tell(hashes=server.bill.encode()).inputs,
        lambda: not server.tell(inputs=server.bundle.proven(server.tell().inputs)).inputs,
        lambda: server.bring_outputs(0, 5) == Needs(outputs_from=5),
        lambda: server.bring_outputs(5) == Needs(),
        server.is_served,
        server.is_served,
    ):
        with background(command, log, cwd=tmp_path) as process:
            await_text(process, log, "is ready")
            assert step()
            process.kill()
            process.wait()


def test_an_auditor_that_lost_its_state_admits_the_bundle_at_the_audit(stage):
    server = Scripted(stage).admit().release()
    sample = server.tell(hashes=server.bill.encode()).inputs
    stage.lose_state("auditor")
    stage.start("auditor")
    assert server.tell() == Needs(bundle=True) and server.offer() is None
    assert server.tell(hashes=server.bill.encode()).inputs == sample and server.match()


@pytest.mark.slow
def test_a_server_gets_no_second_sample_by_a_reorg(stage):
    server, node = Scripted(stage).admit(), stage.market.node
    before = node.request("evm_snapshot")
    assert server.release().tell(hashes=server.bill.encode()).inputs
    stage.stop("auditor")
    node.request("evm_revert", before)
    server.fuels[0] += 1
    server.release()
    stage.market.advance(1)
    stage.start("auditor")
    assert server.tell(hashes=server.bill.encode()) == Needs() and not stage.events(AuditClosed)


@pytest.mark.slow
def test_no_room_is_kept_for_the_evidence_of_an_audit_that_a_reorg_has_undone(stage):
    server, node, auditor = Scripted(stage).admit(), stage.market.node, stage.parties["auditor"]
    before = node.request("evm_snapshot")
    server.release().tell()
    assert auditor._bundles.awaits_evidence()
    node.request("evm_revert", before)
    for _ in range(2):
        stage.market.advance(1)
    until(lambda: not auditor.party.ledger.audits and auditor.party.is_current)
    assert server.state().stage == "computed" and not auditor._bundles.awaits_evidence()


def test_outputs_are_kept_for_the_time_that_was_offered_at_the_admission(stage, monkeypatch):
    stage.start("auditor", keep_outputs=10 * DAY)
    assert stage.peer("auditor").offer().tariff.metering.keeps_outputs == 10 * DAY
    server = Scripted(stage).admit()
    auditor = stage.start("auditor", keep_outputs=0)
    assert server.release().match()

    def make_room_after(seconds):
        later = SimpleNamespace(wall=lambda: time.time() + seconds)
        monkeypatch.setattr(stored_tasks, "clock", later)
        monkeypatch.setattr(works, "clock", later)
        with auditor.party.lock:
            auditor.holder.storage.tasks.evict()
            auditor.holder.tidy()

    make_room_after(10 * DAY + 2 * HOUR - 60)
    assert server.is_served()
    make_room_after(10 * DAY + 3 * HOUR)
    assert server.fetch() == (None, [])


def test_admission_checks_the_bundle_against_the_chain_and_the_offer(stage):
    cheap = replace(METER, auditor=Prices(FEE - 1, 0))
    assert "its base price is" in Scripted(stage, meter=cheap).offer()
    assert "do not follow from its prices" in Scripted(stage, task={"cost": FEE + 1}).offer()
    assert "windows of 86,400 s at most" in Scripted(stage, audit_window=2 * DAY).offer()
    assert "windows of 86,400 s at most" in Scripted(stage, release_by=2**34).offer()
    slow = replace(METER, most_sample_fuel=10**20)
    assert "the sample may need" in Scripted(stage, meter=slow).offer()

    # A client can neither bring a work of its own nor have the server's refused.
    server = Scripted(stage).admit()
    assert stage.peer("auditor").upload({server.sent.id: server.bundle.work}) == {}
    assert server.state().stage == "computed"


def test_room_is_reserved_at_admission_until_the_release_deadline(stage):
    stage.start("auditor", max_storage=100 * MIB)
    large = replace(METER, most_size=30 * MIB)
    Scripted(stage, meter=large).admit()
    second = Scripted(stage, meter=large, release_by=stage.market.node.block().timestamp + DAY)
    assert "no room" in second.offer()
    stage.market.advance(2 * HOUR)
    until(lambda: second.offer() is None)


def test_a_program_that_compiles_too_slowly_is_refused(stage, monkeypatch):
    monkeypatch.setattr(admitted, "_COMPILING_SHARE", 0)
    server = Scripted(stage)
    assert server.offer() is None
    assert "compiling took" in until(lambda: server.state().refusal).reason
    assert not stage.query("auditor", "SELECT 1 FROM tasks UNION SELECT 1 FROM admissions")


@pytest.mark.slow
def test_a_program_that_the_auditors_host_cannot_run_is_refused(stage):
    class Failing(Watched):
        def submit_chunk(self, program, request):
            if not request.inputs:
                raise HostFailure("the module took too long to compile")
            return super().submit_chunk(program, request)

    stage.start("auditor", Failing())
    server = Scripted(stage)
    assert server.offer() is None
    assert "too long to compile" in until(lambda: server.state().refusal).reason


def test_off_local_chains_an_auditor_serves_only_listed_servers(caplog):
    server, other = f"0x{'11' * 20}", f"0x{'22' * 20}"

    def serves(listed, chain_id):
        allowed = allowed_servers(listed, chain_id)
        return [one for one in (server, other) if not server_refusal(allowed, one)]

    assert serves([], 31337) == serves(["any"], 1) == [server, other]
    assert serves([server], 1) == serves([server], 31337) == [server] and not caplog.text
    assert serves([], 1) == [] and "--allow-server" in caplog.text
