"""The rules of a plan and other ways to the optimum, sharing no code with the allocator."""

import heapq
import math
from functools import partial
from typing import NamedTuple

import numpy as np


class Case(NamedTuple):
    """The arguments of `allocate`, in order."""

    cost: np.ndarray
    audit_cost: np.ndarray
    client: np.ndarray
    budgets: np.ndarray
    deposit: float

    @property
    def floor(self):
        return least_budgets(self.cost, self.audit_cost)


WORKED = Case([10, 40, 20, 20, 80], [30, 80, 100, 20, 240], [0, 0, 1, 1, 1], [300, 250], 600)


def least_budgets(cost, audit_cost):
    return cost + cost * audit_cost / (cost + audit_cost)


def random_case(seed, orders=6, most_tasks=25):
    """Costs across `orders` of magnitude, and from a hair's breadth of spare money to plenty."""
    rng = np.random.default_rng(seed)
    tasks = int(rng.integers(2, most_tasks + 1))
    cost = 10 ** rng.uniform(0, orders, tasks)
    audit_cost = cost * 10 ** rng.uniform(-0.5, 1, tasks)
    client = np.unique(rng.integers(0, rng.integers(1, 5), tasks), return_inverse=True)[1]
    needed = np.bincount(client, least_budgets(cost, audit_cost))
    budgets = needed * (1 + 10 ** rng.uniform(-2, 0.7, len(needed)))
    return Case(
        cost, audit_cost, client, budgets, audit_cost.sum() * (1 + 10 ** rng.uniform(-2, 1))
    )


def fee(stake, cost, audit_cost):
    """The paper's `f`, as printed."""
    return (stake - np.sqrt(stake**2 - 4 * cost * audit_cost)) / 2


def audit_bill(case, plan):
    return plan.audit_probability @ case.audit_cost


def check_plan(case, plan, max_lot=1):
    """Assert every rule of the model."""
    close = partial(np.testing.assert_allclose, rtol=1e-10)
    close(np.bincount(case.client, plan.budget), case.budgets)
    close(plan.audit_probability, case.cost / (plan.wage + plan.deposit))
    close(plan.wage + plan.audit_probability * case.audit_cost, plan.budget)
    assert (plan.wage >= case.cost).all()
    assert (plan.budget >= case.floor).all()
    assert (plan.deposit >= case.audit_cost).all()

    lots, first, sizes = np.unique(plan.lot, return_index=True, return_counts=True)
    assert plan.lot[np.sort(first)].tolist() == list(range(len(lots)))
    assert sizes.max() <= max_lot
    assert (plan.deposit == plan.deposit[first][plan.lot]).all()
    assert (case.client == case.client[first][plan.lot]).all()
    assert np.bincount(plan.lot, plan.audit_probability).max() <= 1 + 1e-12
    close(np.bincount(case.client[first], plan.deposit[first]), plan.fund_share)
    close(plan.fund_share.sum(), case.deposit)


def pour(stake, product, tasks, amount, steps):
    """The paper's loop: hand out `amount` a δ at a time, each to the task with the least slope."""

    def slope(j):
        return (1 - stake[j] / math.sqrt(stake[j] ** 2 - 4 * product[j])) / 2

    heap = sorted((slope(j), j) for j in tasks)
    for _ in range(steps):
        j = heap[0][1]
        stake[j] += amount / steps
        heapq.heapreplace(heap, (slope(j), j))
    return amount / steps


def greedy(case, steps):
    """Algorithm 2 then Algorithm 1 for each client: every `s`, and the largest δ that was used."""
    product, start = (case.cost * case.audit_cost).tolist(), case.floor + case.audit_cost
    own = [np.flatnonzero(case.client == i) for i in range(len(case.budgets))]
    stake, deltas = start.tolist(), []
    for tasks, budget in zip(own, case.budgets, strict=True):
        deltas.append(pour(stake, product, tasks, budget - case.floor[tasks].sum(), steps))
    spare_fund = case.deposit - case.audit_cost.sum()
    deltas.append(pour(stake, product, range(len(stake)), spare_fund, steps))

    final = start.tolist()
    for tasks in own:
        spare = np.array(stake)[tasks].sum() - start[tasks].sum()
        deltas.append(pour(final, product, tasks, spare, steps))
    return np.array(final), max(deltas)


def phase_three(case, stake):
    """Each task's deposit: as much as fits, to the smallest `f` not yet split."""
    deposit = case.audit_cost.copy()
    for i, budget in enumerate(case.budgets):
        left = set(np.flatnonzero(case.client == i))
        spare = sum(stake[j] - case.audit_cost[j] for j in left) - budget
        while left:
            j = min(left, key=lambda j: fee(stake[j], case.cost[j], case.audit_cost[j]))
            more = min(spare, stake[j] - case.audit_cost[j] - case.floor[j])
            deposit[j] += more
            spare -= more
            left.remove(j)
    return deposit


def partitions(items):
    """Every way to cut a list into lots, each a list."""
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [[items[0]], *rest]
        for index, lot in enumerate(rest):
            yield [*rest[:index], [items[0], *lot], *rest[index + 1 :]]
