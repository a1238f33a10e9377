"""Rebuild the escrow's state from its events alone.

It holds only what is still open, so it does not grow with history. Fed just the events that name
one account, it is still exact for that account.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from bondwork._protocol import structs
from bondwork._protocol.events import (
    AuditClosed,
    AuditOpened,
    Event,
    Funded,
    Outcome,
    Refunded,
    Released,
    Settled,
    Submitted,
    Withdrawn,
)


@dataclass(slots=True, eq=False)
class Entry:
    """An entry is a task on chain. The fields after `index` fill in as it moves."""

    id: bytes
    batch: Submitted
    index: int
    claim: structs.Claim | None = None
    deposit: int = 0
    audit: AuditOpened | None = None
    released_in: int | None = None

    @property
    def task(self) -> structs.Task:
        return self.batch.tasks[self.index]

    @property
    def parties(self) -> structs.Parties:
        return self.batch.parties

    @property
    def wage(self) -> int:
        """Return the wage that the release set, whether or not it gets paid."""
        return self.claim.result.wage if self.claim else 0

    @property
    def audit_probability(self) -> float:
        return self.task.cost / (self.wage + self.deposit) if self.claim else 0.0


@dataclass(frozen=True, slots=True)
class Ending:
    """It says how a task ended and what changed hands. `output_hash` is the auditor's, if any."""

    entry: Entry
    outcome: Outcome
    wage: int = 0
    fee: int = 0
    slashed: int = 0
    output_hash: bytes | None = None


class Ledger:
    def __init__(self) -> None:
        self.tasks: dict[bytes, Entry] = {}
        self.pending: dict[bytes, Entry] = {}
        """These are the tasks that are not yet released, oldest first."""
        self.releases: dict[bytes, Released] = {}
        self.audits: dict[bytes, AuditOpened] = {}
        """The keys are task ids."""
        self.free: Counter[str] = Counter()
        self.escrowed: Counter[str] = Counter()
        """Each client has locked so much for wages and fees."""
        self.staked: Counter[str] = Counter()
        """Each server has locked so much in deposits."""
        self.slashed: Counter[str] = Counter()
        """Each server has lost so much."""
        self.outcomes: Counter[str] = Counter()
        """So many tasks have ended in each way."""
        self.unexplained: Counter[str] = Counter()
        """No event accounts for this part of each free balance."""
        self.skipped = 0
        """So many events were passed over, since they do not follow from those before them."""

    @property
    def is_whole(self) -> bool:
        """Say whether it shows no sign of a missed event."""
        return not self.skipped and not self.unexplained

    def can_apply(self, event: Event) -> bool:
        """False shows that an earlier event was missed."""
        match event:
            case Released():
                return all(claim.task in self.pending for claim in event.release.claims)
            case Refunded():
                return all(structs.task_id(event.batch, i) in self.pending for i in event.indices)
            case AuditOpened():
                task = event.audit.task
                return task in self.tasks and task not in self.pending
            case Settled():
                released = self.releases.get(event.id)
                return released is not None and all(
                    claim.task in self.tasks for claim in released.release.claims
                )
            case AuditClosed():
                return event.task in self.audits
        return True

    def correct(self, account: str, balance: int) -> None:
        """Take the escrow's word for the account's free balance."""
        self.unexplained[account] += balance - self.free[account]
        self.free[account] = balance
        if not self.unexplained[account]:
            del self.unexplained[account]

    def apply(self, event: Event, block: int = 0) -> list[Ending]:
        """Take in the next event, of `block`, and return the tasks that it ended."""
        endings = self._apply(event, block)
        self.outcomes.update(ending.outcome for ending in endings)
        return endings

    def _apply(self, event: Event, block: int) -> list[Ending]:
        match event:
            case Funded():
                self.free[event.account] += event.amount
            case Withdrawn():
                self.free[event.account] -= event.amount
            case Submitted():
                self._submit(event)
            case Released():
                self._release(event, block)
            case AuditOpened():
                self.audits[event.audit.task] = self.tasks[event.audit.task].audit = event
            case Refunded():
                return self._refund(event)
            case Settled():
                return self._settle(self.releases.pop(event.id))
            case AuditClosed():
                return [self._close(event)]
        return []

    def _submit(self, event: Submitted) -> None:
        for index in range(len(event.tasks)):
            entry = Entry(structs.task_id(event.batch, index), event, index)
            self.tasks[entry.id] = self.pending[entry.id] = entry
        client, locked = event.parties.client, sum(task.lock for task in event.tasks)
        self.free[client] -= locked
        self.escrowed[client] += locked

    def _release(self, event: Released, block: int) -> None:
        self.releases[event.id] = event
        for claim in event.release.claims:
            entry = self.pending.pop(claim.task)
            entry.claim, entry.deposit = claim, event.release.lots[claim.result.lot].deposit
            entry.released_in = block
        server, staked = event.parties.server, sum(lot.deposit for lot in event.release.lots)
        self.free[server] -= staked
        self.staked[server] += staked

    def _refund(self, event: Refunded) -> list[Ending]:
        entries = [self.tasks.pop(structs.task_id(event.batch, i)) for i in event.indices]
        for entry in entries:
            del self.pending[entry.id]
        client = event.parties.client
        self._pay(client, client, sum(entry.task.lock for entry in entries))
        return [Ending(entry, "refunded") for entry in entries]

    def _settle(self, released: Released) -> list[Ending]:
        client, server, _ = released.parties
        claims, lots = released.release.claims, released.release.lots
        paid = [self.tasks.pop(claim.task) for claim in claims if claim.task not in self.audits]
        unspent = released.release.budget - sum(claim.result.wage for claim in claims)
        self._pay(client, client, unspent + sum(entry.task.audit_cost for entry in paid))
        self._pay(client, server, sum(entry.wage for entry in paid))
        held = {claim.result.lot for claim in claims if claim.task in self.audits}
        returned = sum(lot.deposit for index, lot in enumerate(lots) if index not in held)
        self._unstake(server, server, returned)
        return [Ending(entry, "paid", wage=entry.wage) for entry in paid]

    def _close(self, event: AuditClosed) -> Ending:
        client, server, auditor = event.parties
        audit = self.audits.pop(event.task).audit
        answered = event.outcome in ("matched", "slashed")
        wage = audit.wage if event.outcome in ("matched", "lapsed") else 0
        fee = audit.audit_cost if answered else 0
        slashed = event.deposit if event.outcome == "slashed" else 0
        self._pay(client, server, wage)
        self._pay(client, auditor, fee)
        self._pay(client, client, audit.wage + audit.audit_cost - wage - fee)
        self._unstake(server, client if slashed else server, event.deposit)
        self.slashed[server] += slashed
        output_hash = event.output_hash if answered else None
        return Ending(self.tasks.pop(event.task), event.outcome, wage, fee, slashed, output_hash)

    def _pay(self, client: str, receiver: str, amount: int) -> None:
        self.escrowed[client] -= amount
        self.free[receiver] += amount

    def _unstake(self, server: str, receiver: str, amount: int) -> None:
        self.staked[server] -= amount
        self.free[receiver] += amount


def by_batch(entries: Iterable[Entry]) -> Iterator[list[Entry]]:
    """Group the entries by batch, by rising index: the order in which the escrow takes them."""
    groups: dict[bytes, list[Entry]] = {}
    for entry in entries:
        groups.setdefault(entry.batch.batch, []).append(entry)
    return (sorted(group, key=lambda entry: entry.index) for group in groups.values())


def selection(entries: list[Entry]) -> structs.Selection:
    """Return the proof for one group of `by_batch`."""
    batch = entries[0].batch
    return structs.select(batch.terms, batch.tasks, [entry.index for entry in entries])
