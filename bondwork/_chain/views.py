"""Compare a ledger with what the escrow itself says, which shows events that were missed."""

from collections import deque
from typing import NamedTuple

from bondwork._base import clock
from bondwork._chain.escrow import Escrow
from bondwork._protocol import structs
from bondwork._protocol.ledger import Ledger

_FEWEST, _ROUNDS = 16, 10
"""A round asks about so many things, or about enough to get through all in so many rounds."""
_MINING_SECONDS = 0.05


class Question(NamedTuple):
    view: str
    subject: bytes | str


def expectations(ledger: Ledger) -> dict[Question, int]:
    """Return what the escrow must answer about each batch, release and audit that is open."""
    expected: dict[Question, int] = {}
    for entry in ledger.pending.values():
        question = Question("pendingTasks", entry.batch.batch)
        expected[question] = expected.get(question, 0) | 1 << entry.index
    for released in ledger.releases.values():
        expected[Question("revealDeadline", released.id)] = released.reveal_by
    for opened in ledger.audits.values():
        audit = structs.audit_id(opened.parties, opened.audit)
        expected[Question("verdictDeadline", audit)] = opened.verdict_by
    return expected


def answer(escrow: Escrow, question: Question, block: int, expected: int) -> int:
    """A surprise is asked about twice: while Anvil mines, it may answer for the coming block."""
    if escrow.view(*question, block=block) == expected:
        return expected
    clock.sleep(_MINING_SECONDS)
    return escrow.view(*question, block=block)


class Comparison:
    """It goes round all that is open in one ledger, a few questions every `pause` seconds.

    With `everyone`, the ledger holds all accounts, and their balances are asked about too.
    """

    def __init__(self, escrow: Escrow, pause: float, everyone: bool) -> None:
        self._escrow, self._pause, self._everyone = escrow, pause, everyone
        self.wrong: set[Question] = set()
        self._queue: deque[Question] = deque()
        self._queued_at, self._next_round = -1, 0.0

    def go_on(self, ledger: Ledger, block: int) -> None:
        """`ledger` must be as of `block`."""
        finished = not self._queue and not self.wrong and block == self._queued_at
        if finished or clock.monotonic() < self._next_round:
            return
        self._next_round = clock.monotonic() + self._pause
        expected = expectations(ledger)
        if self._everyone:
            expected |= {Question("balanceOf", name): free for name, free in ledger.free.items()}
        self.wrong &= expected.keys()
        if not self._queue:
            self._queue, self._queued_at = deque(expected), block
        left = max(_FEWEST, len(expected) // _ROUNDS) if self._pause else len(expected)
        while self._queue and left:
            if (question := self._queue[0]) in expected:
                left -= 1
                if answer(self._escrow, question, block, expected[question]) == expected[question]:
                    self.wrong.discard(question)
                else:
                    self.wrong.add(question)
            self._queue.popleft()
