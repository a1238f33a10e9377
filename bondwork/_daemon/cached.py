"""A value that takes a request to learn, fetched on a thread so that nobody waits long for it."""

import threading
from collections.abc import Callable
from typing import Generic, TypeVar

from bondwork._base import clock
from bondwork._base.errors import BondworkError
from bondwork._base.log import warn

Value = TypeVar("Value")


class Cached(Generic[Value]):
    """Threads may share it."""

    def __init__(self, fetch: Callable[[], Value]) -> None:
        self._fetch = fetch
        self._lock, self._idle = threading.Lock(), threading.Event()
        self._idle.set()
        self._asked_at: float | None = None
        self.value: Value | None = None
        """The last that came, however old."""
        self.failing_since: float | None = None

    def refresh(self, max_age: float) -> None:
        """Ask again, if it was last asked for longer ago than that."""
        now = clock.monotonic()
        with self._lock:
            is_fresh = self._asked_at is not None and now - self._asked_at < max_age
            if is_fresh or not self._idle.is_set():
                return
            self._asked_at = now
            self._idle.clear()
        threading.Thread(target=self._ask, name="bondwork-request", daemon=True).start()

    def wait(self, seconds: float) -> None:
        """Until the answer is here, or the request is `seconds` old."""
        self._idle.wait((self._asked_at or 0.0) + seconds - clock.monotonic())

    def _ask(self) -> None:
        try:
            self.value, self.failing_since = self._fetch(), None
        except Exception as error:  # Whatever an answer broke, it must not stop the party.
            self.failing_since = self.failing_since or clock.monotonic()
            known = isinstance(error, BondworkError)
            warn(str(error) if known else f"a request failed: {error!r:.200}")
        finally:
            self._idle.set()
