"""When to run a failed task again, and when the task itself is to blame. No I/O."""

import re
from typing import NamedTuple

_MOST_STRIKES = 4
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 30.0
# The runners report in words, which is all that comes back from a cluster.
_PASSING = re.compile(
    r"no memory|MemoryError|allocate memory|No space left|Too many open files|address space"
    r"|Dask|cannot start a worker|the runner (is closed|failed)|is missing or damaged",
    re.IGNORECASE,
)


class Failures(NamedTuple):
    """Of one task or chunk. A strike is a failure on a machine that could run other things."""

    times: int = 0
    strikes: int = 0
    last_at: float = 0.0

    def after(self, message: str, now: float, last_success: float) -> "Failures":
        """`last_success` is when this machine last ran anything to its end."""
        others_ran = not self.times or last_success > self.last_at
        is_strike = others_ran and not _PASSING.search(message)
        return Failures(self.times + 1, self.strikes + is_strike, now)

    @property
    def blames_the_task(self) -> bool:
        return self.strikes >= _MOST_STRIKES

    @property
    def retry_at(self) -> float:
        return self.last_at + min(_FIRST_PAUSE * 2.0 ** min(self.times - 1, 30), _LONGEST_PAUSE)
