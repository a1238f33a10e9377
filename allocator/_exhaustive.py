"""Trying every way to form lots, for clients with few tasks: there a greedy packing loses most."""

from functools import cache

import numpy as np

from allocator._lots import fund_needed, thrifty_split
from allocator._model import Indices, Problem

_MOST_TASKS = 7
_MOST_WORK = 200_000


def leanest_small_lots(problem: Problem) -> Indices | None:
    """The lots that need the least fund for each small client; other tasks are left alone."""
    counts = np.bincount(problem.client)
    by_client, starts = np.argsort(problem.client, kind="stable"), counts.cumsum() - counts
    lot, work = np.arange(len(problem.cost)), 0
    for size in range(2, _MOST_TASKS + 1):
        (clients,) = (counts == size).nonzero()
        if not len(clients):
            continue
        ways = _partitions(size)
        clients = clients[: (_MOST_WORK - work) // ways.size]
        if len(clients):
            work += len(clients) * ways.size
            tasks = by_client[starts[clients, None] + np.arange(size)]
            best = _leanest_ways(problem, clients, tasks, ways)
            # Each lot is named after one of its client's tasks, so that no two names clash.
            lot[tasks] = np.take_along_axis(tasks, ways[best], axis=1)
    return np.unique(lot, return_inverse=True)[1] if work else None


@cache
def _partitions(size: int) -> Indices:
    """One row for each way to cut `size` tasks into lots, holding the lot of each task."""
    ways = [[0]]
    for _ in range(size - 1):
        ways = [[*way, lot] for way in ways for lot in range(max(way) + 2)]
    return np.array(ways, np.intp)


def _leanest_ways(problem: Problem, clients: Indices, tasks: Indices, ways: Indices) -> Indices:
    """Solve every way of every client at once, each as if it were a client of its own."""
    copies = tasks.repeat(len(ways), axis=0).ravel()
    trial = np.arange(len(clients) * len(ways)).repeat(ways.shape[1])
    names = trial * ways.shape[1] + np.tile(ways.ravel(), len(clients))
    lot = np.unique(names, return_inverse=True)[1]
    trials = Problem(
        problem.cost[copies],
        problem.audit_cost[copies],
        trial,
        problem.max_lot[copies],
        problem.least_budget[copies],
        problem.spare[clients].repeat(len(ways)),
        problem.grain,
    )
    needed = fund_needed(trials, thrifty_split(trials, lot))
    needed[trial[np.bincount(lot)[lot] > trials.max_lot]] = np.inf
    best: Indices = needed.reshape(len(clients), -1).argmin(axis=1)
    return best
