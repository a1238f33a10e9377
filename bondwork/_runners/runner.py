"""A runner queues tasks for workers. Its subclasses say where those are."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, Self, TypeVar

from bondwork._base import forks
from bondwork._base.text import printable
from bondwork._runners import wire
from bondwork._work.chunks import Ran, Request
from bondwork._work.spec import Code, HostFailure, MachineFailure, Output, Work

T = TypeVar("T")


class Chunk(Future[T]):
    """A chunk is one trip to a worker. Unlike a plain Future, it can be cancelled as it runs."""

    def __init__(self, program: Code, items: bytes, read: Callable[[Ran], T]) -> None:
        super().__init__()
        self.program, self.items, self._read = program, items, read
        self._interrupt: Callable[[], object] | None = None
        self.add_done_callback(Chunk._end)

    def start(self, interrupt: Callable[[], object]) -> bool:
        """Say whether it is still wanted. If it is cancelled later, `interrupt` is called."""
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
            error = MachineFailure(f"the runner failed: {cause}")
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
    """A runner's future that is not cancelled can fail only with a HostFailure."""

    def __init__(self, size: int) -> None:
        self.size = size
        """So many tasks run at once."""
        self._lock = threading.Lock()
        self._queue: SimpleQueue[Chunk[Any] | None] = SimpleQueue()
        self._open: set[Chunk[Any]] = set()
        self._closed = False
        forks.private(self, Runner._disown)

    def submit(self, work: Work) -> Future[Output]:
        """Queue a task, without blocking."""
        request = Request(work.limits, [work.input])
        return self._submit(work.program, request, lambda ran: Output.decode(ran.outputs[0]))

    def submit_chunk(self, program: Code, request: Request) -> Future[Ran]:
        """Queue inputs for one worker, which runs them in order as far as their allowance goes.

        All their outputs are in memory at once, so bound the number of inputs or the allowance.
        """
        return self._submit(program, request, lambda ran: ran)

    def close(self) -> None:
        """Stop at once. Unfinished tasks fail with HostFailure."""
        with self._lock:
            if self._closed:
                return
            self._closed = True
            unfinished = list(self._open)
        for chunk in unfinished:
            chunk.fail(MachineFailure("the runner is closed"))
        self._queue.put(None)
        self._stop()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @abstractmethod
    def _make_room(self) -> None:
        """Start a thread to take from the queue, if one is needed. The lock is held."""

    @abstractmethod
    def _stop(self) -> None:
        """End what is running."""

    def _submit(self, program: Code, request: Request, read: Callable[[Ran], T]) -> Future[T]:
        largest = max(request.inputs, key=len, default=b"")
        Work(program, largest, request.limits)  # This refuses what a task would.
        chunk = Chunk(program, wire.pack_items(request), read)
        chunk.add_done_callback(self._forget)
        try:
            with self._lock:
                if self._closed:
                    raise MachineFailure("the runner is closed")
                self._open.add(chunk)
                self._make_room()
                self._queue.put(chunk)
        except (HostFailure, RuntimeError) as error:  # RuntimeError: no thread can be started.
            chunk.fail(error)
        return chunk

    def _next(self) -> Chunk[Any] | None:
        """Wait for a chunk, or return None once the runner is closed."""
        if (chunk := self._queue.get()) is None:
            self._queue.put(None)  # For the next thread.
        return chunk

    def _disown(self) -> None:
        """A forked child finds the runner closed, and so leaves its parent's workers alone."""
        self._lock, self._closed = threading.Lock(), True

    def _forget(self, chunk: Any) -> None:
        with self._lock:
            self._open.discard(chunk)
