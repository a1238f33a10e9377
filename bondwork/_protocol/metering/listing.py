"""A listing says what a server committed to for each item of a bundle. No I/O.

An unmetered bundle's listing is just the hashes of all its outputs. A metered one's is its `Bill`.
Items are known by their index in the bundle, and pages of outputs by their position in the listing.
"""

import hmac
import random
from collections.abc import Sequence
from hashlib import sha256

from bondwork._base.errors import BondworkError
from bondwork._protocol import bundles, structs
from bondwork._protocol.outline import Outline
from bondwork._work.chunks import Ran


class FalseListing(BondworkError):
    """The server's word is wrong in a way that needs no run to see. It is a mismatch."""


class Listing:
    _SAMPLE_TAG = b"bondwork sample 1\n"

    def __init__(self, work: Outline, hashes: bytes) -> None:
        self.work, self.hashes = work, hashes
        self.indices: Sequence[int] = range(len(hashes) // 32)

    def encode(self) -> bytes:
        return self.hashes

    @property
    def root(self) -> bytes:
        """Return the hash that the server commits to, which is also the verdict of a match."""
        return bundles.outputs_root(self.hashes)

    @property
    def even_draws(self) -> int:
        """Return how many items are sampled evenly. Only those bound the wrong outputs."""
        return self.work.sample

    def sample(self, secret: bytes, task: bytes) -> tuple[int, ...]:
        """Draw from the auditor's secret, so that even a lost state gives no second sample."""
        message = self._SAMPLE_TAG + task + structs.commitment(task, self.root)
        positions = self._draw(random.Random(hmac.digest(secret, message, sha256)))
        return tuple(self.indices[position] for position in sorted(positions))

    def declared(self, indices: Sequence[int]) -> list[int] | None:
        """Return the fuel that these items were billed, for a runner to go no further."""
        return None

    def is_right(self, index: int, output: bytes, fuel: int) -> bool:
        """Say whether the auditor's own run of an item agrees."""
        return sha256(output).digest() == self.hashes[32 * index : 32 * index + 32]

    def wrong(self, indices: Sequence[int], ran: Ran) -> list[int]:
        """Return those of a chunk's items whose run disagrees. It may have run only the first."""
        runs = zip(indices, ran.outputs, ran.fuels, strict=False)
        return [index for index, output, fuel in runs if not self.is_right(index, output, fuel)]

    def read_page(self, first: int, data: bytes) -> list[bytes]:
        """Return the outputs that are packed in `data`, if they are those from position `first`."""
        try:
            outputs = bundles.unpack(data, len(self.indices) - first)
        except BondworkError:
            raise FalseListing("the server's outputs are malformed") from None
        if bundles.output_hashes(outputs) != self.hashes[32 * first : 32 * (first + len(outputs))]:
            raise FalseListing("the server's outputs do not have its hashes")
        if not bundles.are_outputs(outputs, self.work.limits):
            raise FalseListing("the server committed to something that is no output")
        return outputs

    def _draw(self, chance: random.Random) -> set[int]:
        return set(chance.sample(range(len(self.indices)), self.even_draws))
