"""The sample that a tolerance buys, and the bound that a summary states."""

import json
import math
import random

import pytest

from bondwork._client.api import saving, unpacking
from bondwork._client.api.summary import summarise
from bondwork._client.planning import assurance
from bondwork._client.planning.plan import Wishes, plan_job
from bondwork._client.store.attempt import State
from bondwork._work.spec import OK, Output
from tests.support import client_parts


def done(outcome="paid", chance=0.0, **fields):
    audited = outcome in ("matched", "slashed")
    receipt = {
        **{"task": "", "outcome": outcome, "wage": 10 * (outcome != "slashed"), "slashed": 0},
        **{"audited": audited, "audit_fee": 30 * audited, "deposit": 0, "transaction": ""},
        "audit_probability": chance,
    }
    fields = {"state": State.DONE, "verdict": b"v" if audited else None} | fields
    return client_parts.task(receipt=json.dumps(receipt), **fields)


@pytest.mark.parametrize("count", [1, 2, 19, 20, 21, 100, 3000, 10**6])
@pytest.mark.parametrize("tolerance", [0.01, 0.05, 0.5])
def test_the_sample_is_the_smallest_that_finds_the_share_99_times_in_100(count, tolerance):
    sample, wrong = assurance.sample_for(count, tolerance), math.ceil(round(count * tolerance, 9))

    def missed(size):
        return math.comb(count - wrong, size) / math.comb(count, size)

    assert missed(sample) < 0.01 <= missed(sample - 1) * (1 + 1e-6)
    assert assurance.most_wrong([assurance.risks(count, sample)]) <= wrong - 1


def test_a_server_that_fakes_5_in_100_is_caught_by_the_clients_own_choice(monkeypatch):
    plan = plan_job([client_parts.group(400)], [client_parts.quote()], Wishes(tolerance=0.05))
    caught = 0
    for seed in range(1000):
        monkeypatch.setattr(saving.secrets, "SystemRandom", lambda seed=seed: random.Random(seed))
        faked = set(random.Random(-seed - 1).sample(range(400), 20))
        caught += bool(faked & saving.secret_sample(plan))
    assert caught >= 980


@pytest.mark.parametrize("sample", [0, 30])
def test_the_bound_holds_against_a_server_that_fakes_what_is_least_likely_drawn(sample):
    chance = random.Random(sample)
    chances = sorted(chance.choice((0.001, 0.02, 0.2)) for _ in range(300))

    def run(faked):
        chosen = set(chance.sample(range(300), sample))
        audited = [n in chosen or chance.random() < p for n, p in enumerate(chances)]
        if any(audited[:faked]):
            return None
        tries = [
            done("matched" if audited[n] else "paid", p, sample=n in chosen)
            for n, p in enumerate(chances)
        ]
        return summarise(tries, str).bound

    allowed = round(run(0) * 300)
    fooled = sum(
        bound is not None and bound < (allowed + 1) / 300
        for bound in (run(allowed + 1) for _ in range(5000))
    )
    # It is tight as well: one more wrong output than it allows gets through about 1 time in 100.
    assert 20 <= fooled <= 70


def test_a_sample_of_90_says_under_5_per_cent():
    tries = [done("matched", sample=1) if n < 90 else done() for n in range(3000)]
    summary = summarise(tries, str)
    assert (summary.tasks, summary.audited, summary.spent) == (3000, 90, 3000 * 10 + 90 * 30)
    assert str(summary).endswith("With 99% confidence, under 5% of outputs are wrong.")


def test_audits_that_may_all_have_drawn_items_that_ran_out_support_no_bound():
    summary = summarise([done("matched", items=12, sample=2, passed_on=4)], str)
    assert (summary.outputs, summary.bound) == (8, None)


def test_each_bundle_adds_its_own_sample():
    one = summarise([done("matched", items=10_000, sample=90)], str)
    ten = summarise([done("matched", items=10_000, sample=90)] * 10, str)
    assert 0.049 < one.bound < 0.05
    assert ten.bound == pytest.approx(one.bound / 10, rel=0.05)


@pytest.mark.parametrize(
    "tries",
    [
        [done(chance=0.5)] * 100,
        [done("matched", 0.001)] + [done(chance=0.001)] * 100,
        [done("matched", 0.5), done("lapsed", 0.5)] + [done(chance=0.5)] * 100,
        [done("matched", 0.5)] * 100 + [done(chance=0.5, doubtful=True)],
        [done("lapsed", items=10_000, sample=90)],
    ],
    ids=["no audit", "too few", "silent auditor", "a doubtful output", "unaudited bundle"],
)
def test_when_the_audits_support_no_bound_it_says_so(tries):
    summary = summarise(tries, str)
    assert summary.bound is summary.confidence is None and "no bound" in str(summary)


def test_a_replaced_try_counts_for_money_and_not_for_outputs():
    tries = [done(state=State.REPLACED, doubtful=True), done("matched"), done("slashed")]
    summary = summarise(tries, str)
    assert (summary.tasks, summary.spent, summary.slashed, summary.doubtful) == (2, 80, 1, 0)
    assert (summary.bound, summary.confidence) == (0, 1)


def redone_after_a_slash(sampled_again):
    """A's tasks outside the job's sample of 60 in 120 are redone by B."""
    tries = []
    for n in range(120):
        if n < 60:
            tries.append(done("matched" if n else "slashed", position=n, sample=1))
            continue
        again = n - 60 < sampled_again
        tries += [
            done(position=n, state=State.REPLACED, doubtful=True),
            done("matched" if again else "paid", position=n, server=client_parts.B, sample=again),
        ]
    return tries


def test_audits_of_a_caught_server_do_not_vouch_for_the_one_that_redid_its_tasks():
    assert summarise(redone_after_a_slash(0), str).bound is None
    # Six wrong among 60 escape a sample of 30 with a chance of 1.19%, and seven with 0.53%.
    assert summarise(redone_after_a_slash(30), str).bound == 6 / 120


@pytest.mark.parametrize("outcome", ["lapsed", "void"])
def test_a_sample_that_the_auditor_answered_only_in_part_gives_no_bound(outcome):
    state = State.REPLACED if outcome == "void" else State.DONE
    answered = [done("matched", position=n, server=client_parts.B, sample=1) for n in range(30)]
    unanswered = [done(outcome, position=n, state=state, sample=1) for n in range(30, 60)]
    rest = [done(position=n) for n in range(60, 100)]
    assert summarise(answered + rest, str).bound
    assert summarise(answered + unanswered + rest, str).bound is None


@pytest.mark.parametrize("job", ["job", "later"])
def test_the_unchecked_outputs_of_a_forgiven_server_may_all_be_wrong(job):
    forgiven = [done(job=job, position=200 + n) for n in range(100)]
    assert summarise(redone_after_a_slash(30) + forgiven, str).bound == 106 / 220


def test_a_servers_own_sample_does_not_vouch_for_what_it_redid():
    own = [done("matched", position=200 + n, server=client_parts.B, sample=1) for n in range(100)]
    assert summarise(redone_after_a_slash(0) + own, str).bound == 60 / 220


@pytest.mark.parametrize(
    ("tries", "bound"),
    [
        ([done("matched", sample=1)] * 11 + [done()], 1 / 12),
        ([done("matched", items=91, sample=90)], 1 / 91),
    ],
)
def test_a_sample_that_leaves_few_out_still_gives_a_bound(tries, bound):
    assert summarise(tries, str).bound == bound


def test_the_audited_items_of_a_doubtful_bundle_are_not_doubtful():
    report = json.dumps({"sample": [0, 3]})
    bundle = done("matched", items=4, sample=2, report=report, doubtful=True)
    results = unpacking.results(bundle, iter([Output(OK, b"").encode()] * 4), None)
    assert [result.doubtful for result in results] == [False, True, True, False]
    assert summarise([bundle], str).doubtful == 2
