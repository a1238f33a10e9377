"""A server's rules, and which tasks they and its auditors' offers rule out."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from allocator import Shared
from bondwork._base.errors import BondworkError
from bondwork._base.limits import MAX_AMOUNT
from bondwork._base.policies import Policy, make_policy
from bondwork._chain.escrow import Escrow
from bondwork._chain.pace import LOCAL_CHAIN_IDS
from bondwork._config.settings import Settings
from bondwork._daemon.access import NotYet
from bondwork._daemon.open_task import OpenTask
from bondwork._daemon.storage.chunks import Chunk
from bondwork._daemon.storage.storage import USUAL
from bondwork._party.peer import Contact
from bondwork._protocol.ledger import Entry
from bondwork._protocol.offers import Offer, Staking, Tariff, audit_refusal
from bondwork._server import audit_load
from bondwork._server.allowed_auditors import Auditors

_LEAST_AWAY_SECONDS, _LEAST_LOST_SECONDS = 30, 10


@dataclass(frozen=True)
class Rules:
    """`fund` is the most that the key may ever lose in this escrow; None stakes all it has.

    Unless `max_stake` and `client_share` are given, the policy alone decides, as in the paper.
    """

    auditors: Sequence[Contact]
    policy: Policy = field(default_factory=Shared)
    fund: int | None = None
    min_window: int = USUAL.min_window
    max_window: int = USUAL.max_window
    max_stake: int | None = None
    client_share: float = 1.0
    max_audit_cost: int | None = None
    upload_rate: int = USUAL.upload_rate
    fuel_rate: int = USUAL.fuel_rate

    @property
    def auditor_patience(self) -> float:
        """An auditor may be out of reach for so many seconds before its tasks are refused."""
        return max(self.min_window / 2, _LEAST_AWAY_SECONDS)

    @property
    def input_patience(self) -> float:
        """A damaged input is awaited again for so many seconds."""
        return max(self.min_window / 10, _LEAST_LOST_SECONDS)

    def hurry_at(self, entry: Entry) -> float:
        """From then on the task is too late to take, and its release waits for no other."""
        return entry.batch.terms.release_by - self.min_window / 2

    def last_call(self, entry: Entry) -> float:
        """One task that missed its deadline would fail a whole release."""
        return entry.batch.terms.release_by - self.min_window / 10

    def staking(self, auditors: Auditors, fund: int) -> Staking:
        windows = self.min_window, self.max_window
        return Staking(auditors.addresses, fund, *windows, self.max_audit_cost)


def rules_of(settings: Settings) -> Rules:
    if not settings.allow_auditor:
        raise Settings.allow_auditor.missing()
    if settings.min_window > settings.max_window:
        raise BondworkError("--min-window is longer than --max-window")
    return Rules(
        auditors=[Contact.parse(text, "auditor") for text in settings.allow_auditor],
        policy=make_policy(settings.policy, settings.alpha, settings.beta),
        fund=settings.deposit,
        min_window=settings.min_window,
        max_window=settings.max_window,
        max_stake=settings.max_stake,
        client_share=settings.client_share,
        max_audit_cost=settings.max_audit_cost,
        upload_rate=settings.upload_rate,
        fuel_rate=settings.fuel_rate,
    )


def with_bundles_allowed(tariff: Tariff, settings: Settings, escrow: Escrow) -> Tariff:
    """The client of an unmetered bundle has its outputs before the verdict, and may never pay."""
    usual = escrow.chain_id in LOCAL_CHAIN_IDS or not escrow.can_meter
    if settings.allow_unmetered == "yes" or (settings.allow_unmetered is None and usual):
        return tariff
    # Released clients know no other way of being told.
    terms = tariff.bundles if tariff.metering else None
    return replace(tariff, bundles=terms and replace(terms, unmetered=False))


def terms_refusal(
    held: OpenTask, fee: int, rules: Rules, tariff: Tariff, auditors: Auditors
) -> str | None:
    """Say why the task is outside the server's offer or its auditor's. It may raise `NotYet`."""
    entry, patience = held.entry, rules.auditor_patience
    terms, listed = entry.batch.terms, auditors.find(entry.parties.auditor)
    if not listed and any(one.away_for < patience for one in auditors.unmet()):
        # It may be the one on the list that has not answered yet.
        raise NotYet
    staking = rules.staking(auditors, 0)
    if reason := staking.refusal(entry.parties.auditor, terms.reveal_window, terms.audit_window):
        return reason
    if entry.task.audit_cost > (most := rules.max_audit_cost or MAX_AMOUNT):
        return f"it backs an audit cost of {most} at most, not {entry.task.audit_cost}"
    if reason := tariff.refusal(held.outline, "server", fee):
        return reason
    if listed and listed.away_for >= patience:
        return "the server cannot reach the auditor"
    if not listed or not (offer := listed.offer.value):
        raise NotYet
    ours = Offer("server", entry.parties.server, offer.chain_id, offer.escrow, tariff)
    reason = audit_refusal(ours, offer, held.outline, entry.task.audit_cost)
    return reason and f"the auditor would refuse it: {reason}"


def metering_refusal(held: OpenTask, now: float, rules: Rules, auditors: Auditors) -> str | None:
    """Say why a metered bundle's windows would not let it start."""
    work, terms = held.outline, held.entry.batch.terms
    needed, left = work.limits.fuel / rules.fuel_rate, rules.hurry_at(held.entry) - now
    if needed > left:
        return (
            f"an item at its fuel limit could outlast the release deadline: it needs a release"
            f" window of {needed + rules.min_window / 2 + 1:,.0f} s or more, or a lower limit"
        )
    offer = (listed := auditors.find(held.entry.parties.auditor)) and listed.offer.value
    if offer and (theirs := offer.tariff.metering):
        reason = theirs.window_refusal(work, left, terms.audit_window)
        return reason and f"the auditor would refuse it: {reason}"
    return None


def auditor_wait(held: OpenTask, auditors: Auditors) -> str | None:
    """Say why not to release it now: an audit that cannot take place costs the wage, or more."""
    listed = auditors.find(held.entry.parties.auditor)
    if not listed or not listed.offer.value or (held.is_bundle and listed.away_for):
        return "it waits for the auditor, which the server cannot reach"
    reason = listed.offer.value.unavailable
    return reason and f"it waits for the auditor: {reason}"


def auditor_room(auditors: Auditors, auditor: str) -> int:
    """It stores so many bytes for the audits of one client's bundles with this server."""
    offer = (listed := auditors.find(auditor)) and listed.offer.value
    return offer.storage.max_size if offer and offer.storage else sys.maxsize


def carry_seconds(held: OpenTask, rules: Rules) -> float:
    """Until a metered bundle has its bill, its outputs count as their ceiling."""
    size = audit_load.carried_bytes(held.outline, held.output_size + held.promised_bytes)
    return audit_load.carry_seconds(size, len(held.program.files), rules.upload_rate)


def bundle_refusal(
    held: OpenTask, chunks: Sequence[Chunk], rules: Rules, auditors: Auditors
) -> str | None:
    """Say why its audit could fail an honest server, as far as is known, and set its `load`."""
    work, window = held.outline, held.entry.batch.terms.audit_window
    size = audit_load.carried_bytes(work, held.output_size + held.promised_bytes)
    carry, sample = carry_seconds(held, rules), held.compile_seconds
    sample += audit_load.sample_seconds((chunk.seconds for chunk in chunks), work.most_sampled)
    held.load = audit_load.load(carry + sample, window)
    size = max(size, held.audit_usage.alone)
    if size > (most := auditor_room(auditors, held.entry.parties.auditor)):
        return f"an audit of this bundle could need {size:,} bytes, and the auditor stores {most:,}"
    return audit_load.refusal(carry, sample, window)
