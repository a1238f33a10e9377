"""Decide how patient to be with a chain, what to pay it, and what time it is there."""

from dataclasses import dataclass
from typing import NamedTuple

GWEI = 10**9
GANACHE_CHAIN_ID = 1337
LOCAL_CHAIN_IDS = (GANACHE_CHAIN_ID, 31337)
_MOST_AHEAD, _MOST_BEHIND = 120, 600
_LONGEST_REST = 0.3


class Block(NamedTuple):
    number: int
    hash: bytes
    parent: bytes
    timestamp: int
    base_fee: int | None
    gas_limit: int = 0
    amsterdam: bool = False
    """It says whether the header has the fields that came with the Amsterdam rules."""


@dataclass(frozen=True)
class Pace:
    """Times are in seconds. The defaults suit a public chain."""

    confirmations: int = 12
    poll: float = 3.0
    replace_after: float = 60.0
    max_fee: int = 200 * GWEI
    idle_after: float = 60.0
    """With no block for this long, a chain is taken to mine only on demand."""
    idle_poll: float = 60.0
    """A party with nothing open waits so long between looks at the chain."""

    def pause(self, busy: bool, woken: bool) -> float:
        """Say how long after one look at the chain a party takes the next."""
        if busy or self.idle_poll <= self.poll:
            return 0.0
        return self.poll if woken else self.idle_poll

    def rest(self, quiet: float) -> float:
        """Say how long a party rests between turns, `quiet` seconds after the last new block.

        Quick turns on a local chain would take a tenth of the processor from a long computation.
        """
        return max(self.poll, min(quiet / 10, 3 * self.poll, _LONGEST_REST))


LOCAL_PACE = Pace(confirmations=0, poll=0.1, replace_after=15.0, idle_after=1.0, idle_poll=0.0)


def default_pace(chain_id: int) -> Pace:
    return LOCAL_PACE if chain_id in LOCAL_CHAIN_IDS else Pace()


class Fee(NamedTuple):
    """It holds the most paid for a unit of gas, and the proposer's part of it."""

    most: int
    tip: int


def capped(fee: Fee, cap: int) -> Fee:
    return Fee(min(fee.most, cap), min(fee.tip, fee.most, cap))


def replacement(old: Fee, market: Fee, cap: int) -> Fee | None:
    """Return a fee that nodes take in place of `old`, or None if the cap leaves no room for one."""
    raised = (max(was + was // 4 + 1, now) for was, now in zip(old, market, strict=True))
    new = capped(Fee(*raised), cap)
    # Nodes ask that both parts rise by a tenth.
    enough = all(now * 10 > was * 11 for was, now in zip(old, new, strict=True))
    return new if enough else None


def clock_mismatch(timestamp: int, wall: float) -> str | None:
    """Say what is wrong if a live chain's latest block has this timestamp at the time `wall`."""
    if timestamp - wall > _MOST_AHEAD:
        return f"this machine's clock is {timestamp - wall:.0f} s behind the chain's: set it"
    if wall - timestamp > _MOST_BEHIND:
        return (
            f"the node's latest block is {wall - timestamp:.0f} s old: either the node is not in"
            " sync, or this machine's clock is ahead"
        )
    return None


class ChainClock:
    """It estimates the next block's timestamp, which on an idle chain is far past the last."""

    def __init__(self) -> None:
        self._head = 0
        self._offset = 0.0
        self._seen_at = 0.0
        self.now = 0.0
        self.moved_at = 0.0
        """A new block was last seen at this time, by our own clock."""

    def hint(self, block: Block, wall: float) -> None:
        """The chain's clock has reached at least the time of `block`."""
        self._offset = max(self._offset, block.timestamp - wall)

    def observe(self, head: Block, wall: float) -> None:
        if head.number > self._head:
            # It was made since we last looked, which also shows a clock that is behind ours.
            self._offset = min(self._offset, head.timestamp - self._seen_at)
            self.moved_at = wall
        self.hint(head, wall)
        # A node that lags and then shows the same block again has made no new one.
        self._head, self._seen_at = max(self._head, head.number), wall
        self.tick(wall)

    def tick(self, wall: float) -> None:
        self.now = wall + self._offset
