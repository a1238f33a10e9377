"""How far a server may go with a metered bundle, so that it can always release. No I/O."""

import heapq
from collections.abc import Callable, Iterable, Sequence

from bondwork._daemon.computing.computing import Finished
from bondwork._daemon.computing.schedule import MOST_FOR_A_CHUNK
from bondwork._daemon.storage.chunks import Chunk
from bondwork._protocol.metering.ceilings import Pace, Usage
from bondwork._protocol.outline import Outline
from bondwork._work.chunks import Allowance

_SLOTS_A_WORKER = 2
_MARGIN = 2
"""A chunk's items may use so many times the average before the worker cuts it short."""


def slots(workers: int) -> int:
    """A bundle has so many chunks in flight at most."""
    return _SLOTS_A_WORKER * max(workers, 1)


class BundleAllowances:
    """`chunks` are done already, and `spare_seconds` says how long an audit may run its sample."""

    def __init__(
        self,
        work: Outline,
        chunks: Iterable[Chunk],
        fuel_rate: int,
        seconds_left: Callable[[], float],
        spare_seconds: Callable[[], float],
    ) -> None:
        self._usage, self._sampled, self._fuel_rate = Usage(work), work.most_sampled, fuel_rate
        self._seconds_left, self._spare_seconds = seconds_left, spare_seconds
        self._done = 0
        self._slowest: list[float] = []
        for chunk in chunks:
            lines = chunk.lines
            self._count([one.fuel for one in lines], sum(one.size for one in lines), chunk.seconds)

    def add(self, finished: Finished) -> None:
        if finished.outputs:
            self._count(finished.fuels, sum(map(len, finished.outputs)), finished.seconds)

    def allow(self, items: int, in_flight: Sequence[Allowance], workers: int) -> Allowance | None:
        if len(in_flight) >= slots(workers) or sum(self._slowest) > self._spare_seconds():
            return None
        usage, more, done = self._usage, _MARGIN * (items - 1), max(self._done, 1)
        size = min(more * usage.size // done, MOST_FOR_A_CHUNK.size)
        expected = Allowance(more * usage.fuel // done, size, MOST_FOR_A_CHUNK.seconds)
        pace = Pace(workers, self._fuel_rate, self._seconds_left())
        return usage.allow(expected, in_flight, pace)

    def _count(self, fuels: Sequence[int], size: int, seconds: float) -> None:
        self._usage.add(fuels, size)
        self._done += len(fuels)
        self._slowest = heapq.nlargest(self._sampled, [*self._slowest, seconds])
