"""The escrow's events are frozen values here."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from bondwork._protocol.abi import ESCROW
from bondwork._protocol.structs import Audit, Claim, Lot, Parties, Release, Result, Task, Terms

Outcome: TypeAlias = Literal["paid", "matched", "slashed", "void", "lapsed", "refunded"]
"""A task ends unaudited, in one of the contract's four ends of an audit, or unreleased."""

_AUDIT_OUTCOMES: tuple[Outcome, ...] = ("matched", "slashed", "void", "lapsed")


class Log(NamedTuple):
    """A log is an event as the node gives it. `topics` are joined, 32 bytes each."""

    block: int
    position: int
    block_hash: bytes
    transaction: bytes
    topics: bytes
    data: bytes


@dataclass(frozen=True)
class Funded:
    account: str
    amount: int


@dataclass(frozen=True)
class Withdrawn:
    account: str
    receiver: str
    amount: int


@dataclass(frozen=True)
class Submitted:
    parties: Parties
    batch: bytes
    terms: Terms
    tasks: tuple[Task, ...]


@dataclass(frozen=True)
class Refunded:
    parties: Parties
    batch: bytes
    indices: tuple[int, ...]


@dataclass(frozen=True)
class Released:
    parties: Parties
    id: bytes
    reveal_by: int
    release: Release


@dataclass(frozen=True)
class AuditOpened:
    parties: Parties
    verdict_by: int
    audit: Audit


@dataclass(frozen=True)
class Settled:
    parties: Parties
    id: bytes
    revealed: bool


@dataclass(frozen=True)
class AuditClosed:
    parties: Parties
    task: bytes
    outcome: Outcome
    output_hash: bytes
    deposit: int


Event: TypeAlias = (
    Funded | Withdrawn | Submitted | Refunded | Released | AuditOpened | Settled | AuditClosed
)


def decode_event(log: Log) -> Event:
    topics = [log.topics[start : start + 32] for start in range(0, len(log.topics), 32)]
    name, accounts, values = ESCROW.decode_log(topics, log.data)
    if name == "Funded":
        return Funded(accounts[0], values[0])
    if name == "Withdrawn":
        return Withdrawn(accounts[0], accounts[1], values[0])
    parties = Parties(*accounts)
    match name, *values:
        case "Submitted", batch, terms, tasks:
            return Submitted(parties, batch, Terms(*terms), tuple(Task(*task) for task in tasks))
        case "Refunded", batch, bits:
            indices = tuple(i for i in range(bits.bit_length()) if bits >> i & 1)
            return Refunded(parties, batch, indices)
        case "Released", release_id, reveal_by, (salt, budget, window, lots, claims):
            lots = tuple(Lot(*lot) for lot in lots)
            claims = tuple(Claim(t, cost, fee, Result(*result)) for t, cost, fee, result in claims)
            release = Release(salt, budget, window, lots, claims)
            return Released(parties, release_id, reveal_by, release)
        case "AuditOpened", verdict_by, audit:
            return AuditOpened(parties, verdict_by, Audit(*audit))
        case "Settled", release_id, revealed:
            return Settled(parties, release_id, revealed)
        case "AuditClosed", task, outcome, output_hash, deposit:
            return AuditClosed(parties, task, _AUDIT_OUTCOMES[outcome], output_hash, deposit)
    raise ValueError(f"the ABI has an event {name} that is not read here")
