"""Under threads, forks and kills the cap always holds, and the summary equals the money paid."""

import os
import random
import subprocess
import sys
from contextlib import contextmanager

import pytest

from bondwork._client.api.jobs import Jobs
from tests.support.commands import ROOT
from tests.support.processes import until
from tests.support.world import BUDGET, FEE

CAP = 20 * (BUDGET + FEE)
SEEDS = [pytest.param(0, marks=pytest.mark.slow)]
SEEDS += [pytest.param(seed, marks=pytest.mark.deep) for seed in range(1, 20)]


@contextmanager
def client(world, *seed):
    settings = world.settings | world.peers | {"max_spend": CAP, "challenge": 0.5}
    settings |= {"rpc": world.node.url, "escrow": world.escrow.address}
    settings |= {"private_key": world.wallets["client"].account.key.hex()}
    with subprocess.Popen(
        [sys.executable, "-m", "tests.support.restless_client", *map(str, seed)],
        env=os.environ | {f"BONDWORK_{name.upper()}": str(v) for name, v in settings.items()},
        cwd=ROOT,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def await_more_tasks(world, process, count, condition):
    def found():
        return world.query("client", f"SELECT count(*) FROM tasks WHERE {condition}")[0][0]

    enough = found() + count
    until(lambda: found() >= enough or process.poll() is not None)
    assert process.poll() in (None, 0)


def paid_since(world, first):
    """Check at each block that what is paid and what is locked are within the cap together."""
    blocks = range(first, world.node.block().number + 1)
    free = [world.escrow.view("balanceOf", world.address["client"], block) for block in blocks]
    assert free[0] - min(free) <= CAP
    return free[0] - free[-1]


def summarised(world):
    jobs = Jobs(world.state("client"), world.escrow.asset)
    jobs.leave()
    return jobs.summary(job for (job,) in world.query("client", "SELECT id FROM jobs")).spent


@pytest.mark.parametrize("seed", SEEDS)
def test_the_cap_holds_and_the_summary_equals_the_change_of_balance(world, seed):
    chance = random.Random(seed)
    world.open()

    # Another process runs the client at first, and is killed in the middle of the work.
    first = world.node.block().number
    with client(world) as other:
        assert other.stdout.readline() == b"open\n"
        with client(world, seed) as spender:
            await_more_tasks(world, spender, chance.randint(1, 10), "receipt NOT NULL")
            other.kill()
            spent = int(spender.communicate(timeout=300)[0])
    assert spender.returncode == 0
    assert CAP - BUDGET - FEE < spent == paid_since(world, first)

    # The spender itself is killed, and so is the first command that takes its jobs up.
    first = world.node.block().number
    with client(world, -seed - 1) as spender:
        step = chance.choice(["batch NOT NULL", "output NOT NULL", "receipt NOT NULL"])
        await_more_tasks(world, spender, chance.randint(1, 12), step)
    asked = len(world.rpc["client"].requests) + chance.randint(5, 40)
    resuming = world.run("client", "submit", "--resume", "--json")
    until(lambda: len(world.rpc["client"].requests) >= asked or not resuming.is_running)
    resuming.stop()
    last = world.run("client", "submit", "--resume", "--json")
    until(lambda: not last.is_running)

    status = world.run("client", "status", "--json").json()
    assert (status["locked"], status["jobs"]) == (0, [])
    assert 0 < paid_since(world, first) == summarised(world) - spent
