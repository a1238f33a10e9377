"""A client spreads tasks over servers by their prices and by the pace that it sees."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

MAX_OPEN_TASKS = 1024
"""More wait in the database, which bounds both memory and the money that is locked."""
OPEN_BUNDLES_A_SERVER = 3
"""One is uploaded while one is computed and one is settled."""
_STANDBY_PRICE = 2
_MEMORY_SECONDS = 60.0


@dataclass
class Pace:
    """A pace says how fast one server has lately finished inputs, while it had any to do."""

    done: float = 0.0
    seconds: float = 0.0
    most_open: int = MAX_OPEN_TASKS
    """This is lowered when the server says that it is too busy."""

    def work(self, seconds: float) -> None:
        kept = math.exp(-seconds / _MEMORY_SECONDS)
        self.done, self.seconds = self.done * kept, self.seconds * kept + seconds

    def finish(self, inputs: int) -> None:
        self.done += inputs
        self.most_open = min(self.most_open + 1, MAX_OPEN_TASKS)

    @property
    def rate(self) -> float | None:
        return self.done / self.seconds if self.done and self.seconds else None


def preferred(costs: Mapping[str, int], caught: Collection[str]) -> dict[str, int]:
    """Choose which to use of the servers that would take a task.

    One that was caught, or that asks over twice as much as another, is only a last resort.
    """
    sound = {server: cost for server, cost in costs.items() if server not in caught} or costs
    least = min(sound.values())
    return {server: cost for server, cost in sound.items() if cost <= _STANDBY_PRICE * least}


def windows(costs: Mapping[str, int], paces: Mapping[str, Pace], tasks: int) -> dict[str, int]:
    """Each server should have a part of `tasks` open, by its pace over its price."""
    rates = {server: paces[server].rate for server in costs}
    known = [rate for rate in rates.values() if rate]
    usual = sum(known) / len(known) if known else 1.0
    weights = {server: (rates[server] or usual) / cost for server, cost in costs.items()}
    total = sum(weights.values())
    return {
        server: max(1, min(math.ceil(round(tasks * weight / total, 6)), paces[server].most_open))
        for server, weight in weights.items()
    }
