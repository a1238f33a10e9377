"""Settle what the demo will run, and with how much money, before any is moved."""

import json
import random
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

from allocator import Infeasible, Task
from bondwork._base.errors import BondworkError
from bondwork._base.limits import MAX_ITEMS, MAX_TASKS, least_budget
from bondwork._base.policies import Policy, Release, make_policy, plan_exact
from bondwork._chain.escrow import Asset
from bondwork._client.planning.plan import Group
from bondwork._client.store.attempt import Price
from bondwork._config.settings import Settings
from bondwork._local.cheat import Cheat
from bondwork._protocol.meter import FUEL_UNIT
from bondwork._protocol.offers import BundleTerms, MeteringTerms, Tariff
from bondwork._protocol.outline import Outline
from bondwork._sandbox.execute import measure_fuel
from bondwork._work.spec import MIB, Limits, Work

MAX_DEMO_TASKS = 1000
MAX_DEMO_ITEMS = 100_000
_TASKS = 12
_ITEM_LIMITS = Limits(fuel=10**6, output=64)
_DEMO_TOKEN = Asset("demo", "DEMO", 6)
_WORDS = "a server stakes its deposit on each result and the draw sends few to an auditor"


@dataclass(frozen=True)
class Options:
    policy: str = "static"
    tasks: int | None = None
    clients: int = 3
    cheat: float = 0.0
    seed: int = 0
    max_lot: int | None = None
    budget_ratio: float = 2.5
    deposit: str | None = None
    token: bool = False
    bundle: int | None = None
    tolerance: float | None = None
    on_slash: str | None = None
    cheat_by: Cheat = "fake"


class DemoTask(NamedTuple):
    client: int
    name: str
    work: Work
    price: Price
    """This is its price as a plain task."""


class Scenario:
    """Prices follow the paper's setting: an audit costs three times what the task does."""

    def __init__(self, options: Options) -> None:
        count = options.tasks or (
            2 * options.bundle * options.clients if options.bundle else _TASKS
        )
        if count > (most := MAX_DEMO_ITEMS if options.bundle else MAX_DEMO_TASKS):
            raise BondworkError(f"--tasks: the demo runs {most:,} at most, not {count:,}")
        if options.cheat_by != "fake" and not options.bundle:
            raise BondworkError(
                f"--cheat-by {options.cheat_by} needs --bundle: only those are metered"
            )
        self.options = options = replace(options, clients=min(options.clients, count))
        asset = _DEMO_TOKEN if options.token else Asset()
        self.server_tariff = _tariff(10**asset.decimals)
        self.auditor_tariff = _tariff(3 * 10**asset.decimals)
        self.max_lot = options.max_lot or (MAX_TASKS if options.policy == "shared" else 1)
        chance = random.Random(options.seed)
        self.tasks = [self._task(n % options.clients, chance) for n in range(count)]
        self.fund = asset.parse(options.deposit) if options.deposit else self._usual_fund()
        self._check_fund(asset)

    def policy(self) -> Policy:
        policy = make_policy(self.options.policy)
        is_planned = self.options.policy == "static" and not self.options.bundle
        return _AllAtOnce(policy, len(self.tasks)) if is_planned else policy

    def own_tasks(self, client: int) -> list[DemoTask]:
        return self.tasks[client :: self.options.clients]

    def groups(self, client: int) -> list[Group]:
        """Make the client's job. Bundled items share a program and limits, at the least budget."""
        own = self.own_tasks(client)
        runs = [own] if self.options.bundle else [[task] for task in own]
        return [
            Group(
                run[0].work.program,
                run[0].work.limits,
                [len(task.work.input) for task in run],
                [task.work.input for task in run].__iter__,
                None if self.options.bundle else run[0].price.budget,
            )
            for run in runs
        ]

    def balance(self, client: int) -> int:
        """It suffices for the client's job. A bundle locks less than its items would twice."""
        locks = sum(task.price.lock for task in self.own_tasks(client))
        return 2 * locks if self.options.bundle else locks

    def overbilled(self, cheated: Iterable[DemoTask]) -> int | None:
        """Return what the server's false fuel for these items adds to its wage."""
        if self.options.cheat_by == "fake":
            return None
        fuel = sum(measure_fuel(task.work) for task in cheated)
        price = fuel * self.server_tariff.fuel_price // FUEL_UNIT
        return price if self.options.cheat_by == "pad" else -price // 2

    def _task(self, client: int, chance: random.Random) -> DemoTask:
        if self.options.bundle:
            low = chance.randrange(10**6)
            name, data = f"primes {low}..{low + 1000}", b"%d %d" % (low, low + 1000)
            work = Work("primes-v1", data, _ITEM_LIMITS)
        else:
            name, function, data = chance.choice((_primes, _matrices, _words))(chance)
            work = Work(function, data, Limits(measure_fuel(Work(function, data, Limits(fuel=1)))))
        cost = self.server_tariff.price(Outline.of(work), "server")
        audit_cost = self.auditor_tariff.price(Outline.of(work), "auditor")
        budget = int(cost * Fraction(self.options.budget_ratio))
        if budget < (floor := least_budget(cost, audit_cost)):
            raise BondworkError(
                f"too little budget: a task needs over {floor / cost:.2f} times its cost,"
                f" not {self.options.budget_ratio:g}"
            )
        return DemoTask(client, name, work, Price(cost, audit_cost, budget))

    def _usual_fund(self) -> int:
        audit_costs = [task.price.audit_cost for task in self.tasks]
        if self.options.policy == "static" or self.options.bundle:
            return sum(audit_costs) * 5 // 4
        return max(8 * sum(audit_costs) // len(audit_costs), *audit_costs)

    def _check_fund(self, asset: Asset) -> None:
        needed = max(task.price.audit_cost for task in self.tasks)
        if self.fund < needed:
            raise BondworkError(
                f"too little fund: {asset.format(self.fund)} cannot back a task"
                f" whose audit costs {asset.format(needed)}"
            )
        if self.options.policy == "static" and not self.options.bundle:
            tasks = [
                Task(n, task.client, *task.price, self.max_lot) for n, task in enumerate(self.tasks)
            ]
            try:
                plan_exact(tasks, self.fund)
            except Infeasible as error:
                raise BondworkError(f"too little fund: {error}") from None


class _AllAtOnce:
    """It holds a policy back until every client's tasks are in, so that one plan covers them."""

    def __init__(self, policy: Policy, tasks: int) -> None:
        self._policy, self._awaited = policy, tasks

    def choose(
        self, queue: Collection[Task], *, fund: int, locked: int, computing: Collection[Task] = ()
    ) -> list[Release]:
        if len(queue) < self._awaited:
            return []
        self._awaited = 0
        return self._policy.choose(queue, fund=fund, locked=locked, computing=computing)


def _tariff(unit: int) -> Tariff:
    metering = MeteringTerms(Settings.only().fuel_rate)
    bundles = BundleTerms(unit // 10_000, 0, MAX_ITEMS, 1024 * MIB, metering)
    return Tariff(unit // 1000, unit // 2000, bundles=bundles)


def _primes(chance: random.Random) -> tuple[str, str, bytes]:
    low = chance.randrange(10**7)
    high = low + chance.randrange(100_000, 500_000)
    return f"primes {low}..{high}", "primes-v1", b"%d %d" % (low, high)


def _matrices(chance: random.Random) -> tuple[str, str, bytes]:
    size = chance.randrange(20, 40)
    pair = {
        name: [[chance.randrange(-99, 100) for _ in range(size)] for _ in range(size)]
        for name in "ab"
    }
    return f"matrix product {size}x{size}", "matmul-v1", json.dumps(pair).encode()


def _words(chance: random.Random) -> tuple[str, str, bytes]:
    words = chance.choices(_WORDS.split(), k=chance.randrange(1500, 6000))
    return f"frequencies of {len(words)} words", "wordfreq-v1", " ".join(words).encode()
