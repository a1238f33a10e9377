"""Many jobs on one key at once: no nonce collides, and no job is bought twice."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from bondwork import Executor
from bondwork._chain.node import Node
from bondwork._protocol.events import Released
from tests.support.processes import until
from tests.support.world import HOUR, PAID, WAGE, new_world, results

JOBS = 50
SLOWEST = 600


def outsource(world, number):
    with Executor(
        **world.peers,
        rpc=world.rpc["client"].url,
        escrow=world.escrow.address,
        private_key=world.wallets["client"].account.key,
        state_dir=world.settings["state_dir"],
        reveal_window=HOUR + number,
    ) as executor:
        try:
            future = executor.submit("upper-v1", f"job {number}")
            return future.result(timeout=SLOWEST).output
        finally:
            executor.shutdown(wait=False)


@pytest.mark.parametrize(
    "processes",
    [pytest.param(5, marks=pytest.mark.slow), pytest.param(JOBS, marks=pytest.mark.deep)],
)
def test_fifty_jobs_with_funds_and_withdrawals(world, processes, monkeypatch):
    monkeypatch.setenv("BONDWORK_REPLACE_AFTER", "3600")
    world.open()
    first = world.node.nonce(world.address["client"], "latest")
    world.automine(False)
    with ThreadPoolExecutor(JOBS) as threads:
        try:
            # Differing terms keep the jobs out of each other's batches.
            futures = [threads.submit(outsource, world, n) for n in range(processes, JOBS)]
            commands = [world.submit(f"job {n}", reveal_window=HOUR + n) for n in range(processes)]
            money = [world.run("client", "fund", 100 + n) for n in range(3)]
            money += [world.run("client", "withdraw", 1 + n) for n in range(3)]
            # The commands that move money take turns, so one of them is in the pool.
            until(lambda: len(world.pool()) > JOBS or time.sleep(0.3), SLOWEST)
            pool = world.pool()
        finally:
            world.automine(True)
            world.mine()
        assert sorted(int(t["nonce"], 16) for t in pool) == list(range(first, first + JOBS + 1))
        outputs = [results(command)[0][0] for command in commands] + [f.result() for f in futures]
    for command in money:
        command.wait()

    assert outputs == [b"JOB %d" % n for n in range(JOBS)]
    releases = len(world.events(Released))
    steps = {"submit": JOBS, "release": releases, "reveal": releases, "fund": 3, "withdraw": 3}
    world.check(steps, wages=JOBS * WAGE, funded=303 - 6)
    calls = {(sent.nonce, sent.data) for sent in world.rpc["client"].sent()}
    assert len(calls) == len(dict(calls)) == JOBS + releases + 6


def test_lanes_that_send_at_one_moment_to_a_node_that_ignores_its_pool(world):
    wallet, lanes = world.wallets["client"], 10
    start = threading.Barrier(lanes)

    def send(lane):
        with closing(wallet.outbox(f"lane {lane}")) as outbox:
            start.wait()
            for n in range(5):
                outbox.send(f"fund {n}", world.escrow.call("fund", lane, value=lane))

    def fault(request):
        if request.method == "eth_getTransactionCount":
            return request.answer(result=hex(world.node.nonce(wallet.address, "latest")))
        return request.forward()

    world.rpc["client"].fault = fault
    wallet.node = Node(world.rpc["client"].url)
    world.automine(False)
    with ThreadPoolExecutor(lanes) as threads:
        list(threads.map(send, range(1, lanes + 1)))
    world.mine()
    world.check({"fund": 50}, funded=5 * sum(range(1, lanes + 1)))


def test_funds_of_a_token_do_not_take_each_others_allowance(tmp_path):
    with new_world(tmp_path, token=True) as world:
        for command in [world.run("client", "fund", 100 + n) for n in range(4)]:
            command.wait()
        world.check({"approve": 4, "fund": 4}, funded=406)


def test_the_same_command_twice_at_once_buys_the_job_once(world):
    world.open()
    # Both have found no such job, and are asking for a quote.
    traps = [world.http["server"].trap(lambda r: r.path == "/v1/offer") for _ in range(2)]
    uploading = world.http["server"].trap(lambda r: r.path == "/v1/inputs")
    first = world.submit()
    traps[0].wait()
    second = world.submit()
    traps[1].wait()
    traps[0].let_through()
    uploading.wait()
    traps[1].let_through()

    assert "another process is waiting for the job" in second.wait(1).err
    uploading.let_through()
    assert results(first) == [(b"HELLO", "paid")]
    world.check(PAID, wages=WAGE)
