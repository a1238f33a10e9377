"""Bundles from end to end on Anvil, against a process pool on the same cores.

The time runs from the call of `map` to the last result, with every bundle audited. The pool does
each job before and after, and its better time counts, so that a slow spell cannot flatter us.
The last release does each job too.
"""

import argparse
import json
import os
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

from benchmarks._mapping_client import ranges
from benchmarks._processes import ROLES, parties
from benchmarks.throughput import CLIENT, FUEL, WIDTH
from bondwork._base.text import table
from bondwork._chain.escrow import Escrow
from bondwork._chain.following.follower import read_events
from bondwork._chain.node import to_hex
from bondwork._protocol.events import AuditOpened, Funded
from bondwork._runners.worker_main import keep_freed_memory
from bondwork._work.builtin import primes

BUNDLE = 10_000
SLOW_SECONDS = 0.01
MOST = {
    "gas an item": 22,
    "outlay over the server's price": 1.06,
    "tiny tasks: time over the pool's": 5,
    "tasks of 10 ms: time over the pool's": 1.2,
    "ten times the items: time": 12,
    "ten times the items: peak memory of any party": 1.5,
    "time over the release's": 1.1,
}


class Run(NamedTuple):
    seconds: float
    paid: int
    price: int
    gas: int
    peak_bytes: dict[str, int]


def count_primes(text: str) -> bytes:
    return primes(text.encode())[1]()


def in_a_pool(tasks: int, width: int) -> float:
    cores = len(os.sched_getaffinity(0))
    with ProcessPoolExecutor(cores) as pool:
        list(pool.map(count_primes, ["0 1"] * cores))
        start = time.perf_counter()
        inputs = ranges(tasks, width)
        done = sum(map(bool, pool.map(count_primes, inputs, chunksize=max(tasks // 200, 1))))
        assert done == tasks
        return time.perf_counter() - start


def slow_width() -> int:
    """The width of a range whose primes take `SLOW_SECONDS` to count here."""
    width = 10**6
    for _ in range(3):
        start = time.process_time()
        for _ in range(20):
            count_primes(f"0 {width}")
        width = int(width * SLOW_SECONDS * 20 / (time.process_time() - start))
    return width


def on_chain(escrow: Escrow) -> tuple[int, int]:
    """Return the server's price for the fuel used, and the gas of every step after funding."""
    events = [(log, event) for log, event in read_events(escrow) if not isinstance(event, Funded)]
    price = sum(event.audit.wage for _, event in events if isinstance(event, AuditOpened))
    receipts = (
        escrow.node.request("eth_getTransactionReceipt", to_hex(transaction))
        for transaction in {log.transaction for log, _ in events}
    )
    return price, sum(int(receipt["gasUsed"], 16) for receipt in receipts)


def outsourced(tasks: int, width: int, fuel: int, released: bool = False) -> Run:
    with parties(released) as running:
        running.open()
        found = running.client(CLIENT, tasks, width, json.dumps({"fuel": fuel, "bundle": BUNDLE}))
        chain = on_chain(running.market.escrow)
        return Run(found["seconds"], found["paid"], *chain, running.peak_bytes)


def main(tiny: int) -> None:
    huge, slow = 10 * tiny, tiny // 10
    keep_freed_memory()  # As the workers do. The pool's processes inherit it.
    width = slow_width()
    fuel = primes(b"%d %d" % (slow, slow + width))[0]
    jobs = [(tiny, WIDTH, FUEL), (huge, WIDTH, FUEL), (slow, width, fuel)]
    pools, runs, released = {}, {}, {}
    for tasks, own_width, own_fuel in jobs:
        before = in_a_pool(tasks, own_width)
        runs[tasks] = outsourced(tasks, own_width, own_fuel)
        pools[tasks] = min(before, in_a_pool(tasks, own_width))
        released[tasks] = outsourced(tasks, own_width, own_fuel, released=True)
    rows = [
        (
            *(f"{tasks:,}", f"{run.seconds:.1f}", f"{pools[tasks]:.1f}", f"{run.gas / tasks:.1f}"),
            *(f"{run.paid / run.price:.3f}", f"{run.seconds / released[tasks].seconds:.2f}"),
            *(f"{run.peak_bytes[role] / 1e6:.0f}" for role in ROLES),
        )
        for tasks, run in runs.items()
    ]
    header = ("items", "seconds", "pool (s)", "gas an item", "outlay", "over the release")
    print(table((*header, *(f"{role} (MB)" for role in ROLES)), rows, ">" * 9), end="\n\n")
    found = (
        max(run.gas / tasks for tasks, run in runs.items()),
        max(run.paid / run.price for run in runs.values()),
        runs[tiny].seconds / pools[tiny],
        runs[slow].seconds / pools[slow],
        runs[huge].seconds / runs[tiny].seconds,
        max(runs[huge].peak_bytes[role] / runs[tiny].peak_bytes[role] for role in ROLES),
        max(run.seconds / released[tasks].seconds for tasks, run in runs.items()),
    )
    figures = [(name, value, most) for (name, most), value in zip(MOST.items(), found, strict=True)]
    print(table(("", "measured", "at most"), [(n, f"{v:.3f}", m) for n, v, m in figures], "<>>"))
    if missed := [name for name, value, most in figures if value > most]:
        raise SystemExit(f"missed: {'; '.join(missed)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--items", type=int, default=100_000, help="of the smaller job of tiny tasks"
    )
    main(parser.parse_args().items)
