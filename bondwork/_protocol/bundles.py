"""A bundle is many items that the escrow sees as one task. Its hashes are stored formats."""

import json
import math
import struct
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass, field, replace
from hashlib import sha256
from io import BytesIO
from itertools import islice
from typing import TypeAlias

from bondwork._base import limits
from bondwork._base.errors import BondworkError
from bondwork._protocol import merkle
from bondwork._protocol.meter import Meter
from bondwork._work import spec
from bondwork._work.blobs import Blob
from bondwork._work.spec import Code, Limits, Output, Work

MAX_ITEMS = limits.MAX_ITEMS
CONFIDENCE = 0.99
"""So surely does a sample find the share of wrong outputs that a client will not tolerate."""
LENGTH_BYTES = 4
"""In packed items, each follows its length."""

# Parts of the audit window, counted from the audit's opening.
CLIENT_SPEAKS_BY = 1 / 4
"""A client that has not said by then that it has the outputs is taken to lack them."""
SERVER_ANSWERS_BY = 3 / 4

_BUNDLE_TAG = b"bondwork bundle 1\n"
_METERED_TAG = b"bondwork metered 1\n"
_OUTPUTS_TAG = b"bondwork outputs 1\n"
_REPORT_TAG = b"bondwork report 1\n"
_ITEMS = struct.Struct(">IIQ32s32sQ")


@dataclass(frozen=True)
class Items:
    """A bundle's hash covers its inputs like this. `packed` is the blob that holds them all."""

    count: int
    sample: int
    """An audit draws so many of them evenly. No party takes 0 without a meter."""
    largest: int
    root: bytes
    packed: Blob
    meter: Meter | None = None
    """They are billed by this. Without it, the bundle has a fixed price."""

    def __post_init__(self) -> None:
        if not (
            1 <= self.count <= MAX_ITEMS
            and 0 <= self.sample <= self.count
            and 0 <= self.largest <= spec.MAX_INPUT
            and 0 <= self.packed.size - LENGTH_BYTES * self.count <= self.count * self.largest
        ):
            raise BondworkError("a bundle's counts and sizes do not fit together")

    def encode(self) -> bytes:
        fixed = _ITEMS.pack(self.count, self.sample, self.largest, self.root, *self.packed)
        return fixed + self.meter.encode() if self.meter else fixed

    @classmethod
    def decode(cls, data: bytes) -> "Items":
        if len(data) < _ITEMS.size:
            raise BondworkError("this does not describe a bundle's items")
        count, sample, largest, root, *packed = _ITEMS.unpack_from(data)
        meter = Meter.decode(rest) if (rest := data[_ITEMS.size :]) else None
        return cls(count, sample, largest, root, Blob(*packed), meter)

    def check(self, inputs: Iterable[bytes]) -> merkle.Tree:
        """Return the tree of `inputs` if they are these. A server must be able to prove each."""
        leaves: list[bytes] = []
        for index, data in enumerate(inputs):
            if index >= self.count or len(data) > self.largest:
                break
            leaves.append(merkle.leaf(index, data))
        else:
            if len(leaves) == self.count and (tree := merkle.Tree(leaves)).root == self.root:
                return tree
        raise BondworkError("the inputs are not those that the bundle names")


@dataclass(frozen=True)
class Bundle:
    """A bundle has one program and one set of limits for all its inputs."""

    program: Code = field(repr=False)
    items: Items
    limits: Limits

    def __post_init__(self) -> None:
        self.item(b"")  # The program must be one that a work could have.

    def item(self, data: bytes) -> Work:
        return Work(self.program, data, self.limits)

    def with_meter(self, meter: Meter | None) -> "Bundle":
        """A client stores a bundle without a meter, and adds one for each server that it tries."""
        return replace(self, items=replace(self.items, meter=meter))

    def digest(self) -> bytes:
        """Return the 32 bytes that stand for this bundle on the chain."""
        if meter := self.items.meter:
            return metered_digest(self.with_meter(None).digest(), meter.encode())
        return sha256(_BUNDLE_TAG + self.item(b"").digest() + self.items.encode()).digest()


AnyWork: TypeAlias = Work | Bundle
"""A task on the chain stands for one of these."""


def metered_digest(unmetered: bytes, meter: bytes) -> bytes:
    """Return a metered bundle's hash, from its hash without the meter and the encoded meter."""
    return sha256(_METERED_TAG + unmetered + meter).digest()


def blobs_of(work: AnyWork) -> tuple[Blob, ...]:
    """Return the blobs that a server needs. An auditor needs only the program's."""
    packed = (work.items.packed,) if isinstance(work, Bundle) else ()
    return tuple(dict.fromkeys((*spec.blobs_of(work.program), *packed)))


def sample_size(tolerance: float) -> int:
    """Say how many items to run so that a share `tolerance` of wrong ones shows, among any."""
    return math.ceil(math.log(1 - CONFIDENCE) / math.log1p(-tolerance))


def pack(items: Iterable[bytes]) -> bytes:
    return b"".join([len(item).to_bytes(LENGTH_BYTES) + item for item in items])


def unpack(data: bytes, most: int = MAX_ITEMS) -> list[bytes]:
    items = list(islice(read_items(BytesIO(data).read, len(data)), max(most, 0) + 1))
    if len(items) > most:
        raise BondworkError("the packed items are too many")
    return items


def read_items(read: Callable[[int], bytes], largest: int) -> Iterator[bytes]:
    """Yield the items of a packed stream, none of which may pass `largest` bytes."""
    while head := read(LENGTH_BYTES):
        size = int.from_bytes(head)
        if len(head) < LENGTH_BYTES or size > largest or len(item := read(size)) < size:
            raise BondworkError("the packed items are malformed")
        yield item


def output_hashes(outputs: Iterable[bytes]) -> bytes:
    """Return the hashes of encoded outputs, one after another."""
    return b"".join([sha256(output).digest() for output in outputs])


def outputs_root(hashes: bytes) -> bytes:
    """Return a bundle's output hash. It is no tree: whoever checks it has every item's hash."""
    return sha256(_OUTPUTS_TAG + hashes).digest()


def are_outputs(outputs: Iterable[bytes], limits: Limits) -> bool:
    """Say whether each could be an item's encoded output. Client and auditor must agree on this."""
    most = spec.most_output_bytes(limits)
    try:
        return all(len(output) <= most and Output.decode(output) for output in outputs)
    except BondworkError:
        return False


@dataclass(frozen=True)
class Report:
    """It says what a bundle's audit found. With a `fault`, the verdict is this report's hash."""

    task: str
    sample: tuple[int, ...]
    fault: str | None = None
    wrong: tuple[int, ...] = ()

    def without_details(self) -> "Report":
        """A metered bundle's fault is hashed and told to its client so, lest it learn of items."""
        return (
            Report(self.task, (), "the server's bill or outputs are wrong") if self.fault else self
        )

    def encode(self) -> bytes:
        return _REPORT_TAG + json.dumps(asdict(self), sort_keys=True).encode()

    def digest(self) -> bytes:
        return sha256(self.encode()).digest()

    def verdicts(self) -> tuple[bytes, bytes]:
        """The second serves if the server, which can foresee a report, committed to the first."""
        return self.digest(), sha256(self.digest()).digest()
