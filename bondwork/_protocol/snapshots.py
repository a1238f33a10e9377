"""Save a ledger as bytes, so that a start need not replay the events that made it."""

from collections import Counter
from typing import Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from bondwork._protocol import structs
from bondwork._protocol.events import AuditOpened, Released, Submitted
from bondwork._protocol.ledger import Entry, Ledger

_COUNTERS = ("free", "escrowed", "staked", "slashed", "outcomes", "unexplained")


class _Snapshot(BaseModel):
    model_config = ConfigDict(ser_json_bytes="hex", val_json_bytes="hex", defer_build=True)

    version: Literal[1]
    batches: list[Submitted]
    tasks: list[tuple[int, int, int | None]]
    """Each open task has its place in `batches` and in its batch, and the block of its release."""
    claims: list[tuple[structs.Claim, int]]
    """Each released task has one, with its deposit."""
    releases: list[Released]
    audits: list[AuditOpened]
    counters: dict[str, dict[str, int]]
    skipped: int


def encode(ledger: Ledger) -> bytes:
    entries = ledger.tasks.values()
    batches = {entry.batch.batch: entry.batch for entry in entries}
    places = {batch: place for place, batch in enumerate(batches)}
    snapshot = _Snapshot.model_construct(
        version=1,
        batches=list(batches.values()),
        tasks=[(places[e.batch.batch], e.index, e.released_in) for e in entries],
        claims=[(entry.claim, entry.deposit) for entry in entries if entry.claim],
        releases=list(ledger.releases.values()),
        audits=list(ledger.audits.values()),
        counters={name: dict(getattr(ledger, name)) for name in _COUNTERS},
        skipped=ledger.skipped,
    )
    return snapshot.model_dump_json().encode()


def decode(data: bytes) -> Ledger | None:
    """Give None for what is damaged or of another version: the events can make it again."""
    try:
        return _ledger(_Snapshot.model_validate_json(data))
    except (ValidationError, LookupError):
        return None


def _ledger(snapshot: _Snapshot) -> Ledger:
    ledger = Ledger()
    for place, index, released_in in snapshot.tasks:
        batch = snapshot.batches[place]
        entry = Entry(structs.task_id(batch.batch, index), batch, index, released_in=released_in)
        ledger.tasks[entry.id] = ledger.pending[entry.id] = entry
    for claim, deposit in snapshot.claims:
        entry = ledger.pending.pop(claim.task)
        entry.claim, entry.deposit = claim, deposit
    ledger.releases = {released.id: released for released in snapshot.releases}
    for opened in snapshot.audits:
        ledger.audits[opened.audit.task] = ledger.tasks[opened.audit.task].audit = opened
    for name in _COUNTERS:
        setattr(ledger, name, Counter(snapshot.counters[name]))
    ledger.skipped = snapshot.skipped
    return ledger
