"""A meter's ceilings decide what a submit locks, and how far the server goes.

They bound fuel and bytes, and the amounts of money follow. The fee itself could not serve as the
bound, since it may fall as well as rise with each further item.
"""

import heapq
from collections.abc import Collection, Sequence
from typing import NamedTuple

from bondwork._protocol.meter import Meter, divide_up
from bondwork._protocol.outline import Outline
from bondwork._protocol.structs import Task, Terms
from bondwork._work.chunks import Allowance
from bondwork._work.spec import most_output_bytes


class Amounts(NamedTuple):
    """A metered `Task` has these for the fee's floor, the fee's ceiling and the wage's ceiling."""

    cost: int
    audit_cost: int
    budget: int


def amounts(work: Outline) -> Amounts:
    """Return what to submit. No bill within the ceilings has a wage or a fee outside these."""
    meter = meter_of(work)
    # The even draws take their share of the fuel. Rounding their number up may add one item at its
    # limit, and the weighted draw another.
    expected = divide_up(work.sample * meter.most_fuel, work.items) + 2 * work.limits.fuel
    sampled = min(expected, meter.most_sample_fuel, meter.most_fuel)
    return Amounts(
        meter.auditor.total(0, 0, 0),
        meter.auditor.total(work.most_sampled, sampled, work.bundle_size),
        meter.server.total(work.items, meter.most_fuel, work.bundle_size),
    )


def submit_refusal(work: Outline, terms: Terms, task: Task) -> str | None:
    """Say why a task on the chain, of any kind, does not fit its work."""
    if work.meter is None:
        return "it was submitted as metered, and has no meter" if terms.is_metered else None
    if not terms.is_metered:
        return "it has a meter, and was not submitted as metered"
    if Usage(work).is_full:
        return "its ceilings leave no room for one item at its limits"
    if (task.cost, task.audit_cost, task.budget) != amounts(work):
        return "its amounts on the chain do not follow from its prices and ceilings"
    return None


class Pace(NamedTuple):
    """Each of the server's workers surely does `fuel_rate` a second, for `seconds_left` more."""

    workers: int
    fuel_rate: int
    seconds_left: float


class Usage:
    """It counts what the items that are done have used of the ceilings."""

    def __init__(self, work: Outline) -> None:
        self._work, self._meter = work, meter_of(work)
        self._most_output = most_output_bytes(work.limits)
        self._dearest: list[int] = []
        self.fuel = self.size = 0

    def add(self, fuels: Sequence[int], size: int) -> None:
        """Count more items, given the fuel of each and the bytes of all their outputs."""
        self.fuel, self.size = self.fuel + sum(fuels), self.size + size
        self._dearest = heapq.nlargest(self._work.most_sampled, [*self._dearest, *fuels])

    @property
    def is_within_ceilings(self) -> bool:
        return min(self._room()) >= 0

    @property
    def is_full(self) -> bool:
        """Say whether one more item at its limits might pass a ceiling."""
        fuel, size = self._room()
        return fuel < self._work.limits.fuel or size < self._most_output

    def allow(
        self, expected: Allowance, in_flight: Collection[Allowance], pace: Pace
    ) -> Allowance | None:
        """Return the allowance of one more chunk, or None if no item may start just now.

        `expected` is what the chunk will likely use before its last item, and the time it has.
        The ceilings and the deadline then hold even if every chunk uses all of its allowance.
        """
        fuel, size = self._room()
        promised = sum(one.fuel for one in in_flight)
        in_time = int(pace.seconds_left * pace.fuel_rate) - promised // max(pace.workers, 1)
        fuel = min(expected.fuel + self._work.limits.fuel, fuel - promised, in_time)
        size = min(expected.size + self._most_output, size - sum(one.size for one in in_flight))
        if fuel < self._work.limits.fuel or size < self._most_output:
            return None
        return Allowance(fuel, size, expected.seconds)

    def _room(self) -> tuple[int, int]:
        """Return the fuel and the bytes that further items may surely use."""
        meter = self._meter
        fuel = meter.most_fuel - self.fuel
        # A sample of items that are all at their limit may be within its ceiling anyway.
        if self._work.most_sampled * self._work.limits.fuel > meter.most_sample_fuel:
            fuel = min(fuel, meter.most_sample_fuel - sum(self._dearest))
        return fuel, meter.most_size - self.size


def meter_of(work: Outline) -> Meter:
    assert work.meter, "the work is not metered"
    return work.meter
