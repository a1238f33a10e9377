"""Small tasks from end to end on Anvil, with client, server and auditor in processes of their own.

The time runs from the call of `map` to the last result. The same signed transactions are then sent
again, bare, to the chain as it was before. The last release does the larger job too.
"""

import argparse
import json
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks._processes import ROLES, parties
from bondwork._base.text import table
from bondwork._chain.node import Node

WIDTH, FUEL = 1000, 10**6
"""A tiny task counts the primes among so many numbers, under this limit."""
LEAST_RATE = 100
LEAST_OF_RELEASE = 0.9
MOST_GROWTH = 1.25
CLIENT = Path(__file__).with_name("_mapping_client.py")


class Run(NamedTuple):
    seconds: float
    paid: int
    transactions: int
    bare_seconds: float
    peak_bytes: dict[str, int]


def send_bare(node: Node, first_block: int, snapshot: str) -> tuple[int, float]:
    raw = [
        node.request("eth_getRawTransactionByHash", transaction)
        for number in range(first_block, node.block().number + 1)
        for transaction in node.request("eth_getBlockByNumber", hex(number), False)["transactions"]
    ]
    node.request("evm_revert", snapshot)
    start = time.perf_counter()
    receipts = [node.request("eth_sendRawTransactionSync", transaction) for transaction in raw]
    seconds = time.perf_counter() - start
    if any(receipt["status"] != "0x1" for receipt in receipts):
        raise SystemExit("a transaction failed when it was sent bare")
    return len(raw), seconds


def measure(tasks: int, max_lot: int, released: bool = False) -> Run:
    with parties(released) as running:
        node = running.market.node
        first_block, snapshot = node.block().number + 1, node.request("evm_snapshot")
        running.open()
        found = running.client(CLIENT, tasks, WIDTH, json.dumps({"fuel": FUEL, "max_lot": max_lot}))
        running.close()
        bare = send_bare(node, first_block, snapshot)
        return Run(found["seconds"], found["paid"], *bare, running.peak_bytes)


def main(large: int) -> None:
    small = large // 10
    jobs = [(small, False), (large, False), (large, True)]
    runs = {(lot, *job): measure(job[0], lot, job[1]) for lot in (1, 128) for job in jobs}
    header = ("max_lot", "tasks", "code", "tasks/s", "gwei a task", "transactions", "over bare")
    rows = [
        (
            *(lot, f"{tasks:,}", "release" if released else "this", f"{tasks / run.seconds:.0f}"),
            *(f"{run.paid // tasks // 10**9:,}", run.transactions),
            f"{run.seconds / run.bare_seconds:.1f}",
            *(f"{run.peak_bytes[role] / 1e6:.0f}" for role in ROLES),
        )
        for (lot, tasks, released), run in runs.items()
    ]
    print(table((*header, *(f"{role} (MB)" for role in ROLES)), rows, ">" * 10))
    rate = min(tasks / run.seconds for (_, tasks, released), run in runs.items() if not released)
    of_release = min(
        runs[lot, large, True].seconds / runs[lot, large, False].seconds for lot in (1, 128)
    )
    growth = max(
        runs[lot, large, False].peak_bytes[role] / runs[lot, small, False].peak_bytes[role]
        for lot in (1, 128)
        for role in ROLES
    )
    print(f"\nAt ten times the tasks, peak memory is at most {growth:.2f} times as much.")
    print(f"Throughput is at least {of_release:.2f} times the release's.")
    if rate < LEAST_RATE or growth > MOST_GROWTH or of_release < LEAST_OF_RELEASE:
        raise SystemExit(
            f"missed: {LEAST_RATE} tasks a second, {MOST_GROWTH} times the memory,"
            f" {LEAST_OF_RELEASE} of the release's throughput"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", type=int, default=10_000, help="of the larger job")
    main(parser.parse_args().tasks)
