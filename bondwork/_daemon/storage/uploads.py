"""Takes blobs in pieces: those that a sender was told are missing, and one staged body."""

import shutil
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from bondwork._base import clock
from bondwork._base.errors import BondworkError
from bondwork._protocol import messages
from bondwork._work.blobs import Blob, BlobFolder, DamagedBlob

_STALLED_SECONDS = 60
_GRACE_SECONDS, _LEAST_RATE = 120, 64 * 1024
"""An upload has stalled once it is that many seconds behind that many bytes a second."""


class Uploads:
    """`receive` and `take_staged` need no lock, but a sender's calls must come one at a time."""

    def __init__(self, files: BlobFolder) -> None:
        self._files = files
        self.staging = files.folder.with_suffix(".staged")
        self._wanted: dict[bytes, dict[str, frozenset[Blob]]] = {}
        self._stalls_at: dict[bytes, float] = {}
        shutil.rmtree(self.staging, ignore_errors=True)

    def __contains__(self, task: bytes) -> bool:
        return task in self._wanted

    def want(self, task: bytes, sender: str, blobs: frozenset[Blob]) -> None:
        self._wanted.setdefault(task, {})[sender] = blobs
        self._stalls_at.setdefault(task, clock.monotonic() + _GRACE_SECONDS)

    def extend(self, sender: str, size: int) -> None:
        """`sender` has brought `size` bytes. It cannot save up time by being quick at first."""
        now = clock.monotonic()
        for task in (task for task, by in self._wanted.items() if sender in by):
            earned = max(self._stalls_at[task], now) + size / _LEAST_RATE
            self._stalls_at[task] = min(earned, now + _GRACE_SECONDS)

    def stalled(self, now: float) -> list[bytes]:
        return [task for task, at in self._stalls_at.items() if at < now]

    def forget(self, task: bytes) -> None:
        self._wanted.pop(task, None)
        self._stalls_at.pop(task, None)

    def clear(self) -> None:
        self._wanted.clear()
        self._stalls_at.clear()

    def wanted_for(self, sender: str, blob: Blob) -> list[bytes]:
        return [task for task, by in self._wanted.items() if blob in by.get(sender, ())]

    def drop_unused(self, used: set[bytes]) -> None:
        """Drop the files that are neither `used`, nor wanted, nor still arriving."""
        sets = {blobs for by in self._wanted.values() for blobs in by.values()}
        names = {digest.hex() for digest in used.union(b.hash for blobs in sets for b in blobs)}
        for path in _paths(self._files.folder):
            with suppress(FileNotFoundError):
                is_recent = path.stat().st_mtime > clock.wall() - _STALLED_SECONDS
                is_arriving = path.suffix == ".part" and is_recent
                if path.name not in names and not is_arriving:
                    path.unlink()

    def receive(self, sender: str, piece: messages.Piece) -> int:
        blob, folder = piece.blob.blob, self._files
        if piece.staged:
            if blob.size > messages.MAX_BODY:
                raise BondworkError(f"a body may have {messages.MAX_BODY:,} bytes at most")
            folder = BlobFolder(self.staging / sender)
            for path in _paths(folder.folder):
                if not path.name.startswith(blob.hash.hex()) or _is_other_part(path, blob):
                    path.unlink(missing_ok=True)
        return folder.receive(blob, sender, piece.offset, piece.data)

    def take_staged(self, sender: str, blob: Blob) -> bytes:
        folder = BlobFolder(self.staging / sender)
        try:
            if blob.size <= messages.MAX_BODY:
                with suppress(DamagedBlob):
                    return folder.read(blob)
            raise BondworkError("no such body was staged")
        finally:
            folder.remove(blob.hash)

    def drop_staged(self, but: Collection[str]) -> None:
        """Of all senders but these."""
        for folder in _paths(self.staging):
            if folder.name not in but:
                shutil.rmtree(folder, ignore_errors=True)


def _is_other_part(path: Path, blob: Blob) -> bool:
    return path.suffix == ".part" and path.name.split("-")[1] != str(blob.size)


def _paths(folder: Path) -> list[Path]:
    try:
        return list(folder.iterdir())
    except FileNotFoundError:
        return []
