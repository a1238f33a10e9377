"""An attempt is one try at a task. `transitions` says how its state may change."""

import json
from enum import StrEnum
from typing import Any, NamedTuple

from bondwork._client.results import Receipt
from bondwork._client.store.deal import Deal
from bondwork._work.blobs import Blob


class State(StrEnum):
    """Whether a task is released or under audit is no state here: the ledger knows that."""

    WAITING = "waiting"
    """It waits for a server with room. No money is locked."""
    DRAFTED = "drafted"
    """It is in a batch that is saved, but that the chain does not show yet."""
    SUBMITTED = "submitted"
    DELIVERED = "delivered"
    """The server has taken the input."""
    REFUSED = "refused"
    """The server will not run it, so a refund is due."""
    OWED = "owed"
    """It has ended on the chain. Its output, or the report on a bundle, has still to come."""
    HELD = "held"
    """It waits for the first verdicts on its server or, if doubtful, for money to redo it."""
    DONE = "done"
    FAILED = "failed"
    CANCELLED = "cancelled"
    REPLACED = "replaced"
    """Another row tries the same work again. This one stays for its secret and its receipt."""


UNREFUSED = (State.SUBMITTED, State.DELIVERED)
ON_CHAIN = (*UNREFUSED, State.REFUSED)
UNFINISHED = (State.WAITING, State.DRAFTED, *ON_CHAIN, State.OWED, State.HELD)
FINISHED = (State.DONE, State.FAILED, State.CANCELLED)


class Price(NamedTuple):
    cost: int
    audit_cost: int
    budget: int

    @property
    def lock(self) -> int:
        """The task can cost the client this much at most."""
        return self.budget + self.audit_cost


class Attempt(NamedTuple):
    """The fields are the columns that `schema` describes. A plain task has 0 `items`."""

    number: int
    job: str
    position: int
    items: int
    sample: int
    work: bytes
    wished_budget: str | None
    most: str
    tries: int
    avoided: str
    fallback: int | None
    state: State
    server: str | None
    cost: str | None
    audit_cost: str | None
    budget: str | None
    batch: bytes | None
    id: bytes
    secret: bytes
    revealed_for: bytes | None
    output: bytes | None
    packed: bytes | None
    packed_size: int | None
    commitment: bytes | None
    verdict: bytes | None
    owed_until: float | None
    report: str | None
    error: str | None
    receipt: str | None
    doubtful: bool
    finished: int | None
    deal: Deal

    @property
    def size(self) -> int:
        """It stands for this many of the job's inputs."""
        return self.items or 1

    @property
    def price(self) -> Price:
        return Price(*(int(part or 0) for part in (self.cost, self.audit_cost, self.budget)))

    @property
    def ending(self) -> Receipt | None:
        return Receipt(**json.loads(self.receipt)) if self.receipt else None

    @property
    def exposure(self) -> int:
        """It counts against a cap at what it did cost, or else at the most that it still may."""
        if receipt := self.ending:
            return receipt.wage + receipt.audit_fee
        return int(self.most) if self.state in UNFINISHED else 0

    @property
    def packed_outputs(self) -> Blob:
        return Blob(self.packed or b"", self.packed_size or 0)

    @property
    def learnt(self) -> dict[str, Any]:
        """The auditor's report on a bundle has `sample` and `fault`, and a refusal its `code`."""
        return dict(json.loads(self.report or "{}"))

    @property
    def audit_size(self) -> int:
        """An audit runs this many of its inputs."""
        return self.sample if self.items else 1

    @property
    def audited_items(self) -> set[int]:
        return {0} if self.verdict and not self.items else set(self.learnt.get("sample", ()))

    @property
    def is_fully_audited(self) -> bool:
        return self.verdict is not None and self.audit_size == self.size
