"""A bid gives a task its limits, ceilings and windows with one server. It does no I/O.

The client pays a metered bundle only for what it uses, so such a bundle asks for much more than it
is expected to need. Where the offers or the money do not allow that, it asks for less.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from bondwork._client.planning.quote import Quote, Refusal
from bondwork._client.planning.spread import OPEN_BUNDLES_A_SERVER
from bondwork._client.store.attempt import Price
from bondwork._client.store.estimate import Estimate
from bondwork._protocol.meter import FUEL_UNIT, Meter, divide_up
from bondwork._protocol.offers import MeteringTerms, Offer
from bondwork._protocol.outline import METERED_ITEM_BYTES, Outline
from bondwork._work.reference import show_fuel
from bondwork._work.spec import most_output_bytes

_SURE_RATE = 4 * 10**9
"""A party that states no rate is taken to do this much fuel in a second."""
_RELEASE_TIMES, _AUDIT_TIMES = 4, 5
"""A window is so many times as long as the work in it."""
_SPARE = 2
"""A ceiling is so many times what is expected, and one limit for each of the server's slots."""
_CARRIED_A_SECOND = 64 * 1024
"""One bundle asks for no more bytes of output than this for each second of its audit window."""
_OUTPUTS_IN_ROOM = 3
"""An automatic output limit fits so many times into the room that a bundle's outputs have."""
_LEAST_BASES = 10
"""The offers must let a bundle earn so many times both base prices before it ends early."""
_LIMITS_IN_CEILING = 8
"""A ceiling gives way only down to so many limits, since each further bundle costs an audit."""
_STEPS = 64


class Bid(NamedTuple):
    work: Outline
    """This has the limits that were chosen, and the meter if there is one."""
    price: Price
    release_window: int
    audit_window: int
    quote: Quote
    estimate: Estimate | None = None
    is_cramped: bool = False
    """The money allows no safe limit with a ceiling that would see all the items through."""

    @property
    def expected(self) -> Price:
        """Give the wage and the fee that are likely, with the wage for the budget too."""
        work, meter, estimate = self.work, self.work.meter, self.estimate
        if not (meter and estimate):
            return self.price
        size = work.packed_size + work.items * (estimate.size + METERED_ITEM_BYTES)
        wage, fee = (
            prices.total(runs, runs * estimate.fuel, size)
            for prices, runs in (
                (meter.server, work.items),
                (meter.auditor, work.most_sampled),
            )
        )
        return Price(wage, fee, wage)


def bid(
    quote: Quote,
    work: Outline,
    budget: int | None = None,
    estimate: Estimate | None = None,
    money: float = math.inf,
) -> Bid:
    """Give the best bid that locks no more than `money`, or else the least that the parties take.

    This raises `Refusal` if they take none.
    """
    if estimate is None:
        return _fixed(quote, work, budget, None)
    if estimate.is_auto:
        most, output = quote.limits.fuel, _output_limit(quote, work, estimate)
        usual, generous = (min(fuel, most) for fuel in (estimate.usual, estimate.generous))
        estimate = estimate._replace(usual=usual, generous=generous, output=output)
    work = work._replace(limits=replace(work.limits, output=estimate.output))
    if work.items and quote.meters:
        return _Metering(quote, work, budget, estimate).bid(money)
    least = estimate.least if estimate.is_auto else estimate.usual
    for limit in _halvings(estimate.usual, least):
        with suppress(Refusal):
            if (found := _fixed(quote, _at(work, limit), budget, estimate)).price.lock <= money:
                return found
    return _fixed(quote, _at(work, least), budget, estimate)


def _output_limit(quote: Quote, work: Outline, estimate: Estimate) -> int:
    """Lower an automatic limit to what the parties take, but never to one that was too low."""
    if not estimate.most_output:
        return estimate.output
    allowed = quote.limits.output
    if work.items and quote.meters:
        allowed = min(allowed, max(_output_room(quote, work) // _OUTPUTS_IN_ROOM, estimate.size))
    return max(min(estimate.output, allowed), estimate.least_output)


def _output_room(quote: Quote, work: Outline) -> int:
    """Give the bytes of output that both parties take in one of several open metered bundles."""
    rooms = []
    for offer in (quote.server, quote.auditor):
        if offer.tariff.bundles:
            rooms.append(offer.tariff.bundles.max_size)
        if offer.storage:
            rooms.append((offer.storage.max_size - work.shared_size) // (OPEN_BUNDLES_A_SERVER + 1))
    return min(rooms) - work.packed_size - work.items * METERED_ITEM_BYTES


def _fixed(quote: Quote, work: Outline, budget: int | None, estimate: Estimate | None) -> Bid:
    fuel = work.limits.fuel
    windows = _windows(quote, fuel, fuel * max(work.sample, 1))
    estimate = estimate and estimate._replace(usual=fuel)
    return Bid(work, quote.price(work, budget), *windows, quote, estimate)


class _Metering:
    def __init__(self, quote: Quote, work: Outline, budget: int | None, estimate: Estimate) -> None:
        server, auditor = quote.server.tariff.metering, quote.auditor.tariff.metering
        assert server and auditor
        self._quote, self._work, self._budget, self._estimate = quote, work, budget, estimate
        self._server: MeteringTerms = server
        self._auditor: MeteringTerms = auditor
        self._expected = work.items * estimate.fuel

    def bid(self, money: float) -> Bid:
        """A limit that is too low wastes items, so the ceiling gives way before the limit does."""
        usual, least = self._estimate.usual, self._estimate.least
        # The offers must allow the limit that a user gave, whichever limit the items start with.
        self._quote.require_allowed(self._metered(max(usual, least), 0)[0])
        safe = self._safe_limit()
        for limit in _halvings(self._highest_limit(), safe):
            if found := self._highest_ceiling(limit, self._enough(limit), money):
                return found
        self._require_worthwhile(least)
        for limit in _halvings(safe, least):
            lowest = min(self._enough(limit), _LIMITS_IN_CEILING * limit)
            if found := self._highest_ceiling(limit, lowest, money):
                return found._replace(is_cramped=True)
        found = self._highest_ceiling(least, least, money) or self._with(least, least)
        return found._replace(is_cramped=True)

    def _enough(self, limit: int) -> int:
        """Give the lowest ceiling that is expected to see all the items through."""
        return min(self._expected + 2 * limit, self._work.items * limit)

    def _safe_limit(self) -> int:
        """An automatic limit keeps its margin over the trials, as far as the offers allow that."""
        usual, least = self._estimate.usual, self._estimate.least
        if not self._estimate.is_auto:
            return least
        for limit in _halvings(usual, least):
            with suppress(Refusal):
                self._with(limit, self._enough(limit))
                return limit
        return usual

    def _require_worthwhile(self, limit: int) -> None:
        """Refuse a server that backs so low a ceiling that it earns a base price for each item."""
        server, auditor = self._quote.server.tariff.prices, self._quote.auditor.tariff.prices
        worth = _LEAST_BASES * (server.base + auditor.base) * FUEL_UNIT // max(server.fuel, 1)
        fuel = min(limit + worth, self._enough(limit))
        self._quote.price(self._metered(limit, fuel)[0])

    def _highest_limit(self) -> int:
        """Only a limit that the items may really need makes the windows longer."""
        windows = self._quote.windows
        in_time = min(
            self._server.fuel_rate * windows.release // _RELEASE_TIMES,
            self._auditor.most_sample_fuel(windows.audit) // (self._slots + 1),
        )
        return max(min(self._estimate.generous, in_time), self._estimate.usual)

    def _highest_ceiling(self, limit: int, lowest: int, money: float) -> Bid | None:
        wished = self._work.items * limit
        if self._expected:
            wished = min(_SPARE * self._expected + (self._slots + 1) * limit, wished)

        def at(step: int) -> Bid | None:
            """The steps rise evenly in ratio, since the ceilings may be far apart."""
            fuel = max(int(lowest * (wished / lowest) ** (step / _STEPS)), lowest)
            with suppress(Refusal):
                found = self._with(limit, fuel if step < _STEPS else wished)
                return found if found.price.lock <= money else None
            return None

        if found := at(_STEPS):
            return found
        fitting = bisect_left(range(_STEPS), True, key=lambda step: not at(step)) if at(0) else 0
        return at(fitting - 1) if fitting else None

    def _with(self, limit: int, fuel: int) -> Bid:
        work, release, audit = self._metered(limit, fuel)
        if reason := self._auditor.window_refusal(work, release, audit):
            raise Refusal(f"the auditor would refuse: {reason}")
        for name, window, most in (
            ("release", release, self._server.fuel_rate * release // 2),
            ("audit", audit, self._auditor.most_sample_fuel(audit)),
        ):
            if limit > most:
                raise Refusal(
                    f"the {name} window of {window:,} s is too short"
                    f" for a fuel limit of {show_fuel(limit)}"
                )
        price = self._quote.price(work, self._budget)
        return Bid(work, price, release, audit, self._quote, self._estimate)

    def _metered(self, limit: int, fuel: int) -> tuple[Outline, int, int]:
        """Give the work with its meter, and its release and audit windows."""
        quote, work, slots = self._quote, _at(self._work, limit), self._slots
        sampled = min(work.sample + 1, work.items)
        dearest = min(sampled * self._estimate.dearest + slots * limit, sampled * limit, fuel)
        release, audit = _windows(quote, max(limit, min(self._expected, fuel) // slots), dearest)
        prices = quote.server.tariff.prices, quote.auditor.tariff.prices
        meter = Meter(*prices, fuel, self._most_size(), self._auditor.most_sample_fuel(audit))
        return work._replace(meter=meter), release, audit

    def _most_size(self) -> int:
        """With room for only one output at its limit, each bundle would end after one item."""
        work, quote = self._work, self._quote
        one, expected = most_output_bytes(work.limits), work.items * self._estimate.size
        wished = _SPARE * expected + (self._slots + 1) * one
        carried = max(quote.windows.audit * _CARRIED_A_SECOND, 2 * one)
        least = one + min(expected, one)
        return min(max(min(wished, carried, _output_room(quote, work)), least), work.items * one)

    @property
    def _slots(self) -> int:
        return min(self._server.slots, self._work.items)


def _windows(quote: Quote, server_fuel: int, auditor_fuel: int) -> tuple[int, int]:
    """Give a release and an audit window for this much work, in a row, by each party."""
    windows, longest = quote.windows, quote.longest_window

    def stretched(window: int, fuel: int, offer: Offer) -> int:
        rate = offer.tariff.metering.fuel_rate if offer.tariff.metering else _SURE_RATE
        # Whole multiples let tasks with different limits share a batch.
        return max(min(divide_up(fuel, rate * window) * window, longest), window)

    release, audit = windows.release, windows.audit
    if windows.may_stretch_release:
        release = stretched(release, _RELEASE_TIMES * server_fuel, quote.server)
    if windows.may_stretch_audit:
        audit = stretched(audit, _AUDIT_TIMES * auditor_fuel, quote.auditor)
    return release, audit


def _halvings(highest: int, lowest: int) -> Iterator[int]:
    while highest > lowest:
        yield highest
        highest //= 2
    yield lowest


def _at(work: Outline, fuel: int) -> Outline:
    return work._replace(limits=replace(work.limits, fuel=fuel))
