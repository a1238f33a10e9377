"""A client's task, and the states that it goes through. No I/O."""

import json
from enum import StrEnum
from typing import NamedTuple

from bondwork._client.results import Receipt
from bondwork._client.store.deal import Deal
from bondwork._work.blobs import Blob


class State(StrEnum):
    """Whether a task is released or under audit is no state here: the ledger knows that."""

    WAITING = "waiting"
    """For a server with room. No money is locked."""
    DRAFTED = "drafted"
    """In a batch that is saved, but that the chain does not show yet."""
    SUBMITTED = "submitted"
    DELIVERED = "delivered"
    """The server has taken the input."""
    REFUSED = "refused"
    """The server will not run it, so a refund is due."""
    OWED = "owed"
    """Ended on the chain. Its output, or the report on a bundle, has still to come."""
    HELD = "held"
    """It waits for the first verdicts on its server or, if doubtful, for money to redo it."""
    DONE = "done"
    FAILED = "failed"
    CANCELLED = "cancelled"
    REPLACED = "replaced"
    """Another row tries the same work again. This one stays for its secret and its receipt."""


ON_CHAIN = (State.SUBMITTED, State.DELIVERED, State.REFUSED)
UNFINISHED = (State.WAITING, State.DRAFTED, *ON_CHAIN, State.OWED, State.HELD)
FINISHED = (State.DONE, State.FAILED, State.CANCELLED)


class Price(NamedTuple):
    cost: int
    audit_cost: int
    budget: int

    @property
    def lock(self) -> int:
        """The most that the task can cost the client."""
        return self.budget + self.audit_cost


class Attempt(NamedTuple):
    """One try at a plain task or a bundle. The fields are the columns that `schema` describes."""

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
        """How many of the job's inputs it stands for."""
        return self.items or 1

    @property
    def price(self) -> Price:
        return Price(*(int(part or 0) for part in (self.cost, self.audit_cost, self.budget)))

    @property
    def ending(self) -> Receipt | None:
        return Receipt(**json.loads(self.receipt)) if self.receipt else None

    @property
    def packed_outputs(self) -> Blob:
        return Blob(self.packed or b"", self.packed_size or 0)

    @property
    def audited_items(self) -> set[int]:
        """The items of a bundle that the auditor says it ran."""
        return set(json.loads(self.report or "{}").get("sample", ()))

    @property
    def is_fully_audited(self) -> bool:
        """Whether the auditor ran all that it stands for."""
        return self.verdict is not None and self.items in (0, self.sample)
