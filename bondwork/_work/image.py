"""An image says how a module's memory differs from its usual start. This is a stored format.

It holds the size of the memory in pages and the number of runs, then each run's address and length,
and then their bytes. It can do only what the module's own data could, so a stranger may choose it.
"""

import re
import struct
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

from bondwork._work.setup import MAX_IMAGE
from bondwork._work.spec import PAGE, Output

BYTE_FUEL, RUN_FUEL, PAGE_FUEL = 1, 200, 1_000
MAX_RUNS = 1 << 18
"""A run takes a party longer than its fuel pays for, though only once for a program."""

_TAG = b"bondwork image 1\n"
_PAIR = struct.Struct(">II")
_BLOCK = 4096
_GAP = re.compile(rb"\0" * 32 + b"+")  # A shorter one costs less than a new run does.

Change = tuple[int, bytes | memoryview]
"""A change is an address and the bytes that stand there."""


class InvalidImage(Exception):
    """The image is one that every machine refuses."""


class Image(NamedTuple):
    pages: int
    table: memoryview
    data: memoryview

    @classmethod
    def decode(cls, encoded: bytes) -> "Image":
        """Check only the head, so that the rest can be paid for before it is read."""
        first = len(_TAG) + _PAIR.size
        if not encoded.startswith(_TAG) or len(encoded) < first:
            raise InvalidImage("it is not a Bondwork image of version 1")
        pages, runs = _PAIR.unpack_from(encoded, len(_TAG))
        if (end := first + runs * _PAIR.size) > len(encoded):
            raise InvalidImage("its list of runs is cut short")
        if runs > MAX_RUNS:
            raise InvalidImage(f"it has more than {MAX_RUNS:,} runs")
        return cls(pages, memoryview(encoded)[first:end], memoryview(encoded)[end:])

    @property
    def fuel(self) -> int:
        """Return what it costs beyond its bytes."""
        return RUN_FUEL * (len(self.table) // _PAIR.size) + PAGE_FUEL * self.pages

    def changes(self) -> Iterator[Change]:
        reached = used = 0
        for address, size in _PAIR.iter_unpack(self.table):
            if address < reached or not size or (reached := address + size) > self.pages * PAGE:
                raise InvalidImage("it has a run that is empty, out of order or outside memory")
            if (used := used + size) > len(self.data):
                raise InvalidImage("its data is cut short")
            yield address, self.data[used - size : used]
        if used < len(self.data):
            raise InvalidImage("it has data that belongs to no run")


class Saved(NamedTuple):
    """A run that was saved has an image, unless it did not come to an end of its own."""

    output: Output
    image: bytes = b""
    has_drawn: bool = False
    """The run has asked for random bytes."""
    holds_more: bool = False
    """The run has left state outside its memory, which no image holds."""


def encode(pages: int, changes: Iterable[Change]) -> bytes:
    runs = list(changes)
    table = (_PAIR.pack(address, len(data)) for address, data in runs)
    return b"".join((_TAG, _PAIR.pack(pages, len(runs)), *table, *(data for _, data in runs)))


def is_within_limits(encoded: bytes) -> bool:
    return len(encoded) <= MAX_IMAGE and _PAIR.unpack_from(encoded, len(_TAG))[1] <= MAX_RUNS


def difference(before: memoryview, after: memoryview, left_out: range = range(0)) -> bytes:
    """Return the image that turns one memory into another, which is at least as large."""
    changes: list[Change] = []
    for page in range(0, len(after), PAGE):
        if page in left_out:
            continue
        old = bytes(before[page : page + PAGE]) or bytes(PAGE)
        if (new := bytes(after[page : page + PAGE])) != old:
            changes += ((page + start, new[start:end]) for start, end in _changed(old, new))
    return encode(len(after) // PAGE, changes)


def _changed(old: bytes, new: bytes) -> Iterator[tuple[int, int]]:
    for block in range(0, PAGE, _BLOCK):
        was, now = old[block : block + _BLOCK], new[block : block + _BLOCK]
        if was != now:
            flipped = (int.from_bytes(was) ^ int.from_bytes(now)).to_bytes(_BLOCK)
            gaps = [(0, 0), *(gap.span() for gap in _GAP.finditer(flipped)), (_BLOCK, _BLOCK)]
            for (_, start), (end, _) in pairwise(gaps):
                if start < end:
                    yield block + start, block + end
