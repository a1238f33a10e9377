"""A worker process runs this module: tasks arrive on stdin and replies leave on stdout."""

import ctypes
import os
import resource
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO

from bondwork._base import clock, forks, threads
from bondwork._runners import wire
from bondwork._sandbox.execute import run_items
from bondwork._work.blobs import Blob, BlobFolder
from bondwork._work.host import CompileBounds, Host
from bondwork._work.known import KNOWN_MODULES
from bondwork._work.spec import Code, HostFailure, decode_program

_PR_SET_PDEATHSIG = 1


def main(parent: int, blobs: BlobFolder, bounds: CompileBounds) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    _die_with(parent)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with suppress(OSError):  # When memory runs out, Linux should kill a worker and not the party.
        Path("/proc/self/oom_score_adj").write_text("1000")
    keep_freed_memory()
    requests, replies = _take_pipes()
    host = Host(blobs, bounds, partial(_bounded, bounds, replies))
    program: Code = b""
    with suppress(EOFError, BrokenPipeError):
        while True:
            frame = wire.receive(requests)
            if frame != wire.SAME_PROGRAM:
                program = decode_program(frame)
            limits, inputs = wire.unpack_items(wire.receive(requests))
            try:
                reply = wire.pack_outputs(run_items(program, limits, inputs, host))
            except HostFailure as failure:
                reply = wire.pack_failure(failure)
            wire.send(replies, reply)


def keep_freed_memory() -> None:
    """Once glibc has freed a large block, it keeps smaller ones instead of returning them.

    A function that needs a few MiB for each item otherwise spends a third of its time on faults.
    """
    bytes(30 << 20)


@contextmanager
def _bounded(bounds: CompileBounds, replies: IO[bytes], module: Blob) -> Iterator[None]:
    """Fuel does not meter the compiler, so have the kernel end this process if it runs away."""
    if module.hash in KNOWN_MODULES:
        yield
        return
    wire.send(replies, wire.COMPILING)
    before = soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
    if soft == resource.RLIM_INFINITY or soft > bounds.memory:
        with suppress(ValueError, OSError):  # Not every system has this limit.
            resource.setrlimit(resource.RLIMIT_DATA, (bounds.memory, hard))
    signal.setitimer(signal.ITIMER_PROF, bounds.seconds_for(module))
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        resource.setrlimit(resource.RLIMIT_DATA, before)
        wire.send(replies, wire.COMPILED)


def _take_pipes() -> tuple[IO[bytes], IO[bytes]]:
    """Move the pipes away from stdin and stdout, where a function's print() would corrupt them."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    with Path(os.devnull).open("rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    os.dup2(2, 1)
    # While a function's forked child held a pipe, the party would never see this process end.
    return forks.private(requests), forks.private(replies)


def _die_with(parent: int) -> None:
    if sys.platform == "linux":  # Works even while a function holds the interpreter's lock.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))

    def watch() -> None:
        while os.getppid() == parent:
            clock.sleep(0.5)
        os._exit(1)

    threads.start("parent", watch)


if __name__ == "__main__":
    parent, folder, seconds, memory, cache = sys.argv[1:]
    bounds = CompileBounds(float(seconds), int(memory), int(cache))
    main(int(parent), BlobFolder(Path(folder)), bounds)
