"""Keeps what a task writes to stderr as its log, and works out how much room its output has left.

The sandbox ends a task whose output passes its limit, and tells it neither how much it has written
nor which files count. So that is followed here.
"""

import os
import sys
import time
from collections.abc import Callable
from typing import Any

from . import ending

_HALF = ending.LONGEST_LOG // 2
_NOTE = b"\n[%b bytes were cut]\n"
_NOT_OUTPUT = ("/tmp", "/usr", "/.bondwork")
_FILE_OVERHEAD = 8


class Log:
    """Holds the head and the tail of a stream of any length."""

    def __init__(self) -> None:
        self.size, self._head, self._tail = 0, b"", b""

    def add(self, data: memoryview) -> None:
        self.size += len(data)
        taken = _HALF - len(self._head)
        self._head += data[:taken]
        self._tail = (self._tail + data[taken:][-_HALF:])[-_HALF:]

    def section(self, room: int) -> bytes:
        """Return the log's section of the output, cut to fit `room`, or nothing if it cannot."""
        room, kept = min(room, ending.LONGEST_LOG), self._head + self._tail
        if len(whole := ending.pack(ending.LOG, kept)) <= room:
            return whole if kept else b""
        line = len(whole) - len(kept)
        half = (room - line - len(_NOTE % f"{self.size:,}".encode())) // 2
        if half < 0:
            return b""
        head, tail = _whole(kept[:half]), _whole(kept[len(kept) - half :])
        note = _NOTE % f"{self.size - len(head) - len(tail):,}".encode()
        return ending.pack(ending.LOG, head + note + tail)


class Streams:
    """Follows stdout and stderr from the moment when it is made."""

    def __init__(self) -> None:
        self.log, self._printed = Log(), 0
        _follow(sys.__stdout__, self._count)
        _follow(sys.__stderr__, self.log.add)
        _follow_descriptors({1: self._count, 2: self.log.add})
        time.monotonic()  # The clock ticks, so a file that changes gets a later time than the rest.

    def room(self, limit: int) -> int:
        given_at = os.stat("/.bondwork").st_mtime_ns  # noqa: PTH116 (pathlib is slow to import)
        return limit - self._printed - _size_of_changes(given_at)

    def _count(self, data: memoryview) -> None:
        self._printed += len(data)


def _follow(stream: Any, note: Callable[[memoryview], None]) -> None:
    """Hook the stream below its buffers, where it costs least and every holder of it passes."""
    raw = stream.buffer.raw
    write = raw.write

    def noting(data: bytes) -> int:
        written: int = write(data)
        note(memoryview(data).cast("B"))
        return written

    raw.write = noting


def _follow_descriptors(notes: dict[int, Callable[[memoryview], None]]) -> None:
    write = os.write

    def noting(descriptor: int, data: Any, /) -> int:
        written = write(descriptor, data)
        if descriptor in notes:
            notes[descriptor](memoryview(data).cast("B"))
        return written

    os.write = noting


def _size_of_changes(given_at: int) -> int:
    total, folders = 0, ["/"]
    while folders:
        for entry in os.scandir(folders.pop()):
            if entry.is_dir(follow_symlinks=False):
                folders += [] if entry.path in _NOT_OUTPUT else [entry.path]
            elif (found := entry.stat(follow_symlinks=False)).st_ctime_ns != given_at:
                total += _FILE_OVERHEAD + len(os.fsencode(entry.path)) + found.st_size
    return total


def _whole(text: bytes) -> bytes:
    """Drop what a cut has left of a character."""
    return text.decode(errors="ignore").encode()
