"""Nobody profits by crowding out an audit: the decisions, with no chain."""

import asyncio
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import pytest

from bondwork._auditor.presence import Presence
from bondwork._base import clock
from bondwork._daemon import routes
from bondwork._daemon.computing.computing import Computing
from bondwork._daemon.computing.schedule import FairQueue, Place
from bondwork._daemon.intake import _hashed
from bondwork._daemon.open_task import OpenTask, is_overdue, program_of
from bondwork._daemon.storage import schema
from bondwork._daemon.storage.stored_tasks import StoredTasks
from bondwork._daemon.storage.uploads import Upload
from bondwork._protocol import structs
from bondwork._protocol.messages import Needs
from bondwork._protocol.offers import AUDITOR_TARIFF, Offer, audit_refusal
from bondwork._protocol.outline import Outline
from bondwork._server import handover
from bondwork._server.backlog import AuditorRooms
from bondwork._server.uplink import LAST, Uplink
from bondwork._work.blobs import BlobFolder
from bondwork._work.chunks import Request
from bondwork._work.spec import MIB, Limits, Work
from tests.service.test_storage import MODULE
from tests.support.processes import until
from tests.support.threaded_parties import Bundled, Watched, primes


def entry_of(task, client="client", **more):
    parties = structs.Parties(client, "server", "auditor")
    batch = SimpleNamespace(terms=SimpleNamespace(audit_window=3600))
    usual = {"id": task, "parties": parties, "batch": batch, "claim": None, "audit": None}
    usual["is_metered"] = False
    return SimpleNamespace(**usual | more)


def test_drawn_audits_go_first_within_a_share_and_buy_no_more_time():
    queue, order = FairQueue(ranks_across_clients=False), []
    for arrival in range(400):
        queue.add(Place(0, "flood", 10, arrival), ("flood", "drawn"))
        queue.add(Place(1, "victim", 20, arrival), ("victim", "challenged"))
    queue.add(Place(0, "victim", 30, 400), ("victim", "drawn"))
    for _ in range(4):
        order.append(queue.pop({}))
        queue.charge(order[-1][0], 1)
    flood = ("flood", "drawn")
    assert order == [flood, ("victim", "drawn"), flood, ("victim", "challenged")]


def test_runs_that_never_end_in_time_teach_which_not_to_start(advance):
    lock, runner = threading.RLock(), Watched(hold=lambda data: True)(SimpleNamespace(size=1))
    computing = Computing(runner, lock, None, None, None)

    def add(task, deadline):
        one = (
            OpenTask(entry_of(task))
            .describe(primes(1))
            .computation("share", 0, deadline, [range(1)])
        )
        one.load = lambda _: ("primes-v1", Request(Limits(), [b"0 1"]))
        with lock:
            computing.add(one)

    for task in (b"1", b"2", b"3"):
        add(task, 0)
        until(lambda task=task: computing.has_begun(task))
        advance(0.55)
        with lock:
            computing.drop(task)
    add(b"running", 0)
    until(lambda: computing.has_begun(b"running"))
    add(b"late", 100.4)
    add(b"timely", 200)
    with lock:
        assert computing.cannot_start(100) == [b"late"]
    computing.close()


def test_an_auditors_list_of_servers_is_in_its_offer():
    one, other = (f"0x{digit * 40}" for digit in "12")
    anyone, work = Offer("auditor", one, 1, one, AUDITOR_TARIFF), Outline.of(primes(1))
    choosy = Offer.decode(replace(anyone, servers=(one,)).encode())
    listed, unlisted = (replace(anyone, role="server", address=who) for who in (one, other))
    assert audit_refusal(unlisted, anyone, work, 10**18) is None
    assert audit_refusal(listed, choosy, work, 10**18) is None
    assert "not on its list" in audit_refusal(unlisted, choosy, work, 10**18)


def test_a_request_has_each_program_worked_out_once():
    modules = [MODULE + bytes([0, 2, 1, 97 + n]) for n in range(5)]
    sent = {bytes([n]): Work(modules[n % 5], b"", Limits(fuel=n + 1)) for n in range(50)}
    program_of.cache_clear()
    hashed = _hashed(sent)
    for task, work in sent.items():
        digest, program = hashed[task]
        assert digest == work.digest()
        assert OpenTask(entry_of(task)).describe(work, program).outline == Outline.of(work)
    assert program_of.cache_info().misses == 5


def test_a_task_is_overdue_after_the_deadline_of_its_release_or_verdict():
    batch = SimpleNamespace(terms=SimpleNamespace(release_by=10))
    pending, released = entry_of(b"", batch=batch), entry_of(b"", batch=batch, claim=True)
    audited = entry_of(b"", batch=batch, claim=True, audit=SimpleNamespace(verdict_by=20))
    found = [[is_overdue(e, now) for e in (pending, released, audited)] for now in (10, 20, 21)]
    assert found == [[False, False, False], [True, False, False], [True, False, True]]


def test_the_link_goes_to_the_earliest_deadline_and_to_plain_inputs_last():
    uplink = Uplink()
    uplink.take("plain", LAST)
    uplink.take("later", 200)
    uplink.take("sooner", 100)
    assert uplink.wait_for(100) == 0 < uplink.wait_for(200)
    with ThreadPoolExecutor() as pool:
        plain = pool.submit(uplink.take, "plain", LAST)
        uplink.leave("sooner")
        with pytest.raises(TimeoutError):
            plain.result(0.05)
        uplink.leave("later")
        plain.result(30)


def test_a_request_that_hangs_loses_the_link():
    uplink = Uplink(patience=0.05)
    uplink.take("stuck", 100)
    uplink.take("plain", LAST)
    assert uplink.wait_for(LAST) == 0


def test_a_slow_audit_does_not_keep_its_lane(tmp_path, advance):
    asked = []

    def audit(evidence):
        asked.append(evidence.task)
        advance(0.11)
        return Needs()

    source = SimpleNamespace(files=BlobFolder(tmp_path))
    sender = handover._BundleSender(handover.Handover(source, None, poll=1))
    sender._owed = handover.Owed([b"a", b"b", b"c"], [], {})
    for _ in range(4):
        assert sender._step(SimpleNamespace(audit=audit))
    assert asked == [b"a", b"b", b"c", b"a"]


def test_a_clients_released_bundles_must_fit_the_auditor_together(tmp_path):
    work = Bundled(BlobFolder(tmp_path)).work

    def computed(task, **more):
        return replace(OpenTask(entry_of(task, **more)).describe(work), output_size=4 * MIB)

    rooms = AuditorRooms(lambda auditor: 13 * MIB)
    rooms.count([computed(b"1", claim=True), computed(b"2"), computed(b"3")], in_flight={b"2"})
    assert rooms.take(computed(b"4")) and not rooms.take(computed(b"5"))
    assert rooms.take(computed(b"6", client="other"))


def test_an_upload_stalls_unless_it_keeps_its_pace(advance):
    steady, asking, trickling = uploads = Upload(), Upload(), Upload()
    trickling.extend(2**33)
    for _ in range(20):
        advance(10)
        for upload, size in ((steady, MIB), (asking, 0), (trickling, 1)):
            upload.extend(size)
    advance(1)
    assert [upload.stalls_at < clock.monotonic() for upload in uploads] == [False, True, True]


def test_outputs_that_may_be_fetched_are_not_evicted():
    database = sqlite3.connect(":memory:")
    database.executescript(schema.VERSION_1 + schema.VERSION_2 + schema.VERSION_3)
    for task in (b"kept", b"other"):
        row = "INSERT INTO tasks (id, client, work, outcome, ended_at) VALUES (?, '', '', ?, ?)"
        database.execute(row, (task, "matched", time.time() - 1000))
    stored = StoredTasks(database)
    stored.keep(b"kept", 3600)
    assert stored.evict() and not stored.evict() and stored.get(b"kept")
    stored.keep(b"kept", 900)
    assert stored.evict()
    database.close()


@pytest.mark.parametrize(("busy_for", "is_present"), [(1, True), (6, False)])
def test_an_auditor_whose_requests_wait_for_a_thread_is_away(busy_for, is_present):
    presence = Presence(0, patience=5)
    watch = presence.watch(0)
    for now in range(2700):
        presence.turn(now, True, busy_for if 1000 < now < 2000 else 0)
    assert presence.confirms_silence(watch, 3600) == is_present


def test_the_routes_notice_when_no_thread_is_free(monkeypatch):
    monkeypatch.setattr(routes, "_PROBE_SECONDS", 0.01)
    service, free = SimpleNamespace(busy_since=None), threading.Event()

    async def changed_from(value):
        async with asyncio.timeout(120):
            while service.busy_since == value:
                await asyncio.sleep(0.01)

    async def run():
        loop = asyncio.get_running_loop()
        loop.set_default_executor(ThreadPoolExecutor(1))
        loop.run_in_executor(None, free.wait)
        async for _ in routes._Routes(SimpleNamespace(party=None, status=service)).listening(None):
            try:
                await changed_from(None)
                since = service.busy_since
                await asyncio.sleep(0.05)
                assert service.busy_since == since
            finally:
                free.set()
            await changed_from(since)

    asyncio.run(run())


def test_one_client_cannot_fill_the_store_with_kept_outputs():
    database = sqlite3.connect(":memory:")
    database.executescript(schema.VERSION_1 + schema.VERSION_2 + schema.VERSION_3)
    stored = StoredTasks(database)
    for task, client in ((b"first", "big"), (b"second", "big"), (b"third", "other")):
        row = "INSERT INTO tasks (id, client, work, outcome, ended_at) VALUES (?, ?, '', ?, ?)"
        database.execute(row, (task, client, "matched", time.time() - 1000))
        stored.keep(task, 3600, files=60, most=100)
    assert stored.evict() and not stored.evict()
    assert stored.get(b"first") and stored.get(b"third") and not stored.get(b"second")
    database.close()


def test_tasks_with_different_audit_windows_are_timed_apart():
    def kind(window):
        batch = SimpleNamespace(terms=SimpleNamespace(audit_window=window))
        held = OpenTask(entry_of(b"", batch=batch)).describe(primes(1))
        return held.computation("share", 0, 0, []).kind

    assert kind(600) == kind(600) != kind(3600)


def test_a_long_run_makes_way_for_an_urgent_task_of_the_same_client():
    lock, runner = threading.RLock(), Watched(hold=lambda data: True)(SimpleNamespace(size=1))
    computing = Computing(runner, lock, None, None, None)
    for task, deadline in ((b"long", 1000), (b"urgent", 0.5)):
        one = (
            OpenTask(entry_of(task))
            .describe(primes(1))
            .computation("share", 0, deadline, [range(1)])
        )
        one.load = lambda _: ("primes-v1", Request(Limits(), [b"0 1"]))
        with lock:
            computing.add(one)
        until(lambda: computing.has_begun(b"long"))

    def urgent_has_begun():
        with lock:
            computing.make_way(0)
        return computing.has_begun(b"urgent")

    assert until(urgent_has_begun)
    computing.close()
