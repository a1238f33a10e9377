"""Seeded cases for exact plans, and the escrow's checks stated apart from the allocator's."""

import random
from fractions import Fraction
from math import ceil

from allocator import Infeasible
from allocator._exact import plan_exact
from allocator._tasks import Task

KINDS = ("tiny", "floors", "huge", "spread", "lots", "tight", "crowd")
MOST = 2**96 - 1


def floor_budget(cost, audit_cost):
    return ceil(cost + Fraction(cost * audit_cost, cost + audit_cost))


def exact_case(seed, kind=None):
    """`(tasks, fund)` that `plan_exact` can plan. Ids count from 0, and clients are 0 to 2.

    The kinds, taken in turn by `seed`: costs of 1 to 4; budgets and fund exactly at their floors;
    amounts above 2^53 (the fund below 2^90); costs across six orders of magnitude; lots on an
    ample fund; lots on the least fund or little more; one client with more tasks than a release.
    """
    rng = random.Random(seed)
    kind = kind or KINDS[seed % len(KINDS)]
    sized = kind if kind in ("tiny", "huge", "spread") else rng.choice(("tiny", "huge", "spread"))
    shared = kind in ("lots", "tight") or (kind != "floors" and rng.random() < 0.4)
    clients = 1 if kind == "crowd" else rng.randint(1, 3)
    limits = [rng.choice((2, 3, 8, 100, 128)) if shared else 1 for _ in range(clients)]
    tasks = []
    for number in range(rng.randint(129, 200) if kind == "crowd" else rng.randint(1, 14)):
        if sized == "tiny":
            cost, audit_cost = rng.randint(1, 4), rng.randint(1, 9)
        else:
            cost = rng.randint(2**54, 2**70) if sized == "huge" else int(10 ** rng.uniform(1, 7))
            audit_cost = cost * rng.randint(20, 800) // 100 + rng.randint(0, 9)
        budget = floor_budget(cost, audit_cost)
        if kind != "floors":
            budget += rng.choice((0, 1, rng.randint(0, 3 * cost)))
        client = rng.randrange(clients)
        limit = limits[client] if rng.random() < 0.85 else rng.randint(1, limits[client])
        tasks.append(Task(number, client, cost, audit_cost, budget, limit))

    alone = sum(task.audit_cost for task in tasks)
    if kind == "floors":
        return tasks, alone
    if kind == "tight":
        least = least_fund(tasks)
        return tasks, least + rng.choice((0, 1, rng.randint(0, alone - least)))
    return tasks, alone + rng.choice((1, rng.randint(0, alone), rng.randint(0, 100 * alone)))


def least_fund(tasks):
    """The fund that the allocator asks for when it is given none."""
    try:
        plan_exact(tasks, 0)
    except Infeasible as error:
        return error.shortfall
    raise AssertionError("a plan was made with no fund")


def check_releases(tasks, fund, releases):
    """Assert all that the escrow checks, and that no unit of money is lost."""
    lots = [lot for release in releases for lot in release]
    assert sorted(task for lot in lots for task in lot.tasks) == sorted(tasks)
    assert sum(lot.deposit for lot in lots) == min(fund, MOST * len(lots))
    for release in releases:
        members = [task for lot in release for task in lot.tasks]
        assert 1 <= len(members) <= 128
        assert len({task.client for task in members}) == 1
        outlay = 0
        for lot in release:
            assert type(lot.deposit) is int
            assert max(task.audit_cost for task in lot.tasks) <= lot.deposit <= MOST
            assert len(lot.tasks) <= min(task.max_lot for task in lot.tasks)
            chances = 0
            for task, wage in zip(lot.tasks, lot.wages, strict=True):
                assert type(wage) is int
                assert task.cost <= wage <= MOST
                chance = Fraction(task.cost, wage + lot.deposit)
                chances += ceil(chance * 2**128)
                outlay += wage + ceil(chance * task.audit_cost)
            assert chances <= 2**128
        assert outlay == sum(task.budget for task in members)
