"""What a pool buys, and how surely that catches a cheat, without a chain."""

import random
from dataclasses import replace

import pytest

from bondwork._client.planning.choice import choose_plan
from bondwork._client.planning.forecast import bound_of, forecast
from bondwork._client.planning.plan import Wishes, plan_job
from bondwork._programs.fuel import Use, with_margin
from bondwork._protocol.metering.bill import Bill, Line
from tests.support.client_parts import A, B, group, metering_quote, quote

TINY, LONG = 10**6, 10**10


def job(count, used):
    return [group(count, with_margin(used), use=Use(True, used, 10))]


def exact_price(count, used):
    return plan_job([group(count, used)], [metering_quote()], Wishes()).expected


def chosen(count, used, quotes=None, start_small=True, **wishes):
    return choose_plan(
        job(count, used), quotes or [metering_quote()], Wishes(**wishes), start_small
    )


def is_caught(plan, fakes, chance):
    """Each bundle is sampled as its auditor would."""
    first = 0
    for part in plan.parts:
        work = part.bids[0].work
        lines = [Line(item, 1, 10, bytes(32)) for item in range(work.items)]
        sample = Bill(work, bytes(32), lines).sample(chance.randbytes(32), bytes(32))
        if any(first + item in fakes for item in sample):
            return True
        first += work.items
    return False


@pytest.mark.parametrize("used", [TINY, LONG])
@pytest.mark.parametrize(("count", "share"), [(100, 0.9), (1000, 0.99)])
def test_at_the_defaults_a_server_that_fakes_a_tenth_is_caught(count, share, used):
    plan, chance, trials = chosen(count, used), random.Random(0), 400
    fakes = (set(chance.sample(range(count), count // 10)) for _ in range(trials))
    assert sum(is_caught(plan, own, chance) for own in fakes) >= share * trials
    assert plan.expected <= exact_price(count, used)


def test_it_spends_what_plain_tasks_would_cost_but_buys_no_bound_beyond_five_percent():
    assert 0.95 < chosen(100, LONG).expected / exact_price(100, LONG) <= 1
    assert 0.1 < bound_of(chosen(100, LONG)) < 0.2
    for count, used in (100, TINY), (5000, LONG):
        assert 0.04 <= bound_of(plan := chosen(count, used)) < 0.05
        assert plan.expected < 0.7 * exact_price(count, used)


@pytest.mark.parametrize("quotes", [[quote()], [metering_quote()]])
@pytest.mark.parametrize("count", [1, 5, 100, 3000])
def test_a_tolerance_is_bought_whatever_it_costs(count, quotes):
    assert bound_of(chosen(count, LONG, quotes, tolerance=0.01)) < 0.01


def test_plain_tasks_are_bought_where_they_are_cheaper_or_nothing_else_is_offered():
    usual = quote()
    no_bundles = replace(usual.server, tariff=replace(usual.server.tariff, bundles=None))
    assert chosen(1, TINY).bundles == 0
    assert chosen(1000, TINY, [usual._replace(server=no_bundles)]).tasks == 1000


def test_the_first_bundles_are_small_and_each_server_gets_one():
    def sizes(*args, **keywords):
        return [part.outline.items for part in chosen(*args, **keywords).parts]

    assert sizes(1000, LONG) == [8, 64, 928]
    assert sizes(1000, LONG, [metering_quote(A), metering_quote(B)], start_small=False) == [500] * 2


def test_a_forecast_follows_the_fuel():
    short, long = (forecast([chosen(1000, used)], [metering_quote()], str) for used in (TINY, LONG))
    assert short.tasks == 1000 and short.seconds < 10 < 330 < long.seconds < 400
    assert "roughly 7 min. With 99% confidence, at most 4." in str(long)


def test_a_given_fuel_limit_counts_in_the_choice_and_in_the_forecast():
    quotes = [metering_quote()]
    given, tried = choose_plan([group(100, LONG)], quotes, Wishes()), chosen(100, LONG, None, False)
    assert bound_of(given) == pytest.approx(bound_of(tried), abs=0.02)
    found = forecast([given], quotes, str)
    assert found.price == pytest.approx(tried.expected, rel=0.05)
    assert "whole fuel limit" in str(found) and not forecast([tried], quotes, str).caveat
