"""Unmetered bundles from end to end. The daemons' own rules are in tests/service."""

import json

import pytest

import bondwork
from bondwork._protocol import messages
from bondwork._protocol.events import AuditClosed, AuditOpened, Released
from bondwork._work.spec import OK_PREFIX
from tests.faults.test_kill import around, kill_at
from tests.support.cheating_market import is_right, new_stage
from tests.support.commands import ROOT
from tests.support.processes import until
from tests.support.proxy import asking, estimating, sending
from tests.support.world import HOUR, new_world, results

slow = pytest.mark.slow
INPUTS = [f"0 {n}" for n in range(500)]
TEXTS = [f"item {n}" for n in range(120)]
ONE_BUNDLE = {"submit": 1, "release": 1, "reveal": 1, "verdict": 1}


@pytest.fixture
def stage(anvil):
    with new_stage(anvil, escrow_version=1) as stage:
        yield stage


@pytest.fixture
def world(tmp_path):
    with new_world(tmp_path, escrow_version=1) as world:
        yield world


def test_each_item_gives_a_result_with_its_part_of_the_receipt(stage):
    server = stage.server()
    with stage.executor(server, bundle=200) as executor:
        found = list(executor.map("primes-v1", INPUTS))
    assert all(is_right(text, result.output) for text, result in zip(INPUTS, found, strict=True))
    receipts = [result.receipt for result in found]
    assert [receipt.item for receipt in receipts] == [*range(166), *range(167), *range(167)]
    assert sum(receipt.audited for receipt in receipts) == 3 * 90 == executor.summary().audited
    assert sum(r.wage + r.audit_fee for r in receipts) == -stage.client_gain()
    assert executor.summary().bound < 0.05


@slow
def test_modules_and_python_functions_go_in_bundles_too(stage):
    def square(number):
        return number * number

    with stage.executor(stage.server(), bundle=100, tolerance=0.5, fuel="auto") as executor:
        counts = executor.map(
            ROOT / "examples/wordcount/wordcount.wasm", ["a " * n for n in range(40)]
        )
        squares = list(executor.map(square, range(40)))
        assert [int(result.output.split()[1]) for result in counts] == list(range(40))
    assert [(r.value, r.receipt.item) for r in squares] == [(n * n, n) for n in range(40)]


def test_a_slashed_bundle_gives_no_output_unless_another_server_redoes_it(stage):
    cheat = stage.server(cheat=0.3)
    with stage.executor(cheat, bundle=500) as executor:
        with pytest.raises(bondwork.TaskFailed, match="its bundle was slashed") as failure:
            next(executor.map("primes-v1", INPUTS))
        assert failure.value.receipt.wage == executor.summary().outputs == 0
    files = [path.read_bytes() for path in stage.settings["state_dir"].rglob("*client.blobs/*")]
    assert files and not any(OK_PREFIX in data for data in files)

    with stage.executor(stage.server(cheat=0.3), stage.server(), bundle=250) as executor:
        found = list(executor.map("primes-v1", INPUTS))
    assert all(is_right(text, result.output) for text, result in zip(INPUTS, found, strict=True))
    assert executor.summary().slashed == 1


def right(client, outcome="matched"):
    return results(client) == [(text.upper().encode(), outcome) for text in TEXTS]


def test_outputs_withheld_from_the_client_arrive_through_the_auditor(world):
    world.open()
    world.http["server"].fault = lambda r: None if r.path == messages.ITEMS else r.forward()
    client = world.submit(*TEXTS, bundle=1000)
    until(lambda: any(map(asking(messages.ITEMS), list(world.http["server"].requests))))
    world.idle(HOUR // 2 + 10)

    assert right(client) and world.steps() == ONE_BUNDLE


@slow
def test_the_outputs_of_a_bundle_that_was_paid_for_with_no_verdict_are_doubtful(world):
    world.open()
    world.rpc["auditor"].fault = lambda r: None if estimating("verdict")(r) else r.forward()
    client = world.submit(*TEXTS, bundle=1000)
    world.wait_for(AuditOpened)
    world.idle(HOUR + 10)

    tasks = client.json(1)["tasks"]
    assert {(task["receipt"]["outcome"], task["doubtful"]) for task in tasks} == {("lapsed", True)}


@slow
def test_outputs_withheld_from_both_are_slashed(world):
    world.open()

    def without_outputs(request):
        is_outputs = request.path == messages.AUDIT and json.loads(request.body).get("outputs")
        return None if is_outputs or request.path == messages.ITEMS else request.forward()

    world.http["server"].fault = world.http["auditor"].fault = without_outputs
    client = world.submit(*TEXTS, bundle=1000)
    until(lambda: any(map(asking(messages.ITEMS), list(world.http["server"].requests))))
    world.idle(HOUR // 2 + 10)
    world.wait_for(AuditOpened)
    until(lambda: any(b'"outputs":{' in r.body for r in list(world.http["auditor"].requests)))
    world.idle(HOUR * 4 // 5)

    assert results(client, 1) == [(None, "slashed")] * len(TEXTS)


@slow
def test_a_client_that_vanishes_gets_its_outputs_later_though_the_server_is_gone(world):
    _, server = world.open()
    fetching = world.http["server"].trap(asking(messages.ITEMS))
    client = world.submit(*TEXTS, bundle=1000)
    fetching.wait()
    client.kill()
    world.idle(HOUR + 1)
    world.wait_for(AuditOpened)
    world.idle(HOUR // 4 + 10)
    assert world.wait_for(AuditClosed).outcome == "matched"
    server.kill()

    assert right(world.submit(*TEXTS, bundle=1000))


def killed(traps, process, restart, world, client=None):
    last = kill_at(traps, process, restart)
    assert right(client or last) and world.steps() == ONE_BUNDLE
    assert len(world.events(Released)) == 1


@slow
def test_the_client_is_killed_at_each_step(world):
    world.open()
    node, server, auditor = world.rpc["client"], world.http["server"], world.http["auditor"]
    me = world.address["client"]
    traps = [
        *around(node, "submit"),
        server.trap(asking(messages.PIECES), after=True),
        server.trap(asking(messages.ITEMS), after=True),
        *around(node, "reveal"),
        auditor.trap(asking(messages.AUDIT, me)),
        auditor.trap(asking(messages.REPORT, me), after=True),
    ]

    def start():
        return world.submit(*TEXTS, bundle=1000)

    killed(traps, start(), start, world)


@slow
def test_the_server_is_killed_at_each_step(world):
    _, server = world.open()
    node, me = world.rpc["server"], world.address["server"]
    traps = [
        world.http["server"].trap(asking(messages.PIECES), after=True),
        *around(node, "release"),
        world.http["server"].trap(asking(messages.ITEMS), after=True),
        world.http["auditor"].trap(asking(messages.AUDIT, me)),
        world.http["auditor"].trap(lambda r: b'"hashes":"' in r.body, after=True),
    ]
    client = world.submit(*TEXTS, bundle=1000)
    killed(traps, server, lambda: world.server(wait=False), world, client)


@slow
def test_the_auditor_is_killed_at_each_step_and_keeps_its_one_sample(world):
    auditor, _ = world.open()
    proxy, asked = world.http["auditor"], set()

    def noting(request):
        answer = request.forward()
        if request.path == messages.AUDIT and answer and answer[0] == 200:
            asked.update(json.loads(answer[1])["inputs"])
        return answer

    proxy.fault = noting
    traps = [
        proxy.trap(asking(messages.INPUTS), after=True),
        proxy.trap(lambda r: b'"hashes":"' in r.body, after=True),
        proxy.trap(lambda r: b'"proof"' in r.body),
    ]
    judging = world.rpc["auditor"].trap(estimating("verdict"))
    judged = world.rpc["auditor"].trap(sending("verdict"), after=True)
    client = world.submit(*TEXTS, bundle=1000)
    auditor = kill_at(traps, auditor, lambda: world.auditor(wait=False))
    judging.wait()
    # From the verdict on, the client waits only seconds for the report, and a start may be slow.
    world.rpc["client"].fault = lambda request: None
    auditor = kill_at([judging], auditor, lambda: world.auditor(wait=False))
    kill_at([judged], auditor, world.auditor)
    world.rpc["client"].heal()

    assert right(client) and world.steps() == ONE_BUNDLE
    sampled = {n for n, task in enumerate(client.json()["tasks"]) if task["receipt"]["audited"]}
    assert asked == sampled and len(sampled) == 90
