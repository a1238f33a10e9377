"""A loop of `Executor.submit` calls, while the client takes the first tasks to the chain.

On a chain with a public one's pace, the queue only grows. On one that mines at once, tasks settle
during the loop and share the processor with it, which the first calls are spared. So the long run
is compared both with those and with as many once settling is under way. The last release
does the same, by turns.
"""

import json
import logging
import sys
import time
from itertools import count, islice
from pathlib import Path
from statistics import median

import bondwork

FEW, MANY = 2_000, 20_000
MOST, ROUNDS = 12, 3
CHAINS = {"a block every 12 seconds": 12, "a block for each transaction": 0}


def be_client() -> None:
    logging.getLogger("bondwork").setLevel(logging.ERROR)  # It leaves tasks open on purpose.
    executor, numbers, seconds = bondwork.Executor(fuel=10**6), count(), []
    for calls in (FEW, FEW, MANY):
        start = time.perf_counter()
        for n in islice(numbers, calls):
            executor.submit("primes-v1", f"{n} {n + 1000}")
        seconds.append(time.perf_counter() - start)
    print(json.dumps(seconds))
    executor.shutdown(wait=False)


def one_round(block_seconds: int, released: bool) -> tuple[float, float, float]:
    from benchmarks._processes import parties

    with parties(released) as running:
        running.open()
        if block_seconds:
            running.market.node.request("evm_setIntervalMining", block_seconds)
        first, second, many = running.client(Path(__file__), "client")
    print("release:" if released else "this:   ", end=" ")
    print(f"{FEW:,} calls: {first:.2f} s; {FEW:,} more: {second:.2f} s; {MANY:,}: {many:.2f} s")
    return many / first, many / second, many


def main() -> None:
    missed = []
    for chain, block_seconds in CHAINS.items():
        rounds = [[one_round(block_seconds, old) for old in (False, True)] for _ in range(ROUNDS)]
        over_first, over_second, ours = map(median, zip(*(new for new, _ in rounds), strict=True))
        theirs = median(old[2] for _, old in rounds)
        print(
            f"With {chain}, ten times the calls take {over_first:.1f} times as long as the first"
            f" ones, and {over_second:.1f} times as long as the next."
            f" They take {ours / theirs:.2f} times as long as the release's."
        )
        if max(over_first, over_second) > MOST:
            missed.append(f"{MOST} times, with {chain}")
    if missed:
        raise SystemExit(f"missed: {'; '.join(missed)}")


if __name__ == "__main__":
    be_client() if sys.argv[1:] else main()
