"""Requests to peers, made in the background so that a slow peer never costs a party a deadline."""

import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

from bondwork._base import clock
from bondwork._base.errors import BondworkError
from bondwork._base.log import warn
from bondwork._party.retry import Retries

Answer = TypeVar("Answer")


class _Request(NamedTuple):
    answer: Future[Any]
    done: Callable[[Any], bool]
    failed: Callable[[Exception], None] | None
    started: float


class Background:
    """At most one request for each key at a time."""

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
        if not self.is_free(key):
            return
        future: Future[Answer] = Future()

        def request() -> None:
            try:
                future.set_result(ask())
            except Exception as error:
                future.set_exception(error)
            self._wake.set()

        threading.Thread(target=request, name="bondwork-request", daemon=True).start()
        self._running[key] = _Request(future, done, failed, clock.monotonic())

    def collect(self) -> None:
        """Hand each answer that has come to its `done`, on the caller's thread."""
        for key in [key for key, request in self._running.items() if request.answer.done()]:
            future, done, failed, _ = self._running.pop(key)
            # Whatever a peer's answer broke, it must not stop the party.
            if isinstance(failure := future.exception(), Exception):
                known = isinstance(failure, BondworkError)
                warn(str(failure) if known else f"a request to a peer failed: {failure!r:.200}")
                if failed:
                    failed(failure)
            if not failure and done(future.result()):
                self._retries.succeeded(key)
            else:
                self._retries.failed(key)
