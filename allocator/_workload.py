"""What the simulator is fed: tasks that arrive over time, made up or taken from a trace."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Arrival(NamedTuple):
    """A task as it reaches the server. As in the paper, its cost is also its run time."""

    time: float
    cost: float
    client: Hashable


@dataclass(frozen=True)
class Workload:
    """One group of the paper's tasks. The unit of time, τ, is the mean gap between arrivals."""

    tasks: int = 100
    clients: int = 1
    cost: float = 32.0
    heavy_chance: float = 0.1
    heavy_ratio: float = 3.0
    spread: float = 0.0

    def draw(self, random: np.random.Generator) -> list[Arrival]:
        """Poisson arrivals, each from a client picked at random."""
        times = np.cumsum(random.exponential(size=self.tasks))
        heavy = random.random(self.tasks) < self.heavy_chance
        costs = self.cost * np.where(heavy, self.heavy_ratio, 1.0)
        costs *= scatter(random, self.spread, self.tasks)
        # Unlike `integers`, this leaves the draws that follow the same for any number of clients.
        clients = (random.random(self.tasks) * self.clients).astype(int)
        return list(map(Arrival, times.tolist(), costs.tolist(), clients.tolist()))


def scatter(random: np.random.Generator, spread: float, count: int) -> NDArray[np.float64]:
    """Log-normal factors with mean 1 and standard deviation `spread`: all exactly 1 if it is 0."""
    variance = np.log1p(spread**2)
    return random.lognormal(-variance / 2, np.sqrt(variance), count)
