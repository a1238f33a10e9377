"""The pause before a retry doubles with each failure."""

from collections.abc import Hashable
from typing import Generic, TypeVar

from bondwork._base import clock

Key = TypeVar("Key", bound=Hashable)
_FORGET_SECONDS = 600


class Retries(Generic[Key]):
    def __init__(self, first: float, longest: float) -> None:
        self._first, self._longest = first, longest
        self._failures: dict[Key, tuple[int, float]] = {}

    def ready(self, key: Key) -> bool:
        return key not in self._failures or clock.monotonic() >= self._failures[key][1]

    def failed(self, key: Key) -> int:
        """Return how many times in a row `key` has failed."""
        now = clock.monotonic()
        count = self._failures.pop(key, (0, now))[0] + 1
        pause = min(self._first * 2 ** min(count - 1, 30), self._longest)
        self._failures[key] = (count, now + pause)
        while self._failures[oldest := next(iter(self._failures))][1] < now - _FORGET_SECONDS:
            del self._failures[oldest]
        return count

    def succeeded(self, key: Key) -> None:
        self._failures.pop(key, None)
