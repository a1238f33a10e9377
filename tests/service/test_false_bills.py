"""A server that cheats on a metered bundle is slashed as often as its bill predicts."""

import math

import pytest

from bondwork._local.cheat import CheatingRunner
from bondwork._protocol.metering.bill import Bill
from bondwork._protocol.outline import Outline
from tests.support.metered_client import audit_of, metered, submit_metered
from tests.support.threaded_parties import Bundled

COUNT, RATE = 8, 0.25


def chance_of_a_slash(bill, false):
    """The even draws and the weighted one must all miss the false items."""
    count, even = len(bill.lines), bill.even_draws
    evenly_missed = math.comb(count - len(false), even) / math.comb(count, even)
    return 1 - evenly_missed * (1 - sum(bill.weights[n] for n in false) / sum(bill.weights))


@pytest.mark.parametrize(
    "runs", [pytest.param(24, marks=pytest.mark.slow), pytest.param(400, marks=pytest.mark.deep)]
)
@pytest.mark.parametrize(("how", "sample"), [("fake", 0), ("pad", 0), ("understate", 1)])
@pytest.mark.timeout(1800)
def test_each_cheat_is_slashed_at_its_predicted_rate(stage, how, sample, runs):
    cheats = []
    stage.start(
        "server", lambda real: cheats.append(CheatingRunner(real, RATE, 1, how)) or cheats[0]
    )
    secret, chances, slashes = bytes(stage.wallets["auditor"].account.key), [], 0
    for start in range(0, runs, 8):
        group = []
        for run in range(start, start + 8):
            inputs = [b"%d %d" % (run, run + 600 * n**2) for n in range(COUNT)]
            bundle = Bundled(stage.files, COUNT, sample, inputs=inputs)
            group.append((bundle, sent := submit_metered(stage, metered(bundle))))
            assert stage.upload("server", sent) == [None]
        for bundle, sent in group:
            outcome = stage.outcome(sent)
            query = f"SELECT bill FROM bills WHERE task = x'{sent.id.hex()}'"
            bill = Bill.decode(Outline.of(sent.work), stage.query("server", query)[0][0])
            works = map(bundle.work.item, bundle.inputs)
            false = {n for n, work in enumerate(works) if work.digest() in cheats[0].skipped}
            is_found = not false.isdisjoint(bill.sample(secret, sent.id))
            assert outcome == ("slashed" if is_found else "matched")
            assert stage.ending(sent).slashed == is_found * audit_of(stage, sent).audit_cost
            chances.append(chance_of_a_slash(bill, false))
            slashes += is_found
    # The seed fixes what is false, but the auditor's new key decides the draws.
    spread = math.sqrt(sum(chance * (1 - chance) for chance in chances))
    print(f"{how}: {slashes} of {runs} slashed, {sum(chances):.1f} ± {spread:.1f} predicted")
    assert sum(chances) > runs / 8 and abs(slashes - sum(chances)) <= 4.5 * spread
