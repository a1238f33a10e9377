"""All that a daemon keeps on the disk, and how it stays within its operator's limit."""

import os
import sqlite3
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from bondwork._base import clock
from bondwork._base.log import warn
from bondwork._chain.wallet import disk_trouble
from bondwork._config.settings import Settings
from bondwork._daemon.computing.computing import Finished, Inputs
from bondwork._daemon.storage.bills import Bills
from bondwork._daemon.storage.chunks import Chunks
from bondwork._daemon.storage.compile_times import CompileTimes
from bondwork._daemon.storage.schema import SWEEP
from bondwork._daemon.storage.stored_tasks import StoredTasks
from bondwork._daemon.storage.uploads import PartialFiles
from bondwork._protocol.bundles import LENGTH_BYTES
from bondwork._protocol.outline import Outline
from bondwork._store.database import transaction
from bondwork._store.works import WorkStore, blob_folder
from bondwork._work.blobs import Blob
from bondwork._work.chunks import Request
from bondwork._work.spec import Work

USUAL = Settings.only()
_MEASURE_SECONDS, _FAILING_SECONDS = 60.0, 10.0


class Space(NamedTuple):
    """A daemon stores so many bytes in all, and for one sender's open tasks."""

    total: int = USUAL.max_storage
    for_sender: int = USUAL.sender_storage


class Storage:
    """Call it under the party's lock."""

    def __init__(self, database: sqlite3.Connection, path: Path, space: Space) -> None:
        self.database, self._folder, self.space = database, path.parent, space
        self.blobs = blob_folder(path)
        self.works, self.partial = WorkStore(database, self.blobs), PartialFiles(self.blobs)
        self.tasks, self.chunks = StoredTasks(database), Chunks(database)
        self.bills, self.compile_times = Bills(database), CompileTimes(database)
        self.in_files, self._measure_at, self._evict_at = 0, 0.0, 0.0
        self._trouble, self._trouble_until = "", 0.0

    @property
    def trouble(self) -> str | None:
        return self._trouble if clock.monotonic() < self._trouble_until else None

    def cannot_save(self, error: Exception) -> None:
        self._trouble = disk_trouble(self._folder, error)
        self._trouble_until = clock.monotonic() + _FAILING_SECONDS
        warn(self._trouble)

    def plain_input(self, digest: bytes, _: range) -> Inputs:
        work = self.works.work(digest)
        assert isinstance(work, Work)
        return work.program, Request(work.limits, [work.input])

    def put_outputs(self, finished: Finished, work: Outline) -> tuple[bytes | None, int]:
        """Return the hash of a plain task's output, and the bytes that were added."""
        digest, size = None, sum(map(len, finished.outputs))
        if work.items:
            self.chunks.put(*(finished if work.meter else finished._replace(fuels=[])))
            size += len(finished.outputs) * (32 + LENGTH_BYTES)
        else:
            digest = self.works.put(finished.outputs[0])
        self.tasks.set_output(finished.task, digest, size)
        return digest, size

    def used(self, anew: bool = False) -> int:
        """SQLite's file does not shrink, but it reuses its free pages, so those do not count."""
        if anew or clock.monotonic() >= self._measure_at:
            self.in_files = _size_of(self.blobs.folder) + _size_of(self.partial.staging)
            self._measure_at = clock.monotonic() + _MEASURE_SECONDS
        pages, free, size = (
            self.database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "freelist_count", "page_size")
        )
        return int(self.in_files + (pages - free) * size)

    def make_room(self, wanted: int, most: int, drop_unused: Callable[[], None]) -> bool:
        """Say whether `wanted` bytes fit below `most`. Ended tasks go only if nothing else can."""
        if self.used() + wanted > most and clock.monotonic() >= self._evict_at:
            while (before := self.used(anew=True)) + wanted > most:
                drop_unused()
                if self.used(anew=True) >= before and not self.tasks.evict():
                    self._evict_at = clock.monotonic() + 1
                    break
        return self.used() + wanted <= most

    def drop_unused(self, wanted: Iterable[Blob]) -> None:
        """Drop the rows and whole files that no stored task names, unless they are `wanted`."""
        with transaction(self.database):
            self.works.drop_unused()
            for statement in SWEEP:
                self.database.execute(statement)
        kept = {digest.hex() for digest in self.works.files_in_use().union(b.hash for b in wanted)}
        for path in self.blobs.folder.glob("*"):
            if path.name not in kept and path.suffix != ".part":
                path.unlink(missing_ok=True)


def _size_of(folder: Path) -> int:
    size = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                size += Path(parent, name).stat().st_blocks * 512
    return size
