"""Keep a history up to date with the chain, and hand the page what it lacks."""

import math
import secrets
import threading
from collections import deque
from dataclasses import replace
from itertools import takewhile

from bondwork._base import clock
from bondwork._base.log import warn
from bondwork._base.text import printable
from bondwork._chain.escrow import Escrow
from bondwork._chain.following import follower
from bondwork._chain.following.log_store import LogStore
from bondwork._chain.following.tracker import Tracker
from bondwork._chain.node import NodeError
from bondwork._chain.pace import ChainClock, default_pace
from bondwork._dashboard.history import History, Row
from bondwork._protocol.events import Event, Log
from bondwork._protocol.ledger import Ending
from bondwork._store.database import open_database

_VERSION = 1
_PATIENCE_SECONDS = 10.0
"""A node that hangs counts as away after this long, well before its request times out."""


class Feed:
    """One thread reads the chain; any thread may call `update`."""

    def __init__(self, escrow: Escrow, confirmations: int) -> None:
        self._escrow, self._confirmations = escrow, confirmations
        store = LogStore(open_database(None, follower.SCHEMA))
        pace = replace(default_pace(escrow.chain_id), confirmations=confirmations)
        self._tracker = Tracker(escrow, store, pace, None, self._note, self._start_over, False)
        self._timestamps: dict[bytes, int] = {}
        """The keys are block hashes, so that they outlast a reorg."""
        self._clock = ChainClock()
        self._lead = 0.0
        """The chain's clock is so far ahead of ours."""
        self._head = 0
        self._complete = False
        """It says whether this epoch has caught up with the chain yet."""
        self._away_at = math.inf
        """The node began, or will begin, to count as away at this time."""
        self._lock = threading.Lock()
        self._start_over()

    def poll(self) -> None:
        """Catch up, or note that the node is away."""
        try:
            self.catch_up()
        except NodeError as error:
            # Only the log gets the reason: a provider's error may quote the URL and its key.
            warn(str(error))
            self._away_at = -math.inf

    def catch_up(self) -> None:
        """Read up to the confirmation depth. After a `NodeError`, another call carries on."""
        self._away_at = min(self._away_at, clock.monotonic() + _PATIENCE_SECONDS)
        head, wall = self._escrow.node.block(), clock.wall()
        if not self._complete:
            # The first search may be long, and the page already says that it is incomplete.
            self._away_at = math.inf
        self._clock.observe(head, wall)
        self._lead, self._head = self._clock.now - wall, head.number
        self._tracker.catch_up(head)
        self._tracker.finish_search(head)
        while self._backlog:
            self._apply_next_block()
        if problem := self._tracker.problem:
            raise NodeError(problem)
        with self._lock:
            self._block = min(self._tracker.block, head.number)
            self._complete, self._away_at = True, math.inf

    def update(self, epoch: str = "", known: int = 0) -> Row:
        """Return what a page with `known` events of `epoch` lacks: all, if that epoch is over."""
        asset = self._escrow.asset
        with self._lock:
            return {
                "version": _VERSION,
                "epoch": self._epoch,
                "status": {
                    "escrow": self._escrow.address,
                    "chainId": str(self._escrow.chain_id),
                    "token": asset.token,
                    "symbol": printable(asset.symbol),
                    "decimals": asset.decimals,
                    "confirmations": self._confirmations,
                    "block": self._block,
                    "searched": self._tracker.block,
                    "head": self._head,
                    "now": clock.wall() + self._lead,
                    "complete": self._complete,
                    "away": clock.monotonic() > self._away_at,
                },
                **self._history.since(known if epoch == self._epoch else 0),
            }

    def _start_over(self) -> None:
        """Begin an epoch: a history that only grows. A reorg or a restart ends it."""
        self._backlog: deque[tuple[Log, Event]] = deque()
        with self._lock:
            self._history, self._epoch = History(), secrets.token_hex(8)
            self._block, self._complete = self._escrow.first_block, False

    def _note(self, event: Event, endings: list[Ending], found: Log) -> None:
        self._backlog.append((found, event))

    def _apply_next_block(self) -> None:
        """A block goes in whole, so that the page never shows half of a transaction."""
        first = self._backlog[0][0]
        timestamp = self._timestamp(first)
        events = list(takewhile(lambda each: each[0].block == first.block, self._backlog))
        with self._lock:
            for log, event in events:
                self._history.apply(event, log, timestamp)
                self._backlog.popleft()
            self._block, self._away_at = first.block, clock.monotonic() + _PATIENCE_SECONDS

    def _timestamp(self, log: Log) -> int:
        if log.block_hash not in self._timestamps:
            block = self._escrow.node.block(log.block)
            if block.hash != log.block_hash:
                raise NodeError(f"block {log.block} changed while its events were being read")
            self._timestamps[block.hash] = block.timestamp
        return self._timestamps[log.block_hash]
