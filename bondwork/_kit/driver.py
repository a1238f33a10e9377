"""Play every party of an escrow on a `DevChain`, one call of the contract at a time.

Knowing both the client's secrets and the server's salt, it can choose how a draw falls.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from random import Random
from typing import Any, NamedTuple, TypeVar

from eth_hash.auto import keccak

from bondwork._chain.node import RpcError
from bondwork._kit.devchain import DevChain, Receipt, Reverted
from bondwork._kit.draws import find_salt
from bondwork._protocol import structs
from bondwork._protocol.abi import ESCROW
from bondwork._protocol.events import (
    AuditClosed,
    AuditOpened,
    Event,
    Released,
    Submitted,
    decode_event,
)
from bondwork._protocol.structs import Claim, Lot, Parties, Release, Result, Selection, Task, Terms

HOUR = 3600
_E = TypeVar("_E")

Pick = tuple[Submitted, Sequence[int]]
"""A pick is a batch, and the indices of some of its tasks."""


class Refused(Exception):
    """The escrow refused a call. The message is such as `InsufficientBalance(1, 2)`."""

    def __init__(self, data: bytes) -> None:
        described = ESCROW.describe_error(data) or f"0x{data.hex()}"
        super().__init__(re.sub(r"\w+=", "", described))


class Offer(NamedTuple):
    """A server passes this to `release`."""

    picks: Sequence[Pick]
    results: Sequence[Result]
    deposits: Sequence[int]
    salt: bytes

    def arguments(self, parties: Parties) -> tuple[object, ...]:
        selections = [select(*pick) for pick in self.picks]
        return parties.client, parties.auditor, selections, self.results, self.deposits, self.salt

    def release(self) -> Release:
        """Return what the escrow should make of it."""
        tasks = [batch.tasks[i] for batch, indices in self.picks for i in indices]
        rows = list(zip(task_ids(self.picks), tasks, self.results, strict=True))
        seals = {result.lot: task.seal for _, task, result in reversed(rows)}
        return Release(
            self.salt,
            sum(task.budget for task in tasks),
            max(batch.terms.audit_window for batch, _ in self.picks),
            tuple(Lot(seals[lot], deposit) for lot, deposit in enumerate(self.deposits)),
            tuple(Claim(name, task.cost, task.audit_cost, result) for name, task, result in rows),
        )


def select(batch: Submitted, indices: Sequence[int] | None = None) -> Selection:
    chosen = range(len(batch.tasks)) if indices is None else indices
    return structs.select(batch.terms, batch.tasks, chosen)


def task_ids(picks: Iterable[Pick]) -> list[bytes]:
    return [structs.task_id(batch.batch, i) for batch, indices in picks for i in indices]


def right_output(task: bytes) -> bytes:
    """This stands for the hash of what the task with this id computes."""
    return keccak(b"output" + task)


class Driver:
    def __init__(self, chain: DevChain, address: str, parties: Parties, seed: int = 0) -> None:
        self.chain, self.address, self.parties = chain, address, parties
        self.client, self.server, self.auditor = parties
        self.random = Random(seed)
        self.domain: bytes = self.view("DOMAIN")
        self.secrets: dict[bytes, bytes] = {}
        """The keys are seals."""
        self.gas: list[int] = []
        """Each transaction that succeeded has an entry."""

    def send(self, sender: str, function: str, *args: object, value: int = 0) -> list[Event]:
        return self.send_data(sender, ESCROW.encode_call(function, *args), value)

    def send_data(self, sender: str, data: bytes, value: int = 0) -> list[Event]:
        try:
            receipt = self.transact(sender, data, value)
        except Reverted as error:
            raise Refused(error.data) from None
        self.gas.append(receipt.gas)
        return [decode_event(log) for source, log in receipt.logs if source == self.address.lower()]

    def rehearse(self, sender: str, function: str, *args: object) -> None:
        """Raise what `send` would, and change nothing."""
        try:
            self.chain.call(self.address, ESCROW.encode_call(function, *args), sender)
        except RpcError as error:
            raise Refused(error.revert_data) from None

    def transact(self, sender: str, data: bytes, value: int) -> Receipt:
        return self.chain.send(sender, self.address, data, value)

    def view(self, function: str, *args: object, sender: str | None = None) -> Any:
        answer = self.chain.call(self.address, ESCROW.encode_call(function, *args), sender)
        return ESCROW.decode_return(function, answer)

    def task(self, cost: int, audit_cost: int, budget: int, client: str | None = None) -> Task:
        secret = self.random.randbytes(32)
        seal = structs.seal(self.domain, client or self.client, secret)
        self.secrets[seal] = secret
        return Task(self.random.randbytes(32), seal, cost, audit_cost, budget)

    def terms(self, max_lot: int = 128) -> Terms:
        return Terms(self.chain.now() + HOUR, 2 * HOUR, 3 * HOUR, max_lot)

    def offer(
        self,
        picks: Sequence[Pick],
        wages: Sequence[int],
        lots: Sequence[int],
        deposits: Sequence[int],
        cheats: Collection[int] = (),
    ) -> Offer:
        """Make an offer that commits to the right outputs, but at the positions in `cheats`."""
        results = [
            Result(structs.commitment(task, task if i in cheats else right_output(task)), *rest)
            for i, (task, *rest) in enumerate(zip(task_ids(picks), wages, lots, strict=True))
        ]
        return Offer(picks, results, deposits, self.random.randbytes(32))

    def steer(self, offer: Offer, drawn: Collection[int]) -> Offer:
        """Return the offer with a salt under which exactly the positions in `drawn` are drawn."""
        release = offer.release()
        secrets = self.secrets_of(release)
        salt = find_salt(self.domain, self.parties, release, secrets, drawn, self.random)
        return offer._replace(salt=salt)

    def secrets_of(self, release: Release) -> list[bytes]:
        return [self.secrets[lot.seal] for lot in release.lots]

    def fund(self, account: str, amount: int) -> None:
        self.send(account, "fund", amount, value=amount)

    def submit(self, tasks: Sequence[Task], terms: Terms | None = None) -> Submitted:
        arguments = self.server, self.auditor, terms or self.terms(), tasks
        return _all(Submitted, self.send(self.client, "submit", *arguments))[0]

    def release(self, offer: Offer) -> Released:
        return _all(Released, self.send(self.server, "release", *offer.arguments(self.parties)))[0]

    def reveal(self, released: Released, challenges: Iterable[int] = ()) -> list[AuditOpened]:
        bits = sum(1 << position for position in challenges)
        arguments = self.parties, released.release, self.secrets_of(released.release), bits
        return _all(AuditOpened, self.send(self.client, "reveal", *arguments))

    def verdict(self, opened: AuditOpened) -> AuditClosed:
        arguments = self.parties, opened.audit, right_output(opened.audit.task)
        return _all(AuditClosed, self.send(self.auditor, "verdict", *arguments))[0]

    def expire_release(self, sender: str, released: Released) -> list[AuditOpened]:
        return _all(AuditOpened, self.send(sender, "expireRelease", self.parties, released.release))

    def expire_audit(self, sender: str, opened: AuditOpened) -> AuditClosed:
        return _all(AuditClosed, self.send(sender, "expireAudit", self.parties, opened.audit))[0]

    def refund(
        self, sender: str, batch: Submitted, indices: Sequence[int] | None = None
    ) -> list[Event]:
        return self.send(sender, "refund", self.parties, select(batch, indices))


def _all(kind: type[_E], events: Iterable[Event]) -> list[_E]:
    return [event for event in events if isinstance(event, kind)]
