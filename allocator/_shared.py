"""The `shared` releasing policy: one deposit backs many of a client's tasks."""

from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass
from itertools import islice

from allocator._exact import best_wage
from allocator._limits import CERTAIN, MAX_AMOUNT, MAX_TASKS, chance_up
from allocator._tasks import Lot, Release, Task

_WINDOW = 2 * MAX_TASKS
"""How far into the queue one choice looks, so that its cost does not grow with the backlog."""


@dataclass(frozen=True)
class Shared:
    """Release the oldest task in a lot with as many of its client's tasks as the lot can hold."""

    def choose(
        self, queue: Collection[Task], *, fund: int, locked: int, computing: Collection[Task] = ()
    ) -> list[Release]:
        """What to release now."""
        free = fund - locked
        waiting: dict[Hashable, Task] = {task.id: task for task in islice(queue, _WINDOW)}
        releases: list[Release] = []
        while waiting:
            head = next(iter(waiting.values()))
            deposit = min(max(fund // 2, head.audit_cost), MAX_AMOUNT)
            if deposit > free:
                break
            lot = _fill((task for task in waiting.values() if task.client == head.client), deposit)
            for task in lot.tasks:
                del waiting[task.id]
            free -= deposit
            releases.append((lot,))
        return releases


def _fill(tasks: Iterable[Task], deposit: int) -> Lot:
    """The first task, and each of the others that still fits under the same deposit."""
    members: list[Task] = []
    wages: list[int] = []
    room, most = CERTAIN, MAX_TASKS
    for task in tasks:
        if task.audit_cost > deposit or len(members) >= min(most, task.max_lot):
            continue
        wage = best_wage(task.cost, task.audit_cost, task.budget, deposit)
        chance = chance_up(task.cost, wage, deposit)
        if chance <= room:
            members.append(task)
            wages.append(wage)
            room, most = room - chance, min(most, task.max_lot)
    return Lot(tuple(members), tuple(wages), deposit)
