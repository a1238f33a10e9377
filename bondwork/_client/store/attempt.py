"""An attempt is one try at a task. `transitions` says how its state may change."""

import json
import struct
from collections.abc import Sequence
from enum import StrEnum
from typing import Any, NamedTuple

from bondwork._client.results import Receipt
from bondwork._client.store.deal import Deal
from bondwork._client.store.estimate import Billed, Estimate, read_estimate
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


class Timing(NamedTuple):
    """These facts of a metered bundle say whether it ended too early, and how long it is kept."""

    release_window: int
    fuel_rate: int
    keeps_outputs: int
    seconds_left: int = 0
    """The server released it so long before the deadline."""


PASSED_ON = -1
"""This is the place of an item that a later attempt has taken over."""


def pack_places(places: Sequence[int]) -> bytes:
    return struct.pack(f">{len(places)}q", *places)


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
    place_list: bytes | None
    passed_on: int
    estimate_text: str | None
    ran_out: str | None
    meter: bytes | None
    timing_text: str | None
    billed_text: str | None
    failed: int | None
    deal: Deal

    @property
    def size(self) -> int:
        """It stands for this many of the job's inputs."""
        return (self.items or 1) - self.passed_on

    @property
    def item_places(self) -> Sequence[int]:
        """Give the place in the job of each item's input, or `PASSED_ON`."""
        if self.place_list:
            return struct.unpack(f">{self.items}q", self.place_list)
        return range(self.position, self.position + (self.items or 1))

    @property
    def own_items(self) -> list[int]:
        """List the items that it stands for."""
        return [item for item, place in enumerate(self.item_places) if place != PASSED_ON]

    @property
    def places(self) -> Sequence[int]:
        """List the places of the inputs that it stands for. They rise from `position`."""
        places = self.item_places
        return [place for place in places if place != PASSED_ON] if self.passed_on else places

    @property
    def estimate(self) -> Estimate | None:
        return read_estimate(self.estimate_text) if self.estimate_text else None

    @property
    def timing(self) -> Timing:
        assert self.timing_text, "it is not metered"
        return Timing(*json.loads(self.timing_text))

    @property
    def billed(self) -> Billed | None:
        return Billed(*json.loads(self.billed_text)) if self.billed_text else None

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
        """An audit draws this many of its inputs evenly, from `pool_size`."""
        if billed := self.billed:
            return billed.even_draws
        return self.sample if self.items else 1

    @property
    def pool_size(self) -> int:
        """The server committed to this many outputs."""
        return billed.items if (billed := self.billed) else self.items or 1

    @property
    def audited_items(self) -> set[int]:
        return {0} if self.verdict and not self.items else set(self.learnt.get("sample", ()))

    @property
    def is_fully_audited(self) -> bool:
        return self.verdict is not None and self.audit_size == self.pool_size
