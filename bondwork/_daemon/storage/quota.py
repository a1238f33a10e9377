"""How many bytes each sender has a party hold for open tasks. No I/O."""

from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

from bondwork._work.blobs import Blob

_LEAST_FILE = 4096


class Usage(NamedTuple):
    """One task stores this. A shared blob counts once, however many of its owner's use it."""

    own: int
    shared: frozenset[Blob]

    @property
    def alone(self) -> int:
        return self.own + sum(map(_size, self.shared))


class Charge(NamedTuple):
    """`usage` counts against `owner`, who may have `times` the usual room."""

    owner: Hashable
    usage: Usage
    times: float


@dataclass
class _Account:
    used: int = 0
    # Counted in two steps, since many tasks may share one program with thousands of files.
    sets: Counter[frozenset[Blob]] = field(default_factory=Counter)
    blobs: Counter[Blob] = field(default_factory=Counter)


class Quota:
    def __init__(self, most: int) -> None:
        self.most = most
        self._tasks: dict[bytes, tuple[Hashable, Usage]] = {}
        self._accounts: defaultdict[Hashable, _Account] = defaultdict(_Account)

    def __contains__(self, task: bytes) -> bool:
        return task in self._tasks

    def take(
        self, task: bytes, owner: Hashable, usage: Usage, anyway: bool = False, times: float = 1
    ) -> bool:
        """Count `usage` in place of what the task had, if that fits in `times` the room."""
        before = self._tasks.get(task)
        used = self._add(owner, usage)
        if before:
            self._remove(*before)
            used = self._accounts[owner].used
        self._tasks[task] = owner, usage
        if used <= times * self.most or anyway:
            return True
        if before:
            self.take(task, *before, anyway=True)
        else:
            self.drop(task)
        return False

    def drop(self, task: bytes) -> None:
        if found := self._tasks.pop(task, None):
            self._remove(*found)

    def _add(self, owner: Hashable, usage: Usage) -> int:
        account = self._accounts[owner]
        account.used += usage.own
        if not account.sets[usage.shared]:
            account.used += sum(_size(blob) for blob in usage.shared if not account.blobs[blob])
            account.blobs.update(usage.shared)
        account.sets[usage.shared] += 1
        return account.used

    def _remove(self, owner: Hashable, usage: Usage) -> None:
        account = self._accounts[owner]
        account.used -= usage.own
        account.sets[usage.shared] -= 1
        if not account.sets[usage.shared]:
            del account.sets[usage.shared]
            for blob in usage.shared:
                account.blobs[blob] -= 1
                if not account.blobs[blob]:
                    del account.blobs[blob]
                    account.used -= _size(blob)
        if not account.sets:
            del self._accounts[owner]


def _size(blob: Blob) -> int:
    return max(blob.size, _LEAST_FILE)
