"""Whose computation goes next, in how large a chunk, and what cannot be done in time. No I/O."""

import heapq
from collections import deque
from collections.abc import Collection, Hashable, Iterable, Mapping
from statistics import median_low
from typing import Generic, NamedTuple, TypeVar

from bondwork._protocol.outline import Outline
from bondwork._work.chunks import Allowance
from bondwork._work.spec import MIB

CHUNK_SECONDS = 0.1
SLOW_SECONDS = 0.5
"""Nothing is queued at a worker behind a run that takes this long."""
MOST_FOR_A_CHUNK = Allowance(size=128 * MIB, seconds=SLOW_SECONDS)
"""A chunk's items may be unlike those before them, so the worker stops at these bounds."""

_MOST_AHEAD = 32
_CHUNK_GROWTH = 8
_CHUNK_INPUTS = 16 * MIB
_REMEMBERED_KINDS, _REMEMBERED_RUNS, _ENOUGH_RUNS = 4096, 9, 3
_PRESSED_RATE = 0.25

Item = TypeVar("Item")


class Place(NamedTuple):
    """In a `FairQueue`, a lower `rank` goes first."""

    rank: int
    client: str
    deadline: float
    arrival: int


class FairQueue(Generic[Item]):
    """It serves the client that has had the least time, and of its items the nearest deadline."""

    def __init__(self, ranks_across_clients: bool = True) -> None:
        """Otherwise a rank counts only within a client's share, and buys it no more time."""
        self._ranks_across_clients = ranks_across_clients
        self._heaps: dict[tuple[int, str], list[tuple[Place, Item]]] = {}
        self._used: dict[str, float] = {}
        self._level = 0.0
        self.pressed: Collection[str] = ()
        """These clients would miss a deadline on an equal share, so they get four times as much."""

    def __bool__(self) -> bool:
        return bool(self._heaps)

    def add(self, place: Place, item: Item) -> None:
        """No two items may have the same `arrival`."""
        # A client earns no credit while it has nothing to run.
        self._used[place.client] = max(self._used.get(place.client, 0.0), self._level)
        heapq.heappush(self._heaps.setdefault(place[:2], []), (place, item))

    def pop(self, running: Mapping[str, float], skip: Collection[str] = ()) -> Item | None:
        """`running` has the seconds that each client's unfinished runs are taken to need."""

        def order(key: tuple[int, str]) -> tuple[float, ...]:
            rank, client, deadline, arrival = self._heaps[key][0][0]
            used = self._used[client] + self._weighted(client, running.get(client, 0.0))
            return rank if self._ranks_across_clients else 0, used, rank, deadline, arrival

        key = min((key for key in self._heaps if key[1] not in skip), key=order, default=None)
        if key is None:
            return None
        self._level = max(self._level, min(self._used[client] for _, client in self._heaps))
        _, item = heapq.heappop(self._heaps[key])
        if not self._heaps[key]:
            del self._heaps[key]
        return item

    def charge(self, client: str, seconds: float) -> None:
        self._used[client] = self._used.get(client, self._level) + self._weighted(client, seconds)

    def start_afresh(self) -> None:
        """Forget who has had how much. The queue must be empty."""
        self._used.clear()
        self._level = 0.0

    def _weighted(self, client: str, seconds: float) -> float:
        return seconds * _PRESSED_RATE if client in self.pressed else seconds


class Timings:
    """It keeps the seconds that an item of each kind has lately taken."""

    def __init__(self) -> None:
        self._seen: dict[Hashable, deque[float]] = {}

    def add(self, kind: Hashable, seconds: float) -> None:
        seen = self._seen[kind] = self._seen.pop(kind, deque(maxlen=_REMEMBERED_RUNS))
        seen.append(seconds)
        if len(self._seen) > _REMEMBERED_KINDS:
            del self._seen[next(iter(self._seen))]

    def latest(self, kind: Hashable) -> float | None:
        return seen[-1] if (seen := self._seen.get(kind)) else None

    def usual(self, kind: Hashable, workers: int) -> float | None:
        """It is None until most runs are later ones: a worker's first also starts and compiles."""
        seen = self._seen.get(kind, ())
        if len(seen) < min(max(_ENOUGH_RUNS, 2 * workers + 1), _REMEMBERED_RUNS):
            return None
        return median_low(seen) if workers < _REMEMBERED_RUNS // 2 else min(seen)


def chunk_size(work: Outline, seconds_each: float | None, last: int) -> int:
    """Say how many items to give a worker at once, after a chunk of `last`."""
    if seconds_each is None:
        return 1
    return max(
        1,
        min(
            int(CHUNK_SECONDS / max(seconds_each, 1e-6)),
            _CHUNK_GROWTH * last,
            _CHUNK_INPUTS // max(work.input_size, 1),
        ),
    )


def runs_for_each_worker(seconds: float | None) -> int:
    """So many runs of this length keep a worker busy while the party attends to other things."""
    if seconds is None or seconds >= SLOW_SECONDS:
        return 1
    return min(2 + int(CHUNK_SECONDS / max(seconds, 1e-6)), _MOST_AHEAD)


class Need(NamedTuple):
    """A task still needs `seconds` of a worker's time, and must be done in `left` seconds."""

    task: bytes
    seconds: float
    left: float


def too_late(needs: Iterable[Need], workers: float) -> list[bytes]:
    """Name the tasks that must go for the rest to be done in time, nearest deadline first."""
    late, spent = [], 0.0
    for need in sorted(needs, key=lambda need: need.left):
        if spent + need.seconds > need.left * workers:
            late.append(need.task)
        else:
            spent += need.seconds
    return late


class Waiting(NamedTuple):
    """Something has waited or run for `spent` seconds, and must be done in `left` seconds."""

    spent: float
    left: float


def to_interrupt(waiting: Iterable[Waiting], running: Mapping[Item, Waiting]) -> Item | None:
    """Pick the run that loses least by starting again, if it has time and another has not."""
    urgent = min((one.left for one in waiting if one.spent >= one.left), default=None)
    if urgent is None:
        return None
    able = [
        item
        for item, run in running.items()
        if run.spent >= SLOW_SECONDS and run.left > 2 * (run.spent + max(urgent, 0))
    ]
    return min(able, key=lambda item: running[item].spent, default=None)
