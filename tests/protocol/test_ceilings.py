"""A server that keeps to its allowances stays within the ceilings, and its ends are explained."""

import random

import pytest

from bondwork._protocol.meter import Prices
from bondwork._protocol.metering import ceilings
from bondwork._protocol.metering.bill import Bill, lines_of
from bondwork._protocol.metering.ceilings import Pace, Usage
from bondwork._protocol.structs import Task, Terms
from bondwork._work import chunks
from bondwork._work.chunks import Allowance, Request
from bondwork._work.spec import Output
from tests.protocol import metered
from tests.protocol.metered import LIMITS, MOST_OUTPUT, SALT, bill, work

LIMIT = LIMITS.fuel
NO_HURRY = Pace(workers=2, fuel_rate=LIMIT, seconds_left=10**6)
ONE_ITEM = Allowance(0, 0)


def serve(outline, results, chance):
    """Run chunks of any length, several at once, until the ceilings let no other start."""
    usage, lines, todo, running = Usage(outline), [], list(range(outline.items)), []
    while True:
        expected = Allowance(chance.randint(0, 3 * LIMIT), chance.randint(0, 3 * MOST_OUTPUT))
        allowance = usage.allow(expected, [one for one, _ in running], NO_HURRY)
        if todo and allowance and len(running) < 4:
            cut = chance.randint(1, 8)
            running.append((allowance, todo[:cut]))
            del todo[:cut]
        elif running:
            allowance, indices = running.pop(chance.randrange(len(running)))
            ran = chunks.run(Request(LIMITS, indices, allowance), lambda at, _: results[at])
            assert ran.outputs
            lines += lines_of(indices, ran)
            usage.add(ran.fuels, sum(map(len, ran.outputs)))
            todo[:0] = indices[len(ran.outputs) :]
        else:
            return Bill(outline, SALT, sorted(lines))


def test_an_honest_bill_fits_the_submit_and_an_early_end_is_explained():
    early = 0
    for seed in range(500):
        chance = random.Random(seed)
        count = chance.randint(1, 30)
        outline = work(
            count,
            chance.choice((0, 1, chance.randint(0, count))),
            metered.random_prices(chance),
            metered.random_prices(chance),
            most_fuel=int(LIMIT * count ** chance.random()),
            most_size=int(MOST_OUTPUT * (2 * count) ** chance.random()),
            most_sample_fuel=int(LIMIT * count ** chance.random()),
        )
        traps = chance.choice((0, 0.1, 1))
        results = [
            (Output("trap") if chance.random() < traps else Output("ok", bytes(size)), fuel)
            for fuel in metered.random_fuels(chance, count)
            for size in [chance.choice((0, LIMITS.output))]
        ]
        found = serve(outline, [(output.encode(), fuel) for output, fuel in results], chance)
        floor, most_fee, most_wage = ceilings.amounts(outline)
        assert floor <= found.fee <= most_fee and 1 <= found.wage <= most_wage, seed
        assert found.is_explained(10**6, 10**6, LIMIT), seed
        early += len(found.lines) < count
    assert 100 < early < 400


def test_a_chunk_starts_only_if_all_that_runs_would_end_in_time():
    usage, running = Usage(work()), [Allowance(2 * LIMIT, MOST_OUTPUT)]
    assert usage.allow(ONE_ITEM, [], Pace(2, LIMIT, 1)) == Allowance(LIMIT, MOST_OUTPUT)
    assert usage.allow(ONE_ITEM, [], Pace(2, LIMIT, 0.99)) is None
    assert usage.allow(ONE_ITEM, running, Pace(2, LIMIT, 1.99)) is None
    longer = usage.allow(Allowance(5 * LIMIT, 10, 0.5), running, Pace(2, LIMIT, 3))
    assert longer == Allowance(2 * LIMIT, MOST_OUTPUT + 10, 0.5)


def test_a_sample_that_fits_at_its_limits_holds_no_item_back():
    usage = Usage(work(sample=0, most_sample_fuel=LIMIT))
    usage.add([LIMIT], 100)
    assert usage.allow(ONE_ITEM, [Allowance(LIMIT, MOST_OUTPUT)], NO_HURRY)


@pytest.mark.parametrize(
    ("fuel", "seconds_left", "fuel_rate", "is_explained"),
    [
        (LIMIT, 501, LIMIT, True),
        (LIMIT, 502, LIMIT, False),
        (LIMIT, 600, LIMIT // 100, True),
        (LIMIT - 10**6, 0, LIMIT, False),
    ],
)
def test_lateness_explains_an_end_only_after_work_worth_ten_base_prices(
    fuel, seconds_left, fuel_rate, is_explained
):
    found = bill(work(server=Prices(0, 1), auditor=Prices(10, 1)), {0: fuel})
    assert found.is_explained(seconds_left, 1000, fuel_rate) == is_explained


def refusal(outline, max_lot=0, **changes):
    task = Task(b"", b"", *ceilings.amounts(work()))._replace(**changes)
    return ceilings.submit_refusal(outline, Terms(0, 0, 0, max_lot), task)


def test_a_submit_must_be_of_its_works_kind():
    unmetered = work()._replace(meter=None)
    assert refusal(work()) is None and refusal(unmetered, max_lot=1) is None
    assert "was not submitted as metered" in refusal(work(), max_lot=1)
    assert "has no meter" in refusal(unmetered)


@pytest.mark.parametrize("name", ceilings.Amounts._fields)
@pytest.mark.parametrize("more", [-1, 1])
def test_a_submits_amounts_must_be_exact(name, more):
    amount = getattr(ceilings.amounts(work()), name)
    assert "do not follow" in refusal(work(), **{name: amount + more})


@pytest.mark.parametrize(
    "low",
    [{"most_fuel": LIMIT - 1}, {"most_size": MOST_OUTPUT - 1}, {"most_sample_fuel": LIMIT - 1}],
)
def test_each_ceiling_must_have_room_for_one_item(low):
    assert "no room" in refusal(work(**low))
