"""Static, sequential and parallel releasing, case by case."""

import math

import pytest

from allocator import Infeasible
from allocator._exact import plan_exact
from allocator._policies import Parallel, Sequential, Static
from tests.policies.escrow_rules import ids, locked_by, regular

FUND = 768_000


def test_sequential_stakes_the_whole_fund_on_the_oldest_task():
    ((lot,),) = Sequential().choose(regular(3), fund=FUND, locked=0)
    stake = 80_000 + FUND
    fee = (stake - math.sqrt(stake**2 - 4 * 32_000 * 96_000)) / 2
    assert ([task.id for task in lot.tasks], lot.deposit) == ([0], FUND)
    assert lot.wages == (math.floor(80_000 - fee),)
    assert Sequential().choose(regular(3), fund=FUND, locked=1) == []


@pytest.mark.parametrize(("beta", "count"), [(0.3, 2), (0.5, 3), (0.51, 4), (0.6, 4), (1, 7)])
def test_parallel_takes_tasks_while_audit_costs_stay_strictly_below_beta(beta, count):
    releases = Parallel(1, beta).choose(regular(20), fund=FUND, locked=0)
    assert sorted(ids(releases)) == list(range(count))
    assert {len(lot.tasks) for release in releases for lot in release} == {1}
    assert locked_by(releases) == FUND


@pytest.mark.parametrize("scale", [1, 10**17 + 1])
def test_parallel_starts_a_round_up_to_exactly_alpha(scale):
    queue, fund, edge = regular(3, size=scale), 1_000_000 * scale, 300_000 * scale
    assert locked_by(Parallel(0.3).choose(queue, fund=fund, locked=edge)) == fund - edge
    assert Parallel(0.3).choose(queue, fund=fund, locked=edge + 1) == []


def test_parallel_releases_a_head_too_large_for_beta_alone_once_all_is_free():
    queue = regular(1, size=3) + regular(3, start=1)
    assert Parallel(1, 0.3).choose(queue, fund=FUND, locked=1) == []
    assert ids(Parallel(1, 0.3).choose(queue, fund=FUND, locked=0)) == [0]


@pytest.mark.parametrize(
    ("alpha", "beta", "name"),
    [(-0.1, 1, "alpha"), (2, 1, "alpha"), (math.nan, 1, "alpha"), (1, 0, "beta"), (1, 2, "beta")],
)
def test_parallel_refuses_parameters_out_of_range(alpha, beta, name):
    with pytest.raises(ValueError, match=f"{name} must be"):
        Parallel(alpha, beta)


def test_static_waits_for_tasks_and_deposits_then_plans_everything():
    queue = regular(3, max_lot=1) + regular(2, start=3, client="b", size=2)
    assert Static().choose(queue, fund=FUND, locked=1) == []
    assert Static().choose(queue, fund=FUND, locked=0, computing=regular(1, start=9)) == []
    assert Static().choose(queue, fund=FUND, locked=0) == plan_exact(queue, FUND)


@pytest.mark.parametrize(("max_lot", "count"), [(1, 8), (2, 16)])
def test_static_takes_the_longest_head_that_the_fund_covers(max_lot, count):
    queue = regular(40, max_lot=max_lot)
    assert sorted(ids(Static().choose(queue, fund=FUND, locked=0))) == list(range(count))
    with pytest.raises(Infeasible, match="fund"):
        plan_exact(queue[: count + 1], FUND)


def test_steady_arrivals_cannot_hold_static_back_for_ever():
    state = {"fund": 10**9, "locked": 0, "computing": regular(5, start=500)}
    assert Static().choose(regular(127, max_lot=1), **state) == []
    assert len(ids(Static().choose(regular(128, max_lot=1), **state))) == 128
