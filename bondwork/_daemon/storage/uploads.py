"""Takes blobs in pieces: those that a sender was told are missing, and one staged body."""

import re
import shutil
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field

from bondwork._base import clock
from bondwork._base.errors import BondworkError
from bondwork._protocol import messages
from bondwork._work.blobs import Blob, BlobFolder, DamagedBlob

_GRACE_SECONDS, _LEAST_RATE = 120, 64 * 1024
"""An upload has stalled once it is that many seconds behind that many bytes a second."""
_PART = re.compile(r"([0-9a-f]{64})-(\d+)-(\w+)\.part")


@dataclass
class Upload:
    """One task waits for these files, from each of these senders."""

    wanted: dict[str, frozenset[Blob]] = field(default_factory=dict)
    stalls_at: float = field(default_factory=lambda: clock.monotonic() + _GRACE_SECONDS)

    def extend(self, size: int) -> None:
        """A sender has brought `size` bytes. It cannot save up time by being quick at first."""
        now = clock.monotonic()
        self.stalls_at = min(max(self.stalls_at, now) + size / _LEAST_RATE, now + _GRACE_SECONDS)


class PartialFiles:
    """`receive` and `take_staged` need no lock, but a sender's calls must come one at a time."""

    def __init__(self, files: BlobFolder) -> None:
        self._files, self.staging = files, files.folder.with_suffix(".staged")
        self._written_at: dict[tuple[str, Blob | None], float] = {}
        """The key is the sender with the blob, or with None for its staged body."""
        self._staged: dict[str, Blob] = {}
        shutil.rmtree(self.staging, ignore_errors=True)
        for path in files.folder.glob("*.part"):
            if name := _PART.fullmatch(path.name):
                blob = Blob(bytes.fromhex(name[1]), int(name[2]))
                self._written_at[name[3], blob] = clock.monotonic()
            else:
                path.unlink()

    def __bool__(self) -> bool:
        return bool(self._written_at)

    def expect(self, sender: str, piece: messages.Piece) -> None:
        """Keep the file from being dropped until `receive` has written to it."""
        self._written_at.pop((sender, None if piece.staged else piece.blob.blob), None)

    def receive(self, sender: str, piece: messages.Piece) -> int:
        blob, folder = piece.blob.blob, self._files
        try:
            if piece.staged:
                if blob.size > messages.MAX_BODY:
                    raise BondworkError(f"a body may have {messages.MAX_BODY:,} bytes at most")
                folder = BlobFolder(self.staging / sender)
                if self._staged.get(sender) != blob:
                    shutil.rmtree(folder.folder, ignore_errors=True)
                    self._staged[sender] = blob
            return folder.receive(blob, sender, piece.offset, piece.data)
        finally:
            self._written_at[sender, None if piece.staged else blob] = clock.monotonic()

    def take_staged(self, sender: str, blob: Blob) -> bytes:
        folder = BlobFolder(self.staging / sender)
        try:
            if blob.size <= messages.MAX_BODY:
                with suppress(DamagedBlob):
                    return folder.read(blob)
            raise BondworkError("no such body was staged")
        finally:
            folder.remove(blob.hash)

    def drop_useless(
        self, senders: Collection[str], is_wanted: Callable[[str, Blob], object], patience: float
    ) -> None:
        """Only `senders` have open tasks. What no task asks for is kept `patience` seconds."""
        for (sender, blob), at in self._written_at.copy().items():
            is_awaited = clock.monotonic() < at + patience or (blob and is_wanted(sender, blob))
            # Both parties to an audit may bring one file, and only the quicker one ends its part.
            if sender in senders and is_awaited and not (blob and self._files.find(blob)):
                continue
            if blob:
                self._files.part(blob, sender).unlink(missing_ok=True)
            else:
                shutil.rmtree(self.staging / sender, ignore_errors=True)
                self._staged.pop(sender, None)
            del self._written_at[sender, blob]
