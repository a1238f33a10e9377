"""A plan settles what a job will buy and for how much, before anything is saved or paid."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from bondwork._base.errors import BondworkError
from bondwork._client.planning import assurance
from bondwork._client.planning.bidding import Bid, bid
from bondwork._client.planning.quote import Quote, Refusal
from bondwork._client.planning.spread import OPEN_BUNDLES_A_SERVER
from bondwork._client.store.attempt import Price
from bondwork._client.store.estimate import Estimate
from bondwork._config.client import BUNDLE_TOLERANCE
from bondwork._config.programs import AUTO
from bondwork._config.settings import Settings
from bondwork._programs.fuel import MARGIN, Use
from bondwork._protocol import bundles
from bondwork._protocol.meter import FUEL_UNIT, Prices
from bondwork._protocol.outline import METERED_ITEM_BYTES, Outline
from bondwork._work.spec import MIB, Code, Limits, program_digest

_MOST_PACKED = 64 * MIB
"""The inputs of one bundle are in memory when they are proved to the auditor."""
_GENEROSITY = 100
"""A metered item's automatic limit is so many times the one that a fixed price would buy."""
_LOWEST_START = 1024
"""Metered items may start under a limit so many times lower than the user's, to lock less."""
_USUAL_SIZE = 1024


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
    use: Use | None = None
    """Trials found this, and the limits are automatic. With None, the user chose them."""

    @property
    def fuel_each(self) -> int:
        """An input is expected to use this much. Without trials, only its limit is known."""
        return (self.use and self.use.fuel) or self.limits.fuel


class Wishes(NamedTuple):
    """These choices shape a job and its price."""

    bundle: int | None = None
    tolerance: float | None = None
    total_budget: int | None = None
    challenge: float | None = None
    is_auto: bool = False
    """The choice between plain tasks and bundles is left to `choice.choose_plan`."""
    audited: float | None = None
    """This share of each bundle's items is audited, whatever the tolerance."""

    @classmethod
    def of(cls, settings: Settings) -> "Wishes":
        bundle = None if settings.bundle == AUTO else settings.bundle
        others = settings.tolerance, settings.total_budget, settings.challenge
        return cls(bundle, *others, is_auto=settings.bundle == AUTO)


class Part(NamedTuple):
    """A part is `tasks` plain tasks that are priced alike, or one bundle."""

    group: Group
    tasks: int
    outline: Outline
    budget: int | None
    bids: tuple[Bid, ...]
    """Each server that would take it has one. A metered one is the least that would do."""
    estimate: Estimate | None

    @property
    def is_metered(self) -> bool:
        return all(own.work.meter for own in self.bids)

    @property
    def prices(self) -> list[Price]:
        return [own.expected for own in self.bids]

    @property
    def most(self) -> int:
        """Each task sets this aside: its lock or, if it is metered, what it will likely cost."""
        return max(max(own.price.lock, own.expected.lock) for own in self.bids)

    @property
    def cheapest(self) -> Price:
        return min(self.prices)

    @property
    def untried_fuel_price(self) -> int:
        """Without trials, nothing says that metered items would use less than their limits."""
        if self.group.use or (meter := self.bids[0].work.meter) is None:
            return 0
        price = self.outline.items * meter.server.fuel + self.outline.sample * meter.auditor.fuel
        return price * self.outline.limits.fuel // FUEL_UNIT


class Plan(NamedTuple):
    parts: list[Part]
    sample: int
    """This many of the plain tasks are challenged, at random."""
    challenge: float = 0.0
    """Each of the others is challenged with this chance."""

    @property
    def most(self) -> int:
        """It sets this aside. At fixed prices it costs no more, if nothing is placed again."""
        return sum(part.tasks * part.most for part in self.parts)

    @property
    def tasks(self) -> int:
        """A bundle counts as one, as on the chain."""
        return sum(part.tasks for part in self.parts)

    @property
    def bundles(self) -> int:
        return sum(part.outline.items > 0 for part in self.parts)

    @property
    def highest_prices(self) -> tuple[Prices, ...]:
        """Give the highest that the servers ask, and the auditor's."""
        quotes = [own.quote for part in self.parts for own in part.bids]
        servers = zip(*(quote.server.tariff.prices for quote in quotes), strict=True)
        return (Prices(*map(max, servers)), quotes[0].auditor.tariff.prices) if quotes else ()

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
    def price(self) -> int:
        """This adds the fuel that `expected` knows nothing of, as if all of it were used."""
        return self.expected + sum(part.untried_fuel_price for part in self.parts)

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
            part._replace(budget=budget, bids=pricing.bids(part.outline, budget, part.estimate))
            for part, budget in zip(parts, budgets, strict=True)
        ]
    plain = sum(part.tasks for part in parts if not part.outline.items)
    sample = assurance.sample_for(plain, wishes.tolerance) if wishes.tolerance else 0
    return Plan(parts, sample, wishes.challenge or 0.0)


class _Pricing:
    def __init__(self, quotes: Sequence[Quote]) -> None:
        self.quotes = quotes
        self.bids = cache(self._bids)
        self.meters = all(quote.meters for quote in quotes)

    def _bids(
        self, work: Outline, budget: int | None, estimate: Estimate | None
    ) -> tuple[Bid, ...]:
        bids, refusals = [], []
        for quote in self.quotes:
            try:
                money = 0 if work.items and quote.meters else math.inf
                bids.append(bid(quote, work, budget, estimate, money))
            except Refusal as refusal:
                refusals.append(refusal)
        if not bids:
            raise refusals[0]
        return tuple(bids)


def _estimate(group: Group, quotes: Sequence[Quote], is_bundled: bool) -> Estimate | None:
    limit, output, use = group.limits.fuel, group.limits.output, group.use
    kind = program_digest(group.code)[1:7].hex() + f"-{limit}"
    if use is None:
        least, size = max(limit // _LOWEST_START, 1), min(_USUAL_SIZE, output)
        given = Estimate(least, limit, limit, limit, output, 0, False, 0, 0, size, kind)
        return given if is_bundled and any(quote.meters for quote in quotes) else None
    most, dearest = max(quote.limits.fuel for quote in quotes), max(limit // MARGIN, 1)
    most_output = max(quote.limits.output for quote in quotes) if use.is_output_auto else 0
    limits = dearest, limit, min(_GENEROSITY * limit, most), most, output, most_output
    return Estimate(*limits, True, use.fuel or dearest, dearest, use.size, kind)


def _parts(group: Group, pricing: _Pricing, wishes: Wishes) -> list[Part]:
    count, largest = len(group.sizes), max(group.sizes)
    outline = Outline.of_program(group.code, group.limits)._replace(input_size=largest)
    estimate = _estimate(group, pricing.quotes, wishes.bundle is not None)

    def part(tasks: int, work: Outline) -> Part:
        budget = group.budget and group.budget * (work.items or 1)
        return Part(group, tasks, work, budget, pricing.bids(work, budget, estimate), estimate)

    try:
        if wishes.bundle is None:
            return [part(count, outline)]
        tolerance = wishes.tolerance or BUNDLE_TOLERANCE
        works = _cut(group.sizes, outline, wishes.bundle, pricing)
        sample = bundles.sample_size(tolerance)
        samples = [min(sample, work.items) for work in works]
        if wishes.audited:
            samples = [math.ceil(round(wishes.audited * work.items, 9)) for work in works]
        elif pricing.meters:
            samples = assurance.samples_for([work.items for work in works], tolerance)
        cut = [part(1, work._replace(sample=own)) for work, own in zip(works, samples, strict=True)]
        # With no more items than a sample, the audit would run the whole job again at its limits.
        if wishes.audited or count > max(0 if pricing.meters else sample, len(cut)):
            return cut
        try:
            (plain,) = _parts(group, pricing, wishes._replace(bundle=None))
        except Refusal:
            return cut
        is_priced = group.use is not None or not pricing.meters
        return cut if is_priced and sum(map(_outlay, cut)) < count * _outlay(plain) else [plain]
    except Refusal as refusal:
        if group.labels is None:
            raise
        raise Refusal(f"{group.labels[group.sizes.index(largest)]}: {refusal}") from None


def _outlay(part: Part) -> int:
    price = part.cheapest
    if not part.outline.items:
        return price.budget
    return (price.cost if part.budget is None else price.budget) + price.audit_cost


def _cut(sizes: Sequence[int], item: Outline, most_items: int, pricing: _Pricing) -> list[Outline]:
    """Cut the inputs into as few bundles as fit every party's limits."""
    offers = [pricing.quotes[0].auditor, *(quote.server for quote in pricing.quotes)]
    terms = [offer.tariff.bundles for offer in offers if offer.tariff.bundles]
    most_items = max(min([most_items, *(own.max_items for own in terms)]), 1)
    most_size = min((own.max_size for own in terms), default=math.inf)
    rooms = (offer.storage.max_size - item.shared_size for offer in offers if offer.storage)
    most_packed = min([_MOST_PACKED, *(room // (OPEN_BUNDLES_A_SERVER + 1) for room in rooms)])

    def room(work: Outline) -> int:
        """A metered bundle leaves half for its outputs, and ends early if they need more."""
        if pricing.meters:
            return 2 * (work.packed_size + work.items * METERED_ITEM_BYTES)
        return work.bundle_size

    count = len(sizes)
    pieces = math.ceil(count / most_items)
    while True:
        cut = [
            item._replace(
                input_size=max(sizes[start:end]),
                items=end - start,
                packed_size=sum(sizes[start:end]) + bundles.LENGTH_BYTES * (end - start),
            )
            for start, end in pairwise(count * piece // pieces for piece in range(pieces + 1))
        ]
        fit = all(room(own) <= most_size and own.packed_size <= most_packed for own in cut)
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
    if any(part.is_metered for part in parts):  # No budget makes such an audit rarer.
        return [floor * total // least for floor in floors]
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
