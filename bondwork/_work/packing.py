"""Pack byte strings as one: their number, their lengths, then the strings themselves."""

import struct
from collections.abc import Sequence
from itertools import accumulate, pairwise

from bondwork._base.errors import BondworkError


def pack(parts: Sequence[bytes]) -> bytes:
    return struct.pack(f">I{len(parts)}I", len(parts), *map(len, parts)) + b"".join(parts)


def unpack(data: bytes, what: str, most: int = 2**32) -> list[bytes]:
    """Return the only list that packs to `data`, which may come from a stranger."""
    count = int.from_bytes(data[:4])
    if count <= most and (first := 4 + 4 * count) <= len(data):
        ends = list(accumulate(struct.unpack_from(f">{count}I", data, 4), initial=first))
        if ends[-1] == len(data):
            return [data[start:end] for start, end in pairwise(ends)]
    raise BondworkError(f"{what} is malformed")
