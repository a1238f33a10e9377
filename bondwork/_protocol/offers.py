"""A server or an auditor publishes its prices and limits as an offer.

The client asks the same questions of an offer before it submits as its owner does on receiving
a task, so a refusal comes before any money moves.
"""

from dataclasses import dataclass
from typing import Annotated, Literal, TypeAlias

from pydantic import Field

from bondwork._base.errors import BondworkError
from bondwork._base.limits import MAX_AMOUNT, MAX_WINDOW
from bondwork._protocol import encoding
from bondwork._protocol.encoding import Address, Count, Words
from bondwork._protocol.meter import Prices
from bondwork._protocol.outline import Outline
from bondwork._work.engine import ENGINE
from bondwork._work.functions import BUILTIN
from bondwork._work.reference import show_fuel
from bondwork._work.spec import MAX_INPUT, MAX_OUTPUT, MIB, Limits

VERSION = 1
"""It stays while fields are only added. What a field's default says holds for older parties."""

Role: TypeAlias = Literal["server", "auditor"]
_Price = Annotated[int, Field(strict=True, ge=0, le=MAX_AMOUNT)]
_Amount = Annotated[int, Field(strict=True, ge=0)]
_Seconds = Annotated[int, Field(strict=True, ge=0, le=MAX_WINDOW)]
_Positive = Annotated[int, Field(strict=True, ge=1, lt=2**63)]
_DAY = 24 * 3600


@dataclass(frozen=True)
class ProgramTerms:
    """These hold for works of version 2. `max_shared` bounds a program with all its files."""

    max_module: Count
    max_shared: Count
    newest_version: Count = 2
    """It runs works up to this version of their format."""


@dataclass(frozen=True)
class MeteringTerms:
    """A party offers these only on an escrow of version 2."""

    fuel_rate: _Positive
    """One of its workers surely does so much fuel in a second."""
    slots: _Positive = 1
    """A server has so many chunks in flight at most, and each needs room for one item's limits."""
    keeps_outputs: _Seconds = 7 * _DAY
    """An auditor keeps matched outputs so long after the release deadline and the audit window."""
    max_window: _Seconds = _DAY
    """An auditor takes no longer release window or audit window."""

    def most_sample_fuel(self, audit_window: int) -> int:
        """An auditor takes a sample that it can run in a fifth of the audit window."""
        return self.fuel_rate * audit_window // 5

    def window_refusal(self, work: Outline, release_window: float, audit_window: int) -> str | None:
        """Say why an auditor would not admit a bundle that is due within `release_window`."""
        if max(release_window, audit_window) > self.max_window:
            return f"it allows release and audit windows of {self.max_window:,} s at most"
        most = self.most_sample_fuel(audit_window)
        if work.meter and work.meter.most_sample_fuel > most:
            return (
                f"the sample may need {work.meter.most_sample_fuel:,} fuel, and it runs {most:,}"
                f" for an audit window of {audit_window:,} s"
            )
        return None


@dataclass(frozen=True)
class BundleTerms:
    """`item_price` is for each item that is run, and `data_price` for a MiB of `bundle_size`."""

    item_price: _Price
    data_price: _Price
    max_items: Count
    max_size: Count
    metering: MeteringTerms | None = None
    unmetered: bool = True
    """It takes bundles at a fixed price."""


@dataclass(frozen=True)
class Tariff:
    """It says what a party runs, and for how much. `fuel_price` is for a million units of fuel."""

    base_price: _Price
    fuel_price: _Price
    limits: Limits = Limits(fuel=10**11, memory=1024 * MIB, output=MAX_OUTPUT)  # noqa: RUF009
    max_input: Count = MAX_INPUT
    functions: tuple[Words, ...] = tuple(sorted(BUILTIN))
    programs: ProgramTerms | None = None
    bundles: BundleTerms | None = None

    @property
    def prices(self) -> Prices:
        more = (self.bundles.item_price, self.bundles.data_price) if self.bundles else ()
        return Prices(self.base_price, self.fuel_price, *more)

    @property
    def metering(self) -> MeteringTerms | None:
        return self.bundles.metering if self.bundles else None

    def price(self, work: Outline, role: Role) -> int:
        """Return the fixed price of a work with no meter, which counts each run at its limits."""
        if not (work.items and self.bundles):
            return self.prices.total(0, work.limits.fuel, 0)
        runs = work.items if role == "server" else work.sample
        return self.prices.total(runs, runs * work.limits.fuel, work.bundle_size)

    def refusal(self, work: Outline, role: Role, fee: int) -> str | None:
        """Say why the party would not run `work` for `fee`, or else at its meter's prices."""
        if reason := self.program_refusal(work) or self._bundle_refusal(work):
            return reason
        if work.input_size > self.max_input:
            return f"the input has {work.input_size:,} bytes, and it takes {self.max_input:,}"
        for name in ("fuel", "memory", "output"):
            asked, most = getattr(work.limits, name), getattr(self.limits, name)
            if asked > most:
                show = show_fuel if name == "fuel" else "{:,}".format
                return f"the {name} limit is {show(asked)}, and it allows {show(most)}"
        if work.meter:
            hashed = work.meter.server if role == "server" else work.meter.auditor
            for name, own, given in zip(Prices._fields, self.prices, hashed, strict=True):
                if given < own:
                    return f"its {name} price is {own}, and the bundle offers {given}"
        elif fee < (price := self.price(work, role)):
            return f"its price is {price}, and the task offers {fee}"
        return None

    def program_refusal(self, work: Outline) -> str | None:
        if work.function is not None and work.function not in self.functions:
            offered = ", ".join(self.functions) or "none"
            return f"it does not run the function {work.function} (it runs: {offered})"
        if self.programs is None:
            return None if work.version == 1 else f"{_TOO_OLD} arguments, files or Python programs"
        if work.version > self.programs.newest_version:
            return f"{_TOO_OLD} a program that starts from an image"
        for what, size, most in (
            ("the module has", work.module_size, self.programs.max_module),
            ("the program and its files have", work.shared_size, self.programs.max_shared),
        ):
            if size > most:
                return f"{what} {size:,} bytes, and it takes {most:,}"
        return None

    def _bundle_refusal(self, work: Outline) -> str | None:
        if not work.items:
            return None
        if self.bundles is None:
            return f"{_TOO_OLD} bundles"
        if work.meter and not self.bundles.metering:
            return "it takes no metered bundles"
        if not work.meter and not self.bundles.unmetered:
            return "it takes only metered bundles"
        if not work.meter and not work.sample:
            return "a bundle with no meter needs a sample of one item at least"
        if work.items > self.bundles.max_items:
            return f"the bundle has {work.items:,} items, and it takes {self.bundles.max_items:,}"
        if work.bundle_size > self.bundles.max_size:
            return (
                f"the bundle's inputs and outputs may come to {work.bundle_size:,} bytes,"
                f" and it takes {self.bundles.max_size:,}"
            )
        return None


_TOO_OLD = "it needs a newer Bondwork to take"
SERVER_TARIFF = Tariff(base_price=10**14, fuel_price=10**12)
AUDITOR_TARIFF = Tariff(base_price=3 * 10**14, fuel_price=3 * 10**12)


@dataclass(frozen=True)
class Staking:
    """A server risks its fund on these terms. Windows are in seconds."""

    auditors: tuple[Address, ...]
    fund: _Amount
    min_window: _Seconds
    max_window: _Seconds
    max_audit_cost: _Amount | None = None
    """This is the dearest audit that it backs, where that is less than the whole fund."""

    def refusal(self, auditor: str, reveal_window: int, audit_window: int) -> str | None:
        if auditor not in self.auditors:
            allowed = ", ".join(self.auditors) or "none that it can reach"
            return f"the auditor {auditor} is not on its list (it allows: {allowed})"
        if max(reveal_window, audit_window) > self.max_window:
            return f"it allows reveal and audit windows of {self.max_window} s at most"
        if audit_window < self.min_window:
            return f"it needs an audit window of {self.min_window} s at least"
        return None


@dataclass(frozen=True)
class Storage:
    """One sender may have a party hold so many bytes for open tasks."""

    max_size: Count
    keeps_for: _Seconds = 0
    """An auditor keeps the input of a task that is not under audit for so long."""


@dataclass(frozen=True)
class Offer:
    role: Words
    address: Address
    chain_id: _Amount
    escrow: Address
    tariff: Tariff
    staking: Staking | None = None
    engine: Words = ENGINE
    routes: tuple[Words, ...] = ()
    """It has these beyond the first three."""
    storage: Storage | None = None
    time: Annotated[float, Field(allow_inf_nan=False)] | None = None
    """It checks against this clock of its machine that requests have not expired."""
    unavailable: Words | None = None
    """It says why it takes no new task just now, such as having no coins for gas."""
    servers: tuple[Address, ...] = ()
    """An auditor audits only these servers, or any if it names none."""
    gas_for: _Amount | None = None
    """Its wallet has the gas to release so many more tasks, or to give so many verdicts."""
    version: int = VERSION

    def encode(self) -> bytes:
        return encoding.encode(self)

    @classmethod
    def decode(cls, body: bytes) -> "Offer":
        if encoding.decode(_Versioned, body, "the offer").version != VERSION:
            raise NewerOffer("its offer has a version that needs a newer Bondwork")
        offer = encoding.decode(cls, body, "the offer")
        if offer.role == "server" and offer.staking is None:
            raise encoding.Malformed("the offer is malformed")
        return offer


class NewerOffer(BondworkError):
    """An offer has a version that this release cannot read."""


@dataclass(frozen=True)
class _Versioned:
    version: Count


def audit_refusal(server: Offer, auditor: Offer, work: Outline, audit_cost: int) -> str | None:
    """Say why the auditor could not judge `work`: its silence would cost the server its wage."""
    if server.engine != auditor.engine:
        return f"it runs {auditor.engine}, and the server {server.engine}"
    reason = server_refusal(auditor.servers, server.address)
    return reason or auditor.tariff.refusal(work, "auditor", audit_cost)


def server_refusal(allowed: tuple[str, ...], server: str) -> str | None:
    return f"the server {server} is not on its list" if allowed and server not in allowed else None
