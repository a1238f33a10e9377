"""Plans in whole units, against the escrow's checks."""

import random
from fractions import Fraction
from math import ceil

import pytest

from allocator import Infeasible, allocate
from allocator._exact import plan_exact
from allocator._rounding import best_wage
from allocator._tasks import Task
from tests.allocator.cases import MOST, check_releases, exact_case, floor_budget, least_fund


def lots_of(releases):
    return [lot for release in releases for lot in release]


def audit_bill(releases):
    return sum(
        Fraction(task.cost * task.audit_cost, wage + lot.deposit)
        for lot in lots_of(releases)
        for task, wage in zip(lot.tasks, lot.wages, strict=True)
    )


def alike(count, max_lot, cost=32, audit_cost=96, budget=80):
    return [Task(j, "A", cost, audit_cost, budget, max_lot) for j in range(count)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("first", [0, pytest.param(10_000, marks=pytest.mark.deep)])
def test_every_plan_passes_the_escrows_checks(first):
    for seed in range(first, 2 * first + 350):
        tasks, fund = exact_case(seed)
        check_releases(tasks, fund, plan_exact(tasks, fund))


@pytest.mark.parametrize("seed", range(20))
def test_the_least_fund_is_enough_and_a_unit_less_is_not(seed):
    tasks, _ = exact_case(seed, "tight")
    fund = least_fund(tasks)
    check_releases(tasks, fund, plan_exact(tasks, fund))
    with pytest.raises(Infeasible, match="the server's fund is short by 1:"):
        plan_exact(tasks, fund - 1)


@pytest.mark.parametrize("seed", range(20))
def test_lots_are_never_worse_after_rounding(seed):
    tasks, fund = exact_case(seed, "lots")
    alone = plan_exact([task._replace(max_lot=1) for task in tasks], fund)
    assert audit_bill(plan_exact(tasks, fund)) <= audit_bill(alone) * (1 + Fraction(1, 10**14))


@pytest.mark.parametrize("seed", range(20))
def test_rounding_large_amounts_loses_nothing_of_the_optimum(seed):
    tasks, fund = exact_case(seed, "huge")
    tasks = [task._replace(max_lot=1) for task in tasks]
    _, client, cost, audit_cost, _, _ = zip(*tasks, strict=True)
    budgets = [sum(task.budget for task in tasks if task.client == i) for i in range(3)]
    best = allocate(cost, audit_cost, client, budgets, fund).audit_probability @ audit_cost
    assert float(audit_bill(plan_exact(tasks, fund))) == pytest.approx(best, rel=1e-9)


def test_best_wage_is_the_largest_that_the_budget_pays():
    rng = random.Random(0)
    for _ in range(2000):
        most = 2 ** rng.choice((2, 8, 60, 94))
        cost, audit_cost = rng.randint(1, most), rng.randint(1, most)
        budget = floor_budget(cost, audit_cost) + rng.choice((0, rng.randint(0, most)))
        deposit = audit_cost + rng.choice((0, rng.randint(0, most)))
        wage = best_wage(cost, audit_cost, budget, deposit)
        outlay = [w + ceil(Fraction(cost * audit_cost, w + deposit)) for w in (wage, wage + 1)]
        assert wage >= cost
        assert outlay[0] == budget < outlay[1]


def test_best_wage_refuses_a_budget_that_pays_none():
    with pytest.raises(Infeasible, match="pays no wage"):
        best_wage(32, 96, 1, 96)


def test_chances_that_sum_to_one_need_a_unit_more_once_rounded_up():
    # Three thirds, each rounded up, are more than certain; four quarters are not.
    assert least_fund(alike(3, 3, cost=1000, audit_cost=2000, budget=1667)) == 2001
    assert least_fund(alike(4, 4, cost=1000, audit_cost=3000, budget=1750)) == 3000


@pytest.mark.parametrize(
    ("count", "max_lot", "sizes"),
    [(128, 1, [128]), (300, 1, [128, 128, 44]), (250, 100, [100, 100, 50]), (129, 500, [128, 1])],
)
def test_a_large_client_gets_several_releases_of_whole_lots(count, max_lot, sizes):
    tasks = alike(count, max_lot)
    releases = plan_exact(tasks, 10**6)
    check_releases(tasks, 10**6, releases)
    assert [sum(len(lot.tasks) for lot in release) for release in releases] == sizes
    assert len(lots_of(releases)) == ceil(count / min(max_lot, 128))


def test_no_amount_exceeds_the_escrows_limit():
    tasks = [Task(0, "A", 1, 1, MOST), Task(1, "A", 2**90, 2**90, MOST)]
    for fund in (MOST + 2**91, 2 * MOST, 10**400):
        check_releases(tasks, fund, plan_exact(tasks, fund))


def test_a_short_client_is_named():
    tasks = [Task(0, "A", 32, 96, 80), Task(1, "B", 32, 96, 50)]
    with pytest.raises(Infeasible, match="client B is short by 6:") as caught:
        plan_exact(tasks, 1000)
    assert (caught.value.client, caught.value.shortfall) == ("B", 6)


def test_equal_terms_come_back_with_their_own_tasks():
    for name in ("first", "second"):
        task = Task(name, name, 32, 96, 80)
        assert lots_of(plan_exact([task], 96))[0].tasks == (task,)


def test_no_tasks_need_no_releases():
    assert plan_exact([], 100) == []
