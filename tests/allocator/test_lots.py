"""`allocate` with shared lots."""

import numpy as np
import pytest

from allocator import Infeasible, allocate
from benchmarks._conic import solve
from tests.allocator.references import Case, audit_bill, check_plan, partitions, random_case

HUNDRED = Case(np.full(100, 32.0), np.full(100, 96.0), np.zeros(100, int), [8000], 19_200)


def least_fund(case, max_lot):
    with pytest.raises(Infeasible) as caught:
        allocate(*case._replace(deposit=1e-9), max_lot)
    return caught.value.shortfall + 1e-9


def tight_case(seed, max_lot, **shape):
    """A fund from the least that will do to twice that."""
    case = random_case(seed, **shape)
    return case._replace(deposit=least_fund(case, max_lot) * (1, 1.01, 1.2, 2)[seed % 4])


def test_one_shared_lot_needs_seventy_times_fewer_audits():
    alone, shared = allocate(*HUNDRED), allocate(*HUNDRED, max_lot=100)
    assert alone.audit_probability.mean() == pytest.approx(0.123, abs=5e-4)
    assert shared.audit_probability.mean() == pytest.approx(0.00166, abs=5e-6)
    assert alone.audit_probability.sum() >= 70 * shared.audit_probability.sum()


@pytest.mark.parametrize(("fund", "most_audits"), [(9000, 0.36), (3200, 1), (3000, 3), (2000, 20)])
def test_lots_make_a_plan_of_a_fund_below_the_audit_costs(fund, most_audits):
    case = HUNDRED._replace(deposit=fund)
    with pytest.raises(Infeasible, match="fund is short"):
        allocate(*case)
    plan = allocate(*case, max_lot=100)
    check_plan(case, plan, 100)
    assert plan.audit_probability.sum() <= most_audits


def test_a_lot_may_be_audited_for_certain():
    plan = allocate([32] * 4, [96] * 4, [0] * 4, [4 * 56], 96, max_lot=4)
    assert plan.audit_probability == pytest.approx([0.25] * 4)


def test_tasks_that_cost_far_more_than_their_audits_stay_alone():
    plan = allocate([100] * 3, [1] * 3, [0] * 3, [303], 4, max_lot=3)
    assert plan.lot.tolist() == [0, 1, 2]


@pytest.mark.parametrize("seed", range(40))
def test_never_worse_than_no_lots(seed):
    case, max_lot = random_case(seed), (2, 3, 10, 1000)[seed % 4]
    plan = allocate(*case, max_lot)
    check_plan(case, plan, max_lot)
    assert audit_bill(case, plan) <= audit_bill(case, allocate(*case)) * (1 + 1e-12)


@pytest.mark.parametrize("seed", range(40))
def test_no_subset_of_a_lot_is_worth_cheating_on(seed):
    case = tight_case(seed, 12, orders=2) if seed % 5 else random_case(seed, orders=2)
    plan = allocate(*case, max_lot=12)
    check_plan(case, plan, 12)
    for lot in np.unique(plan.lot):
        (tasks,) = (plan.lot == lot).nonzero()
        cheats = np.arange(2 ** len(tasks))[:, None] >> np.arange(len(tasks)) & 1
        # Play out the draw: each task has the part of its interval that lies below 1.
        drawn = np.diff(np.minimum(plan.audit_probability[tasks].cumsum(), 1), prepend=0)
        saved = cheats @ case.cost[tasks]
        lost = cheats @ (drawn * (plan.wage + plan.deposit)[tasks])
        assert (saved <= lost * (1 + 1e-9)).all()


@pytest.mark.parametrize("seed", range(10))
def test_the_stated_shortfall_is_just_enough(seed):
    case = random_case(seed, orders=2)
    needed = least_fund(case, 8)
    assert needed < case.audit_cost.sum() or len(case.cost) < 4
    check_plan(case._replace(deposit=needed), allocate(*case._replace(deposit=needed), 8), 8)
    with pytest.raises(Infeasible, match="fund is short"):
        allocate(*case._replace(deposit=needed * (1 - 1e-9)), 8)


@pytest.mark.parametrize("seed", [seed for seed in range(24) if seed % 4])
def test_a_conic_solver_barely_improves_the_split_over_the_same_lots(seed):
    case = tight_case(seed, 6, orders=3)
    plan = allocate(*case, max_lot=6)
    assert audit_bill(case, plan) == pytest.approx(solve(*case, plan.lot), rel=2e-3)


@pytest.mark.parametrize(
    ("seed", "tasks"),
    [(seed, 4) for seed in range(4)]
    + [pytest.param(seed, 6, marks=pytest.mark.deep) for seed in range(20)],
)
def test_a_small_client_needs_no_more_fund_than_under_any_lots(seed, tasks):
    rng = np.random.default_rng(seed)
    cost = rng.uniform(1, 10, tasks)
    case = Case(cost, cost * 10 ** rng.uniform(-0.5, 0.7, tasks), np.zeros(tasks, int), None, None)
    case = case._replace(budgets=np.array([case.floor.sum() * rng.uniform(1, 1.5)]))
    needs = []
    for lots in partitions(list(range(tasks))):
        lot = [next(n for n, members in enumerate(lots) if j in members) for j in range(tasks)]
        needs.append(solve(*case, np.array(lot)))
    assert least_fund(case, tasks) == pytest.approx(min(needs), rel=5e-3)
