"""Releasing policies: which computed tasks a server releases now, and under what deposits.

A policy keeps no state and does no I/O, so the simulator and the live server run the same objects,
and a server that restarts loses nothing.
"""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import islice
from typing import Protocol

from allocator._exact import plan_exact
from allocator._limits import MAX_AMOUNT, MAX_TASKS
from allocator._model import Infeasible
from allocator._rounding import best_wage
from allocator._shared import Shared
from allocator._tasks import Lot, Release, Task

POLICY_NAMES = ("static", "sequential", "parallel", "shared")


class Policy(Protocol):
    """Decides what a server releases. It may be asked at any moment, and any number of times."""

    def choose(
        self, queue: Collection[Task], *, fund: int, locked: int, computing: Collection[Task] = ()
    ) -> list[Release]:
        """The releases to make now, which lock at most `fund - locked` together.

        `queue` holds the computed tasks, oldest first, and `computing` those still being computed.
        `fund` is the whole fund, and `locked` the part of it under deposits. The caller must have
        refused every task whose audit cost exceeds `fund`. When nothing is locked or computing, a
        queue that is not empty always yields a release.
        """


@dataclass(frozen=True)
class Static:
    """Wait for all tasks and all deposits, then release under the optimal static plan.

    If the fund cannot cover the whole queue, the plan covers its longest head that it can. Steady
    arrivals never leave the server idle, so the wait for them ends once 128 tasks are queued.
    """

    def choose(
        self, queue: Collection[Task], *, fund: int, locked: int, computing: Collection[Task] = ()
    ) -> list[Release]:
        """What to release now: see `Policy.choose`."""
        if locked or (computing and len(queue) < MAX_TASKS):
            return []
        # Double the head until it fails, then bisect, so that the work follows what is released
        # and not the backlog behind it.
        best: list[Release] = []
        fits, fails = 0, len(queue) + 1
        size = max(1, len(_head_below(queue, fund + 1)))
        while fits < size < fails:
            try:
                best, fits = plan_exact(list(islice(queue, size)), fund), size
            except Infeasible:
                fails = size
            size = min(2 * fits, len(queue)) if fails > len(queue) else (fits + fails) // 2
        return best


@dataclass(frozen=True)
class Sequential:
    """The paper's Algorithm 4: one task at a time, with the whole fund as its deposit."""

    def choose(
        self, queue: Collection[Task], *, fund: int, locked: int, computing: Collection[Task] = ()
    ) -> list[Release]:
        """What to release now: see `Policy.choose`."""
        return [] if locked else _head_alone(queue, fund)


@dataclass(frozen=True)
class Parallel:
    """The paper's Algorithm 5: split the free fund over the head of the queue, a deposit a task.

    A round starts when at most `alpha` of the fund is locked, and takes tasks while their audit
    costs stay below `beta` of the free fund.
    """

    alpha: float = 1.0
    beta: float = 0.6

    def __post_init__(self) -> None:
        if not 0 <= self.alpha <= 1:
            raise ValueError(f"alpha must be from 0 to 1, not {self.alpha}")
        if not 0 < self.beta <= 1:
            raise ValueError(f"beta must be above 0 and at most 1, not {self.beta}")

    def choose(
        self, queue: Collection[Task], *, fund: int, locked: int, computing: Collection[Task] = ()
    ) -> list[Release]:
        """What to release now: see `Policy.choose`."""
        free = fund - locked
        if free <= 0 or free < _part_up(1 - self.alpha, fund):
            return []
        tasks = _head_below(queue, _part_up(self.beta, free))
        if len(tasks) > 1:
            return plan_exact([task._replace(max_lot=1) for task in tasks], free)
        # A head too large for `beta` would block the queue for ever, so it goes when all is free.
        return _head_alone(queue, free) if tasks or not locked else []


def make_policy(name: str, alpha: float = Parallel.alpha, beta: float = Parallel.beta) -> Policy:
    """The policy called `name`, one of `POLICY_NAMES`. Only `parallel` uses `alpha` and `beta`."""
    match name:
        case "static":
            return Static()
        case "sequential":
            return Sequential()
        case "parallel":
            return Parallel(alpha, beta)
        case "shared":
            return Shared()
    raise ValueError(f"{name!r} is not a policy: use one of {', '.join(POLICY_NAMES)}")


def _part_up(share: float, amount: int) -> int:
    """`share` of `amount`, rounded up, in integers: a float product is off above 2^53."""
    # Read as a decimal, so that 0.1 of 10 is 1 although the float 0.1 is a little more than that.
    scale = 10**15
    return -(-max(round(share * scale), share > 0) * amount // scale)


def _head_below(queue: Collection[Task], limit: int) -> list[Task]:
    """The longest head of the queue whose audit costs add up to less than `limit`."""
    tasks = []
    for task in queue:
        limit -= task.audit_cost
        if limit <= 0:
            break
        tasks.append(task)
    return tasks


def _head_alone(queue: Collection[Task], free: int) -> list[Release]:
    """The oldest task in a lot of its own, under all of `free` that the escrow takes."""
    task = next(iter(queue), None)
    if task is None or task.audit_cost > free:
        return []
    deposit = min(free, MAX_AMOUNT)
    wage = best_wage(task.cost, task.audit_cost, task.budget, deposit)
    return [(Lot((task,), (wage,), deposit),)]
