"""A client, servers and an auditor on Anvil, each in a process of its own."""

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil  # type: ignore[import-untyped]

from bondwork._chain.wallet import Wallet
from bondwork._local.faucet import ETHER
from bondwork._local.market import Market
from bondwork._local.node import local_node
from tools import release

ROLES = ("client", "server", "auditor")
_Process = subprocess.Popen[str]


class Parties:
    """With `released`, all of them run the last release."""

    def __init__(self, market: Market, stack: ExitStack, released: bool) -> None:
        self.market, self._stack, self._released = market, stack, released
        self.wallets = {role: market.wallet(10_000 * ETHER) for role in ROLES[:1]}
        self.wallets |= {role: market.wallet(100 * ETHER) for role in ROLES[1:]}
        self.peak_bytes = dict.fromkeys(ROLES, 0)
        self._processes: dict[str, _Process] = {}
        self._urls: dict[str, str] = {}

    def open(self) -> None:
        """Start the auditor and the server."""
        self._daemon("auditor")
        self._daemon("server", "--allow-auditor", self._urls["auditor"])

    def close(self) -> None:
        """Stop them all, and leave the chain running."""
        self._stack.close()

    def client(self, script: Path, *words: object) -> Any:
        """Run a script in which `bondwork.Executor()` is the client. It prints one JSON value."""
        peers = {f"BONDWORK_{role.upper()}": url for role, url in self._urls.items()}
        client = self._start("client", self.wallets["client"], peers, str(script), *map(str, words))
        while client.poll() is None:
            for role, process in self._processes.items():
                with suppress(psutil.Error):
                    used = psutil.Process(process.pid).memory_info().rss
                    self.peak_bytes[role] = max(self.peak_bytes[role], used)
            time.sleep(0.05)
        return json.loads(next_line(client))

    def seconds_to_restart(self, role: str, *words: str) -> float:
        """Kill the party if it runs, and time `python WORDS` in its place up to its first line."""
        if running := self._processes.get(role):
            running.kill()
            running.wait()
        allowed = {"BONDWORK_ALLOW_AUDITOR": self._urls["auditor"]}
        start = time.perf_counter()
        next_line(self._start(role, self.wallets[role], allowed, *words))
        return time.perf_counter() - start

    def _daemon(self, role: str, *words: str) -> None:
        process = self._start(role, self.wallets[role], {}, "-m", "bondwork", role, *words)
        self._urls[role] = next_line(process).split()[-1]

    def _start(self, role: str, wallet: Wallet, more: Mapping[str, str], *words: str) -> _Process:
        settings = {
            "BONDWORK_RPC": self.market.node.url,
            "BONDWORK_ESCROW": self.market.escrow.address,
            "BONDWORK_PRIVATE_KEY": wallet.account.key.hex(),
            "BONDWORK_STATE_DIR": str(self.market.state_dir),
            "BONDWORK_PORT": "0",
        }
        python = release.PYTHON if self._released else (sys.executable, "-P")
        environment = release.LAST.environment() if self._released else dict(os.environ)
        process = self._stack.enter_context(
            subprocess.Popen(
                [*python, *words],
                env={**environment, **settings, **more},
                stdout=subprocess.PIPE,
                stderr=None if role == "client" else subprocess.DEVNULL,
                text=True,
            )
        )
        self._stack.callback(process.send_signal, signal.SIGTERM)
        self._processes[role] = process
        return process


@contextmanager
def parties(released: bool = False) -> Iterator[Parties]:
    """On a new chain, with funded keys. None of them runs yet."""
    with local_node("anvil") as url, Market(url) as market, ExitStack() as stack:
        yield Parties(market, stack, released)


def next_line(process: _Process) -> str:
    if process.stdout is None or not (line := process.stdout.readline()):
        raise SystemExit(f"{process.args!r} failed")
    return str(line)
