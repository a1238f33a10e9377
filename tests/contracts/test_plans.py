"""The allocator's plans on the real contract."""

from collections import Counter, defaultdict
from fractions import Fraction

import pytest

from allocator import _limits
from allocator._exact import plan_exact
from allocator._policies import POLICY_NAMES, make_policy
from allocator._tasks import Task
from tests.allocator.cases import KINDS, exact_case
from tests.contracts.bench import Bench
from tests.contracts.frequency import fits


class Market:
    """The allocator's tasks, submitted by up to three clients to a server with exactly `fund`."""

    def __init__(self, site, token, address, tasks, fund):
        usual = site.attach(address)
        clients = site.chain.accounts[4:7]
        self.desks = [Bench(site, address, usual.parties._replace(client=c)) for c in clients]
        self.server, self.places = usual, {}
        groups = defaultdict(list)
        for task in tasks:
            groups[task.client, task.max_lot].append(task)
        funds = Counter({usual.server: fund})
        for task in tasks:
            funds[clients[task.client]] += task.budget + task.audit_cost
        for account, amount in funds.items():
            site.mint(token, account, amount)
            usual.send(account, "fund", amount)
        for (client, max_lot), group in groups.items():
            for start in range(0, len(group), _limits.MAX_TASKS):
                self._submit(self.desks[client], group[start : start + _limits.MAX_TASKS], max_lot)

    def _submit(self, desk, tasks, max_lot):
        made = [desk.task(task.cost, task.audit_cost, task.budget) for task in tasks]
        batch = desk.submit(made, desk.terms(max_lot))
        self.places |= {task.id: (batch, index) for index, task in enumerate(tasks)}

    def release(self, lots):
        """Returns the client's desk, the event, and the tasks in the order of its claims."""
        rows = defaultdict(list)
        for number, lot in enumerate(lots):
            for task, wage in zip(lot.tasks, lot.wages, strict=True):
                batch, index = self.places[task.id]
                rows[batch].append((index, wage, number, task))
        picks = [(batch, sorted(row[0] for row in own)) for batch, own in rows.items()]
        _, wages, numbers, tasks = zip(
            *(r for own in rows.values() for r in sorted(own)), strict=True
        )
        desk = self.desks[tasks[0].client]
        offer = desk.offer(picks, wages, numbers, [lot.deposit for lot in lots])
        return desk, desk.release(offer), tasks

    def free(self):
        return self.server.view("balanceOf", self.server.server)


@pytest.fixture
def market(site):
    """In a token, since the plans' amounts exceed what a local chain gives its accounts."""
    token = site.token()
    address = site.escrow(token).address
    return lambda tasks, fund: Market(site, token, address, tasks, fund)


@pytest.mark.tooling
def test_the_allocator_knows_the_escrows_limit(escrow):
    assert escrow.view("MAX_TASKS") == _limits.MAX_TASKS


def assert_plans_accepted(market, chain, seeds, kind):
    for seed in seeds:
        tasks, fund = exact_case(seed, kind)
        with chain.undone():
            placed = market(tasks, fund)
            released = [
                task for lots in plan_exact(tasks, fund) for task in placed.release(lots)[2]
            ]
            assert sorted(released) == tasks, f"seed {seed}"
            assert placed.free() == 0, f"seed {seed}"


@pytest.mark.parametrize("kind", KINDS)
def test_every_rounded_plan_is_accepted(market, chain, scale, kind):
    count = scale(1, 2) if kind == "crowd" else scale(2, 12)
    assert_plans_accepted(market, chain, range(count), kind)


@pytest.mark.deep
@pytest.mark.parametrize("kind", KINDS)
def test_many_more_rounded_plans_are_accepted(market, chain, kind):
    assert_plans_accepted(market, chain, range(100, 120 if kind == "crowd" else 280), kind)


@pytest.mark.parametrize("name", POLICY_NAMES)
def test_every_release_that_a_policy_chooses_is_accepted(market, chain, scale, name):
    policy = make_policy(name)
    for seed, kind in enumerate(
        ["lots", "tiny", "tight", "huge", "floors", "spread"][: scale(1, 6)]
    ):
        queue, fund = exact_case(seed + 1, kind)
        with chain.undone():
            placed, unsettled = market(queue, fund), []
            while queue:
                locked = sum(lot.deposit for _, event in unsettled for lot in event.release.lots)
                chosen = policy.choose(queue, fund=fund, locked=locked)
                for lots in chosen:
                    desk, event, tasks = placed.release(lots)
                    unsettled.append((desk, event))
                    queue = [task for task in queue if task.id not in {t.id for t in tasks}]
                if not chosen:
                    desk, event = unsettled.pop(0)
                    assert {desk.verdict(a).outcome for a in desk.reveal(event)} <= {"matched"}
                    # Wages are taken out, so that the server never has more than its fund.
                    freed = sum(lot.deposit for lot in event.release.lots)
                    desk.keep(desk.server, fund - locked + freed)
            batches = {batch.batch for batch, _ in placed.places.values()}
            assert {placed.server.view("pendingTasks", batch) for batch in batches} == {0}


def test_audits_in_shared_lots_fall_with_the_planned_probabilities(market, chain, scale):
    costs = [400, 900, 1500, 700, 2500, 300, 1200, 2000, 600]
    tasks = [Task(number, 0, cost, 2 * cost, 2 * cost, 3) for number, cost in enumerate(costs)]
    (lots,) = plan_exact(tasks, 12_000)
    assert min(len(lot.tasks) for lot in lots) > 1
    planned = {
        task: Fraction(task.cost, wage + lot.deposit)
        for lot in lots
        for task, wage in zip(lot.tasks, lot.wages, strict=True)
    }
    placed, rounds, hits = market(tasks, 12_000), scale(40, 400), Counter()
    for _ in range(rounds):
        with chain.undone():
            desk, event, order = placed.release(lots)
            audits = [opened.audit for opened in desk.reveal(event)]
        assert len({audit.lot for audit in audits}) == len(audits)
        names = [claim.task for claim in event.release.claims]
        hits.update(order[names.index(audit.task)] for audit in audits)

    assert [task for task in tasks if not fits(hits[task], rounds, planned[task])] == []
    for lot in lots:
        count, chance = (sum(of[task] for task in lot.tasks) for of in (hits, planned))
        assert fits(count, rounds, chance)
        assert not fits(count, rounds, chance * scale(0.1, 0.5))
