"""How a client spreads tasks over servers, by their prices and the pace that it sees. No I/O."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

MAX_OPEN_TASKS = 1024
"""More wait in the database, which bounds both memory and the money that is locked."""
OPEN_BUNDLES_A_SERVER = 3
"""One to upload, one to compute and one to settle."""
_STANDBY_PRICE = 2
_MEMORY_SECONDS = 60.0


@dataclass
class Pace:
    """How fast one server has lately finished inputs, while it had any to do."""

    done: float = 0.0
    seconds: float = 0.0
    most_open: int = MAX_OPEN_TASKS
    """Lowered when the server says that it is too busy."""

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
    """Of the servers that would take a task, those to use.

    One that was caught, or that asks over twice as much as another, is only a last resort.
    """
    sound = {server: cost for server, cost in costs.items() if server not in caught} or costs
    least = min(sound.values())
    return {server: cost for server, cost in sound.items() if cost <= _STANDBY_PRICE * least}


def windows(costs: Mapping[str, int], paces: Mapping[str, Pace], tasks: int) -> dict[str, int]:
    """How many of `tasks` each server should have open: a part by its pace over its price."""
    rates = {server: paces[server].rate for server in costs}
    known = [rate for rate in rates.values() if rate]
    usual = sum(known) / len(known) if known else 1.0
    weights = {server: (rates[server] or usual) / cost for server, cost in costs.items()}
    total = sum(weights.values())
    return {
        server: max(1, min(math.ceil(round(tasks * weight / total, 6)), paces[server].most_open))
        for server, weight in weights.items()
    }
