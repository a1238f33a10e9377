"""An offer says whether its party meters, and stays readable across releases."""

import json
from dataclasses import replace

import pytest

from bondwork._protocol.encoding import Malformed
from bondwork._protocol.meter import Prices
from bondwork._protocol.offers import BundleTerms, MeteringTerms, Offer, Tariff
from tests.protocol.metered import AUDITOR, LIMITS, SERVER, work

ADDRESS = "0x" + "11" * 20
METERING = MeteringTerms(fuel_rate=10**7, slots=4)
UNMETERED = work()._replace(meter=None)


def tariff(prices=SERVER, max_size=10**6, metering=METERING, unmetered=True):
    terms = BundleTerms(prices.item, prices.data, 100, max_size, metering, unmetered)
    return Tariff(prices.base, prices.fuel, bundles=terms)


def test_fixed_prices_are_as_released():
    # The bundle may carry 112 + 8 * (1064 + 36) = 8912 bytes.
    assert tariff().price(UNMETERED, "server") == 1000 + 8 * 30 + 5600 + 425
    assert tariff().price(UNMETERED, "auditor") == 1000 + 2 * 30 + 1400 + 425
    assert tariff().price(UNMETERED._replace(items=0), "server") == 1000 + 700
    assert Tariff(0, 0).price(UNMETERED._replace(items=0), "server") == 1


def test_an_offer_without_the_terms_takes_only_unmetered_bundles():
    offer = Offer("auditor", ADDRESS, 1, ADDRESS, tariff(unmetered=False))
    assert Offer.decode(offer.encode()) == offer
    fields = json.loads(offer.encode())
    assert fields["version"] == 1
    del fields["tariff"]["bundles"]["metering"], fields["tariff"]["bundles"]["unmetered"]
    released = Offer.decode(json.dumps(fields).encode()).tariff
    assert released.refusal(UNMETERED, "server", 10**6) is None
    assert released.refusal(work(), "server", 10**6) == "it takes no metered bundles"


def test_a_fuel_rate_of_zero_is_malformed():
    offer = Offer("auditor", ADDRESS, 1, ADDRESS, tariff(metering=replace(METERING, fuel_rate=0)))
    with pytest.raises(Malformed):
        Offer.decode(offer.encode())


def test_an_unmetered_bundle_needs_leave_and_a_sample():
    assert "only metered" in tariff(unmetered=False).refusal(UNMETERED, "server", 10**6)
    assert "needs a sample" in tariff().refusal(UNMETERED._replace(sample=0), "server", 10**6)
    assert tariff(unmetered=False).refusal(work(sample=0), "server", 0) is None


@pytest.mark.parametrize("name", Prices._fields)
@pytest.mark.parametrize(("role", "prices"), [("server", SERVER), ("auditor", AUDITOR)])
def test_each_hashed_price_must_reach_the_offers(name, role, prices):
    def refusal(more):
        hashed = prices._replace(**{name: getattr(prices, name) + more})
        return tariff(prices).refusal(work(**{role: hashed}), role, 0)

    assert refusal(0) is None and refusal(1) is None
    assert f"its {name} price is {getattr(prices, name)}," in refusal(-1)


def test_a_metered_bundle_is_sized_by_its_ceiling():
    assert tariff(max_size=2528).refusal(work(most_size=2000), "server", 0) is None
    assert "2,529 bytes" in tariff(max_size=2528).refusal(work(most_size=2001), "server", 0)


def test_an_auditor_bounds_the_windows_and_the_sample():
    outline, day = work(most_sample_fuel=LIMITS.fuel), 24 * 3600
    assert METERING.window_refusal(outline, day, 50) is None
    assert "the sample may need" in METERING.window_refusal(outline, day, 49)
    assert "windows of" in METERING.window_refusal(outline, day + 1, 50)
    assert "windows of" in METERING.window_refusal(outline, day, day + 1)
