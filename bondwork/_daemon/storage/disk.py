"""Keeps all of a party's state within its operator's limit."""

import os
import sqlite3
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from bondwork._base import clock

_MEASURE_SECONDS = 60.0


class Disk:
    """Call under the party's lock. `evict` drops some of what has ended, if any is left."""

    def __init__(
        self, database: sqlite3.Connection, folders: Sequence[Path], evict: Callable[[], bool]
    ) -> None:
        self._database, self._folders, self._evict = database, folders, evict
        self._in_files, self._measure_at, self._evict_at = 0, 0.0, 0.0

    @property
    def used(self) -> int:
        """SQLite's file does not shrink, but it reuses its free pages, so those do not count."""
        if clock.monotonic() >= self._measure_at:
            return self.measure()
        pages, free, size = (
            self._database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "freelist_count", "page_size")
        )
        return int(self._in_files + (pages - free) * size)

    def measure(self) -> int:
        """`used`, with the files looked at anew."""
        self._in_files = sum(map(_size_of, self._folders))
        self._measure_at = clock.monotonic() + _MEASURE_SECONDS
        return self.used

    def wrote(self, size: int) -> None:
        """To a file."""
        self._in_files += size

    def room(self, most: int, wanted: int) -> int:
        """How far below `most` the state is, after making room for `wanted` bytes if it can."""
        if self.used + wanted > most and clock.monotonic() >= self._evict_at:
            while self.measure() + wanted > most:
                if not self._evict():
                    self._evict_at = clock.monotonic() + 1
                    break
        return most - self.used


def _size_of(folder: Path) -> int:
    size = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                size += Path(parent, name).stat().st_blocks * 512
    return size
