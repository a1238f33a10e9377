"""How long a client and a server take to start, when new and after 100,000 ended tasks.

The tasks are really outsourced first, each as a task of its own on the chain, which takes minutes.
A start runs from a new process to its first complete turn. A party that runs is killed first, so
these are starts after a crash.
"""

import argparse
import json
import statistics

from benchmarks._processes import parties
from benchmarks.throughput import CLIENT, FUEL, WIDTH
from bondwork._base.text import table
from bondwork._chain.following.history import account_history

MOST_RATIO = 2
_STARTS = 5
_COMMANDS = {
    "client": (str(CLIENT.with_name("_starting_client.py")),),
    "server": ("-m", "bondwork", "server"),
}


def main(tasks: int) -> None:
    rows, ratios = [], []
    with parties() as old, parties() as new:
        old.open()
        old.client(CLIENT, tasks, WIDTH, json.dumps({"fuel": FUEL, "max_lot": 128}))
        market = old.market
        _, ended = account_history(market.escrow, old.wallets["client"].address, market.state_dir)
        if ended.total() < tasks:
            raise SystemExit(f"the chain shows only {ended.total()} ended tasks")
        new.open()
        for role, words in _COMMANDS.items():
            pairs = [
                [each.seconds_to_restart(role, *words) for each in (new, old)]
                for _ in range(_STARTS)
            ]
            fresh, used = map(statistics.median, zip(*pairs, strict=True))
            ratios.append(used / fresh)
            figures = (fresh, used, pairs[0][1], used / fresh)
            rows.append((role, *(f"{figure:.2f}" for figure in figures)))
    header = ("party", "new (s)", f"after {tasks:,} tasks (s)", "its first start (s)", "ratio")
    print(table(header, rows, "<>>>>"))
    if max(ratios) > MOST_RATIO:
        raise SystemExit(f"missed: a start within {MOST_RATIO} times that of a new party")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", type=int, default=100_000)
    main(parser.parse_args().tasks)
