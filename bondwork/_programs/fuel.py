"""Decide for `--fuel auto` which inputs to try, and what limit follows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from bondwork._work.spec import MAX_FUEL

MARGIN = 3
SAMPLES = 4
TRIAL_FUEL = 10**11
_SHORT = 64


class Use(NamedTuple):
    """An input uses this fuel and gives this many bytes, on average over the trials."""

    is_output_auto: bool
    """The user gave no limit on the output either."""
    fuel: int = 0
    size: int = 0
    is_cut_short: bool = False
    """A trial was stopped before its end, so the inputs may use much more."""


def pick_samples(sizes: Sequence[int]) -> list[int]:
    """Pick the places of the inputs to try: the first, the middle, the last and the largest.

    The ends matter because the inputs of a sweep are often in order of their cost.
    """
    count = len(sizes)
    if count <= SAMPLES:
        return list(range(count))
    return sorted({0, count // 2, count - 1, max(range(count), key=sizes.__getitem__)})


def with_margin(used: int, spare: int = 0) -> int:
    """Give the limit for tasks whose dearest trial used this much, rounded up to two digits."""
    wanted = max(MARGIN * used + spare, 1)
    step: int = 10 ** max(len(str(wanted)) - 2, 0)
    return min(-(-wanted // step) * step, MAX_FUEL)


@dataclass
class Arrivals:
    """It picks the inputs to try among those that come one at a time."""

    count: int = 0
    longest: int = 0

    def is_worth_trying(self, size: int) -> bool:
        """Try the first few, then the 8th, the 16th and so on, and any that is clearly longer."""
        number = self.count + 1
        # In a short input, one more digit may mean ten times the work.
        longer = size > (self.longest if size <= _SHORT else self.longest * 5 // 4)
        return number <= SAMPLES or number.bit_count() == 1 or longer

    def note(self, size: int, tried: bool) -> None:
        self.count += 1
        if tried:
            self.longest = max(self.longest, size)
