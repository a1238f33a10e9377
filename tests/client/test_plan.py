"""Prices, bundles and the split of a total budget, before anything is saved."""

import random

import pytest

import allocator
from bondwork._base.errors import BondworkError
from bondwork._client.api import notices
from bondwork._client.planning.plan import Wishes, plan_job
from bondwork._client.planning.quote import Refusal
from tests.support.client_parts import A, B, group, quote


def cut(inputs, size, offer=None, **wishes):
    plan = plan_job([group(inputs)], [offer or quote()], Wishes(size, **wishes))
    return [(part.tasks, part.outline.items, part.outline.sample) for part in plan.parts]


def test_a_job_is_cut_evenly():
    assert cut(2001, 1000) == [(1, 667, 90)] * 3
    assert cut(2000, 1000, tolerance=0.01) == [(1, 1000, 459)] * 2


def test_bundles_fit_every_offer():
    assert cut(1000, 1000, quote(max_items=300)) == [(1, 250, 90)] * 4
    for offer in (quote(max_size=50_000), quote(storage=10_000)):
        sizes = [items for _, items, _ in cut(1000, 1000, offer)]
        assert sum(sizes) == 1000 and len(sizes) > 1 and max(sizes) - min(sizes) <= 1


def test_a_job_too_small_to_gain_goes_as_plain_tasks():
    assert cut(2, 1000) == [(2, 0, 0)]
    assert cut(500, 1) == [(500, 0, 0)]


def test_the_most_is_that_of_the_dearest_server_that_would_take_it():
    quotes = [quote(A), quote(B, scale=2), quote(B, scale=5, fund=1)]
    (part,) = plan_job([group(10)], quotes, Wishes()).parts
    assert [price.cost for price in part.prices] == [10_100, 20_200]
    assert part.most == part.prices[1].lock
    with pytest.raises(Refusal, match="its fund of 1 cannot back"):
        plan_job([group(10)], quotes[2:], Wishes())


def test_a_large_job_is_told_what_bundles_would_save():
    def advice(inputs):
        groups, quotes = [group(inputs)], [quote()]
        return notices.saving(plan_job(groups, quotes, Wishes()), groups, quotes, str)

    plain, bundle = 1000 * 17_675, 10_000 + 1000 * 200 + 30_000 + 90 * 600
    assert f"save about {plain - bundle}, and the gas of 999 tasks" in advice(1000)
    assert advice(100) is None


@pytest.mark.parametrize("seed", range(5))
def test_a_total_budget_is_split_as_the_allocator_does_and_beats_an_equal_split(seed):
    chance = random.Random(seed)
    groups = [group(chance.randint(1, 5), 10 ** chance.randint(8, 10)) for _ in range(8)]
    floors = plan_job(groups, [quote()], Wishes()).parts
    count = sum(part.tasks for part in floors)
    total = 2 * count * max(part.cheapest.budget for part in floors)
    parts = plan_job(groups, [quote()], Wishes(total_budget=total)).parts
    prices = [part.cheapest for part in parts for _ in range(part.tasks)]
    costs, fees, budgets = zip(*prices, strict=True)

    assert total - count <= sum(budgets) <= total
    planned = allocator.allocate(costs, fees, [0] * count, [total], sum(fees))
    assert budgets == pytest.approx(list(planned.budget), abs=2)

    def expected_fees(budgets):
        # With each task a client of its own, no budget can move.
        plan = allocator.allocate(costs, fees, range(count), budgets, sum(fees))
        return sum(plan.audit_probability * fees)

    assert expected_fees(budgets) < 0.9 * expected_fees([total // count] * count)


def test_a_total_budget_must_cover_the_floors_and_stand_alone():
    least = 10 * 17_675
    assert plan_job([group(10)], [quote()], Wishes(total_budget=least)).parts[0].budget == 17_675
    with pytest.raises(BondworkError, match=f"too little: the job needs {least}"):
        plan_job([group(10)], [quote()], Wishes(total_budget=least - 1))
    with pytest.raises(BondworkError, match="not both"):
        plan_job([group(10, budget=20_000)], [quote()], Wishes(total_budget=10**6))


def test_the_price_of_bundles_counts_the_budget_that_was_asked_for():
    plan = plan_job([group(300)], [quote()], Wishes(bundle=150, total_budget=10**7))
    assert plan.bundles == 2 and 10**7 <= plan.expected <= plan.most


def test_the_price_that_is_shown_counts_the_challenges():
    def expected(**wishes):
        return plan_job([group(100)], [quote()], Wishes(**wishes)).expected

    fee = 30_300
    assert expected(challenge=0.5) - expected() == 50 * fee
    assert expected(challenge=1, tolerance=0.05) - expected() == 100 * fee


def test_a_budget_that_does_only_for_a_bundle_gets_one_however_few_the_items():
    bundled = plan_job([group(90)], [quote()], Wishes(bundle=1000)).parts[0].cheapest.budget
    plan = plan_job([group(90, budget=bundled // 90 + 1)], [quote()], Wishes(bundle=1000))
    assert (plan.tasks, plan.bundles) == (1, 1)
