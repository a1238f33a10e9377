"""This compares a pool's `submit` with its `map`, and a long generator with a short one."""

import json
import resource
import sys
import time
from pathlib import Path

import bondwork

CALLS, FEW, MANY = 10_000, 10_000, 100_000
MOST = {"time": 1.5, "money": 1.2, "memory": 1.25}


def square(number: int) -> int:
    return number * number


def be_client(way: str, count: int) -> None:
    with bondwork.PoolExecutor(progress=False) as pool:
        pool.quote(square, range(1))  # The runtime is loaded outside the time.
        start = time.perf_counter()
        if way == "submit":
            total = sum(
                future.result() for future in [pool.submit(square, n) for n in range(count)]
            )
        else:
            total = sum(pool.map(square, range(count) if way == "map" else iter(range(count))))
        seconds = time.perf_counter() - start
    if total != sum(map(square, range(count))):
        raise SystemExit(f"the values from {way} are wrong")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps({"time": seconds, "money": pool.summary().spent, "memory": peak}))


def main(shrink: int) -> None:
    """A `shrink` over 1 makes every job so many times smaller, for a quick look."""
    from benchmarks._processes import parties

    with parties() as running:
        running.open()
        running.client(Path(__file__), "map", 100)  # The parties get and compile the runtime.
        jobs = ("map", CALLS), ("submit", CALLS), ("generator", FEW), ("generator", MANY)
        found = []
        for way, count in jobs:
            found.append(own := running.client(Path(__file__), way, count // shrink))
            print(
                f"{count // shrink:,} by {way}: {own['time']:.1f} s,"
                f" {own['money'] / 1e18:.4f} ether, {own['memory'] / 1024:.0f} MiB"
            )
    mapped, submitted, few, many = found
    ratios = {name: submitted[name] / mapped[name] for name in ("time", "money")}
    ratios["memory"] = many["memory"] / few["memory"]
    print(
        "`submit` takes {time:.2f} times the time and {money:.2f} times the money of `map`."
        " Ten times the items take {memory:.2f} times the memory.".format(**ratios)
    )
    if missed := [f"{MOST[name]} times the {name}" for name in MOST if ratios[name] > MOST[name]]:
        raise SystemExit(f"missed: {'; '.join(missed)}")


if __name__ == "__main__":
    if sys.argv[2:]:
        be_client(sys.argv[1], int(sys.argv[2]))
    else:
        main(int(sys.argv[1]) if sys.argv[1:] else 1)
