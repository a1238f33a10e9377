"""Calls that come close together wait here, so that they can be bought as one job."""

import contextvars
import sys
import threading
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

from bondwork._base import clock
from bondwork._client.pool import calls
from bondwork._client.pool.calls import Call
from bondwork._client.pool.futures import CallFuture, abandon
from bondwork._programs.program import Program
from bondwork._work.spec import MIB

MOST_CALLS, MOST_BYTES = 10_000, 64 * MIB
_QUIET_SECONDS, _LONGEST_SECONDS = 0.1, 2.0


def _as_this_thread() -> Callable[[Callable[[], None]], None]:
    """Libraries keep settings for each thread, and the caller's must go along with its function."""
    context = contextvars.copy_context()
    sklearn: Any = sys.modules.get("sklearn")
    options = sklearn.get_config() if hasattr(sklearn, "get_config") else None

    def run(action: Callable[[], None]) -> None:
        with sklearn.config_context(**options) if options else nullcontext():
            context.run(action)

    return run


@dataclass(eq=False)
class Gathered:
    """These calls are of one kind, and come from one `map` or else from `submit`."""

    like: Program
    since: float
    latest: float
    as_caller: Callable[[Callable[[], None]], None] = field(default_factory=_as_this_thread)
    calls: list[Call] = field(default_factory=list)
    futures: list[CallFuture[Any]] = field(default_factory=list)
    size: int = 0
    _large: dict[bytes, bytes] = field(default_factory=dict)

    def add(self, call: Call, future: CallFuture[Any]) -> int:
        """Keep each large piece once, and return how many bytes that adds."""
        before = self.size
        for place, piece in enumerate(call.pieces):
            # The first call brings what the others share, so a large data set ends no job.
            if self.calls and piece not in self._large:
                self.size += len(piece)
            if len(piece) >= calls.LARGE:
                call.pieces[place] = self._large.setdefault(piece, piece)
        self.calls.append(call)
        self.futures.append(future)
        return self.size - before

    @property
    def is_full(self) -> bool:
        return len(self.calls) >= MOST_CALLS or self.size >= MOST_BYTES

    @property
    def due(self) -> float:
        return (
            0 if self.is_full else min(self.latest + _QUIET_SECONDS, self.since + _LONGEST_SECONDS)
        )


class Gathering:
    """Any thread may put calls in, and one thread takes them."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._open: dict[Hashable, Gathered] = {}
        self._waiting: list[Gathered] = []
        self._taken: Gathered | None = None
        self._is_closed = False
        self.count = 0
        """This many calls were put in."""

    def put(self, source: object, fn: Any, call: Call, future: CallFuture[Any]) -> int:
        """Return how many more bytes are held for it."""
        key = source, fn if isinstance(fn, Program) else calls.kind_of(fn)
        with self._changed:
            if self._is_closed:
                raise RuntimeError("cannot schedule new futures after shutdown")
            now, gathered = clock.monotonic(), self._open.get(key)
            if gathered is None or gathered.is_full:
                gathered = self._open[key] = Gathered(as_program(fn), now, now)
                self._waiting.append(gathered)
                self._changed.notify()
            gathered.latest = now
            self.count += 1
            return gathered.add(call, future)

    def take(self) -> Gathered | None:
        """Wait for calls that are due. This gives None once it is closed and empty."""
        with self._changed:
            self._taken = None
            while self._waiting or not self._is_closed:
                first = min(self._waiting, key=lambda gathered: gathered.due, default=None)
                left = first.due - clock.monotonic() if first else None
                if first and (self._is_closed or first.due <= clock.monotonic()):
                    self._waiting.remove(first)
                    self._open = {key: it for key, it in self._open.items() if it is not first}
                    self._taken = first
                    return first
                self._changed.wait(left)
            return None

    def cancel(self) -> None:
        """Cancel every call that is not bought yet."""
        with self._changed:
            unbought = [*self._waiting, *filter(None, [self._taken])]
            futures = [future for gathered in unbought for future in gathered.futures]
        abandon(futures)

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify()


def as_program(fn: Any) -> Program:
    return fn if isinstance(fn, Program) else Program(fn)
