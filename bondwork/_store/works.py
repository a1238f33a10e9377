"""Store a party's works and outputs, each once under its hash.

Small data is in the database, and writes join the caller's transaction. Shared files and bundles'
inputs are in a folder beside it. The party's own table `tasks` refers to works and outputs by its
columns `work` and `output`, and its `ended_at` says since when a task is kept only as a courtesy.
"""

import sqlite3
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from hashlib import sha256
from pathlib import Path

from bondwork._base import clock
from bondwork._base.errors import BondworkError
from bondwork._protocol.bundles import AnyWork, Bundle, Items
from bondwork._protocol.outline import Outline
from bondwork._store.database import transaction
from bondwork._work import spec
from bondwork._work.blobs import BlobFolder, DamagedBlob
from bondwork._work.spec import Code, Limits, Setup, Work

VERSION_1 = """
CREATE TABLE blobs (hash BLOB PRIMARY KEY, data BLOB NOT NULL);
CREATE TABLE works (
    digest BLOB PRIMARY KEY, function TEXT, module BLOB, input BLOB NOT NULL,
    fuel INTEGER NOT NULL, memory INTEGER NOT NULL, output INTEGER NOT NULL
);
"""
VERSION_2 = """
-- At `version` 2, `module` names an encoded program. A bundle's `input` names its encoded items.
ALTER TABLE works ADD COLUMN version INTEGER NOT NULL DEFAULT 1;
ALTER TABLE works ADD COLUMN bundle INTEGER NOT NULL DEFAULT 0;
CREATE TABLE sweeps (due REAL NOT NULL);
INSERT INTO sweeps VALUES (0);
"""
KEEP_SECONDS = 7 * 24 * 3600
_SWEEP_SECONDS = 3600
_UNUSED_FILE_SECONDS = 24 * 3600
_SWEEP = (
    "DELETE FROM works WHERE digest NOT IN (SELECT work FROM tasks)",
    """DELETE FROM blobs WHERE hash NOT IN (
        SELECT input FROM works
        UNION SELECT module FROM works WHERE module NOT NULL
        UNION SELECT output FROM tasks WHERE output NOT NULL
    )""",
)


def blob_folder(state: Path) -> BlobFolder:
    return BlobFolder(state.with_suffix(".blobs"))


class WorkStore:
    """Reading raises `DamagedBlob` for data that fails its hash. Storing it again mends it."""

    def __init__(self, database: sqlite3.Connection, files: BlobFolder) -> None:
        self._database, self.files = database, files
        # Tasks in a row tend to share one large program.
        self._program = lru_cache(maxsize=2)(self._read_program)
        self._sweep_at: float = database.execute("SELECT due FROM sweeps").fetchone()[0]

    def put(self, data: bytes) -> bytes:
        digest = sha256(data).digest()
        self._database.execute(
            "INSERT INTO blobs VALUES (?, ?)"
            " ON CONFLICT DO UPDATE SET data = excluded.data WHERE data IS NOT excluded.data",
            (digest, data),
        )
        return digest

    def get(self, digest: bytes) -> bytes:
        row = self._database.execute("SELECT data FROM blobs WHERE hash = ?", (digest,)).fetchone()
        # A server that computed on a damaged input would be slashed for it.
        if row is None or not isinstance(row[0], bytes) or sha256(row[0]).digest() != digest:
            raise DamagedBlob(f"the state is damaged: the data {digest.hex()} fails its hash")
        return row[0]

    def put_work(self, work: AnyWork) -> bytes:
        program, limits, digest = work.program, work.limits, work.digest()
        named = (program, None) if isinstance(program, str) else (None, self._put_program(program))
        data = self.put(work.items.encode() if isinstance(work, Bundle) else work.input)
        kind = (2 if isinstance(program, Setup) else 1, isinstance(work, Bundle))
        self._database.execute(
            "REPLACE INTO works VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (digest, *named, data, limits.fuel, limits.memory, limits.output, *kind),
        )
        return digest

    def work(self, digest: bytes) -> AnyWork:
        program, data, limits, is_bundle = self._row(digest)
        work = (
            Bundle(program, Items.decode(self.get(data)), limits)
            if is_bundle
            else Work(program, self.get(data), limits)
        )
        if work.digest() != digest:
            raise DamagedBlob(f"the state is damaged: the work {digest.hex()} fails its hash")
        return work

    def program(self, digest: bytes) -> Code:
        return self._row(digest)[0]

    def items(self, digest: bytes) -> Items | None:
        """Return a bundle's items, even if its program is damaged."""
        query = "SELECT input FROM works WHERE digest = ? AND bundle"
        row = self._database.execute(query, (digest,)).fetchone()
        return Items.decode(self.get(row[0])) if row else None

    def limits(self, digest: bytes) -> Limits:
        """Return a work's limits, even if its program is damaged."""
        query = "SELECT fuel, memory, output FROM works WHERE digest = ?"
        row = self._database.execute(query, (digest,)).fetchone()
        try:
            return Limits(*row)
        except (BondworkError, TypeError):
            raise DamagedBlob(f"the state is damaged: the limits of {digest.hex()}") from None

    def version(self, digest: bytes) -> int:
        query = "SELECT max(version) FROM works WHERE digest = ?"
        return int(self._database.execute(query, (digest,)).fetchall()[0][0] or 1)

    def outline(self, digest: bytes) -> Outline:
        """This is quicker than `work`, since it reads no input."""
        program, data, limits, is_bundle = self._row(digest)
        outline = Outline.of_program(program, limits)
        if is_bundle:
            return outline.with_items(Items.decode(self.get(data)))
        query = "SELECT total(length(data)) FROM blobs WHERE hash = ?"
        return outline._replace(
            input_size=int(self._database.execute(query, (data,)).fetchone()[0])
        )

    def sweep(self, *more: str, more_files: Callable[[], set[bytes]] = set) -> None:
        """Once an hour, drop the tasks that ended long ago and their data, then run `more`.

        `more_files` gives the hashes of files to keep that no work names.
        """
        now = clock.wall()
        if now < self._sweep_at <= now + _SWEEP_SECONDS:
            return
        self._sweep_at = now + _SWEEP_SECONDS
        with transaction(self._database) as database:
            database.execute("UPDATE sweeps SET due = ?", (self._sweep_at,))
            if database.execute(
                "DELETE FROM tasks WHERE ended_at < ?", (now - KEEP_SECONDS,)
            ).rowcount:
                self.drop_unused()
                for statement in more:
                    database.execute(statement)
        self.files.sweep(self.files_in_use() | more_files(), now - _UNUSED_FILE_SECONDS)

    def drop_unused(self) -> None:
        for statement in _SWEEP:
            self._database.execute(statement)

    def files_in_use(self) -> set[bytes]:
        """Find each from the data that names it, so that a damaged work costs no other its own."""
        used: set[bytes] = set()
        programs = "SELECT DISTINCT module FROM works WHERE version > 1"
        for (module,) in self._database.execute(programs).fetchall():
            with suppress(BondworkError):
                used.update(blob.hash for blob in spec.blobs_of(self._program(module, 2)))
        for (data,) in self._database.execute("SELECT input FROM works WHERE bundle").fetchall():
            with suppress(BondworkError):
                used.add(Items.decode(self.get(data)).packed.hash)
        return used

    def _row(self, digest: bytes) -> tuple[Code, bytes, Limits, bool]:
        row = self._database.execute("SELECT * FROM works WHERE digest = ?", (digest,)).fetchone()
        if row is None:
            raise DamagedBlob(f"the state is damaged: the work {digest.hex()} is missing")
        _, function, module, data, *limits, version, is_bundle = row
        try:
            checked = Limits(*limits)
        except BondworkError as error:
            raise DamagedBlob(
                f"the state is damaged: in the work {digest.hex()}, {error}"
            ) from None
        return function or self._program(module, version), data, checked, is_bundle

    def _read_program(self, digest: bytes, version: int) -> Code:
        return self.get(digest) if version == 1 else spec.decode_program(self.get(digest))

    def _put_program(self, program: bytes | Setup) -> bytes:
        data, version = (program, 1) if isinstance(program, bytes) else (_encoded(program), 2)
        digest = spec.program_hash(data)
        try:
            self._program(digest, version)
            if self._database.execute("SELECT 1 FROM blobs WHERE hash = ?", (digest,)).fetchone():
                return digest
        except DamagedBlob:
            pass
        return self.put(data)


_encoded = lru_cache(maxsize=2)(spec.encode_program)
