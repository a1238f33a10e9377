"""A pool takes the place of `ProcessPoolExecutor`, and runs its calls on servers."""

import atexit
import concurrent.futures
import itertools
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from bondwork._base import clock, threads
from bondwork._base.errors import BondworkError
from bondwork._base.log import warn
from bondwork._base.text import printable
from bondwork._client.api.summary import Summary
from bondwork._client.planning.forecast import Forecast
from bondwork._client.pool import calls
from bondwork._client.pool.buying import Buyer
from bondwork._client.pool.futures import CallFuture
from bondwork._client.pool.gathering import Gathered, Gathering, as_program
from bondwork._client.pool.progress import is_watched
from bondwork._client.pool.streaming import Stream
from bondwork._programs.program import Program

Value = TypeVar("Value")


class PoolExecutor(concurrent.futures.Executor):
    """It has the arguments and methods of `ProcessPoolExecutor`, and chooses what to buy.

    `settings` are the arguments of `bondwork.Executor`, such as `max_spend`, which caps all that
    the pool spends, and `tolerance`. The servers decide how many calls run at once, so
    `max_workers`, `mp_context` and `max_tasks_per_child` change nothing. Each call starts afresh,
    so `initializer` runs before each. `progress` is on by default on a terminal and in a notebook.
    """

    def __init__(
        self,
        max_workers: int | None = None,
        mp_context: object = None,
        initializer: Callable[..., object] | None = None,
        initargs: Iterable[Any] = (),
        *,
        max_tasks_per_child: int | None = None,
        progress: bool | None = None,
        **settings: Any,
    ) -> None:
        _require_positive(max_workers=max_workers, max_tasks_per_child=max_tasks_per_child)
        if initializer is not None and not callable(initializer):
            raise TypeError("initializer must be a callable")
        self._gathering, self._numbers = Gathering(), itertools.count()
        self._streams: set[Stream] = set()
        self._lock = threading.Lock()
        self._closing: threads.Running[None] | None = None
        self._is_shut = self._has_raised = False
        start = partial(initializer, *initargs) if initializer else None
        is_shown = is_watched() if progress is None else progress
        self._buyer = Buyer(self._gathering, start, is_shown, self._known_calls, settings)
        atexit.register(self.shutdown)

    def submit(
        self, fn: Callable[..., Value] | Program, /, *args: Any, **kwargs: Any
    ) -> CallFuture[Value]:
        """Return at once. The arguments are copied now, and the future has any error."""
        self._require_open()
        return self._put(fn, None, args, kwargs)[0]

    def map(
        self,
        fn: Callable[..., Value] | Program,
        *iterables: Iterable[Any],
        timeout: float | None = None,
        chunksize: int = 1,
        buffersize: int | None = None,
    ) -> Iterator[Value]:
        """Yield the values in order. Leaving the loop stops the buying.

        At most `buffersize` times `chunksize` calls are ahead of the reader, or else 10,000.
        """
        _require_positive(chunksize=chunksize, buffersize=buffersize)
        self._require_open()
        deadline = None if timeout is None else clock.monotonic() + timeout
        most = buffersize and buffersize * chunksize
        stream = Stream(iterables, partial(self._put, fn, kwargs={}), self._buyer.call_off, most)
        self._streams.add(stream)
        return self._values(stream, deadline)

    def quote(self, fn: Callable[..., Any] | Program, *iterables: Iterable[Any]) -> Forecast:
        """Say what `map` would cost, after the same free trials. This moves no money."""
        self._require_open()
        if not any(isinstance(each, Sized) for each in iterables):
            raise BondworkError("a quote needs inputs that have a length: give them as a list")
        return self._buyer.forecast(_jobs(fn, zip(*iterables, strict=False)))

    def summary(self) -> Summary:
        """Say what all of this pool's calls have cost so far, and what was checked."""
        return self._buyer.summary()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Take no more calls. `cancel_futures` calls off all that no server has begun.

        After waiting, this raises `DoubtfulResults` if a value that was handed out is doubtful.
        """
        if self._buyer.jobs.is_inherited:
            return
        self._is_shut = True
        for stream in list(self._streams):
            (stream.stop if cancel_futures else stream.finish)()
        self._streams.clear()
        self._gathering.close()
        if cancel_futures:
            self._gathering.cancel()
            self._buyer.call_off()
        with self._lock:
            if self._closing is None:
                self._closing = threads.start("closing", self._close)
        if wait and not self._buyer.is_own_thread():
            self._wait(self._closing)

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is None:
            return self.shutdown()
        if isinstance(error, KeyboardInterrupt):
            return self._abandon()
        for stream in list(self._streams):
            stream.stop()
        try:
            return self.shutdown()
        except BondworkError as later:  # It must not take the place of the program's own error.
            return warn(str(later))

    def _put(
        self, fn: Any, source: Stream | None, args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> tuple[CallFuture[Any], int]:
        self._buyer.jobs.require_own()
        future = CallFuture[Any]()
        try:
            call = calls.capture(next(self._numbers), _function_of(fn), args, kwargs)
        except (BondworkError, TypeError) as error:
            future.set_exception(error)
            return future, 0
        return future, self._gathering.put(source, fn, call, future)

    def _values(self, stream: Stream, deadline: float | None) -> Iterator[Any]:
        try:
            yield from stream.values(deadline)
        finally:
            self._streams.discard(stream)

    def _known_calls(self) -> int:
        return self._gathering.count + sum(stream.untaken for stream in list(self._streams))

    def _require_open(self) -> None:
        self._buyer.jobs.require_own()
        if self._is_shut:
            raise RuntimeError("cannot schedule new futures after shutdown")

    def _close(self) -> None:
        self._buyer.wait()
        self._buyer.progress.hide()
        try:
            self._buyer.shutdown()
        finally:
            if (summary := self.summary()).tasks:
                more = " Open tasks may cost more." if self._buyer.jobs.is_waiting() else ""
                with suppress(AttributeError, OSError, ValueError):
                    sys.stderr.write(printable(f"Bondwork: {summary}{more}") + "\n")

    def _wait(self, closing: threads.Running[None]) -> None:
        try:
            error = closing.exception()
        except KeyboardInterrupt:
            self._abandon()
            raise
        atexit.unregister(self.shutdown)
        if error and not self._has_raised:
            self._has_raised = True
            raise error

    def _abandon(self) -> None:
        """After Ctrl-C nothing more is bought, and nothing is waited for."""
        if not self._buyer.jobs.is_inherited:
            atexit.unregister(self.shutdown)
            self.shutdown(wait=False, cancel_futures=True)
            self._buyer.progress.hide()
            self._buyer.shutdown(wait=False)


def _function_of(fn: object) -> object:
    function = fn.module if isinstance(fn, Program) else fn
    if not callable(function):
        raise TypeError(f"{type(function).__name__!r} object is not callable")
    return function


def _jobs(fn: Any, inputs: Iterable[tuple[Any, ...]]) -> Iterator[Gathered]:
    function, gathered, unused = _function_of(fn), None, CallFuture[Any]()
    for number, args in enumerate(inputs):
        gathered = gathered or Gathered(as_program(fn), 0, 0)
        gathered.add(calls.capture(number, function, args, {}), unused)
        if gathered.is_full:
            yield gathered
            gathered = None
    yield from filter(None, [gathered])


def _require_positive(**numbers: int | None) -> None:
    for name, number in numbers.items():
        if number is not None and not hasattr(number, "__index__"):
            raise TypeError(f"{name} must be an integer")
        if number is not None and number < 1:
            raise ValueError(f"{name} must be greater than 0")
