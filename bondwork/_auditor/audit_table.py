"""The tables `audits`, `sampled` and `offered`: how far an auditor is with each bundle."""

import json
import sqlite3
from collections.abc import Mapping, Sequence
from dataclasses import replace
from hashlib import sha256

from bondwork._auditor.bundle_audit import BundleAudit
from bondwork._daemon.storage.chunks import Chunks, gaps
from bondwork._protocol.bundles import Report
from bondwork._work.blobs import DamagedBlob

_LISTS = "CAST(sample AS BLOB), CAST(wrong AS BLOB)"


class Audits:
    def __init__(self, database: sqlite3.Connection, chunks: Chunks) -> None:
        self._database, self._chunks = database, chunks

    def save(self, audit: BundleAudit, server: str, inputs: Mapping[int, bytes]) -> None:
        """This joins the caller's transaction."""
        lists = json.dumps(audit.sample), json.dumps(audit.wrong)
        listing = audit.listing.encode() if audit.listing else None
        findings = (audit.client_has_outputs, audit.is_run, audit.fault, *lists, listing)
        self._database.execute(
            "REPLACE INTO audits VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (audit.task, server, audit.on_chain.commitment, *findings),
        )
        self._database.executemany(
            "REPLACE INTO sampled VALUES (?, ?, ?, ?)",
            [(audit.task, at, _checksum(at, data), data) for at, data in inputs.items()],
        )

    def resume(self, new: BundleAudit, secret: bytes) -> BundleAudit:
        """Return `new` as far as it had got. Whatever is damaged is needed again."""
        row = self._database.execute(
            f"SELECT client_has_outputs, is_run, fault, {_LISTS}, CAST(hashes AS BLOB)"
            " FROM audits WHERE task = ? AND commitment = ?",
            (new.task, new.on_chain.commitment),
        ).fetchone()
        if row is None:
            # A reorg may have undone a release with other outputs.
            self._chunks.clear(new.task)
            return new
        has_outputs, is_run, fault, saved_sample, wrong, data = row
        # The sample is drawn again, the same. A damaged one could name an item that is not listed.
        if data and (listed := new.with_listing(data, secret)).listing:
            new = listed
        if fault:
            return replace(
                new, sample=_positions(saved_sample), fault=fault, wrong=_positions(wrong)
            )
        query = "SELECT position FROM sampled WHERE task = ?"
        inputs = {position for (position,) in self._database.execute(query, (new.task,))}
        count = len(new.listing.indices) if new.listing else 0
        lacking = gaps(self._chunks.of(new.task), count)
        outputs = lacking[0].start if lacking else count
        self._chunks.clear(new.task, outputs)
        return replace(
            new,
            inputs=frozenset(inputs.intersection(new.sample)),
            outputs=outputs,
            client_has_outputs=None if has_outputs is None else bool(has_outputs),
            is_run=bool(is_run),
        )

    def has_sampled_another(self, task: bytes, commitment: bytes) -> bool:
        """Say whether a sample was told for a release of the task that a reorg has undone."""
        query = "SELECT 1 FROM audits WHERE task = ? AND commitment != ? AND sample != '[]'"
        return bool(self._database.execute(query, (task, commitment)).fetchone())

    def listing(self, task: bytes) -> bytes | None:
        query = "SELECT CAST(hashes AS BLOB) FROM audits WHERE task = ?"
        row = self._database.execute(query, (task,)).fetchone()
        return row[0] if row else None

    def drop_outputs(self, task: bytes) -> None:
        """Delete the listing too. The findings stay."""
        self._chunks.clear(task)
        self._database.execute("UPDATE audits SET hashes = NULL WHERE task = ?", (task,))

    def inputs(self, task: bytes, positions: Sequence[int]) -> list[bytes]:
        """They are checked, since running a damaged input would slash an honest server."""
        where, found = "FROM sampled WHERE task = ? AND position = ?", []
        for position in positions:
            query = f"SELECT checksum, CAST(input AS BLOB) {where}"
            row = self._database.execute(query, (task, position)).fetchone()
            if row is None or row[0] != _checksum(position, row[1]):
                self._database.execute(f"DELETE {where}", (task, position))
                raise DamagedBlob(f"the state is damaged: an input of task {task.hex()[:16]}")
            found.append(row[1])
        return found

    def offered_room(self) -> float:
        return float(self._database.execute("SELECT total(room) FROM offered").fetchone()[0])

    def set_offered_room(self, room: float) -> None:
        self._database.execute("UPDATE offered SET room = ?", (float(room),))

    def report(self, task: bytes) -> tuple[str, Report] | None:
        """Return the address of the bundle's server too."""
        query = f"SELECT server, fault, {_LISTS} FROM audits WHERE task = ?"
        if (row := self._database.execute(query, (task,)).fetchone()) is None:
            return None
        server, fault, sample, wrong = row
        return server, Report(task.hex(), _positions(sample), fault, _positions(wrong))


def _positions(saved: bytes) -> tuple[int, ...]:
    """A damaged list has none."""
    try:
        return tuple(map(int, json.loads(saved)))
    except (ValueError, TypeError):
        return ()


def _checksum(position: int, data: bytes) -> bytes:
    return sha256(b"%d %b" % (position, data)).digest()
