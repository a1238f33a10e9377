"""Work out what cheating gained a demo's server, what it cost, and what it could expect to cost."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from bondwork._chain.escrow import Escrow
from bondwork._chain.following.follower import read_events
from bondwork._chain.node import to_hex, unhex
from bondwork._protocol.events import AuditOpened, Released, Settled
from bondwork._protocol.ledger import Ledger
from bondwork._protocol.structs import Audit

_CHALLENGES = slice(4 + 5 * 32, 4 + 6 * 32)
"""A call of `reveal` has its last argument here."""


class Faked(NamedTuple):
    """So much of a task on the chain was false. A plain task is one item, and its own sample."""

    items: int
    sample: int
    faked: int
    overbilled: int | None = None
    """If those items were computed and their fuel misstated, the wage is too high by this."""

    @property
    def catch_chance(self) -> float:
        """This is the chance of the even draws, if it is audited."""
        honest = self.items - self.faked
        return 1 - math.comb(honest, self.sample) / math.comb(self.items, self.sample)


class Cheating(NamedTuple):
    saved: int
    """It counts the computing that was skipped and the fuel that was overbilled."""
    lost: int
    """It counts wages and deposits."""
    expected_loss: int
    """It is the mean over draws and samples, given what the clients chose to challenge."""


def cheating(escrow: Escrow, faked: Mapping[bytes, Faked]) -> Cheating:
    ledger, saved, lost, expected = Ledger(), 0, 0, 0.0
    for log, event in read_events(escrow):
        if isinstance(event, Settled):
            released, challenges = ledger.releases[event.id], -1
            if event.revealed:
                call = escrow.node.request("eth_getTransactionByHash", to_hex(log.transaction))
                challenges = int.from_bytes(unhex(call["input"])[_CHALLENGES])
            expected += expected_loss(released, challenges, faked)
            for claim in released.release.claims:
                saved += claim.cost * faked[claim.task].faked // faked[claim.task].items
        elif isinstance(event, AuditOpened) and ledger.tasks[event.audit.task].is_metered:
            audit, part = event.audit, faked[event.audit.task]
            skipped = audit.wage * part.faked // part.items
            saved += skipped if part.overbilled is None else part.overbilled
            expected += expected_metered_loss(audit, part)
        for ending in ledger.apply(event):
            lost += (ending.entry.wage + ending.slashed) * (ending.outcome == "slashed")
    return Cheating(saved, lost, round(expected))


def expected_metered_loss(audit: Audit, part: Faked) -> float:
    """One more item is drawn by its share of the bill. The demo's items cost about the same."""
    honest_wage = (audit.wage - (part.overbilled or 0)) * (1 - part.faked / part.items)
    missed = (1 - part.catch_chance) * honest_wage / audit.wage
    return (1 - missed) * (audit.wage + audit.audit_cost)


def expected_loss(released: Released, challenges: int, faked: Mapping[bytes, Faked]) -> float:
    """A lot's draw picks one task at most, and its deposit is taken once at most."""
    lots, loss = released.release.lots, 0.0
    by_draw: defaultdict[int, float] = defaultdict(float)
    missed_by_challenges: defaultdict[int, float] = defaultdict(lambda: 1.0)
    for position, claim in enumerate(released.release.claims):
        lot, wage, caught = claim.result.lot, claim.result.wage, faked[claim.task].catch_chance
        if challenges >> position & 1:
            missed_by_challenges[lot] *= 1 - caught
        else:
            caught *= claim.cost / (wage + lots[lot].deposit)
            by_draw[lot] += caught
        loss += caught * wage
    return loss + sum(
        lot.deposit * (1 - missed_by_challenges[index] * (1 - by_draw[index]))
        for index, lot in enumerate(lots)
    )
