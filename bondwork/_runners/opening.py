"""Open the runner that the settings ask for."""

import os

from bondwork._base.errors import BondworkError
from bondwork._runners.local_runner import LocalRunner
from bondwork._runners.runner import Runner
from bondwork._work.blobs import BlobFolder
from bondwork._work.host import DEFAULT_BOUNDS, CompileBounds

MAX_WORKERS = 1024


def open_runner(
    workers: int | None = None,
    dask: str | None = None,
    blobs: BlobFolder | None = None,
    bounds: CompileBounds = DEFAULT_BOUNDS,
) -> Runner:
    """Open a pool of `workers` processes (one a core by default), or the scheduler at `dask`."""
    blobs = blobs or BlobFolder.of_user()
    if dask is not None:
        if workers is not None:
            raise BondworkError("give a number of workers or a Dask scheduler, not both")
        from bondwork._runners.dask_runner import DaskRunner

        return DaskRunner(dask, blobs, bounds)
    if workers is None:
        workers = min(_cores(), MAX_WORKERS)
    if type(workers) is not int or not 1 <= workers <= MAX_WORKERS:
        raise BondworkError(f"the number of workers must be from 1 to {MAX_WORKERS}")
    return LocalRunner(workers, blobs, bounds)


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
