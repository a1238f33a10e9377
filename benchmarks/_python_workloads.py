"""These functions do unlike kinds of work. Each takes a size, and does next to nothing for 0."""

import heapq
import json
import random
import re


def trivial(n: int) -> int:
    return n + 1


def arithmetic(size: int) -> int:
    total = 0
    for n in range(size):
        total = (total * 31 + n) % 1009
    return total


def text(size: int) -> int:
    counts: dict[str, int] = {}
    for word in " ".join(str(n * n % 9973) for n in range(size)).split():
        counts[word] = counts.get(word, 0) + 1
    return len(sorted(counts))


def calls(size: int) -> int:
    return size if size < 2 else calls(size - 1) + calls(size - 2)


def darts(size: int) -> int:
    draw = random.Random(0).random
    return sum(draw() ** 2 + draw() ** 2 < 1 for _ in range(size))


def parsing(size: int) -> int:
    rows = [{"id": n, "mail": f"user{n}@host{n % 7}.org", "share": n / 8} for n in range(size)]
    return sum(len(re.findall(r"\w+@\w+", row["mail"])) for row in json.loads(json.dumps(rows)))


class Visit:
    def __init__(self, time: int) -> None:
        self.time = time

    def __lt__(self, other: "Visit") -> bool:
        return self.time < other.time


def events(size: int) -> int:
    queue = [Visit(n) for n in range(100)]
    for n in range(size):
        heapq.heappush(queue, Visit(heapq.heappop(queue).time + n * 7919 % 101))
    return queue[0].time


def elementwise(size: int) -> float:
    import numpy as np

    values = np.linspace(0, 1, 100_000)
    return round(float(sum(np.sqrt(values * n + 1).sum() for n in range(size))), 1)


def product(size: int) -> float:
    import numpy as np

    matrix = np.linspace(0, 1, 300 * 300).reshape(300, 300)
    return round(float(sum((matrix @ matrix).mean() for _ in range(size))), 3)
