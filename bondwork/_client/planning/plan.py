"""A plan settles what a job will buy and for how much, before anything is saved or paid."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from bondwork._base.errors import BondworkError
from bondwork._client.planning import assurance
from bondwork._client.planning.quote import Quote, Refusal
from bondwork._client.planning.spread import OPEN_BUNDLES_A_SERVER
from bondwork._client.store.attempt import Price
from bondwork._config.client import BUNDLE_TOLERANCE
from bondwork._config.settings import Settings
from bondwork._protocol import bundles
from bondwork._protocol.outline import Outline
from bondwork._work.spec import MIB, Code, Limits

_MOST_PACKED = 64 * MIB
"""The inputs of one bundle are in memory when they are proved to the auditor."""


@dataclass(frozen=True)
class Group:
    """These inputs follow each other in a job, and share a program, limits and a budget."""

    code: Code
    limits: Limits
    sizes: Sequence[int]
    read: Callable[[], Iterator[bytes]]
    budget: int | None = None
    """Each input has this budget."""
    outputs: Sequence[str] | None = None
    """Each output belongs in its place here."""
    labels: Sequence[object] | None = None
    """A message calls each input by its label."""


class Wishes(NamedTuple):
    """These choices shape a job and its price."""

    bundle: int | None = None
    tolerance: float | None = None
    total_budget: int | None = None
    challenge: float | None = None

    @classmethod
    def of(cls, settings: Settings) -> "Wishes":
        return cls(settings.bundle, settings.tolerance, settings.total_budget, settings.challenge)


class Part(NamedTuple):
    """A part is `tasks` plain tasks that are priced alike, or one bundle."""

    group: Group
    tasks: int
    outline: Outline
    budget: int | None
    prices: tuple[Price, ...]
    """Each server that would take it has one."""

    @property
    def most(self) -> int:
        return max(price.lock for price in self.prices)

    @property
    def cheapest(self) -> Price:
        return min(self.prices)


class Plan(NamedTuple):
    parts: list[Part]
    sample: int
    """This many of the plain tasks are challenged, at random."""
    challenge: float = 0.0
    """Each of the others is challenged with this chance."""

    @property
    def most(self) -> int:
        """It can cost this at most, if nothing is placed again."""
        return sum(part.tasks * part.most for part in self.parts)

    @property
    def tasks(self) -> int:
        """A bundle counts as one, as on the chain."""
        return sum(part.tasks for part in self.parts)

    @property
    def bundles(self) -> int:
        return sum(part.outline.items > 0 for part in self.parts)

    @property
    def sampled_share(self) -> float:
        return self.sample / max(self.tasks - self.bundles, 1)

    @property
    def sample_price(self) -> int:
        """The sample's challenges cost this, on average over the samples."""
        return self._plain_fees * self.sample // max(self.tasks - self.bundles, 1)

    @property
    def expected(self) -> int:
        """It costs about this with the cheapest server, if every bundle is audited."""
        outlay = sum(part.tasks * _outlay(part) for part in self.parts)
        challenged = int((self._plain_fees - self.sample_price) * self.challenge)
        return min(outlay + self.sample_price + challenged, self.most)

    @property
    def _plain_fees(self) -> int:
        plain = [part for part in self.parts if not part.outline.items]
        return sum(part.tasks * part.cheapest.audit_cost for part in plain)


def plan_job(groups: Sequence[Group], quotes: Sequence[Quote], wishes: Wishes) -> Plan:
    """This raises, with the reason, for a job that every server or the auditor would refuse."""
    pricing = _Pricing(quotes)
    parts = [part for group in groups if group.sizes for part in _parts(group, pricing, wishes)]
    if wishes.total_budget is not None and parts:
        budgets = _split(parts, wishes.total_budget, quotes[0].show)
        parts = [
            part._replace(budget=budget, prices=pricing.prices(part.outline, budget))
            for part, budget in zip(parts, budgets, strict=True)
        ]
    plain = sum(part.tasks for part in parts if not part.outline.items)
    sample = assurance.sample_for(plain, wishes.tolerance) if wishes.tolerance else 0
    return Plan(parts, sample, wishes.challenge or 0.0)


class _Pricing:
    def __init__(self, quotes: Sequence[Quote]) -> None:
        self.quotes = quotes
        self.prices = cache(self._prices)

    def _prices(self, work: Outline, budget: int | None) -> tuple[Price, ...]:
        prices, refusals = [], []
        for quote in self.quotes:
            try:
                prices.append(quote.price(work, budget))
            except Refusal as refusal:
                refusals.append(refusal)
        if not prices:
            raise refusals[0]
        return tuple(prices)


def _parts(group: Group, pricing: _Pricing, wishes: Wishes) -> list[Part]:
    count, largest = len(group.sizes), max(group.sizes)
    outline = Outline.of_program(group.code, group.limits)._replace(input_size=largest)
    try:
        if wishes.bundle is None:
            return [
                Part(group, count, outline, group.budget, pricing.prices(outline, group.budget))
            ]
        sample = bundles.sample_size(wishes.tolerance or BUNDLE_TOLERANCE)
        cut = [
            Part(group, 1, own, budget, pricing.prices(own, budget))
            for own in _cut(group.sizes, outline, wishes.bundle, sample, pricing.quotes)
            for budget in [group.budget and group.budget * own.items]
        ]
        # With no more items than a sample, the audit would run the whole job again.
        if count > max(sample, len(cut)):
            return cut
        try:
            (plain,) = _parts(group, pricing, wishes._replace(bundle=None))
        except Refusal:
            return cut
        return cut if sum(map(_outlay, cut)) < count * _outlay(plain) else [plain]
    except Refusal as refusal:
        if group.labels is None:
            raise
        raise Refusal(f"{group.labels[group.sizes.index(largest)]}: {refusal}") from None


def _outlay(part: Part) -> int:
    price = part.cheapest
    if not part.outline.items:
        return price.budget
    return (price.cost if part.budget is None else price.budget) + price.audit_cost


def _cut(
    sizes: Sequence[int], item: Outline, most_items: int, sample: int, quotes: Sequence[Quote]
) -> list[Outline]:
    """Cut the inputs into as few bundles as fit every party's limits."""
    offers = [quotes[0].auditor, *(quote.server for quote in quotes)]
    terms = [offer.tariff.bundles for offer in offers if offer.tariff.bundles]
    most_items = max(min([most_items, *(own.max_items for own in terms)]), 1)
    most_size = min((own.max_size for own in terms), default=math.inf)
    rooms = (offer.storage.max_size - item.shared_size for offer in offers if offer.storage)
    most_packed = min([_MOST_PACKED, *(room // (OPEN_BUNDLES_A_SERVER + 1) for room in rooms)])
    count = len(sizes)
    pieces = math.ceil(count / most_items)
    while True:
        cut = [
            item._replace(
                input_size=max(sizes[start:end]),
                items=end - start,
                sample=min(sample, end - start),
                packed_size=sum(sizes[start:end]) + bundles.LENGTH_BYTES * (end - start),
            )
            for start, end in pairwise(count * piece // pieces for piece in range(pieces + 1))
        ]
        fit = all(own.bundle_size <= most_size and own.packed_size <= most_packed for own in cut)
        if fit or pieces == count:
            return cut
        pieces = min(pieces + 1 + pieces // 16, count)


def _split(parts: Sequence[Part], total: int, show: Callable[[int], str]) -> list[int]:
    """Give each part's budget for a task, as `allocator.allocate` shares out `total`.

    The plan counts on no more than the least deposits, since the server is bound to no more.
    """
    import numpy

    import allocator

    if any(part.budget is not None for part in parts):
        raise BondworkError("give a budget for each task or --total-budget, not both")
    counts, floors = [part.tasks for part in parts], [part.cheapest.budget for part in parts]
    least = sum(count * floor for count, floor in zip(counts, floors, strict=True))
    if total < least:
        raise BondworkError(
            f"a total budget of {show(total)} is too little: the job needs {show(least)}"
        )
    costs = numpy.repeat([float(part.cheapest.cost) for part in parts], counts)
    audit_costs = numpy.repeat([float(part.cheapest.audit_cost) for part in parts], counts)
    # A hair more than there is, so that rounding cannot make the least that will do infeasible.
    slack = 1 + 1e-12
    planned = allocator.allocate(
        costs, audit_costs, numpy.zeros(len(costs), int), [total * slack], audit_costs.sum() * slack
    ).budget
    starts = numpy.cumsum([0, *counts[:-1]])
    means = numpy.add.reduceat(planned, starts) / counts
    extras = [max(int(mean) - floor, 0) for mean, floor in zip(means, floors, strict=True)]
    wanted = max(sum(count * extra for count, extra in zip(counts, extras, strict=True)), 1)
    return [
        floor + extra * (total - least) // wanted
        for floor, extra in zip(floors, extras, strict=True)
    ]
