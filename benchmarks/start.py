"""How long a client and a server take to start, when new and after 100,000 ended tasks.

The tasks are really outsourced first, each as a task of its own on the chain, which takes minutes.
A start runs from a new process to its first complete turn. A party that runs is killed first, so
these are starts after a crash. The last release does all the same.
"""

import argparse
import json
import statistics
from contextlib import ExitStack

from benchmarks._processes import Parties, parties
from benchmarks.throughput import CLIENT, FUEL, WIDTH
from bondwork._base.text import table
from bondwork._chain.following.history import account_history
from tools.release import LAST

MOST_RATIO = 2
_STARTS = 5


def _command(role: str, released: bool) -> tuple[str, ...]:
    if role == "server":
        return ("-m", "bondwork", "server")
    folder = LAST.source() / "benchmarks" if released else CLIENT.parent
    return (str(folder / "_starting_client.py"),)


def _use(running: Parties, tasks: int) -> None:
    running.client(CLIENT, tasks, WIDTH, json.dumps({"fuel": FUEL, "max_lot": 128}))
    market = running.market
    _, ended = account_history(market.escrow, running.wallets["client"].address, market.state_dir)
    if ended.total() < tasks:
        raise SystemExit(f"the chain shows only {ended.total()} ended tasks")


def main(tasks: int) -> None:
    rows, ratios = [], []
    with ExitStack() as stack:
        kinds = [(released, is_used) for released in (False, True) for is_used in (False, True)]
        sets = [stack.enter_context(parties(released)) for released, _ in kinds]
        for running, (_, is_used) in zip(sets, kinds, strict=True):
            running.open()
            if is_used:
                _use(running, tasks)
        for role in ("client", "server"):
            rounds = [
                [
                    running.seconds_to_restart(role, *_command(role, released))
                    for running, (released, _) in zip(sets, kinds, strict=True)
                ]
                for _ in range(_STARTS)
            ]
            fresh, used, *theirs = map(statistics.median, zip(*rounds, strict=True))
            ratios.append(used / fresh)
            figures = (fresh, used, rounds[0][1], used / fresh, fresh / theirs[0], used / theirs[1])
            rows.append((role, *(f"{figure:.2f}" for figure in figures)))
    header = ("party", "new (s)", f"after {tasks:,} tasks (s)", "its first start (s)", "ratio")
    print(table((*header, "new, over the release", "used, over the release"), rows, "<>>>>>>"))
    if max(ratios) > MOST_RATIO:
        raise SystemExit(f"missed: a start within {MOST_RATIO} times that of a new party")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", type=int, default=100_000)
    main(parser.parse_args().tasks)
