"""A discrete-event simulation of one honest server that releases tasks under a policy.

A task is computed as soon as it arrives, waits for its release, is audited if the draw picks it,
and settles one confirmation time later. An audit takes as long as it costs. A deposit returns when
the last task of its lot settles.
"""

import heapq
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from allocator._limits import least_budget
from allocator._policies import Policy
from allocator._tasks import Lot, Task
from allocator._workload import Arrival, scatter

_UNITS = 10**9
"""Whole units of money in one unit of cost: policies work in integers, as they do on chain."""

DELAY_PARTS = ("compute", "release", "audit", "confirm")


@dataclass(frozen=True)
class Terms:
    """The server's fund, the chain's speed and what clients offer. The defaults are the paper's."""

    fund: float = 768.0
    confirm_time: float = 2.0
    budget_ratio: float = 2.5
    audit_ratio: float = 3.0
    max_lot: int = 1
    confirm_spread: float = 0.0


class Group(NamedTuple):
    """One group's result. `delays` has a row a finished task, and a column a `DELAY_PARTS` name."""

    delays: NDArray[np.float64]
    wage: float
    budget: float
    cost: float
    duration: float
    audited: int
    lots: int
    rejected: int


def run_group(
    policy: Policy, arrivals: Sequence[Arrival], terms: Terms, random: np.random.Generator
) -> Group:
    """Follow every task from its arrival until it settles."""
    return _Server(policy, arrivals, terms, random).run()


class _Event(IntEnum):
    ARRIVED = 0
    COMPUTED = 1
    RETURNED = 2


class _Server:
    def __init__(
        self, policy: Policy, arrivals: Sequence[Arrival], terms: Terms, random: np.random.Generator
    ) -> None:
        self.policy = policy
        self.arrivals = arrivals
        self.fund = round(terms.fund * _UNITS)
        self.tasks = [_task(index, arrival, terms) for index, arrival in enumerate(arrivals)]
        # Luck belongs to a task, not to a moment, so that policies are compared on the same luck.
        self.draws: list[float] = random.random(len(arrivals)).tolist()
        factors = scatter(random, terms.confirm_spread, len(arrivals))
        self.confirm_times: list[float] = (terms.confirm_time * factors).tolist()

        self.events: list[tuple[float, _Event, int]] = []
        # A plain dict would be rescanned from its first slot ever used, on each look at the head.
        self.computing: OrderedDict[int, Task] = OrderedDict()
        self.queue: OrderedDict[int, Task] = OrderedDict()
        self.locked = 0

        self.delays: list[tuple[float, float, float, float]] = []
        self.wage = self.audited = self.lots = 0

    def run(self) -> Group:
        accepted = [task for task in self.tasks if task.audit_cost <= self.fund]
        order = sorted((self.arrivals[_index(task)].time, _index(task)) for task in accepted)
        upcoming = ((time, _Event.ARRIVED, index) for time, index in order)
        if first := next(upcoming, None):
            self.events.append(first)
        start = now = first[0] if first else 0.0

        while self.events:
            now, event, value = heapq.heappop(self.events)
            if event is _Event.ARRIVED:
                self.computing[value] = self.tasks[value]
                heapq.heappush(
                    self.events, (now + self.arrivals[value].cost, _Event.COMPUTED, value)
                )
                if following := next(upcoming, None):
                    heapq.heappush(self.events, following)
            elif event is _Event.COMPUTED:
                self.queue[value] = self.computing.pop(value)
            else:
                self.locked -= value
            if not self.events or self.events[0][0] > now:
                self._release(now)

        if self.queue:
            raise RuntimeError(f"{self.policy} never released {len(self.queue)} tasks")
        return Group(
            delays=np.array(self.delays, dtype=float).reshape(-1, len(DELAY_PARTS)),
            wage=self.wage / _UNITS,
            budget=sum(task.budget for task in accepted) / _UNITS,
            cost=sum(task.cost for task in accepted) / _UNITS,
            duration=now - start,
            audited=self.audited,
            lots=self.lots,
            rejected=len(self.tasks) - len(accepted),
        )

    def _release(self, now: float) -> None:
        """Ask the policy until it has nothing more, as a live server that polls would."""
        queue, computing = self.queue.values(), self.computing.values()
        while queue and (
            releases := self.policy.choose(
                queue, fund=self.fund, locked=self.locked, computing=computing
            )
        ):
            for release in releases:
                confirm_time = self.confirm_times[_index(release[0].tasks[0])]
                for lot in release:
                    self._settle(lot, now, confirm_time)

    def _settle(self, lot: Lot, now: float, confirm_time: float) -> None:
        drawn = self._draw(lot)
        for task in lot.tasks:
            del self.queue[_index(task)]
            arrival = self.arrivals[_index(task)]
            waited = now - (arrival.time + arrival.cost)
            audit_time = task.audit_cost / _UNITS if task is drawn else 0.0
            self.delays.append((arrival.cost, waited, audit_time, confirm_time))
        held = confirm_time + (drawn.audit_cost / _UNITS if drawn else 0.0)
        heapq.heappush(self.events, (now + held, _Event.RETURNED, lot.deposit))
        self.locked += lot.deposit
        self.wage += sum(lot.wages)
        self.audited += drawn is not None
        self.lots += 1

    def _draw(self, lot: Lot) -> Task | None:
        """At most one task, each with chance `c / (w + D)`, as under the escrow's single draw."""
        left = 1.0
        for task, wage in zip(lot.tasks, lot.wages, strict=True):
            chance = task.cost / (wage + lot.deposit)
            if self.draws[_index(task)] * left < chance:
                return task
            left -= chance
        return None


def _task(index: int, arrival: Arrival, terms: Terms) -> Task:
    cost = max(1, round(arrival.cost * _UNITS))
    audit_cost = max(1, round(arrival.cost * terms.audit_ratio * _UNITS))
    budget = max(round(cost * terms.budget_ratio), least_budget(cost, audit_cost))
    return Task(index, arrival.client, cost, audit_cost, budget, terms.max_lot)


def _index(task: Task) -> int:
    return cast(int, task.id)
