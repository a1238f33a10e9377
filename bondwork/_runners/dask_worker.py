"""These functions run on the workers of a Dask cluster.

Each thread there hands its tasks to a worker process like those of the local pool. So a hostile
module cannot take down the cluster, and the same limits hold. The functions are found by their
names, which hold a version, so that a release with other rules cannot answer.
"""

import asyncio
import threading
from functools import lru_cache
from pathlib import Path
from typing import Any

from bondwork._base import clock, threads
from bondwork._runners import wire
from bondwork._runners.worker import GRACE_SECONDS, Worker
from bondwork._work.blobs import Blob, BlobFolder
from bondwork._work.host import CompileBounds
from bondwork._work.spec import HostFailure, Setup, decode_program

KEEP_SECONDS = 3600  # A blob that no task has used for this long goes when another comes.

_thread = threading.local()
_last_used: dict[Setup, float] = {}
_decode = lru_cache(maxsize=8)(decode_program)


def run_items_v2(program: bytes, items: bytes, bounds: CompileBounds) -> tuple[str, bytes]:
    """Return this Dask worker's address, and the reply."""
    from distributed import get_worker

    here, code = get_worker(), _decode(program)
    if isinstance(code, Setup):
        _last_used[code] = clock.wall()
    workers: dict[CompileBounds, Worker] = vars(_thread).setdefault("workers", {})
    worker = workers.setdefault(bounds, Worker(_blobs(here), bounds))
    task, ended = here.state.tasks.get(here.get_current_task()), threading.Event()

    def stop_if_cancelled() -> None:
        while not ended.wait(GRACE_SECONDS):
            if task and task.state == "cancelled":
                worker.interrupt(items)

    threads.start("cancelling", stop_if_cancelled)
    try:
        return here.address, worker.run(code, items)
    except HostFailure as failure:
        return here.address, wire.pack_failure(failure)
    finally:
        ended.set()


async def received_v2(blobs: list[Blob], sender: str, dask_worker: Any) -> list[int]:
    """Say how much of each blob is here."""

    def look() -> list[int]:
        folder, before = _blobs(dask_worker), clock.wall() - KEEP_SECONDS
        for setup in [setup for setup, used in list(_last_used.items()) if used < before]:
            _last_used.pop(setup, None)
        kept = [*blobs, *(blob for setup in list(_last_used) for blob in setup.blobs)]
        folder.sweep({blob.hash for blob in kept}, before)
        return [folder.received(blob, sender) for blob in blobs]

    return await asyncio.to_thread(look)


async def receive_v2(pieces: list[tuple[Blob, int, bytes]], sender: str, dask_worker: Any) -> None:
    for blob, offset, piece in pieces:
        await asyncio.to_thread(_blobs(dask_worker).receive, blob, sender, offset, piece)


def _blobs(dask_worker: Any) -> BlobFolder:
    """Dask removes this folder when the worker ends."""
    return BlobFolder(Path(dask_worker.local_directory) / "bondwork-blobs")
