"""A blob is a large file that tasks share (a module, data), kept once under its SHA-256."""

import hashlib
import os
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from bondwork._base.disk.cache import cache_folder
from bondwork._base.errors import BondworkError

_PIECE = 1 << 20


class Blob(NamedTuple):
    hash: bytes
    size: int

    @classmethod
    def of(cls, data: bytes) -> "Blob":
        return cls(hashlib.sha256(data).digest(), len(data))


class DamagedBlob(BondworkError):
    """Stored data is missing, or no longer has its hash."""


class BlobFolder:
    """Threads and processes may share this private folder of blobs.

    It also finds, but never changes, the blobs in the user's cache, where runtimes are installed.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @classmethod
    def of_user(cls) -> "BlobFolder":
        return cls(cache_folder() / "blobs")

    def find(self, blob: Blob) -> Path | None:
        """Return where the blob is, having checked only its size."""
        for folder in (self.folder, self.of_user().folder):
            with suppress(OSError):
                if (path := folder / blob.hash.hex()).stat().st_size == blob.size:
                    return path
        return None

    def read(self, blob: Blob) -> bytes:
        """Read and check it all. A damaged copy in this folder is dropped, to be fetched again."""
        data = self.read_piece(blob, 0, blob.size)
        if Blob.of(data) != blob:
            self.remove(blob.hash)
            raise DamagedBlob(f"the state is damaged: the data {blob.hash.hex()} fails its hash")
        return data

    def read_piece(self, blob: Blob, offset: int, size: int) -> bytes:
        """A piece is not checked: whoever gets all the pieces checks them."""
        if (path := self.find(blob)) is None:
            raise DamagedBlob(f"the state is damaged: the data {blob.hash.hex()} is missing")
        with path.open("rb") as file:
            file.seek(offset)
            return file.read(size)

    def put(self, pieces: Iterable[bytes]) -> Blob:
        """Save what `pieces` come to. It is on the disk, whole, when this returns."""
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        digest, size = hashlib.sha256(), 0
        handle, draft = tempfile.mkstemp(".part", dir=self.folder)
        try:
            with os.fdopen(handle, "wb") as file:
                for piece in pieces:
                    digest.update(piece)
                    size += file.write(piece)
                file.flush()
                os.fsync(file.fileno())
            self._keep(Path(draft), digest.digest())
        finally:
            Path(draft).unlink(missing_ok=True)
        return Blob(digest.digest(), size)

    def put_file(self, path: Path) -> Blob:
        with path.open("rb") as file:
            return self.put(iter(lambda: file.read(_PIECE), b""))

    def received(self, blob: Blob, sender: str) -> int:
        """Say how much of the blob is here: all of it, or what `sender` has brought so far."""
        if self.find(blob):
            return blob.size
        with suppress(FileNotFoundError):
            return self.part(blob, sender).stat().st_size
        return 0

    def receive(self, blob: Blob, sender: str, offset: int, piece: bytes) -> int:
        """Add a piece if it is the next, and return `received`. A sender's calls must not overlap.

        Each sender has a part of its own, so that nobody can spoil another's.
        """
        if self.find(blob) or offset != self.received(blob, sender):
            return self.received(blob, sender)
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        part = self.part(blob, sender)
        with part.open("a+b") as file:
            file.write(piece[: blob.size - offset])
            if file.tell() < blob.size:
                return file.tell()
            file.flush()
            os.fsync(file.fileno())
            file.seek(0)
            is_sound = hashlib.file_digest(file, "sha256").digest() == blob.hash
        if not is_sound:
            part.unlink()
            raise DamagedBlob(f"the data that was sent as {blob.hash.hex()} has another hash")
        self._keep(part, blob.hash)
        return blob.size

    def remove(self, digest: bytes) -> None:
        (self.folder / digest.hex()).unlink(missing_ok=True)

    def sweep(self, used: set[bytes], before: float) -> None:
        """Drop the blobs that are not `used`, and all parts, if last written `before` that time."""
        names = {digest.hex() for digest in used}
        for path in self.folder.glob("*"):
            with suppress(FileNotFoundError):
                if path.name not in names and path.stat().st_mtime < before:
                    path.unlink()

    def part(self, blob: Blob, sender: str) -> Path:
        return self.folder / f"{blob.hash.hex()}-{blob.size}-{sender}.part"

    def _keep(self, draft: Path, digest: bytes) -> None:
        draft.replace(self.folder / digest.hex())
        handle = os.open(self.folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
