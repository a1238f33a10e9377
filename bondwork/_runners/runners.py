"""Where tasks run: a local pool of worker processes, or a Dask cluster."""

import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from typing import Any, Self, TypeVar

from bondwork._base.errors import BondworkError
from bondwork._base.text import printable
from bondwork._runners import wire
from bondwork._runners.worker import Worker
from bondwork._work.blobs import BlobFolder
from bondwork._work.host import DEFAULT_BOUNDS
from bondwork._work.host import CompileBounds as CompileBounds
from bondwork._work.spec import Code, HostFailure, Limits, Output, Work

MAX_WORKERS = 1024
# A cancelled task that ends within this time is cheaper to wait for than its worker is to replace.
GRACE_SECONDS = 1.0

T = TypeVar("T")


def open_runner(
    workers: int | None = None,
    dask: str | None = None,
    blobs: BlobFolder | None = None,
    bounds: CompileBounds = DEFAULT_BOUNDS,
) -> "Runner":
    """A pool of `workers` processes (one a core by default), or the Dask scheduler at `dask`."""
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


class Chunk(Future[T]):
    """One round trip to a worker. Unlike a plain Future, it can be cancelled while it runs."""

    def __init__(self, program: Code, items: bytes, read: Callable[[list[bytes]], T]) -> None:
        super().__init__()
        self.program, self.items, self._read = program, items, read
        self._interrupt: Callable[[], object] | None = None
        self.add_done_callback(Chunk._end)

    def start(self, interrupt: Callable[[], object]) -> bool:
        """Whether it is still wanted. If it is cancelled from now on, `interrupt` is called."""
        self._interrupt = interrupt
        return not self.done()

    def running(self) -> bool:
        return self._interrupt is not None and not self.done()

    def answer(self, reply: bytes) -> None:
        result = self._read(wire.unpack_reply(reply))
        with suppress(InvalidStateError):  # It was cancelled, or close() came first.
            self.set_result(result)

    def fail(self, error: BaseException) -> None:
        if not isinstance(error, HostFailure):
            cause = printable(f"{type(error).__name__}: {error}"[:300])
            error = HostFailure(f"the runner failed: {cause}")
        with suppress(InvalidStateError):
            self.set_exception(error)

    def _end(self: Any) -> None:
        interrupt, self._interrupt = self._interrupt, None
        self.items = b""  # The caller may keep the future for long.
        if self.cancelled():
            self.set_running_or_notify_cancel()
            if interrupt:
                interrupt()


class Runner(ABC):
    """Runs tasks in the background. A future that is not cancelled can only fail as HostFailure."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._queue: SimpleQueue[Chunk[Any] | None] = SimpleQueue()
        self._open: set[Chunk[Any]] = set()
        self._closed = False

    @property
    @abstractmethod
    def size(self) -> int:
        """How many tasks run at once."""

    def submit(self, work: Work) -> Future[Output]:
        """Queue a task, without blocking."""
        items = wire.pack_items(work.limits, [work.input])
        return self._put(Chunk(work.program, items, lambda outputs: Output.decode(outputs[0])))

    def submit_items(
        self, program: Code, limits: Limits, inputs: Sequence[bytes]
    ) -> Future[list[bytes]]:
        """Queue inputs for one worker. The result has the encoded Output of each, in order.

        All of those are in memory at once, so choose the number of inputs by the output limit.
        """
        Work(program, max(inputs, key=len, default=b""), limits)  # Refuses what a task would.
        return self._put(Chunk(program, wire.pack_items(limits, inputs), list))

    def close(self) -> None:
        """Stop at once. Unfinished tasks fail with HostFailure."""
        with self._lock:
            if self._closed:
                return
            self._closed = True
            unfinished = list(self._open)
        for chunk in unfinished:
            chunk.fail(HostFailure("the runner is closed"))
        self._queue.put(None)
        self._stop()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @abstractmethod
    def _make_room(self) -> None:
        """Start a thread to take from the queue, if one is needed. Called under the lock."""

    @abstractmethod
    def _stop(self) -> None:
        """End what is running."""

    def _put(self, chunk: Chunk[T]) -> Future[T]:
        chunk.add_done_callback(self._forget)
        try:
            with self._lock:
                if self._closed:
                    raise HostFailure("the runner is closed")
                self._open.add(chunk)
                self._make_room()
                self._queue.put(chunk)
        except (HostFailure, RuntimeError) as error:  # RuntimeError: no thread can be started.
            chunk.fail(error)
        return chunk

    def _next(self) -> Chunk[Any] | None:
        """Wait for a chunk; None once the runner is closed."""
        if (chunk := self._queue.get()) is None:
            self._queue.put(None)  # For the next thread.
        return chunk

    def _forget(self, chunk: Any) -> None:
        with self._lock:
            self._open.discard(chunk)


class LocalRunner(Runner):
    """Worker processes, each started when first needed and fed by a thread of its own."""

    def __init__(self, size: int, blobs: BlobFolder, bounds: CompileBounds) -> None:
        super().__init__()
        self._size, self._blobs, self._bounds = size, blobs, bounds
        self._workers: dict[Worker, threading.Thread] = {}

    @property
    def size(self) -> int:
        return self._size

    def _make_room(self) -> None:
        if len(self._workers) < min(self._size, len(self._open)):
            worker = Worker(self._blobs, self._bounds)
            thread = threading.Thread(
                target=self._feed, args=(worker,), name="bondwork-worker", daemon=True
            )
            thread.start()
            self._workers[worker] = thread

    def _stop(self) -> None:
        for worker in self._workers:
            worker.kill()
        for thread in self._workers.values():
            if thread is not threading.current_thread():  # A future's callback may close us.
                thread.join(timeout=5)

    def _feed(self, worker: Worker) -> None:
        while chunk := self._next():
            items = chunk.items
            if chunk.start(partial(interrupt_soon, worker, items)):
                try:
                    chunk.answer(worker.run(chunk.program, items))
                except Exception as error:
                    chunk.fail(error)
        worker.reap()


def interrupt_soon(worker: Worker, items: bytes) -> None:
    timer = threading.Timer(GRACE_SECONDS, worker.interrupt, (items,))
    timer.daemon = True
    with suppress(RuntimeError):  # With no thread to spare, the task runs to its end.
        timer.start()


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
