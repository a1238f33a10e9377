"""Work out which timeouts a key has a stake in, and when each falls due."""

from collections.abc import Iterator
from typing import NamedTuple

from bondwork._chain.escrow import Call, Escrow
from bondwork._protocol.events import AuditOpened, Released
from bondwork._protocol.ledger import Entry, Ledger, by_batch, selection


class Timeout(NamedTuple):
    """It can be triggered in any block after `deadline`."""

    deadline: int
    subject: list[Entry] | Released | AuditOpened

    @property
    def action(self) -> str:
        match self.subject:
            case Released(id=release):
                return f"expire release {release.hex()[:16]}"
            case AuditOpened(audit=audit):
                return f"expire audit {audit.task.hex()[:16]}"
            case entries:
                return f"refund batch {entries[0].batch.batch.hex()[:16]}"

    def call(self, escrow: Escrow) -> Call:
        match self.subject:
            case Released(parties=parties, release=release):
                return escrow.call("expireRelease", parties, release)
            case AuditOpened(parties=parties, audit=audit):
                return escrow.call("expireAudit", parties, audit)
            case entries:
                return refund(escrow, entries)


def refund(escrow: Escrow, entries: list[Entry]) -> Call:
    return escrow.call("refund", entries[0].parties, selection(entries))


def deadlines(ledger: Ledger) -> Iterator[int]:
    """Cover everything that is open, whoever has a stake in it."""
    yield from (entry.batch.terms.release_by for entry in ledger.pending.values())
    yield from (released.reveal_by for released in ledger.releases.values())
    yield from (opened.verdict_by for opened in ledger.audits.values())


def timeouts(ledger: Ledger, account: str) -> Iterator[Timeout]:
    """Return those that free money of `account`, due or not."""
    for entries in by_batch(e for e in ledger.pending.values() if e.parties.client == account):
        yield Timeout(entries[0].batch.terms.release_by, entries)
    for released in ledger.releases.values():
        if account in (released.parties.client, released.parties.server):
            yield Timeout(released.reveal_by, released)
    for opened in ledger.audits.values():
        if account in (opened.parties.client, opened.parties.server):
            yield Timeout(opened.verdict_by, opened)
