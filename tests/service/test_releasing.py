"""What a server releases, within its limits, under every policy. No chain."""

import random
from collections import Counter

import pytest

from bondwork._base.limits import CERTAIN, chance_up, expected_fee_up, least_budget
from bondwork._base.policies import POLICY_NAMES, make_policy
from bondwork._protocol import structs
from bondwork._protocol.events import Submitted
from bondwork._protocol.ledger import Entry
from bondwork._server.releasing import Backlog, Releasing, client_of, deposits, policy_tasks
from bondwork._server.stakes import Shares

FUND = 10**9


def entries(client, prices, max_lot=1):
    tasks = tuple(structs.Task(b"", b"", c, a, least_budget(c, a) + more) for c, a, more in prices)
    terms = structs.Terms(0, 0, 0, max_lot)
    batch = Submitted(structs.Parties(client, "server", "auditor"), client.encode(), terms, tasks)
    return [Entry(f"{client} {n}".encode(), batch, n) for n in range(len(tasks))]


def usual(client, count, max_lot=1):
    return entries(client, [(1000, 3000, 0)] * count, max_lot)


def choose(backlogs, policy="shared", fund=FUND, locked=(), max_stake=100, share=0.5, most=128):
    shares = Shares(fund, share, Counter(dict(locked)).total(), Counter(dict(locked)))
    return Releasing(make_policy(policy), max_stake).choose(backlogs, shares, most)


def sizes(releases):
    return [sum(len(lot.tasks) for lot in release) for release in releases]


@pytest.mark.parametrize("policy", POLICY_NAMES)
def test_every_release_keeps_the_limits_and_the_escrows_rules(policy):
    chance, checked = random.Random(policy), 0
    for _ in range(20):
        fund, max_stake = 10 ** chance.randrange(5, 10), chance.choice((1, 3, 100))
        most = chance.choice((5, 128))
        backlogs = {}
        for client in "abc"[: chance.randint(1, 3)]:
            prices = [
                (chance.randint(1, 9000), chance.randint(1, 9000), chance.choice((0, 5000)))
                for _ in range(chance.randint(1, 25))
            ]
            backlogs[client] = Backlog(entries(client, prices, chance.choice((1, 4, 128))))
        free, own = fund, Counter()
        for release in choose(backlogs, policy, fund, max_stake=max_stake, most=most):
            client, spent, budget = client_of(release), 0, 0
            own[client], free = own[client] + deposits(release), free - deposits(release)
            assert own[client] <= free + 1 and sizes([release])[0] <= most
            for tasks, wages, deposit in release:
                pairs = list(zip(tasks, wages, strict=True))
                chances = sum(chance_up(task.cost, wage, deposit) for task, wage in pairs)
                dearest = max(task.audit_cost for task in tasks)
                assert dearest <= deposit and chances <= CERTAIN
                assert deposit <= max_stake * dearest or chances > CERTAIN * 0.99
                assert all(wage >= task.cost for task, wage in pairs)
                spent += sum(
                    w + expected_fee_up(t.cost, t.audit_cost, w, deposit) for t, w in pairs
                )
                budget += sum(task.budget for task in tasks)
                checked += 1
            assert spent <= budget
    assert checked >= 20


@pytest.mark.parametrize("policy", POLICY_NAMES)
def test_no_policy_waits_for_another_clients_deposits(policy):
    (release,) = choose({"a": Backlog(usual("a", 1))}, policy, locked={"absent": FUND * 9 // 10})
    assert deposits(release) == 100 * 3000


@pytest.mark.parametrize("policy", POLICY_NAMES)
def test_with_no_limits_the_policy_alone_decides(policy):
    queue = usual("a", 3, max_lot=2) + usual("b", 2)
    backlogs = {"a": Backlog(queue[:3]), "b": Backlog(queue[3:])}
    alone = make_policy(policy).choose(policy_tasks(queue, 128), fund=FUND, locked=0)
    assert choose(backlogs, policy, max_stake=None, share=1) == alone != []


def test_one_least_deposit_is_possible_while_the_fund_can_back_it():
    backlogs = {"a": Backlog(usual("a", 2))}
    assert [deposits(release) for release in choose(backlogs, fund=3000)] == [3000]
    assert choose(backlogs, fund=3000, locked={"b": 1}) == []
    assert choose(backlogs, fund=7000, locked={"a": 3000}) == []


def test_a_task_too_dear_for_now_holds_up_no_other_of_its_client():
    backlog = Backlog(entries("a", [(1000, FUND * 3 // 4, 0), (1000, 3000, 0)]))
    ((lot,),) = choose({"a": backlog}, locked={"a": 1})
    assert [task.audit_cost for task in lot.tasks] == [3000]


def test_releases_are_full_while_more_tasks_keep_coming():
    tasks, locked = usual("a", 200), {"a": 3000}
    assert sizes(choose({"a": Backlog(tasks[:150], tasks[150:])}, locked=locked)) == [128]
    assert sizes(choose({"a": Backlog(tasks[:128])}, locked={"a": FUND // 10})) == [128]
    assert choose({"a": Backlog(tasks[:50], tasks[50:])}, locked=locked) == []
    assert sizes(choose({"a": Backlog(tasks[:50], tasks[50:], False)}, locked=locked)) == [50]
    assert sizes(choose({"a": Backlog(tasks[:50], tasks[50:])})) == [50]
    assert sizes(choose({"a": Backlog(tasks[:50])}, locked=locked)) == [50]


@pytest.mark.parametrize("policy", POLICY_NAMES)
def test_near_its_deadline_a_task_goes_under_what_is_left(policy):
    tasks, locked = usual("a", 2), {"a": FUND // 2 - 10_000}
    backlog = Backlog(tasks[:1], tasks[1:], is_urgent=True)
    assert [deposits(r) for r in choose({"a": backlog}, policy, locked=locked)] == [10_000]
