"""A Merkle tree over a bundle's inputs binds each to its position."""

from collections.abc import Iterable, Sequence
from hashlib import sha256


def leaf(index: int, data: bytes) -> bytes:
    return sha256(b"\0%b%b" % (index.to_bytes(4), data)).digest()


class Tree:
    """A node with no sibling moves up as it is."""

    def __init__(self, leaves: Iterable[bytes]) -> None:
        self._levels = [level := list(leaves)]
        while len(level) > 1:
            pairs = zip(level[::2], level[1::2], strict=False)
            level = [_node(*pair) for pair in pairs] + level[len(level) & ~1 :]
            self._levels.append(level)
        self.root: bytes = level[0]

    def proof(self, index: int) -> list[bytes]:
        siblings = ((level, index >> depth ^ 1) for depth, level in enumerate(self._levels))
        return [level[sibling] for level, sibling in siblings if sibling < len(level)]


def proves(root: bytes, count: int, index: int, data: bytes, proof: Sequence[bytes]) -> bool:
    """Say whether `data` is input `index` of the `count` under `root`."""
    if not 0 <= index < count or any(len(sibling) != 32 for sibling in proof):
        return False
    node, left = leaf(index, data), list(reversed(proof))
    while count > 1:
        if index ^ 1 < count:
            if not left:
                return False
            node = _node(left.pop(), node) if index & 1 else _node(node, left.pop())
        index, count = index >> 1, (count + 1) >> 1
    return node == root and not left


def _node(left: bytes, right: bytes) -> bytes:
    return sha256(b"\1" + left + right).digest()
