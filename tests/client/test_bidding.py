"""Limits, ceilings, windows and samples follow from the work, the offers and the money."""

import math
from dataclasses import replace

import pytest

from bondwork._chain.escrow import Asset
from bondwork._client.api.jobs import Jobs
from bondwork._client.engine.pricing import Pricing, Purse
from bondwork._client.engine.reveal import is_chosen
from bondwork._client.planning import assurance
from bondwork._client.planning.bidding import bid
from bondwork._client.planning.plan import Wishes, plan_job
from bondwork._client.planning.quote import Refusal
from bondwork._client.store.deal import Windows
from bondwork._client.store.estimate import Billed
from bondwork._client.store.peer_table import Record
from bondwork._programs.fuel import Use
from bondwork._protocol.metering.ceilings import Usage
from bondwork._work.reference import read_fuel
from bondwork._work.spec import MIB, OUT_OF_FUEL, OUTPUT_TOO_LARGE, Limits, Output
from tests.support.client_parts import deal, group, metering_quote, task

QUOTE, TRIED = metering_quote(), Use(True, 10**6, 30)
FEW_AUDITS = Wishes(10_000, audited=0.1)


def planned(items=1000, fuel=3 * 10**6, use=TRIED, bundle=10_000, quote=QUOTE):
    (part,) = plan_job([group(items, fuel, use=use)], [quote], Wishes(bundle)).parts
    return part


def best(part, money=math.inf, quote=QUOTE):
    return bid(quote, part.outline, part.budget, part.estimate, money)


def test_an_automatic_limit_is_generous_and_the_ceiling_is_near_the_expected_fuel():
    found = best(planned())
    assert found.work.limits.fuel == 3 * 10**8
    assert found.work.meter.most_fuel == 2 * 10**9 + 5 * 3 * 10**8
    assert (found.release_window, found.audit_window) == (3600, 3600)


@pytest.mark.parametrize("use", [TRIED, None])
@pytest.mark.parametrize("times", [1, 1.1, 1.5, 3, 100])
def test_a_bid_fits_any_money_that_covers_what_was_set_aside(use, times):
    part = planned(use=use)
    found = best(part, times * part.most)
    assert found.price.lock <= times * part.most and not Usage(found.work).is_full
    assert times < 1.5 or not found.is_cramped


def test_with_little_money_the_ceiling_gives_way_and_the_limit_keeps_its_margin():
    part = planned(fuel=3 * 10**9, use=Use(True, 10**9, 30))
    found = best(part, part.most)
    assert found.is_cramped and found.work.limits.fuel == 3 * 10**9
    assert 0.9 * 10**12 < found.work.meter.most_fuel < 10**12


def test_a_few_items_get_all_the_money_before_their_limit_loses_its_margin(tmp_path):
    plan = plan_job([group(12, 9 * 10**9, use=Use(True, 2 * 10**9, 30))], [QUOTE], FEW_AUDITS)
    (part,) = plan.parts
    assert part.bids[0].work.limits.fuel == 3 * 10**9
    limits = []
    for times in (2, 3, 4):
        jobs = Jobs(tmp_path / f"{times}.sqlite", Asset(), times * plan.most)
        jobs.add("job", deal(), plan)
        with jobs.reading() as store:
            (waiting,) = store.tasks.from_position("job", 0, 1)
            pricing = Pricing(store, waiting.deal, [waiting], Purse(10**30, False))
            found = pricing.bid(QUOTE, waiting, part.outline)
        jobs.leave()
        assert found.price.lock <= times * plan.most
        limits.append(found.work.limits.fuel)
    assert limits == [45 * 10**8, 9 * 10**9, 9 * 10**9]


def test_a_limit_that_only_the_windows_hold_down_does_not_wait_for_money():
    short = QUOTE._replace(windows=Windows(60, 3600, False, False))
    found = best(planned(fuel=6 * 10**10, use=Use(True, 10**9, 30)), quote=short)
    assert found.work.limits.fuel == 3 * 10**10 and not found.is_cramped


@pytest.mark.parametrize("bundle", [None, 10_000])
def test_auto_asks_for_no_more_than_the_offers_allow_but_a_given_limit_is_refused(bundle):
    low = metering_quote(max_fuel=2 * 10**6)
    found = best(planned(bundle=bundle, quote=low), quote=low)
    assert found.work.limits.fuel == 2 * 10**6
    assert found.estimate.raised(OUT_OF_FUEL, 2 * 10**6) is None
    with pytest.raises(Refusal, match="the fuel limit is 3,000,000"):
        planned(use=None, bundle=bundle, quote=low)


@pytest.mark.parametrize("bundle", [None, 10_000])
def test_the_windows_grow_for_ten_minutes_unless_the_user_gave_them(bundle):
    fuel = read_fuel("10min") // 4  # These parties have a quarter of the default rate.
    found = best(part := planned(10, fuel, None, bundle))
    assert found.work.limits.fuel == fuel
    assert 4 * fuel <= 10**9 * found.release_window and 5 * fuel <= 10**9 * found.audit_window
    given = best(part, quote=QUOTE._replace(windows=Windows(700, 800, False, False)))
    assert (given.release_window, given.audit_window) == (700, 800)


def test_no_bundle_is_cut_or_priced_by_its_largest_possible_outputs():
    def plan(output):
        own = replace(group(10_000, use=TRIED), limits=Limits(10**6, output=output))
        return plan_job([own], [QUOTE], Wishes(10_000))

    assert plan(16 << 20).bundles == 1 and plan(16 << 20).expected == plan(100).expected


@pytest.mark.parametrize(("items", "bundle"), [(40, 40), (4000, 4000), (4000, 700), (500, 7)])
def test_the_bundles_of_a_job_share_the_sample_that_its_tolerance_needs(items, bundle):
    plan = plan_job([group(items, use=TRIED)], [QUOTE], Wishes(bundle))
    pools = [(part.outline.items, part.outline.sample) for part in plan.parts]
    assert assurance.most_wrong(assurance.risks(*pool) for pool in pools) < 0.05 * items
    assert sum(sample for _, sample in pools) <= 90 + len(pools)


def test_bills_correct_the_estimate_and_many_traps_end_the_generous_limit():
    estimate = planned().estimate
    dear = estimate.after([Billed(100, 10**9, 5000, 10**8, 0, 9, True)])
    assert (dear.fuel, dear.size, dear.generous) == (10**7, 50, 4 * 10**8)
    trapping = estimate.after([Billed(100, 10**9, 5000, 10**6, 9 * 10**8, 9, True)])
    assert trapping.generous == 4 * 10**6


def with_outputs(output, use=TRIED, bundle=10_000, quotes=(QUOTE,)):
    own = replace(group(1000, use=use), limits=Limits(10**6, output=output))
    return plan_job([own], quotes, Wishes(bundle)).parts[0]


@pytest.mark.parametrize("bundle", [None, 10_000])
def test_an_output_that_was_too_large_is_not_bought_again_under_the_same_limit(bundle):
    tariff = replace(QUOTE.server.tariff, limits=Limits(10**14, output=MIB))
    small = QUOTE._replace(server=replace(QUOTE.server, tariff=tariff))
    part = with_outputs(16 * MIB, bundle=bundle, quotes=[small, QUOTE])
    first = best(part, quote=small)
    again = part._replace(estimate=first.estimate.raised(OUTPUT_TOO_LARGE, 10**6))
    assert (first.work.limits.output, best(again).work.limits.output) == (MIB, 16 * MIB)
    with pytest.raises(Refusal, match="the output limit is 2,097,152"):
        best(again, quote=small)


@pytest.mark.parametrize(
    ("use", "terms"),
    [
        (TRIED, {"max_size": 10 * MIB}),
        (TRIED, {"storage": 64 * MIB}),
        (None, {"storage": 64 * MIB}),
    ],
)
def test_little_room_for_outputs_does_not_end_each_bundle_after_one_item(use, terms):
    quote = metering_quote(**terms)
    usage = Usage(best(with_outputs(16 * MIB, use, quotes=[quote]), quote=quote).work)
    usage.add([10**5] * 999, 999 * 30)
    assert not usage.is_full


def test_a_server_that_backs_a_ceiling_of_only_one_item_is_refused():
    part = planned(fuel=3 * 10**9, use=Use(True, 10**9, 30))
    backed = replace(QUOTE.server.staking, max_audit_cost=part.bids[0].price.audit_cost)
    with pytest.raises(Refusal, match="cannot back an audit cost"):
        best(part, quote=QUOTE._replace(server=replace(QUOTE.server, staking=backed)))


@pytest.mark.parametrize("status", [OUT_OF_FUEL, OUTPUT_TOO_LARGE])
def test_a_plain_output_that_would_buy_another_task_is_audited(status):
    estimate, digest = planned(bundle=None).estimate, Output(status).digest()
    assert is_chosen(task(output=digest, estimate_text=estimate.text), Record())
    assert not is_chosen(task(output=digest), Record())
