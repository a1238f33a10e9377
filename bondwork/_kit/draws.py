"""Work out the escrow's draw ahead, as one can who knows both the secrets and the salt."""

from collections.abc import Collection, Sequence
from math import prod
from random import Random

from eth_abi.abi import encode
from eth_hash.auto import keccak

from bondwork._protocol import structs
from bondwork._protocol.structs import Parties, Release

CERTAIN = 2**128
RELEASE_TYPE = (
    "(bytes32,uint256,uint32,(bytes32,uint96)[],(bytes32,uint96,uint96,(bytes32,uint96,uint8))[])"
)
_TYPES = ["bytes32", "(address,address,address)", RELEASE_TYPE]
_SALT_AT = 5 * 32
"""In the encoding, the salt follows the domain, the three parties and the release's offset."""
_LEAST_CHANCE = 1e-5

_Intervals = list[dict[int, range]]
"""Each lot has the points that draw each of its claims, by the claim's position."""


def release_id(domain: bytes, parties: Parties, release: Release) -> bytes:
    return keccak(encode(_TYPES, [domain, parties, release]))


def chance(cost: int, wage: int, deposit: int) -> int:
    """Return the audit probability, out of `CERTAIN`, rounded up."""
    return -(-cost * CERTAIN // (wage + deposit))


def draw(name: bytes, release: Release, secrets: Sequence[bytes]) -> set[int]:
    """Return the positions of the claims that are drawn from the release whose id is `name`."""
    return _drawn(name, _intervals(release), secrets)


def find_salt(
    domain: bytes,
    parties: Parties,
    release: Release,
    secrets: Sequence[bytes],
    drawn: Collection[int],
    random: Random,
) -> bytes:
    """Find a salt under which exactly the positions in `drawn` are drawn."""
    wanted, intervals = set(drawn), _intervals(release)
    if any(len(wanted & lot.keys()) > 1 for lot in intervals):
        raise ValueError("a draw picks at most one task of a lot")
    if (likely := prod(_chance_of(wanted, lot) for lot in intervals)) < _LEAST_CHANCE:
        raise ValueError(
            f"this draw has a chance of {likely:.2g}, and one under {_LEAST_CHANCE:g} takes too"
            " long to force: bring the deposit nearer to the cost, or release fewer tasks"
        )
    encoded = encode(_TYPES, [domain, parties, release])
    while True:
        salt = random.randbytes(32)
        name = keccak(encoded[:_SALT_AT] + salt + encoded[_SALT_AT + 32 :])
        if _drawn(name, intervals, secrets) == wanted:
            return salt


def _intervals(release: Release) -> _Intervals:
    intervals: _Intervals = [{} for _ in release.lots]
    ends = [0] * len(release.lots)
    for position, claim in enumerate(release.claims):
        _, wage, lot = claim.result
        start = ends[lot]
        ends[lot] += chance(claim.cost, wage, release.lots[lot].deposit)
        intervals[lot][position] = range(start, ends[lot])
    return intervals


def _drawn(name: bytes, intervals: _Intervals, secrets: Sequence[bytes]) -> set[int]:
    drawn: set[int] = set()
    for index, (lot, secret) in enumerate(zip(intervals, secrets, strict=True)):
        point = int.from_bytes(keccak(secret + structs.lot_id(name, index))[:16])
        drawn.update(position for position, points in lot.items() if point in points)
    return drawn


def _chance_of(wanted: set[int], lot: dict[int, range]) -> float:
    """Give the chance that the lot's draw picks its wanted claim, or none if none is wanted."""
    for position in wanted & lot.keys():
        return (min(lot[position].stop, CERTAIN) - lot[position].start) / CERTAIN
    return 1 - max((points.stop for points in lot.values()), default=0) / CERTAIN
