"""However a metered bundle's chunks turn out, what a server has begun can be billed. No I/O."""

import random
from types import SimpleNamespace

import pytest

from bondwork._config.settings import Settings
from bondwork._daemon.computing.computing import Finished
from bondwork._daemon.storage.chunks import Chunk
from bondwork._protocol.offers import BundleTerms, MeteringTerms, Tariff
from bondwork._server.allowances import BundleAllowances, slots
from bondwork._server.audit_load import auditable
from bondwork._server.rules import with_bundles_allowed
from bondwork._work import chunks
from tests.protocol import metered
from tests.protocol.metered import LIMITS, MOST_OUTPUT


@pytest.mark.parametrize("seed", range(40))
def test_chunks_that_end_in_any_order_stay_within_the_ceilings(seed):
    chance = random.Random(seed)
    fuels, workers = metered.random_fuels(chance, 300), chance.randint(1, 4)
    work = metered.work(
        *(300, chance.randint(0, 20)),
        most_fuel=LIMITS.fuel + chance.randint(0, 2 * sum(fuels)),
        most_size=MOST_OUTPUT + chance.randint(0, 20_000),
        most_sample_fuel=chance.randint(1, 9) * LIMITS.fuel,
    )
    allowances = BundleAllowances(work, (), 10**9, lambda: 10**6, lambda: 10**6)
    todo, in_flight, done = list(range(300)), [], {}
    while True:
        size = min(chance.randint(1, 30), len(todo))
        if size and (allowed := allowances.allow(size, [one for _, one in in_flight], workers)):
            in_flight.append((todo[:size], allowed))
            del todo[:size]
            assert len(in_flight) <= slots(workers)
        elif in_flight:
            items, allowed = in_flight.pop(chance.randrange(len(in_flight)))
            request = chunks.Request(LIMITS, items, allowed)
            ran = chunks.run(request, lambda item, _: (metered.output(item), fuels[item]))
            assert ran.outputs
            allowances.add(Finished(b"", items[0], *ran, 0.1))
            done |= dict(zip(items, ran.fuels, strict=False))
            todo[:0] = items[len(ran.outputs) :]
        else:
            break
    bill = metered.bill(work, dict(sorted(done.items())))
    assert len(done) == 300 or bill.usage.is_full


def test_no_item_starts_that_could_be_late_or_once_the_sample_is_too_slow():
    def allowances(seconds_left):
        return BundleAllowances(metered.work(), (), LIMITS.fuel, lambda: seconds_left, lambda: 5)

    assert allowances(0.9).allow(1, [], 1) is None
    slow = allowances(1)
    for item in range(2):
        assert slow.allow(1, [], 1)
        slow.add(Finished(b"", item, [b"x"], [1], 3.0))
    assert slow.allow(1, [], 1) is None


def test_the_slowest_chunks_are_left_out_until_a_sample_fits_half_of_the_window():
    done = [Chunk(range(n, n + 1), seconds, 0, b"") for n, seconds in enumerate([1, 40, 2, 20])]
    kept = {window: [one.seconds for one in auditable(done, 2, window)] for window in (120, 50, 1)}
    assert kept == {120: [1, 40, 2, 20], 50: [1, 2, 20], 1: []}


@pytest.mark.parametrize(
    ("chain_id", "can_meter", "allowed", "unmetered"),
    [
        (31337, True, None, True),
        (1, True, None, False),
        (1, True, "yes", True),
        (1, False, None, True),
        (1, False, "no", None),
    ],
)
def test_unmetered_bundles_need_leave_where_metering_can_replace_them(
    chain_id, can_meter, allowed, unmetered
):
    tariff = Tariff(1, 1, bundles=BundleTerms(1, 1, 1, 1, MeteringTerms(1) if can_meter else None))
    escrow = SimpleNamespace(chain_id=chain_id, can_meter=can_meter)
    terms = with_bundles_allowed(tariff, Settings.only(allow_unmetered=allowed), escrow).bundles
    assert (terms and terms.unmetered) == unmetered
