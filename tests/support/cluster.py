"""A real Dask scheduler with two worker processes, on loopback.

Import the fixture `dask_cluster` into a test module, or use `with Cluster(folder) as cluster`.
"""

import json
import os
import subprocess
import sys
from contextlib import ExitStack

import pytest

from bondwork._local.node import reserved_port
from tests.support.processes import until, workers_of


class Cluster:
    def __init__(self, folder, workers=2):
        self._folder, self._size = folder, workers
        self.processes = []
        self.workers = []

    def __enter__(self):
        with ExitStack() as stack:
            self._port = stack.enter_context(reserved_port())
            self.address = f"tcp://127.0.0.1:{self._port}"
            stack.callback(self.stop)
            self.start()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def start(self):
        """Start everything and wait for the workers. After stop(), the address stays the same."""
        from distributed import Client

        card = self._folder / "scheduler.json"
        card.unlink(missing_ok=True)
        self._spawn("scheduler", "--port", str(self._port), "--scheduler-file", str(card))
        # With no nanny, a killed worker stays dead.
        flags = ("--no-nanny", "--nthreads", "1", "--local-directory", str(self._folder))
        self.workers = [self._spawn("worker", self.address, *flags) for _ in range(self._size)]
        until(lambda: card.exists() and card.read_text().endswith("}"), 60)
        assert json.loads(card.read_text())["address"] == self.address
        with Client(self.address, timeout=60, set_as_default=False) as client:
            client.wait_for_workers(self._size, timeout=60)

    def stop(self):
        for process in self.processes:
            process.kill()
            process.wait()
        self.processes = []

    def kill_busy_worker(self):
        """Wait for a worker that has been given a task, and kill it with -9."""
        victim = until(
            lambda: next((w for w in self.workers if w.poll() is None and workers_of(w.pid)), None)
        )
        victim.kill()
        victim.wait()

    def _spawn(self, role, *arguments):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *arguments]
        command += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        with (self._folder / f"{role}.log").open("ab") as log:
            process = subprocess.Popen(
                command,
                stdout=log,
                stderr=log,
                cwd=self._folder,
                env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
            )
        self.processes.append(process)
        return process


@pytest.fixture
def dask_cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("dask")) as cluster:
        yield cluster
