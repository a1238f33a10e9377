"""A quote gives a task's price with one server, or says who would refuse it and why."""

from collections.abc import Callable
from typing import NamedTuple

from bondwork._base.errors import BondworkError
from bondwork._base.limits import MAX_AMOUNT, least_budget
from bondwork._client.store.attempt import Price
from bondwork._client.store.deal import Deal, Windows
from bondwork._protocol.metering.ceilings import amounts
from bondwork._protocol.offers import Offer, audit_refusal
from bondwork._protocol.outline import Outline
from bondwork._work.spec import Limits

_LONGEST_WINDOW = 24 * 3600


class Refusal(BondworkError):
    """The task cannot be placed with this server as things stand."""


class Quote(NamedTuple):
    """`show` writes an amount for a person."""

    server: Offer
    auditor: Offer
    show: Callable[[int], str]
    windows: Windows = Windows()

    @property
    def meters(self) -> bool:
        return bool(self.server.tariff.metering and self.auditor.tariff.metering)

    @property
    def limits(self) -> Limits:
        """Give the highest limits that both parties allow."""
        one, other = (vars(offer.tariff.limits).values() for offer in (self.server, self.auditor))
        return Limits(*map(min, one, other))

    @property
    def longest_window(self) -> int:
        """The client makes no window longer than this by itself."""
        terms = self.server.staking, self.auditor.tariff.metering
        return min([_LONGEST_WINDOW, *(own.max_window for own in terms if own)])

    def check(self, deal: Deal) -> None:
        """Check what does not depend on the task."""
        staking = self.server.staking
        assert staking is not None
        _refuse(
            "server", staking.refusal(self.auditor.address, deal.reveal_window, deal.audit_window)
        )
        if deal.release_window < staking.min_window:
            _refuse("server", f"it needs a release window of {staking.min_window} s at least")

    def require_allowed(self, work: Outline) -> None:
        """Check the work against both parties' limits."""
        server, auditor = self.server, self.auditor
        _refuse(
            "server", server.tariff.refusal(work, "server", server.tariff.price(work, "server"))
        )
        fee = auditor.tariff.price(work, "auditor")
        _refuse("auditor", audit_refusal(server, auditor, work, fee))

    def price(self, work: Outline, budget: int | None = None) -> Price:
        """With no `budget`, the task gets the least that the escrow takes.

        A metered bundle's ceilings settle its amounts, and `budget` only bounds its wage.
        """
        server, auditor, show, _ = self
        assert server.staking is not None
        self.require_allowed(work)
        if work.meter:
            cost, audit_cost, floor = amounts(work)
        else:
            cost = server.tariff.price(work, "server")
            audit_cost = auditor.tariff.price(work, "auditor")
            floor = least_budget(cost, audit_cost)
        fund, backed = server.staking.fund, server.staking.max_audit_cost
        if audit_cost > (fund if backed is None else min(fund, backed)):
            reason = f"its fund of {show(fund)} cannot back an audit cost of {show(audit_cost)}"
            _refuse("server", reason)
        for role, offer in (("server", server), ("auditor", auditor)):
            held = work.shared_size + (work.packed_size if role == "server" else 0)
            if offer.storage and held > offer.storage.max_size:
                most = offer.storage.max_size
                _refuse(role, f"the task needs {held:,} bytes stored, and it stores {most:,}")
        if max(floor, audit_cost, budget or 0) > MAX_AMOUNT:
            raise Refusal("the price is past what the escrow takes: lower the fuel limit")
        if budget is not None and budget < floor:
            raise Refusal(f"a budget of {show(budget)} is too little: the task needs {show(floor)}")
        return Price(cost, audit_cost, floor if work.meter else budget or floor)


def _refuse(role: str, reason: str | None) -> None:
    if reason:
        raise Refusal(f"the {role} would refuse: {reason}")
