"""Turn an escrow's whole past into the rows that the page shows.

The ledger does the accounting and forgets what has ended; this remembers. Amounts in rows are
strings of digits, because a JSON number is not exact above 2^53.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from bondwork._chain.node import to_hex
from bondwork._protocol import structs
from bondwork._protocol.events import (
    AuditClosed,
    AuditOpened,
    Event,
    Funded,
    Log,
    Refunded,
    Released,
    Settled,
    Submitted,
    Withdrawn,
)
from bondwork._protocol.ledger import Ending, Ledger

Row: TypeAlias = dict[str, Any]


@dataclass
class _Party:
    roles: set[str] = field(default_factory=set)
    tasks: int = 0
    earned: int = 0
    """It counts wages, fees and the deposits taken from slashed servers."""
    spent: int = 0


class History:
    """A row is replaced and never changed, so one that was handed out can be read at leisure."""

    def __init__(self) -> None:
        self._ledger = Ledger()
        self._events: list[Row] = []
        self._tasks: dict[bytes, Row] = {}
        self._changed: list[list[bytes]] = []
        """For each event, it holds the tasks whose rows it changed."""
        self._parties: defaultdict[str, _Party] = defaultdict(_Party)
        self._funds: Counter[str] = Counter()

    def since(self, known: int) -> dict[str, list[Row]]:
        """Return what a reader that has the first `known` events lacks."""
        events = self._events[known:]
        tasks = dict.fromkeys(task for changed in self._changed[known:] for task in changed)
        accounts = dict.fromkeys(account for event in events for account in event["accounts"])
        return {
            "events": events,
            "tasks": [self._tasks[task] for task in tasks],
            "parties": [self._party_row(account) for account in accounts],
        }

    def apply(self, event: Event, log: Log, timestamp: int) -> None:
        accounts = (event.account,) if isinstance(event, Funded | Withdrawn) else event.parties
        self._changed.append([])
        # Before the ledger forgets the release.
        draw = self._draw(event) if isinstance(event, Settled) else {}
        self._funds.subtract(self._held_by(accounts))
        endings = self._ledger.apply(event)
        self._funds.update(self._held_by(accounts))
        details = self._describe(event)
        for ending in endings:
            self._end(ending)
        self._events.append(
            {
                "kind": type(event).__name__,
                "block": log.block,
                "time": timestamp,
                "transaction": to_hex(log.transaction),
                "accounts": accounts,
                "funds": {name: str(amount) for name, amount in self._funds.items()},
                **details,
                **draw,
            }
        )

    def _describe(self, event: Event) -> Row:
        """Move on the tasks that `event` leaves open, and return what is special to its row."""
        match event:
            case Submitted():
                self._submit(event)
                return {"id": to_hex(event.batch), "deadline": event.terms.release_by}
            case Released():
                self._release(event)
                return {"id": to_hex(event.id), "deadline": event.reveal_by}
            case AuditOpened():
                self._open(event)
                return {"deadline": event.verdict_by}
            case Funded() | Withdrawn() | Refunded() | Settled() | AuditClosed():
                return {}

    def _submit(self, event: Submitted) -> None:
        for role, account in event.parties._asdict().items():
            self._parties[account].roles.add(role)
            self._parties[account].tasks += len(event.tasks)
        for index, task in enumerate(event.tasks):
            task_id = structs.task_id(event.batch, index)
            self._tasks[task_id] = {"number": len(self._tasks) + 1, "events": ()}
            self._step(
                task_id,
                id=to_hex(task_id),
                state="submitted",
                work=to_hex(task.work),
                cost=str(task.cost),
                auditCost=str(task.audit_cost),
                budget=str(task.budget),
                metered=event.terms.is_metered,
            )

    def _release(self, event: Released) -> None:
        sizes = Counter(claim.result.lot for claim in event.release.claims)
        for claim in event.release.claims:
            entry = self._ledger.tasks[claim.task]
            self._step(
                claim.task,
                state="released",
                wage=str(entry.wage),
                deposit=str(entry.deposit),
                lotSize=sizes[claim.result.lot],
                probability=entry.audit_probability,
            )

    def _open(self, event: AuditOpened) -> None:
        entry = self._ledger.tasks[event.audit.task]
        self._step(entry.id, state="in_audit")
        if entry.is_metered:  # This event is its release too.
            self._change(
                entry.id,
                audit="metered",
                wage=str(entry.wage),
                fee=str(event.audit.audit_cost),
                deposit=str(entry.deposit),
                probability=entry.audit_probability,
            )

    def _draw(self, event: Settled) -> Row:
        """Note why each audit of a release was opened, and compare the draw with its odds."""
        chances: defaultdict[int, float] = defaultdict(float)
        claims = self._ledger.releases[event.id].release.claims
        drawn = 0
        for claim in claims:
            entry = self._ledger.tasks[claim.task]
            chances[claim.result.lot] += entry.audit_probability
            if entry.audit:
                drawn += entry.audit.audit.drawn
                otherwise = "challenged" if event.revealed else "unrevealed"
                self._change(claim.task, audit="drawn" if entry.audit.audit.drawn else otherwise)
        if not event.revealed:
            return {}
        # A lot draws at most one task, so it is one trial, whatever its size.
        variance = sum(max(0.0, chance * (1 - chance)) for chance in chances.values())
        odds = {"expected": sum(chances.values()), "variance": variance}
        return {"draw": {"tasks": len(claims), "drawn": drawn, **odds}}

    def _end(self, ending: Ending) -> None:
        client, server, auditor = (self._parties[account] for account in ending.entry.parties)
        client.spent += ending.wage + ending.fee
        client.earned += ending.slashed
        server.earned += ending.wage
        auditor.earned += ending.fee
        details: Row = {"state": ending.outcome}
        if ending.outcome == "slashed":
            details["slashed"] = str(ending.slashed)
        if ending.output_hash is not None:
            details["outputHash"] = to_hex(ending.output_hash)
        self._step(ending.entry.id, **details)

    def _step(self, task: bytes, **details: object) -> None:
        """Add the event that is being applied to the task's history."""
        self._change(task, events=(*self._tasks[task]["events"], len(self._events)), **details)

    def _change(self, task: bytes, **details: object) -> None:
        self._tasks[task] = self._tasks[task] | details
        self._changed[-1].append(task)

    def _held_by(self, accounts: tuple[str, ...]) -> dict[str, int]:
        ledger = self._ledger
        books = {"free": ledger.free, "escrowed": ledger.escrowed, "staked": ledger.staked}
        return {name: sum(book[account] for account in accounts) for name, book in books.items()}

    def _party_row(self, account: str) -> Row:
        party, ledger = self._parties[account], self._ledger
        return {
            "account": account,
            "roles": [role for role in structs.Parties._fields if role in party.roles],
            "tasks": party.tasks,
            "earned": str(party.earned),
            "spent": str(party.spent),
            "slashed": str(ledger.slashed[account]),
            "free": str(ledger.free[account]),
            "locked": str(ledger.escrowed[account] + ledger.staked[account]),
        }
