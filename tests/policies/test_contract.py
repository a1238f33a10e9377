"""What every policy promises the server that runs it."""

import random
from collections.abc import Collection

import pytest

from allocator._policies import POLICY_NAMES, Parallel, make_policy
from tests.policies.escrow_rules import check, ids, locked_by, random_case, regular

POLICIES = [*map(make_policy, POLICY_NAMES), Parallel(0, 0.01), Parallel(0.3, 1)]
every_policy = pytest.mark.parametrize("policy", POLICIES, ids=repr)


def drain(policy, seed):
    """Poll at random moments while tasks finish, deposits return and some are slashed."""
    rng = random.Random(seed)
    computing, fund = random_case(seed)
    queue, deposits = [], []
    while computing or queue:
        for _ in range(rng.randint(0, len(computing))):
            queue.append(computing.pop())
        if deposits and rng.random() < 0.7:
            returned = deposits.pop(rng.randrange(len(deposits)))
            fund -= returned * (rng.random() < 0.03)
        queue = [task for task in queue if task.audit_cost <= fund]

        state = {"fund": fund, "locked": sum(deposits), "computing": tuple(computing)}
        releases = policy.choose(tuple(queue), **state)
        released = check(releases, queue, fund - sum(deposits))
        assert policy.choose(dict(enumerate(queue)).values(), **state) == releases
        if queue and not deposits and not computing:
            assert released
        if released:
            assert queue[0] in released, "the oldest task was passed over"
        queue = [task for task in queue if task not in released]
        deposits += [lot.deposit for release in releases for lot in release]


@every_policy
@pytest.mark.parametrize(
    "seeds",
    [range(100), pytest.param(range(100, 3000), marks=pytest.mark.deep)],
    ids=["few", "many"],
)
def test_every_release_passes_the_escrow_and_the_queue_drains(policy, seeds):
    for seed in seeds:
        drain(policy, seed)


@every_policy
def test_nothing_comes_of_an_empty_queue_or_a_locked_fund(policy):
    assert policy.choose([], fund=768_000, locked=0) == []
    assert policy.choose([], fund=0, locked=0) == []
    assert policy.choose(regular(3), fund=768_000, locked=768_000) == []
    assert policy.choose(regular(3), fund=768_000, locked=800_000) == []


@every_policy
def test_a_task_dearer_than_the_fund_is_never_released(policy):
    assert policy.choose(regular(1), fund=95_999, locked=0) == []
    assert locked_by(policy.choose(regular(1), fund=96_000, locked=0)) == 96_000


@every_policy
@pytest.mark.parametrize("max_lot", [1, 128])
def test_a_long_queue_is_cut_into_releases_that_fit(policy, max_lot):
    queue = regular(300, max_lot=max_lot)
    assert check(policy.choose(queue, fund=10**9, locked=0), queue, 10**9)


class Backlog(Collection):
    """A billion tasks, of which a policy may look at a few."""

    def __len__(self):
        return 10**9

    def __contains__(self, task):
        raise AssertionError("searched the backlog")

    def __iter__(self):
        yield from regular(1000, max_lot=4)
        raise AssertionError("scanned the backlog")


@every_policy
def test_a_choice_does_not_scan_the_backlog(policy):
    assert 0 in ids(policy.choose(Backlog(), fund=768_000, locked=0, computing=Backlog()))


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(ValueError, match="'fast' is not a policy: use one of static, sequential"):
        make_policy("fast")
