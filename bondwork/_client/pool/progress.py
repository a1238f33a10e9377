"""A pool shows its progress as one line on stderr, if that is a terminal or a notebook."""

import shutil
import sys
import threading
from collections.abc import Callable
from contextlib import suppress

from bondwork._base import clock
from bondwork._client.planning.forecast import rough_time

_QUIET_SECONDS = 0.4
"""The line stays away so long after results have come, since the program may print them."""
_TELLING = 64
"""The time of fewer calls is mostly that of starting, so a forecast says more."""


def is_watched() -> bool:
    is_notebook = type(sys.stderr).__module__.startswith(("ipykernel", "google.colab"))
    return is_notebook or bool(sys.stderr and sys.stderr.isatty())


class Progress:
    """`total` counts the calls that are known of. Threads may share this."""

    def __init__(self, is_on: bool, total: Callable[[], int], show: Callable[[int], str]) -> None:
        self._is_on, self._total, self._show = is_on, total, show
        self._lock = threading.Lock()
        self._ended = self._computed = self._spent = self._width = 0
        self._hidden_at = -_QUIET_SECONDS
        self._busy_since: float | None = None
        self._rate = 0.0
        self.seconds_each = 0.0
        """A call of the latest job is forecast to take this long."""

    def count(self, calls: int, spent: int | None = None) -> None:
        """These calls have ended. Without `spent` they were never bought."""
        with self._lock:
            self._ended += calls
            if spent is not None:
                self._computed += calls
                self._spent += spent
                if self._busy_since is not None:
                    self._rate = self._computed / max(clock.monotonic() - self._busy_since, 0.1)

    def show(self) -> None:
        if not self._is_on:
            return
        total, now = self._total(), clock.monotonic()
        with self._lock:
            if self._ended >= total:
                self._busy_since, self._computed, self._rate = None, 0, 0.0
                self._write("")
            elif self._busy_since is None:
                self._busy_since = now
            elif now - self._hidden_at >= _QUIET_SECONDS:
                self._write(self._line(total))

    def hide(self) -> None:
        with self._lock:
            if self._width:
                self._hidden_at = clock.monotonic()
            self._write("")

    def _line(self, total: int) -> str:
        rate, parts = self._rate, [f"Bondwork: {self._ended:,} of {total:,} calls"]
        if rate:
            parts.append(f"{rate:,.{int(rate < 10)}f} a second")
        if each := (1 / rate if rate and self._computed >= _TELLING else self.seconds_each):
            parts.append(f"about {rough_time((total - self._ended) * each)} left")
        return ", ".join([*parts, f"{self._show(self._spent)} spent"])

    def _write(self, line: str) -> None:
        line = line[: shutil.get_terminal_size((120, 24)).columns - 1]
        if line or self._width:
            with suppress(OSError, ValueError):
                print(
                    f"\r{line:{self._width}}", end="" if line else "\r", file=sys.stderr, flush=True
                )
        self._width = len(line)
