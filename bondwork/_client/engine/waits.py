"""This module says in words what a client's open tasks wait for, and until when."""

from collections import defaultdict
from typing import NamedTuple

from bondwork._base.text import counted, moment
from bondwork._protocol.ledger import Entry, Ledger


class Wait(NamedTuple):
    until: int
    party: str
    """The party with this address must act."""
    text: str
    task: bytes
    """This is one of those that wait."""


def waits(ledger: Ledger, client: str) -> list[Wait]:
    """Give one for each party and step, the nearest deadline first."""
    groups: defaultdict[tuple[str, str], list[tuple[int, Entry]]] = defaultdict(list)
    for entry in ledger.pending.values():
        groups["release", entry.parties.server].append((entry.batch.terms.release_by, entry))
    for released in ledger.releases.values():
        for claim in released.release.claims:
            entry = ledger.tasks[claim.task]
            groups["reveal", entry.parties.server].append((released.reveal_by, entry))
    for task, opened in ledger.audits.items():
        groups["verdict", opened.parties.auditor].append((opened.verdict_by, ledger.tasks[task]))
    found = []
    for (step, party), entries in groups.items():
        if own := [pair for pair in entries if pair[1].parties.client == client]:
            until, first = min(own, key=lambda pair: pair[0])
            text = _TEXTS[step].format(party, counted(len(own), "task"), moment(until))
            found.append(Wait(until, party, text, first.id))
    return sorted(found)


_TEXTS = {
    "release": "the server {} to release {}, until {}, when they are refunded",
    "reveal": "the outputs from the server {} and the reveal of {}, until {}, when all are audited",
    "verdict": "the auditor {} to judge {}, until {}",
}
