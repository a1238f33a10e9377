"""Workers crash and modules misbehave: a host's failure is no result, and results agree."""

import os
import signal

import pytest

from bondwork._protocol.events import AuditClosed, Released
from bondwork._sandbox.execute import execute
from bondwork._work.spec import carries_data
from tests.support.cluster import Cluster
from tests.support.modules import SMALL, UNRULY
from tests.support.processes import until
from tests.support.proxy import sending
from tests.support.world import AUDITED, FEE, HOUR, PAID, WAGE, results


def crash_the_audit(world, gate, times):
    """Returns the client, the server and the auditor, whose worker has died `times` times."""
    auditor, server = world.open()
    revealing = world.rpc["client"].trap(sending("reveal"))
    gate.open()
    client = world.submit(gate.input, program="gate-v1", challenge=1)
    revealing.wait()
    gate.close()
    revealing.let_through()
    for _ in range(times):
        os.kill(gate.worker(), signal.SIGKILL)
    gate.worker()  # It tries yet again.
    assert "the worker died" in auditor.err
    assert not world.rpc["auditor"].sent()
    return client, server, auditor


def test_the_auditors_worker_crashes_and_then_heals(world, gate):
    client, _, _ = crash_the_audit(world, gate, times=1)
    gate.open()
    assert results(client) == [(b"through", "matched")]
    world.check(AUDITED, wages=WAGE, fees=FEE)


def test_the_auditors_worker_crashes_until_the_deadline(world, gate):
    client, server, auditor = crash_the_audit(world, gate, times=3)
    server.kill()  # So that it does not race the client to the timeout.
    world.idle(HOUR + 1)

    assert results(client) == [(b"through", "lapsed")]
    gate.open()
    world.rpc["auditor"].let_turns_pass()
    assert auditor.is_running
    assert not world.rpc["auditor"].sent()
    world.check({**PAID, "nothing": 1, "expireAudit": 1}, wages=WAGE)


def test_a_task_that_always_kills_the_servers_worker_holds_up_no_other(world):
    world.auditor()
    server = world.server(policy="static")
    doomed = world.submit("doomed", program="die-v1")
    until(lambda: "the worker died" in server.err)
    assert results(world.submit()) == [(b"HELLO", "paid")]

    assert results(doomed, 1) == [(None, "refunded")]
    assert "it cannot be run: the worker died" in server.err
    world.check({**PAID, "submit": 2, "refund": 1}, wages=WAGE)


@pytest.mark.deep
def test_a_slow_task_does_not_make_others_miss_their_deadline(world, gate):
    world.auditor()
    world.server(policy="static", workers=2)
    slow = world.submit(gate.input, program="gate-v1", release_window=10 * HOUR)
    gate.worker()
    quick = world.submit()
    until(lambda: world.query("server", "SELECT 1 FROM tasks WHERE output NOT NULL"))
    world.idle(HOUR - 250)
    assert results(quick) == [(b"HELLO", "paid")]
    gate.open()
    assert results(slow) == [(b"through", "paid")]
    world.check(dict.fromkeys(PAID, 2), wages=2 * WAGE)


def test_server_and_auditor_agree_on_unruly_modules(world):
    world.open()
    works = {name: work for name, (work, _) in UNRULY.items() if work.program.startswith(b"\0asm")}
    assert works.keys() >= {"clock", "random", "endless-loop", "memory-grab"}
    (world.folder / "input").write_bytes(b"input")
    for name, work in works.items():
        (world.folder / f"{name}.wasm").write_bytes(work.program)
    rows = "".join(f"{name}.wasm,input,{name}.result\n" for name in works)
    (world.folder / "job.csv").write_text(f"program,input,output\n{rows}")
    limits = {"fuel": SMALL.fuel, "memory": SMALL.memory, "output_size": SMALL.output}
    words = ("submit", "--job", "job.csv", "--json")
    client = world.run("client", *words, **world.peers, **limits, challenge=1)

    assert [task["status"] for task in client.json(1)["tasks"]] == [UNRULY[n][1] for n in works]
    here = [execute(work) for work in works.values()]
    assert results(client, 1) == [
        (output.data if carries_data(output.status) else None, "matched") for output in here
    ]
    assert {e.output_hash for e in world.events(AuditClosed)} == {out.digest() for out in here}
    releases, tasks = len(world.events(Released)), len(works)
    steps = {"submit": 1, "release": releases, "reveal": releases, "verdict": tasks}
    world.check(steps, wages=tasks * WAGE, fees=tasks * FEE)


@pytest.mark.slow
def test_a_server_on_dask_loses_one_of_two_workers_midway(world, gate, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(world.site)
    (tmp_path / "dask").mkdir()
    with Cluster(tmp_path / "dask") as cluster:
        world.auditor()
        world.server(dask=cluster.address, workers=None)
        # Paths that differ and name one folder.
        inputs = [f"{gate.input}/{n}/.." for n in "abcd"]
        for name in "abcd":
            (tmp_path / "gate" / name).mkdir()
        client = world.submit(*inputs, program="gate-v1", challenge=1)
        gate.worker()
        cluster.kill_busy_worker()
        gate.open()
        assert results(client) == [(b"through", "matched")] * 4
        assert [worker.poll() for worker in cluster.workers].count(None) == 1
    releases = len(world.events(Released))
    steps = {"submit": 1, "release": releases, "reveal": releases, "verdict": 4}
    world.check(steps, wages=4 * WAGE, fees=4 * FEE)
