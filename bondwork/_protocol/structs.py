"""These are the escrow's structs and hashes, as `IEscrow.sol` defines them."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from eth_hash.auto import keccak

VERSION = 1
NO_ADDRESS = "0x" + "00" * 20


class Parties(NamedTuple):
    client: str
    server: str
    auditor: str


class Terms(NamedTuple):
    release_by: int
    reveal_window: int
    audit_window: int
    max_lot: int


class Task(NamedTuple):
    work: bytes
    seal: bytes
    cost: int
    audit_cost: int
    budget: int

    @property
    def lock(self) -> int:
        """Return what submitting it takes out of the client's balance."""
        return self.budget + self.audit_cost


class Selection(NamedTuple):
    terms: Terms
    leaves: tuple[tuple[int, Task], ...]
    proof: tuple[bytes, ...]
    proof_flags: tuple[bool, ...]


class Result(NamedTuple):
    commitment: bytes
    wage: int
    lot: int


class Lot(NamedTuple):
    seal: bytes
    deposit: int


class Claim(NamedTuple):
    task: bytes
    cost: int
    audit_cost: int
    result: Result


class Release(NamedTuple):
    salt: bytes
    budget: int
    audit_window: int
    lots: tuple[Lot, ...]
    claims: tuple[Claim, ...]


class Audit(NamedTuple):
    task: bytes
    lot: bytes
    commitment: bytes
    wage: int
    audit_cost: int
    drawn: bool


def domain(chain_id: int, escrow: str) -> bytes:
    return _hash(chain_id, escrow)


def seal(domain: bytes, client: str, secret: bytes) -> bytes:
    return _hash(domain, client, secret)


def batch_id(domain: bytes, parties: Parties, terms: Terms, tasks: Sequence[Task]) -> bytes:
    return _hash(domain, *parties, *terms, _tree(tuple(tasks))[-1])


@lru_cache(maxsize=2048)
def task_id(batch: bytes, index: int) -> bytes:
    return _hash(batch, index)


@lru_cache(maxsize=2048)
def lot_id(release: bytes, index: int) -> bytes:
    return _hash(release, index)


def audit_id(parties: Parties, audit: Audit) -> bytes:
    return _hash(*parties, *audit)


@lru_cache(maxsize=2048)
def commitment(task: bytes, output_hash: bytes) -> bytes:
    return _hash(task, output_hash)


def select(terms: Terms, tasks: Sequence[Task], indices: Sequence[int]) -> Selection:
    """Select some of a batch's `tasks`, by rising index, with the proof that `BatchTree` checks."""
    tree = _tree(tuple(tasks))
    chosen = sorted(indices)
    known = set(chosen)
    proof, flags = [], []
    for parent, left in enumerate(range(0, len(tree) - 1, 2), start=len(tasks)):
        missing = [node for node in (left, left + 1) if node not in known]
        if len(missing) < 2:
            known.add(parent)
            flags.append(not missing)
            proof += [tree[node] for node in missing]
    return Selection(terms, tuple((i, tasks[i]) for i in chosen), tuple(proof), tuple(flags))


@lru_cache(maxsize=16)  # Each release from a batch needs its whole tree.
def _tree(tasks: tuple[Task, ...]) -> Sequence[bytes]:
    queue = [_hash(index, *task) for index, task in enumerate(tasks)]
    for left in range(0, 2 * len(tasks) - 2, 2):
        queue.append(_hash(*sorted(queue[left : left + 2])))
    return queue


def _hash(*words: bytes | int | str) -> bytes:
    """Return `keccak256(abi.encode(...))` of hashes, numbers and addresses."""
    numbers = (int(word, 16) if isinstance(word, str) else word for word in words)
    return keccak(b"".join(n if isinstance(n, bytes) else n.to_bytes(32) for n in numbers))
