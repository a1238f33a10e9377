"""Gives a server's link to the evidence that is due first, whichever thread is sending it."""

import math
import threading
from collections.abc import Hashable

from bondwork._base import clock

LAST = math.inf
"""Plain tasks' inputs have this deadline: a server is not slashed for being late with those."""

_STUCK_SECONDS = 60.0


class Uplink:
    """A sender whose request hangs for `patience` seconds holds up no other."""

    def __init__(self, patience: float = _STUCK_SECONDS) -> None:
        self._patience, self._changed = patience, threading.Condition()
        self._senders: dict[Hashable, tuple[float, float]] = {}
        """Each that has the link has a deadline, and a time at which it loses the link."""

    def take(self, sender: Hashable, deadline: float) -> None:
        """Wait until nothing with an earlier deadline is being sent. Call before each request."""
        with self._changed:
            self.leave(sender)
            while (wait := self.wait_for(deadline)) > 0:
                self._changed.wait(wait)
            self._senders[sender] = deadline, clock.monotonic() + self._patience

    def leave(self, sender: Hashable) -> None:
        with self._changed:
            if self._senders.pop(sender, None):
                self._changed.notify_all()

    def wait_for(self, deadline: float) -> float:
        """More urgent senders may still have the link for so many seconds."""
        with self._changed:
            now = clock.monotonic()
            return max([0.0, *(end - now for due, end in self._senders.values() if due < deadline)])
