"""The `shared` releasing policy: one deposit backs many of a client's tasks.

Expected audit fees are least when each lot's deposit follows the square root of its `Σ c·ĉ`, so
that root is a lot's *weight*. The fund is split by weight among the lots that wait and the next one
to come. The oldest task always leads the next lot, which is why no task starves.
"""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from itertools import islice
from math import sqrt
from typing import NamedTuple

from allocator._limits import CERTAIN, MAX_AMOUNT, MAX_TASKS, chance_up
from allocator._rounding import best_wage
from allocator._tasks import Lot, Release, Task

# One choice looks only this far, so that its cost does not grow with the backlog.
_QUEUE_WINDOW = 2 * MAX_TASKS
_COMPUTING_WINDOW = 32

_LARGE = 10
"""A task is large for an amount of money that is less than this many times its audit cost."""


@dataclass(frozen=True)
class Shared:
    """Release the oldest task with others of its client, under a deposit sized from the load."""

    def choose(
        self, queue: Collection[Task], *, fund: int, locked: int, computing: Collection[Task] = ()
    ) -> list[Release]:
        """What to release now: see `Policy.choose`."""
        free = fund - locked
        oldest = next(iter(queue), None)
        if oldest is None or _short(free, _least_deposit(oldest, fund, part=0)):
            return []
        waiting = list(islice(queue, _QUEUE_WINDOW))
        load = _load(computing, fund)
        lots: list[Lot] = []
        placed = 0.0
        weights = _lot_weights(waiting, fund)
        while waiting:
            deposit = _deposit(waiting[0], weights, placed, load, fund, free)
            if not deposit:
                break
            free -= deposit
            placed += weights[0]
            if waiting[0].max_lot == 1:
                # It leaves the other lots as they were, which spares a pass over the queue.
                lots.append(_fill([waiting.pop(0)], deposit))
                del weights[0]
            else:
                lots.append(_fill(waiting, deposit))
                taken = {task.id for task in lots[-1].tasks}
                waiting = [task for task in waiting if task.id not in taken]
                weights = _lot_weights(waiting, fund)
        return _bundle(lots)


class _Load(NamedTuple):
    """What the tasks that are still being computed tell of the work to come."""

    next_weight: float
    light: bool


def _load(computing: Collection[Task], fund: int) -> _Load:
    sample = list(islice(computing, _COMPUTING_WINDOW))
    if not sample:
        return _Load(0.0, light=True)
    # If work takes time in proportion to its cost, then by Little's law the audit costs of the
    # tasks being computed add up to the money that audits keep locked on average.
    in_audits = sum(task.audit_cost for task in sample) * len(computing) // len(sample)
    weight = sum(sqrt(task.cost * task.audit_cost) for task in sample) / len(sample)
    return _Load(weight, light=3 * in_audits < fund)


def _deposit(
    oldest: Task, weights: Sequence[float], placed: float, load: _Load, fund: int, free: int
) -> int:
    """The deposit for the oldest task's lot, or 0 if it should wait for deposits to return.

    `weights` are those of the lots that wait, and `placed` is that of the lots chosen just now.
    """
    own = weights[0]
    # The next lot gets its part too, but no more than this one: it may be long in coming.
    total = sum(weights) + min(own, load.next_weight)
    # Deposits that audits seldom hold come back soon, so a larger one is worth the wait.
    most = fund // (3 if load.light else 4)

    def least_for(weight: float) -> int:
        return _least_deposit(oldest, fund, min(int(fund * weight / (total + placed)), most))

    if free < oldest.audit_cost or _short(free, least_for(own)):
        return 0
    deposit = max(least_for(own), int(free * own / total))
    # A rest too small for another lot would only lie idle.
    if _short(free - deposit, min(least_for(min(weights)), fund // 4)):
        deposit = free
    return min(deposit, free, MAX_AMOUNT)


def _short(money: int, wanted: int) -> bool:
    """Short by more than a trifle: rounding must not hold back the last of several equal lots."""
    return money < wanted - wanted // 1000


def _least_deposit(oldest: Task, fund: int, part: int) -> int:
    """The deposit worth waiting for: the lot's `part` of the fund, unless the fund is tight.

    Audits tie up about `c·ĉ` of money × time a task whatever the deposit, so cutting a tight fund
    finer lowers wages and frees little. Halves are enough to keep one audit from stopping all.
    """
    if _LARGE * oldest.audit_cost > fund:
        least = max(oldest.audit_cost, fund // 2)
    else:
        least = max(2 * oldest.audit_cost, part)
    return min(least, MAX_AMOUNT)


def _lot_weights(waiting: Sequence[Task], fund: int) -> list[float]:
    """The weights of the lots that the waiting tasks would roughly form, oldest first."""
    products: list[int] = []
    filling: dict[Hashable, tuple[int, int, int]] = {}
    for task in waiting:
        kind = task.client, task.max_lot
        lot, places, room = filling.get(kind, (0, 0, 0))
        if not places or task.cost > room:
            # Audit chances are near `c / D`, so a lot's costs add up to about its deposit at most.
            lot, places, room = len(products), min(task.max_lot, MAX_TASKS), fund // 2
            products.append(0)
        products[lot] += task.cost * task.audit_cost
        filling[kind] = lot, places - 1, room - task.cost
    return [sqrt(product) for product in products]


def _fill(waiting: Sequence[Task], deposit: int) -> Lot:
    """The oldest task, and as many of its client's others as fit, cheapest audit first."""
    oldest = waiting[0]
    # A large task would make a lot of small ones wait out its audit; it will lead a lot of its own.
    dearest = min(deposit, max(2 * oldest.audit_cost, deposit // _LARGE))
    others = [
        task
        for task in waiting[1:]
        if task.client == oldest.client
        and task.audit_cost <= dearest
        and task.max_lot >= oldest.max_lot
    ]
    others.sort(key=lambda task: task.audit_cost)

    tasks: list[Task] = []
    wages: list[int] = []
    room = CERTAIN
    for task in (oldest, *others):
        if len(tasks) == min(oldest.max_lot, MAX_TASKS):
            break
        # No wage exceeds the budget, so this rules most misfits out before a wage is worked out.
        if chance_up(task.cost, task.budget, deposit) > room:
            continue
        wage = best_wage(task.cost, task.audit_cost, task.budget, deposit)
        chance = chance_up(task.cost, wage, deposit)
        if chance <= room:
            tasks.append(task)
            wages.append(wage)
            room -= chance
    return Lot(tuple(tasks), tuple(wages), deposit)


def _bundle(lots: Sequence[Lot]) -> list[Release]:
    """Put each client's lots into as few transactions as will take them in order."""
    releases: list[list[Lot]] = []
    filling: dict[Hashable, tuple[list[Lot], int]] = {}
    for lot in lots:
        client = lot.tasks[0].client
        release, places = filling.get(client, ([], 0))
        if len(lot.tasks) > places:
            release, places = [], MAX_TASKS
            releases.append(release)
        release.append(lot)
        filling[client] = release, places - len(lot.tasks)
    return [tuple(release) for release in releases]
