"""The table `chunks`: the outputs of bundles, a run of items in each row."""

import sqlite3
import struct
from collections.abc import Iterator, Sequence
from hashlib import sha256
from typing import NamedTuple

from bondwork._base.errors import BondworkError
from bondwork._protocol import bundles, messages
from bondwork._protocol.metering.bill import Line
from bondwork._work.blobs import DamagedBlob
from bondwork._work.spec import MIB

_ROW_BYTES = 2 * MIB
_USED = struct.Struct(">QI")


class Chunk(NamedTuple):
    items: range
    seconds: float
    size: int
    hashes: bytes
    used: bytes = b""

    @property
    def lines(self) -> list[Line]:
        """Return the chunk's part of the bill. It must have been stored with its fuels."""
        return [
            Line(item, fuel, size, self.hashes[32 * at : 32 * at + 32])
            for at, (item, (fuel, size)) in enumerate(
                zip(self.items, _USED.iter_unpack(self.used), strict=True)
            )
        ]


class Chunks:
    """`put` joins the caller's transaction. A row that is found damaged is dropped."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def put(
        self,
        task: bytes,
        first: int,
        outputs: Sequence[bytes],
        fuels: Sequence[int] = (),
        seconds: float = 0.0,
    ) -> None:
        """The last row gets the seconds, since a slow item ends its chunk."""
        fuels_left, end = iter(fuels), first + len(outputs)
        for part in _in_rows(outputs):
            hashes = bundles.output_hashes(part)
            runs = zip(part, fuels_left, strict=False)
            used = b"".join([_USED.pack(fuel, len(output)) for output, fuel in runs])
            spent = seconds if first + len(part) == end else 0.0
            row = (task, first, len(part), spent, _checksum(task, first, hashes + used), hashes)
            self._database.execute(
                "REPLACE INTO chunks VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
                (*row, bundles.pack(part), used),
            )
            first += len(part)

    def clear(self, task: bytes, start: int = 0) -> None:
        self._database.execute("DELETE FROM chunks WHERE task = ? AND first >= ?", (task, start))

    def of(self, task: bytes) -> list[Chunk]:
        """Return the task's chunks in order, without reading their outputs."""
        found: list[Chunk] = []
        for first, seconds, size, checksum, hashes, used in self._database.execute(
            "SELECT first, seconds, length(outputs), checksum, CAST(hashes AS BLOB),"
            " CAST(used AS BLOB) FROM chunks WHERE task = ? ORDER BY first",
            (task,),
        ).fetchall():
            if checksum == _checksum(task, first, hashes + used):
                items = range(first, first + len(hashes) // 32)
                found.append(Chunk(items, seconds, size, hashes, used))
            else:
                self.drop(task, first)
        return found

    def page(self, task: bytes, first: int) -> bytes:
        """Pack outputs from item `first` on, as many as follow each other and fill a body."""
        parts, size = [], 0
        while size < messages.FULL:
            row = self._database.execute(
                "SELECT first, hashes, CAST(outputs AS BLOB) FROM chunks WHERE task = :task AND"
                " first = (SELECT max(first) FROM chunks WHERE task = :task AND first <= :first)"
                " AND first + count > :first",
                {"task": task, "first": first},
            ).fetchone()
            if row is None:
                break
            outputs = self._checked(task, *row)[first - row[0] :]
            if not outputs:
                break
            parts.append(row[2] if first == row[0] else bundles.pack(outputs))
            first, size = first + len(outputs), size + len(parts[-1])
        return b"".join(parts)

    def _checked(self, task: bytes, first: int, hashes: bytes, packed: bytes) -> list[bytes]:
        try:
            if bundles.output_hashes(outputs := bundles.unpack(packed)) == hashes:
                return outputs
        except BondworkError:
            pass
        self.drop(task, first)
        raise DamagedBlob(
            f"the state is damaged: outputs of task {task.hex()[:16]} fail their hash"
        )

    def drop(self, task: bytes, first: int) -> None:
        self._database.execute("DELETE FROM chunks WHERE task = ? AND first = ?", (task, first))


def gaps(chunks: Sequence[Chunk], count: int) -> list[range]:
    """Return the items that none of `chunks` has."""
    starts = [0, *(chunk.items.stop for chunk in chunks)]
    ends = [*(chunk.items.start for chunk in chunks), count]
    return [range(start, end) for start, end in zip(starts, ends, strict=True) if start < end]


def _checksum(task: bytes, first: int, hashes: bytes) -> bytes:
    return sha256(b"%b%r %b" % (task, first, hashes)).digest()


def _in_rows(outputs: Sequence[bytes]) -> Iterator[Sequence[bytes]]:
    start = size = 0
    for end, output in enumerate(outputs, start=1):
        size += len(output)
        if size >= _ROW_BYTES or end == len(outputs):
            yield outputs[start:end]
            start, size = end, 0
