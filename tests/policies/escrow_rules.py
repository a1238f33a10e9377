"""The escrow's checks on releases, written out from its rules and not from the policies' code."""

import random

from allocator._limits import least_budget
from allocator._tasks import Task


def ceil_div(top, bottom):
    return (top + bottom - 1) // bottom


def check(releases, queue, free):
    """Fail unless the escrow would take every release. Return the tasks released."""
    waiting = {task.id: task for task in queue}
    released = []
    for release in releases:
        tasks = [waiting.pop(task.id) for lot in release for task in lot.tasks]
        assert 1 <= len(tasks) <= 128
        assert len({task.client for task in tasks}) == 1
        assert sum(map(checked_outlay, release)) <= sum(task.budget for task in tasks)
        released += tasks
    assert locked_by(releases) <= max(free, 0)
    return released


def checked_outlay(lot):
    assert type(lot.deposit) is int
    assert max(task.audit_cost for task in lot.tasks) <= lot.deposit < 2**96
    assert len(lot.tasks) <= min(task.max_lot for task in lot.tasks)
    chances = outlay = 0
    for task, wage in zip(lot.tasks, lot.wages, strict=True):
        assert type(wage) is int
        assert task.cost <= wage < 2**96
        chances += ceil_div(task.cost * 2**128, wage + lot.deposit)
        outlay += wage + ceil_div(task.cost * task.audit_cost, wage + lot.deposit)
    assert chances <= 2**128
    return outlay


def locked_by(releases):
    return sum(lot.deposit for release in releases for lot in release)


def ids(releases):
    return [task.id for release in releases for lot in release for task in lot.tasks]


def regular(count, *, start=0, client="a", max_lot=128, size=1):
    """The paper's regular tasks, or ones `size` times as costly."""
    return [
        Task(start + n, client, 32_000 * size, 96_000 * size, 80_000 * size, max_lot)
        for n in range(count)
    ]


def random_case(seed):
    """Tasks and a fund, from a few wei up to the escrow's limit, often right at a floor."""
    rng = random.Random(seed)
    scale = rng.choice([3, 50, 10**6, 10**18, 2**93])
    tasks = []
    for number in range(rng.choice([1, 2, 5, 12, 25])):
        cost, audit_cost = (rng.randint(1, max(1, scale >> rng.choice([0, 0, 9]))) for _ in "ca")
        budget = least_budget(cost, audit_cost) + rng.choice([0, 1, rng.randint(0, 2 * cost)])
        client, max_lot = rng.choice("aab"), rng.choice([1, 2, 7, 128, 128])
        tasks.append(Task(number, client, cost, audit_cost, budget, max_lot))
    dearest = max(task.audit_cost for task in tasks)
    return tasks, dearest * rng.choice([1, 1, 2, 5, 40, 10**4]) + rng.choice([0, 1, scale // 3])
