"""Waiting tasks share the money that the balance and the caps leave, for one turn of placing."""

from collections.abc import Sequence
from functools import cache
from operator import gt
from typing import NamedTuple

from bondwork._client.planning import spread
from bondwork._client.planning.bidding import Bid, bid
from bondwork._client.planning.quote import Quote, Refusal
from bondwork._client.store.attempt import Attempt
from bondwork._client.store.deal import Deal
from bondwork._client.store.estimate import Estimate
from bondwork._client.store.store import Store
from bondwork._protocol.outline import Outline


class Obstacle(NamedTuple):
    reason: str
    may_pass: bool
    is_money: bool = False
    """It lasts only until other tasks give money back."""


class Purse(NamedTuple):
    """The client has `free` in the escrow. If it `is_busy`, open tasks will give some back."""

    free: int
    is_busy: bool


class Pricing:
    def __init__(self, store: Store, deal: Deal, waiting: Sequence[Attempt], purse: Purse) -> None:
        self._deal, self._purse, self._taken = deal, purse, 0
        self._room, self._billed = cache(store.caps.room), cache(store.tasks.lately_billed)
        self._bid = cache(bid)
        self._at_once = min(len(waiting), spread.OPEN_BUNDLES_A_SERVER * len(deal.servers))

    def bid(self, quote: Quote, task: Attempt, work: Outline) -> Bid | Obstacle:
        try:
            return self._afford(quote, task, work)
        except Refusal as refusal:
            return Obstacle(str(refusal), may_pass=False)

    def take(self, task: Attempt, chosen: Bid) -> None:
        """Count a bid that will be submitted."""
        self._taken += max(chosen.price.lock - int(task.most), 0)
        self._purse = Purse(self._purse.free - chosen.price.lock, True)

    def _afford(self, quote: Quote, task: Attempt, work: Outline) -> Bid | Obstacle:
        budget = int(task.wished_budget) if task.wished_budget else None
        own, estimate, show = int(task.most), self._estimate(task), quote.show
        is_metered = bool(task.items and estimate and quote.meters)
        if not is_metered:
            found = self._bid(quote, work, budget, estimate)
            if found.price.lock <= own:
                return found
            if estimate is None:
                now, before = show(found.price.lock), show(own)
                return Obstacle(f"prices have risen: it would now lock {now}, not {before}", False)
        asked = quote.server.tariff.prices, quote.auditor.tariff.prices
        for now_asked, highest in zip(asked, self._deal.highest_prices, strict=True):
            if any(map(gt, now_asked, highest)):
                return Obstacle("prices have risen since the job was started", False)
        allowed = own + self._room(task.job) - self._taken
        money = min(allowed, self._purse.free)
        # A metered bundle leaves money for those that run beside it, and for another job.
        share = min(own + (money - own) // (self._at_once + 1), money) if is_metered else money
        found = self._bid(quote, work, budget, estimate, share)
        if found.is_cramped:
            found = self._bid(quote, work, budget, estimate, money)
        if found.price.lock > allowed or (found.is_cramped and self._purse.is_busy):
            left, lock = show(max(int(min(allowed, money)), 0)), show(found.price.lock)
            return Obstacle(f"max-spend leaves {left}, and it would lock {lock}", False, True)
        return found

    def _estimate(self, task: Attempt) -> Estimate | None:
        if not (estimate := task.estimate) or not (task.items and estimate.kind):
            return estimate
        alike = (
            t for t in self._billed(task.job) if t.estimate and t.estimate.kind == estimate.kind
        )
        return estimate.after([billed for other in alike if (billed := other.billed)])
