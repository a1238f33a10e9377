"""When to run a failed task again, and when the task itself is to blame. No I/O."""

from typing import NamedTuple

from bondwork._work.spec import MachineFailure

_MOST_STRIKES = 4
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 30.0


class Failures(NamedTuple):
    """A strike is a failure of a task or a chunk on a machine that could run other things."""

    times: int = 0
    strikes: int = 0
    last_at: float = 0.0

    def after(self, error: Exception, now: float, last_success: float) -> "Failures":
        """`last_success` is when this machine last ran anything to its end."""
        others_ran = not self.times or last_success > self.last_at
        is_strike = others_ran and not isinstance(error, MachineFailure)
        return Failures(self.times + 1, self.strikes + is_strike, now)

    @property
    def blames_the_task(self) -> bool:
        return self.strikes >= _MOST_STRIKES

    @property
    def retry_at(self) -> float:
        return self.last_at + min(_FIRST_PAUSE * 2.0 ** min(self.times - 1, 30), _LONGEST_PAUSE)
