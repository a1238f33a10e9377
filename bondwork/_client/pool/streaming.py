"""A stream is one `map`. It reads its inputs a window at a time, ahead of its reader."""

import math
import threading
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence, Sized
from typing import Any

from bondwork._base import clock
from bondwork._client.pool.futures import CallFuture, Purchase, abandon, doubtful
from bondwork._client.pool.gathering import MOST_BYTES, MOST_CALLS

_FIRST_WINDOW, _GROWTH = 256, 4
_FILL_SECONDS = 1.0
_UNREAD = (
    "the pool was shut down before this map had taken all its inputs:"
    " read its results inside the `with` block"
)


class Stream:
    """`put` submits one call, and gives its future with the bytes that it holds.

    `call_off` stops jobs that were bought. `most` bounds the calls that are ahead of the reader.
    """

    def __init__(
        self,
        iterables: Sequence[Iterable[Any]],
        put: Callable[["Stream", tuple[Any, ...]], tuple[CallFuture[Any], int]],
        call_off: Callable[[Collection[str]], None],
        most: int | None,
    ) -> None:
        self._inputs: Iterator[tuple[Any, ...]] | None = zip(*iterables, strict=False)
        self._put, self._call_off, self._most = put, call_off, most
        self._length = _length(iterables)
        self._window = _FIRST_WINDOW if self._length is None else MOST_CALLS
        self._ahead: deque[CallFuture[Any]] = deque()
        self._read: set[Purchase] = set()
        self._filling = threading.RLock()
        self._taken = self._filled = self._given = self._output_bytes = 0
        self.is_begun = False
        try:
            self._fill()
        except BaseException:
            self.stop()
            raise

    @property
    def untaken(self) -> int:
        """So many inputs are known to be left."""
        return max((self._length or 0) - self._taken, 0) if self._inputs else 0

    def values(self, deadline: float | None) -> Iterator[Any]:
        self.is_begun = True
        try:
            while self._top_up():
                future = self._ahead[0]
                value = future.result(None if deadline is None else deadline - clock.monotonic())
                self._ahead.popleft()
                self._given += 1
                self._output_bytes += future._size
                self._read.update(filter(None, [future._purchase]))
                self._require_trust()
                yield value
            self._require_trust()
        finally:
            self.stop()

    def finish(self) -> None:
        """The pool shuts down. As in the standard pools, a map that nobody has begun is all run.

        An iterator may be endless, so only one more full window is taken from it.
        """
        with self._filling:
            if not self.is_begun and self._most is None:
                self._take_or_fail(MOST_CALLS if self._length is None else self.untaken + 1)
            self.give_up()

    def give_up(self) -> None:
        """Take no more inputs, and have the reader raise if it comes to one that is missing."""
        with self._filling:
            if self._inputs and (self._length is None or self.untaken):
                self._fail(RuntimeError(_UNREAD))
            self._inputs = None

    def stop(self) -> None:
        """Buy nothing more for it. A reader that comes later gets `CancelledError`."""
        self.give_up()
        if jobs := abandon(list(self._ahead)):
            self._call_off(jobs)

    def _top_up(self) -> bool:
        """Say whether any call is ahead. Calls are added many at a time, to fill bundles."""
        if self._inputs and len(self._ahead) <= min(self._room(), self._filled) // 2:
            with self._filling:
                self._window = min(self._window * _GROWTH, MOST_CALLS)
                try:
                    self._fill()
                except Exception as error:  # The reader gets what came before it first.
                    self._fail(error)
        return bool(self._ahead)

    def _room(self) -> int:
        """Fewer calls are ahead if their values have been large."""
        fitting = MOST_BYTES * (self._given + 1) // (self._output_bytes + 1)
        return max(min(self._most or self._window, fitting), 1)

    def _fill(self) -> None:
        """A slow iterator must not keep the reader from the results that have come."""
        seconds = _FILL_SECONDS if self._length is None else math.inf
        self._take(self._room() - len(self._ahead), clock.monotonic() + seconds, MOST_BYTES)
        self._filled = len(self._ahead)  # Large inputs leave the window partly empty.

    def _take_or_fail(self, count: int) -> None:
        try:
            self._take(count, math.inf, math.inf)
        except Exception as error:
            self._fail(error)

    def _take(self, count: int, until: float, room: float) -> None:
        for _ in range(count):
            if not self._inputs or (args := next(self._inputs, None)) is None:
                self._inputs = None
                return
            future, size = self._put(self, args)
            self._ahead.append(future)
            self._taken += 1
            if (room := room - size) <= 0 or clock.monotonic() > until:
                return

    def _fail(self, error: Exception) -> None:
        self._inputs = None
        self._ahead.append(failed := CallFuture[Any]())
        failed.set_exception(error)

    def _require_trust(self) -> None:
        if any(purchase.doubted for purchase in self._read):
            raise doubtful()


def _length(iterables: Sequence[Iterable[Any]]) -> int | None:
    """A map ends with its shortest iterable, so one that has a length bounds it."""
    try:
        return min((len(each) for each in iterables if isinstance(each, Sized)), default=None)
    except (OverflowError, TypeError):
        return None
