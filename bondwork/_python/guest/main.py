"""Starts one task: a function on its argument, or a script.

A task that starts from images finds its code loaded. The client makes each image with a run that
is given the file `STEP`, and it checks that the code loads with a run whose job has `imports`.
"""

import builtins
import gc
import marshal
import os
import sys
import time
from _sitebuiltins import Quitter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib.machinery import FileFinder
from typing import Any

from . import calling, chance, codec, ending, loading

JOB = ".bondwork/job"
STEP = ".bondwork/step"
STEP_DONE = b"done"
"""A step writes this last, so that an exit by the user's code cannot pass for its end."""

_run: Callable[[], int] | None = None
_elapsed = 0.0


def main() -> None:
    """Run the task and exit, or take one step and return, so that the memory can be saved."""
    global _elapsed
    if _elapsed:
        time.sleep(_elapsed)  # Each run's clock starts anew, and must not seem to go back.
    else:
        _settle()
    if _run or not os.access(f"/{STEP}", os.F_OK):
        chance.reseed()
        os._exit((_run or _cold())())
    step = _read(STEP)
    with chance.seeding_later():
        if "env" in step:
            _import(step)
        elif not _load(step):
            os._exit(1)
    sys.__stdout__.flush()  # type: ignore[union-attr]
    gc.collect()
    gc.freeze()  # A task pays for a copy of each page that it writes to, as a collection would.
    _elapsed = time.monotonic()
    os.write(1, STEP_DONE)


def _cold() -> Callable[[], int]:
    job = _job()
    if "imports" in job:
        os.write(1, ending.pack(ending.VALUE, codec.dumps(loading.check(job))))
        os._exit(0)
    return _runner(job, partial(loading.load, job))


def _load(step: dict[str, Any]) -> bool:
    """Load the job's code. Say whether every task would have come to the same state."""
    global _run
    before, job = chance.states(), _job()
    loaded = loading.load(job)
    _run = _runner(job, lambda: loaded)
    _import_ahead(**step)
    return chance.states() == before


def _job() -> dict[str, Any]:
    job: dict[str, Any] = _read(JOB)
    sys.argv = job["argv"]
    os.environ.update(job["env"])
    if job["function"] or "imports" in job:
        sys.stdout = sys.stderr
    loading.install(job)
    return job


def _runner(job: dict[str, Any], loaded: Callable[[], Any]) -> Callable[[], int]:
    return partial(calling.run, loaded, not job["function"], job["output"])


def _import(step: dict[str, Any]) -> None:
    """Import what the runtime has. The user's files are not there yet."""
    os.environ.update(step.pop("env"))
    _import_ahead(**step)
    if "numpy" in sys.modules:
        __import__("numpy.random")  # It draws a seed when it is first used.
    # No folder's time ever changes here, so Python would trust its listings after files are added.
    for path, finder in list(sys.path_importer_cache.items()):
        if finder is None or isinstance(finder, FileFinder):
            del sys.path_importer_cache[path]


def _import_ahead(imports: list[tuple[str, list[str]]], set_later: list[str]) -> None:
    """The step fails if an import reads a variable that the code sets. "" stands for any."""
    usual: Any = type(os.environ)

    class Watched(usual):  # type: ignore[misc]
        def __getitem__(self, name: str) -> object:
            return os._exit(1) if {name, ""} & {*set_later} else super().__getitem__(name)

        def __iter__(self) -> object:
            return os._exit(1) if set_later else super().__iter__()

    os.environ.__class__ = Watched
    for module, names in imports:
        with suppress(ImportError):  # The code meets this error itself if it comes to the import.
            __import__(module, fromlist=names)
    os.environ.__class__ = usual


def _read(path: str) -> Any:
    descriptor = os.open(f"/{path}", os.O_RDONLY)
    try:
        return marshal.loads(calling.read_all(descriptor))
    finally:
        os.close(descriptor)


def _settle() -> None:
    """Set what is the same for every task."""
    sys.dont_write_bytecode = True  # A cache would count as output.
    vars(builtins).update({name: Quitter(name, "Ctrl-D") for name in ("exit", "quit")})
    sys.path[:] = [*(entry for entry in sys.path if entry.startswith("/usr/")), "/"]
    streams: Any = sys.stdin, sys.stdout, sys.stderr
    for stream in streams[:2]:
        stream.reconfigure(encoding="utf-8", errors="surrogateescape")
    for stream in streams[1:]:
        stream.reconfigure(line_buffering=False, write_through=False)  # Each write costs fuel.
