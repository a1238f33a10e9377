"""Requests to peers, made in the background so that a slow peer never costs a party a deadline."""

import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, Generic, NamedTuple, TypeVar

from bondwork._base import clock, threads
from bondwork._base.errors import BondworkError
from bondwork._base.log import warn
from bondwork._party.retry import Retries

Answer = TypeVar("Answer")


def warn_of(failure: BaseException) -> None:
    """Whatever a peer's answer broke, it must not stop the party."""
    known = isinstance(failure, BondworkError)
    warn(str(failure) if known else f"a request to a peer failed: {failure!r:.200}")


class _Request(NamedTuple):
    answer: Future[Any]
    done: Callable[[Any], bool]
    failed: Callable[[Exception], None] | None
    started: float


class Background:
    """It makes at most one request for each key at a time."""

    def __init__(self, wake: threading.Event) -> None:
        self._wake = wake
        self._running: dict[Hashable, _Request] = {}
        self._retries: Retries[Hashable] = Retries(first=0.02, longest=2.0)

    def is_free(self, key: Hashable) -> bool:
        """Whether `run` would start a request."""
        return key not in self._running and self._retries.ready(key)

    def lasts(self, key: Hashable) -> bool:
        """Whether a request has been running for longer than one that fails at once would."""
        request = self._running.get(key)
        return request is not None and clock.monotonic() > request.started + 1

    def run(
        self,
        key: Hashable,
        ask: Callable[[], Answer],
        done: Callable[[Answer], bool],
        failed: Callable[[Exception], None] | None = None,
    ) -> None:
        """`done` says whether the answer was of use. If not, the next request waits a little."""
        if self.is_free(key):
            answer = threads.start("request", ask)
            answer.add_done_callback(lambda _: self._wake.set())
            self._running[key] = _Request(answer, done, failed, clock.monotonic())

    def collect(self) -> None:
        """Hand each answer that has come to its `done`, on the caller's thread."""
        for key in [key for key, request in self._running.items() if request.answer.done()]:
            future, done, failed, _ = self._running.pop(key)
            if isinstance(failure := future.exception(), Exception):
                warn_of(failure)
                if failed:
                    failed(failure)
            if not failure and done(future.result()):
                self._retries.succeeded(key)
            else:
                self._retries.failed(key)


class Cached(Generic[Answer]):
    """It keeps the last answer to one request, however old. Threads may share it."""

    def __init__(self, fetch: Callable[[], Answer]) -> None:
        self._fetch, self._lock, self._asked_at = fetch, threading.Lock(), 0.0
        self._request: threads.Running[None] | None = None
        self.value: Answer | None = None
        self.failing_since: float | None = None

    def refresh(self, max_age: float) -> None:
        """Ask again, if it was last asked for longer ago than that."""
        with self._lock:
            now, last = clock.monotonic(), self._request
            if last is None or (last.done() and now - self._asked_at >= max_age):
                self._asked_at, self._request = now, threads.start("request", self._ask)

    def wait(self, seconds: float) -> None:
        """Wait until the answer is here, or the request is `seconds` old."""
        if self._request:
            self._request.join(self._asked_at + seconds - clock.monotonic())

    def _ask(self) -> None:
        try:
            self.value, self.failing_since = self._fetch(), None
        except Exception as error:
            self.failing_since = self.failing_since or clock.monotonic()
            warn_of(error)
