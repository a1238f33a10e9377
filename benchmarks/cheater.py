"""3,000 tasks from `bondwork submit` to servers that make results up, at every default.

It counts, and times nothing, so the server and the auditor run in this process.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple

from bondwork._auditor.auditor import open_auditor
from bondwork._base.text import table
from bondwork._config.settings import Settings
from bondwork._local.cheat import CheatingRunner
from bondwork._local.faucet import ETHER
from bondwork._local.hosted import Hosted
from bondwork._local.market import Market
from bondwork._local.node import local_node
from bondwork._server.server import open_server
from bondwork._work.builtin import primes

TASKS, RUNS = 3000, 10
FUND = 10 * ETHER
MOST_WRONG = 300


class Run(NamedTuple):
    status: int
    outputs: int
    wrong: int
    unnamed: int
    """Wrong, and not named as doubtful."""
    slashed: int
    gain: int
    """The first server's."""


def play(rates: tuple[float, ...], *flags: str) -> Run:
    """There is a server for each of `rates`, which fakes that share of its tasks."""
    with local_node("anvil") as url, Market(url) as market, ExitStack() as stack:
        escrow, folder = market.escrow, Path(stack.enter_context(tempfile.TemporaryDirectory()))
        auditor = stack.enter_context(open_auditor(Settings.only(), market.wallet(), escrow))
        hosted = [Hosted(auditor, market.report)]
        settings = Settings.only(allow_auditor=hosted[0].contact.url)
        for rate in rates:
            wrap = partial(CheatingRunner, rate=rate, seed=0)
            server = stack.enter_context(
                open_server(settings, market.wallet(FUND), escrow, wrap=wrap)
            )
            hosted.append(Hosted(server, market.report))
        for party in hosted:
            stack.callback(party.stop)
        inputs = {f"{n}.txt": b"%d %d" % (n, n + 1000) for n in range(TASKS)}
        for name, data in inputs.items():
            (folder / name).write_bytes(data)
        environment = {
            "BONDWORK_RPC": url,
            "BONDWORK_ESCROW": escrow.address,
            "BONDWORK_PRIVATE_KEY": market.wallet(100 * ETHER).account.key.hex(),
            "BONDWORK_STATE_DIR": str(market.state_dir),
            "BONDWORK_AUDITOR": hosted[0].contact.url,
            "BONDWORK_SERVER": ",".join(party.contact.url for party in hosted[1:]),
        }
        command = [
            sys.executable,
            "-m",
            "bondwork",
            "submit",
            "primes-v1",
            *inputs,
            "--json",
            *flags,
        ]
        done = subprocess.run(
            command, cwd=folder, env=os.environ | environment, capture_output=True
        )
        report = json.loads(done.stdout)
        wrong = [
            task
            for task, data in zip(report["tasks"], inputs.values(), strict=True)
            if not task["error"] and Path(task["output"]).read_bytes() != primes(data)[1]()
        ]
        unnamed = sum(not task["doubtful"] for task in wrong)
        summary, gain = report["summary"], escrow.balance(str(hosted[1].contact.address)) - FUND
        return Run(
            done.returncode, summary["outputs"], len(wrong), unnamed, summary["slashed"], gain
        )


def main() -> None:
    alone = [play((1.0,)) for _ in range(RUNS)]
    helped = play((1.0, 0.0))
    sampled = play((0.05,), "--tolerance", "0.05", "--max-lot", "128")
    named = [*(("fakes all", run) for run in alone), ("and an honest server", helped)]
    rows = [
        (name, *run[:-1], f"{run.gain / ETHER:+.3f}")
        for name, run in (*named, ("fakes 5%, --tolerance 0.05", sampled))
    ]
    header = ("server", "exit", "outputs", "wrong", "not named", "slashed", "its gain (ether)")
    print(table(header, rows, "<>>>>>>"))
    median = statistics.median(run.wrong for run in alone)
    print(f"\nThe median run let {median:g} wrong outputs through.")
    if median > MOST_WRONG or any(run.unnamed or run.gain >= 0 for _, run in named):
        raise SystemExit(f"missed: {MOST_WRONG} wrong outputs, all named, and a cheat who loses")
    if helped[:3] != (0, TASKS, 0):
        raise SystemExit("missed: every output right with an honest second server")


if __name__ == "__main__":
    main()
