"""No false bill pays, given the sample's exact chances, and the sample has those chances."""

import math
import random
from collections import Counter
from fractions import Fraction

import pytest

from bondwork._protocol.metering.bill import Bill
from bondwork._work.spec import MIB
from tests.protocol import metered
from tests.protocol.metered import LIMITS, MOST_OUTPUT, SALT, TASK, line

ROUNDING = 2
"""A wage is rounded up once for its fuel and once for its bytes."""


def missed(bill, positions):
    """Return the chance that the sample has none of `positions`."""
    count, even = len(bill.lines), bill.even_draws
    evenly = Fraction(math.comb(count - len(positions), even), math.comb(count, even))
    return evenly * (1 - Fraction(sum(bill.weights[at] for at in positions), sum(bill.weights)))


def cheats(chance, true):
    """Yield lines, each with whether it is false and whether its item was run."""

    def listed(one, way):
        if way == "faked":
            fuel = chance.choice((0, one.fuel, LIMITS.fuel, chance.randint(0, LIMITS.fuel)))
            return line(one.item, fuel, chance.choice((one.size, MOST_OUTPUT))), True, False
        fuel = {
            "true": one.fuel,
            "padded": min(chance.choice((one.fuel + 1, 2 * one.fuel, LIMITS.fuel)), LIMITS.fuel),
            "understated": chance.choice((0, one.fuel // 2, max(one.fuel - 1, 0))),
        }[way]
        return one._replace(fuel=fuel), fuel != one.fuel, True

    ways = ("faked", "padded", "understated", "left out")
    for _ in range(12):
        mix = chance.sample(ways, chance.randint(1, 4))
        share = chance.choice((1 / len(true), 0.1, 0.5, 1))
        chosen = [chance.choice(mix) if chance.random() < share else "true" for _ in true]
        yield [listed(one, way) for one, way in zip(true, chosen, strict=True) if way != "left out"]


def best_gain(seed, kind=Bill):
    """Return the most that a false bill is expected to earn beyond honest work."""
    chance = random.Random(seed)
    count = chance.choice((1, 2, 3, 10, 40))
    sample = chance.choice((0, 0, 1, chance.randint(0, count)))
    prices = metered.random_prices(chance)
    work = metered.work(count, sample, prices, metered.random_prices(chance))
    fuels = metered.random_fuels(chance, count)
    true = [line(i, fuel, chance.randint(21, MOST_OUTPUT)) for i, fuel in enumerate(fuels)]
    # Running an item costs the server anything up to all that it is paid for it.
    margin = chance.choice((0, Fraction(1, 2), 1))
    costs = [margin * (prices.item + Fraction(fuel * prices.fuel, 10**6)) for fuel in fuels]
    honest, gains = kind(work, SALT, true).wage - sum(costs), [-math.inf]
    for listed in cheats(chance, true):
        if false := [at for at, (_, is_false, _) in enumerate(listed) if is_false]:
            bill = kind(work, SALT, [one for one, _, _ in listed])
            passes = missed(bill, false)
            spent = sum(costs[one.item] for one, _, is_run in listed if is_run)
            gains.append(passes * bill.wage - (1 - passes) * bill.fee - spent - honest)
    return max(gains)


def test_no_mix_of_faked_padded_and_understated_items_beats_honest_work():
    assert [seed for seed in range(600) if best_gain(seed) >= ROUNDING] == []


def test_a_draw_by_fuel_alone_would_let_cheating_pay():
    class ByFuel(Bill):
        @property
        def weights(self):
            return [max(one.fuel, 1) for one in self.lines]

    assert any(best_gain(seed, ByFuel) > 1000 for seed in range(600))


@pytest.mark.parametrize("sample", [0, 1, 5, 12])
def test_the_sample_has_the_exact_chances(sample):
    fuels = {0: 0, 1: 10**6, 3: 10**7, 4: 10**8, 8: 3 * 10**7, 11: 10**6}
    bill, draws = metered.bill(metered.work(12, sample), fuels), 3000
    samples = Counter(bill.sample(b"%d" % secret, TASK) for secret in range(draws))
    assert {len(one) for one in samples} <= {bill.even_draws, bill.even_draws + 1}
    for mask in range(1, 2 ** len(fuels)):
        positions = [at for at in range(len(fuels)) if mask >> at & 1]
        items = {bill.indices[at] for at in positions}
        seen = sum(times for one, times in samples.items() if items.isdisjoint(one))
        expected = missed(bill, positions)
        assert abs(seen - draws * expected) <= 4 * math.sqrt(draws * expected * (1 - expected))


def test_the_fee_is_the_auditors_price_for_the_expected_sample():
    for seed in range(200):
        chance = random.Random(seed)
        count, prices = chance.randint(1, 20), metered.random_prices(chance)
        work = metered.work(count, chance.randint(0, count), metered.random_prices(chance), prices)
        listed = sorted(chance.sample(range(count), chance.randint(1, count)))
        fuels = metered.random_fuels(chance, len(listed))
        bill = metered.bill(work, dict(zip(listed, fuels, strict=True)))
        runs = sum(
            (1 - missed(bill, [at])) * (prices.item + Fraction(fuel * prices.fuel, 10**6))
            for at, fuel in enumerate(fuels)
        )
        size = work.packed_size + sum(one.size + 52 for one in bill.lines)
        price = prices.base + math.ceil(runs) + math.ceil(Fraction(size * prices.data, MIB))
        assert bill.fee == max(price, 1), seed
