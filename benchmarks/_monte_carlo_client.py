"""This client throws darts in one bundle, and prints the seconds and the hits: ITEMS DARTS."""

import json
import random
import sys
import time
from functools import partial

import bondwork


def hits(darts: int, seed: int) -> int:
    draw = random.Random(seed).random
    return sum(draw() ** 2 + draw() ** 2 < 1 for _ in range(darts))


if __name__ == "__main__":
    items, darts = map(int, sys.argv[1:])
    with bondwork.Executor(bundle=items) as executor:
        start = time.perf_counter()
        total = sum(result.value for result in executor.map(partial(hits, darts), range(items)))
        print(json.dumps({"seconds": time.perf_counter() - start, "hits": total}))
