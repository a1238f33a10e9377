"""Limits, ceilings, windows and samples follow from the work, the offers and the money."""

import math
from dataclasses import replace

import pytest

from bondwork._client.planning import assurance
from bondwork._client.planning.bidding import bid
from bondwork._client.planning.plan import Wishes, plan_job
from bondwork._client.planning.quote import Refusal
from bondwork._client.store.deal import Windows
from bondwork._client.store.estimate import Billed
from bondwork._programs.fuel import Use
from bondwork._protocol.metering.ceilings import Usage
from bondwork._work.reference import read_fuel
from bondwork._work.spec import OUT_OF_FUEL, Limits
from tests.support.client_parts import group, metering_quote

QUOTE, TRIED = metering_quote(), Use(True, 10**6, 30)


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
