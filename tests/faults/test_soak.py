"""Five clients, two servers and an auditor, with one accident after another."""

import json
import random
import threading
import time
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from bondwork._protocol.events import AuditClosed, Submitted
from tests.support.accidents import ACCIDENTS
from tests.support.world import FUND, HOUR, new_world

pytestmark = [pytest.mark.deep, pytest.mark.timeout(3600)]
LEAST_TASKS, JOB_SIZE = 3000, 40
"""An item of a bundle counts as a task."""


class Soak(ExitStack):
    servers = ("server", "second")
    daemons = ("auditor", *servers)
    clients = ("client", "client2", "client3", "client4", "client5")

    def __init__(self, world, seed):
        super().__init__()
        self.world, self._chance = world, random.Random(seed)
        self.running, self.jobs, self.endings = {}, {}, Counter()
        self._numbers, self._away = iter(range(10**6)), set()
        self.wants_more = True

    def pick(self, choices):
        return self._chance.choice(choices)

    def enter(self, thing):
        return self.enter_context(closing(thing))

    def stop(self, role):
        self._away.add(role)
        if role in self.running:
            self.running[role].stop()

    def start(self, role, **settings):
        world = self.world
        self._away.discard(role)
        if role == "auditor":
            self.running[role] = world.auditor(wait=False, **settings)
        elif role in self.servers:
            self.running[role] = world.another_server(role, wait=False, **settings)
        elif role in self.jobs:
            urls = ",".join(world.http[server].url for server in self.servers)
            peers = {"server": urls, "auditor": world.http["auditor"].url}
            self.running[role] = world.run(role, "submit", *self.jobs[role], "--json", **peers)

    def ask(self, role, *words):
        command = self.world.run(role, *words, "--json")
        while command.is_running:
            time.sleep(0.05)
        return json.loads(command.out or "{}")

    def tend(self, seconds):
        """Keep every party going: a command that ends is run again, or followed by a new job."""
        until = time.monotonic() + seconds
        while time.monotonic() < until:
            for role in {*self.daemons, *self.clients} - self._away:
                command = self.running.get(role)
                if command and command.is_running:
                    continue
                if role in self.jobs and command.out:
                    self._check(json.loads(command.out))
                    del self.jobs[role], self.running[role]
                if role in self.clients and role not in self.jobs and self.wants_more:
                    self.jobs[role] = self._new_job(role)
                self.start(role)
            time.sleep(0.2)

    def _new_job(self, role):
        folder = self.world.folder / f"job{next(self._numbers)}"
        folder.mkdir()
        chance, rows = random.Random(folder.name), ["program,input,output"]
        for n in range(JOB_SIZE):
            (folder / str(n)).write_text(f"{folder.name} {n} " * chance.choice((1, 1, 1, 1000)))
            rows.append(f"{'die' if chance.random() < 0.005 else 'upper'}-v1,{n},{n}.out")
        (folder / "job.csv").write_text("\n".join(rows))
        kinds = [
            (),
            (),
            ("--max-lot", 8),
            ("--challenge", 0.2),
            ("--bundle", 20, "--tolerance", 0.5),
        ]
        return ("--job", folder / "job.csv", *chance.choice(kinds))

    def _check(self, report):
        for task in report["tasks"]:
            output = Path(task["output"])
            self.endings[task["receipt"]["outcome"] if task["receipt"] else "not submitted"] += 1
            if task["status"] == "ok":
                assert output.read_text() == output.with_suffix("").read_text().upper()
                self.endings["delivered"] += 1
            else:
                assert not output.exists()


@pytest.mark.parametrize("seed", [1])
def test_every_job_ends_right_and_the_escrow_ends_empty(tmp_path, seed):
    with new_world(tmp_path) as world, Soak(world, seed) as soak:
        for role in soak.clients[1:]:
            world.add_key(role, FUND)
        world.another_server("second", wait=False).stop()
        world.settings |= {"confirmations": 2, "replace_after": 3, "poll": 0.2}
        world.automine(False)
        mining, stop = threading.Lock(), threading.Event()

        def mine():
            while not stop.wait(0.4):
                with mining:
                    world.mine()

        miner = threading.Thread(target=mine)
        miner.start()
        soak.callback(miner.join)
        soak.callback(stop.set)

        happened, chance = Counter(), random.Random(seed)
        soak.tend(10)
        while soak.endings["delivered"] < LEAST_TASKS or happened.total() < 3 * len(ACCIDENTS):
            for accident in chance.sample(ACCIDENTS, len(ACCIDENTS)):
                happened[accident.__name__] += 1
                with ExitStack() as stack:
                    with ExitStack() as no_blocks:
                        if "reorg" in accident.__name__:
                            no_blocks.enter_context(mining)
                        stack.enter_context(accident(soak))
                    soak.tend(chance.uniform(1, 5))
                soak.tend(3)
        soak.wants_more = False
        for _ in range(30):
            soak.tend(15)
            if not soak.jobs:
                break
            world.idle(HOUR // 5)
        assert not soak.jobs

        assert "slashed" not in {closed.outcome for closed in world.events(AuditClosed)}
        for role in world.wallets:
            assert soak.ask(role, "status")["locked"] == 0
            world.run(role, "withdraw").wait()
        assert world.escrow.wallet(world.escrow.address) == 0
        on_chain = sum(len(batch.tasks) for batch in world.events(Submitted))
        print(f"{happened.total()} accidents, {on_chain} tasks on the chain: {dict(soak.endings)}")
