"""An estimate says what a task's items will likely use, and which limits the client may give them.

Bills correct it. It does no I/O, and its fields are a stored format.
"""

import json
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, Self

from bondwork._protocol.meter import divide_up
from bondwork._protocol.metering.bill import Bill
from bondwork._work import spec

_FIXED_STEP, _FREE_STEP = 4, 16
"""A limit rises by the first where the client pays for it, and by the second where it does not."""


class Billed(NamedTuple):
    """This sums up a metered bundle's bill."""

    items: int
    fuel: int
    size: int
    dearest: int
    """No item that ran to its end used more fuel."""
    wasted: int
    """The items that trapped or ran out were billed this much fuel."""
    even_draws: int
    is_explained: bool

    @classmethod
    def of(cls, bill: Bill, is_explained: bool) -> Self:
        ended = [line.fuel for line in bill.lines if line.fuel < bill.work.limits.fuel]
        fuel, size, dearest = bill.usage.fuel, bill.usage.size, max(ended, default=0)
        wasted = fuel - sum(ended)
        return cls(len(bill.lines), fuel, size, dearest, wasted, bill.even_draws, is_explained)


class Estimate(NamedTuple):
    """The first four fields are fuel limits, and the last three before `kind` are for one item."""

    least: int
    """A lower limit is not worth trying."""
    usual: int
    """A task with a fixed price gets this limit."""
    generous: int
    """A metered bundle gets this limit, if the parties and the money allow it."""
    most: int
    """An item that runs out of a lower limit is placed again."""
    output: int
    most_output: int
    """The output limit may rise to this."""
    is_auto: bool
    """The user gave no fuel limit, so each party's offer bounds it."""
    fuel: int
    """This is the average. It is 0 until a trial or a bill has shown it."""
    dearest: int
    size: int
    kind: str | None = None
    """It learns from the job's bundles of the same kind. With None, it knows better than they."""
    least_output: int = 0
    """An automatic output limit below this is not worth trying."""

    @property
    def text(self) -> str:
        return json.dumps(self)

    def after(self, bills: Sequence[Billed]) -> Self:
        """Learn from the bills of items like these."""
        if not bills:
            return self
        items, fuel = sum(bill.items for bill in bills), sum(bill.fuel for bill in bills)
        dearest = max(self.dearest, *(bill.dearest for bill in bills))
        least = min(max(self.least, dearest * 5 // 4), self.most)
        usual, enough = max(self.usual, least), min(_FIXED_STEP * dearest, self.most)
        # Each trap costs the whole limit, so a job with many cannot afford a generous one.
        is_wasteful = self.is_auto and 2 * sum(bill.wasted for bill in bills) > fuel
        return self._replace(
            least=least,
            usual=usual,
            generous=max(usual, enough, 0 if is_wasteful else self.generous),
            fuel=max(divide_up(fuel, items), 1),
            dearest=dearest,
            size=divide_up(sum(bill.size for bill in bills), items),
        )

    def raised(self, status: str, fuel_limit: int) -> Self | None:
        """Give the estimate of items that ended with `status`, if a higher limit may mend that."""
        if status == spec.OUT_OF_FUEL and fuel_limit < self.most:
            least, usual, generous = (
                min(step * fuel_limit, self.most) for step in (2, _FIXED_STEP, _FREE_STEP)
            )
            limits = self._replace(least=least, usual=usual, generous=generous)
            return limits._replace(fuel=least, dearest=fuel_limit)
        if status == spec.OUTPUT_TOO_LARGE and self.output < self.most_output:
            least, output = (
                min(step * max(self.output, 1), self.most_output) for step in (2, _FREE_STEP)
            )
            return self._replace(output=output, size=least, least_output=least)
        return None


@lru_cache(maxsize=256)
def read_estimate(text: str) -> Estimate:
    return Estimate(*json.loads(text))
