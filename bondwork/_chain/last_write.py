"""A load balancer may pass a read to a backend that lacks the block of the write before it.

So the block of the last write is remembered for a while, and `Node` reads no older state.
"""

from contextlib import suppress
from pathlib import Path

from bondwork._base import clock

_SECONDS = 30


class LastWrite:
    """With a `path`, it is shared with the other processes that use the same state folder."""

    def __init__(self) -> None:
        self.path: Path | None = None
        self._block, self._noted_at = 0, 0.0

    def note(self, block: int) -> None:
        self._block, self._noted_at = max(block, self.block() or 0), clock.wall()
        if self.path:
            with suppress(OSError):
                self.path.touch(0o600)
                with self.path.open("r+") as file:  # In place, so that no reader finds it empty.
                    file.write(f"{self._block:20}")

    def forget(self) -> None:
        self._noted_at = 0.0
        if self.path:
            with suppress(OSError):
                self.path.unlink()

    def block(self) -> int | None:
        notes = [(self._block, self._noted_at)]
        if self.path:
            with suppress(OSError, ValueError):
                notes.append((int(self.path.read_text()), self.path.stat().st_mtime))
        since = clock.wall() - _SECONDS
        return max((block for block, noted_at in notes if noted_at > since), default=None)
