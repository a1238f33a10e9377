"""A bill lists the items that a server has done, and the wage and the fee follow from it.

Its bytes, its root and its formulas are a released format.
"""

import hmac
import random
import struct
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from hashlib import sha256
from itertools import accumulate, compress, starmap
from operator import ge, mul
from typing import NamedTuple

from bondwork._base.forks import cached_property
from bondwork._protocol import structs
from bondwork._protocol.meter import FUEL_UNIT, divide_up
from bondwork._protocol.metering.ceilings import Usage, meter_of
from bondwork._protocol.metering.listing import FalseListing, Listing
from bondwork._protocol.outline import METERED_ITEM_BYTES, Outline
from bondwork._work.chunks import BILLED_AT_LIMIT, Ran
from bondwork._work.spec import MIB, most_output_bytes

_BILL_TAG, _SALT_TAG = b"bondwork bill 1\n", b"bondwork salt 1\n"
_SALT_BYTES = 32
_LINE = struct.Struct(">IQI32s")
_HASHES_AT_LIMIT = frozenset(sha256(output).digest() for output in BILLED_AT_LIMIT)
_LEAST_BASES = 10
"""A bundle that ends for its deadline must earn so many times both base prices."""


class Line(NamedTuple):
    """`size` and `hash` are those of the item's encoded output."""

    item: int
    fuel: int
    size: int
    hash: bytes


def lines_of(indices: Iterable[int], ran: Ran) -> list[Line]:
    runs = zip(indices, ran.outputs, ran.fuels, strict=False)
    return [Line(index, fuel, len(output), sha256(output).digest()) for index, output, fuel in runs]


def salt_for(secret: bytes, task: bytes) -> bytes:
    """Without a salt, a client could test its guesses of the outputs against the commitment."""
    return hmac.digest(secret, _SALT_TAG + task, sha256)


def listed_items(encoded: bytes) -> list[int]:
    """Return the indices in a sound bill, without checking it."""
    return [line[0] for line in _LINE.iter_unpack(encoded[_SALT_BYTES:])]


def item_at(encoded: bytes, position: int) -> int | None:
    """Return the index at one position of a sound bill, or None past its end."""
    start = _SALT_BYTES + position * _LINE.size
    return int(_LINE.unpack_from(encoded, start)[0]) if start < len(encoded) else None


class Bill(Listing):
    """It raises `FalseListing` for lines that no honest run of the work could have given."""

    _SAMPLE_TAG = b"bondwork sample 2\n"

    def __init__(self, work: Outline, salt: bytes, lines: Sequence[Line]) -> None:
        if not lines or len(salt) != _SALT_BYTES:
            raise FalseListing("the server's bill is malformed")
        # Working on whole columns is several times quicker than working on each line.
        indices, self._fuels, self._sizes, hashes = zip(*lines, strict=True)
        super().__init__(work, b"".join(hashes))
        self.salt, self.lines, self._meter = salt, lines, meter_of(work)
        self.indices = list(indices)
        self.usage = Usage(work)
        self.usage.add(self._fuels, sum(self._sizes))
        if fault := self._fault(hashes):
            raise FalseListing(f"the server's bill {fault}")

    def encode(self) -> bytes:
        return self._encoded

    @cached_property
    def _encoded(self) -> bytes:
        return self.salt + b"".join(starmap(_LINE.pack, self.lines))

    @classmethod
    def decode(cls, work: Outline, data: bytes) -> "Bill":
        count, rest = divmod(len(data) - _SALT_BYTES, _LINE.size)
        if rest or not 1 <= count <= work.items:
            raise FalseListing("the server's bill is malformed")
        lines = list(map(Line._make, _LINE.iter_unpack(data[_SALT_BYTES:])))
        return cls(work, data[:_SALT_BYTES], lines)

    @property
    def root(self) -> bytes:
        return sha256(_BILL_TAG + self.encode()).digest()

    @property
    def even_draws(self) -> int:
        """A part of a bundle gets its part of the sample, so that ending early costs little."""
        return divide_up(self.work.sample * len(self.lines), self.work.items)

    @cached_property
    def weights(self) -> list[int]:
        """Return each line's part of the wage, on a scale that needs no rounding.

        A draw by fuel alone would never find a made-up output that is billed no fuel, though it
        earns the price of an item and of its bytes.
        """
        prices = self._meter.server
        per_fuel, per_byte = prices.fuel * MIB, prices.data * FUEL_UNIT
        fixed = prices.item * FUEL_UNIT * MIB + METERED_ITEM_BYTES * per_byte
        used = zip(self._fuels, self._sizes, strict=True)
        return [fixed + fuel * per_fuel + size * per_byte or 1 for fuel, size in used]

    @property
    def wage(self) -> int:
        return self._meter.server.total(len(self.lines), self.usage.fuel, self._carried)

    @cached_property
    def fee(self) -> int:
        """Return the auditor's price for the sample's expected runs and fuel."""
        count, even, whole = len(self.lines), self.even_draws, sum(self.weights)
        # A line's chance, over `count * whole`, is `even * whole + (count - even) * weight`: it is
        # drawn evenly, or else by its weight. These sum that, and that times the line's fuel.
        runs = (even * count + count - even) * whole
        weighted = sum(map(mul, self.weights, self._fuels))
        fuel = even * whole * self.usage.fuel + (count - even) * weighted
        return self._meter.auditor.total(runs, fuel, self._carried, count * whole)

    def line(self, index: int) -> Line:
        """Return the line of an item that is listed."""
        return self.lines[bisect_left(self.indices, index)]

    def declared(self, indices: Sequence[int]) -> list[int]:
        return [self.line(index).fuel for index in indices]

    def is_right(self, index: int, output: bytes, fuel: int) -> bool:
        return self.line(index) == (index, fuel, len(output), sha256(output).digest())

    def read_page(self, first: int, data: bytes) -> list[bytes]:
        outputs = super().read_page(first, data)
        if tuple(map(len, outputs)) != self._sizes[first : first + len(outputs)]:
            raise FalseListing("the server's outputs do not have the sizes that it billed")
        return outputs

    def is_explained(self, seconds_left: float, release_window: float, fuel_rate: int) -> bool:
        """Say whether the server had a reason to do no more, unless its client cancelled.

        It released `seconds_left` before the deadline, and offered `fuel_rate`. Lateness alone is
        no reason, or a server would wait, do one item, and collect a base price for each.
        """
        if len(self.lines) == self.work.items or self.usage.is_full:
            return True
        is_late = seconds_left - self.work.limits.fuel / fuel_rate <= release_window / 2
        bases = self._meter.server.base + self._meter.auditor.base
        return is_late and self.wage >= _LEAST_BASES * bases

    @property
    def _carried(self) -> int:
        return self.work.packed_size + self.usage.size + len(self.lines) * METERED_ITEM_BYTES

    def _draw(self, chance: random.Random) -> set[int]:
        ends = list(accumulate(self.weights))
        return super()._draw(chance) | {bisect_right(ends, chance.randrange(ends[-1]))}

    def _fault(self, hashes: Sequence[bytes]) -> str | None:
        limit, most_size = self.work.limits.fuel, most_output_bytes(self.work.limits)
        if any(map(ge, [-1, *self.indices], [*self.indices, self.work.items])):
            return "does not list items of the bundle in order"
        if max(self._fuels) > limit or max(self._sizes) > most_size:
            return "has an item that is past its limits"
        ended = compress(self._fuels, map(_HASHES_AT_LIMIT.__contains__, hashes))
        if any(fuel != limit for fuel in ended):
            return "has an item that trapped or ran out of fuel, and is not billed at its limit"
        return None if self.usage.is_within_ceilings else "is past the bundle's ceilings"


def checked(
    work: Outline, data: bytes, task: bytes, commitment: bytes, wage: int, fee: int
) -> Listing:
    """Return a bundle's listing, or raise `FalseListing` unless it agrees with the chain.

    The auditor and the client both judge by this. The amounts count only for a metered bundle.
    """
    listing = Bill.decode(work, data) if work.meter else Listing(work, data)
    is_whole = work.meter or len(data) == 32 * work.items
    if not is_whole or structs.commitment(task, listing.root) != commitment:
        raise FalseListing("the server's hashes are not those that it committed to")
    if isinstance(listing, Bill) and (listing.wage, listing.fee) != (wage, fee):
        raise FalseListing("the wage or the fee on the chain does not follow from the bill")
    return listing
