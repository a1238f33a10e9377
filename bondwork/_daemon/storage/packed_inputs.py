"""Reads a bundle's inputs from their blob, a few at a time."""

import hashlib
from array import array
from collections.abc import Iterable, Iterator
from contextlib import suppress
from zlib import crc32

from bondwork._base.errors import BondworkError
from bondwork._protocol import bundles, merkle
from bondwork._protocol.bundles import LENGTH_BYTES, Items
from bondwork._work.blobs import Blob, BlobFolder, DamagedBlob


class PackedInputs:
    def __init__(self, files: BlobFolder, blob: Blob) -> None:
        self._files, self._blob = files, blob
        self._offsets, self._checksums = array("Q", [0]), array("L")

    @classmethod
    def checked(cls, files: BlobFolder, items: Items) -> tuple["PackedInputs", merkle.Tree]:
        """Raise `DamagedBlob` if the disk is at fault, and else a `BondworkError` if they lie."""
        inputs = cls(files, items.packed)
        if (path := files.find(items.packed)) is None:
            raise inputs._damaged()
        try:
            with path.open("rb") as file:
                tree = items.check(inputs._index(bundles.read_items(file.read, items.largest)))
        except BondworkError:
            if not is_sound(files, items.packed):
                raise inputs._damaged() from None
            raise
        return inputs, tree

    def read(self, items: range) -> list[bytes]:
        """They are checked again, since a server that computed on a damaged input is slashed."""
        start, end = self._offsets[items.start], self._offsets[items.stop]
        data = self._files.read_piece(self._blob, start, end - start)
        offsets = self._offsets
        found = [data[offsets[i] - start + LENGTH_BYTES : offsets[i + 1] - start] for i in items]
        if array("L", map(crc32, found)) != self._checksums[items.start : items.stop]:
            raise self._damaged()
        return found

    def _index(self, inputs: Iterable[bytes]) -> Iterator[bytes]:
        for data in inputs:
            self._offsets.append(self._offsets[-1] + LENGTH_BYTES + len(data))
            self._checksums.append(crc32(data))
            yield data

    def _damaged(self) -> DamagedBlob:
        self._files.remove(self._blob.hash)
        return DamagedBlob(f"the state is damaged: the data {self._blob.hash.hex()} fails its hash")


def is_sound(files: BlobFolder, blob: Blob) -> bool:
    """This reads all of it. A damaged copy is dropped, so that it is asked for again."""
    if (path := files.find(blob)) is None:
        return False
    with suppress(OSError):
        with path.open("rb") as file:
            if hashlib.file_digest(file, "sha256").digest() == blob.hash:
                return True
        files.remove(blob.hash)
    return False
