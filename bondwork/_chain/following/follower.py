"""Copy an escrow's logs from the chain to a store, up to a confirmation depth.

It asks for ranges of blocks and keeps no filter on the node. Logs and the checkpoint are saved in
one transaction, so a restart loses nothing and need not ask for them again. A log is dropped only
when its block has left the chain, never because a node leaves it out.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import closing, suppress

from bondwork._base import clock
from bondwork._base.log import log, warn
from bondwork._chain.errors import NoBlock, NodeError, RpcError
from bondwork._chain.escrow import Escrow
from bondwork._chain.following.log_reader import Expired, LogReader, Width, parse_log, topic_of
from bondwork._chain.following.log_store import VERSION_1, VERSION_2, LogStore
from bondwork._chain.node import Block, to_hex
from bondwork._chain.pace import LOCAL_CHAIN_IDS, Pace
from bondwork._protocol.abi import ESCROW
from bondwork._protocol.events import Event, Log, decode_event
from bondwork._store.database import Schema, open_database

__all__ = ["FINAL", "SCHEMA", "VERSION_1", "VERSION_2", "Follower", "parse_log", "read_events"]

SCHEMA = Schema(((VERSION_1,), (VERSION_2,)))
FINAL = 256
"""No reorg is expected to reach this deep."""
_MOST_RANGES, _MOST_LOGS = 25, 2000
"""So much is read before it is saved."""
_OVERLAP, _OVERLAP_POLLS = 32, 5
_BEHIND_POLLS = 30
_MOST_RECEIPTS, _RECEIPT_BLOCKS = 32, 10_000
_SETTLED = ESCROW.topic("Settled")


class Follower:
    """It follows every event, or with `account` those that name it."""

    def __init__(self, escrow: Escrow, store: LogStore, pace: Pace, account: str | None) -> None:
        self._escrow, self._node, self._store, self._pace = escrow, escrow.node, store, pace
        self._topic = topic_of(account) if account else b""
        self.reader = LogReader(escrow)
        self._saved_width = store.recall("width") or self.reader.width.blocks
        self.reader.width = Width(self._saved_width)
        self.block, self._hash = store.checkpoint() or (escrow.first_block - 1, b"")
        self._checked_head = b""
        self._ranges = _MOST_RANGES
        self._behind_since = math.inf
        # A node that lags answers for blocks that it lacks, with no logs and no error. So the
        # newest blocks are read twice: with the next ones, or after a while if none come.
        self._again_from = max(self.block + 1 - _OVERLAP, escrow.first_block)
        self._again_at = math.inf

    def advance(self, head: Block) -> bool:
        """Save some of what is new as of `head`. Say whether more is left."""
        if head.number < self.block:
            return self._bear_with(head)
        self._behind_since = math.inf
        if head.hash == self._checked_head and clock.monotonic() < self._again_at:
            return False
        target = head.number - self._pace.confirmations
        if target > self.block:
            try:
                self._read_to(head, target)
            except NodeError:
                self._ranges = max(self._ranges // 2, 1)
                raise
            self._ranges = min(self._ranges * 2, _MOST_RANGES)
        elif self._check_ancestry(head) and clock.monotonic() >= self._again_at:
            self.read_again(self._again_from, self.block)
            self._again_at = math.inf
        if self.block < target:
            return True
        self._checked_head = head.hash
        return False

    def read_again(self, first: int, last: int) -> int:
        """Add what the node left out of these blocks before, and return how far back that went."""
        first = max(first, self._escrow.first_block)
        try:
            found = self.reader.read_closely(first, last)
        except Expired:
            first = self.reader.oldest(first, last)
            found = self.reader.read_closely(first, last)
        if last == self.block:
            # The node may also have answered from a fork that has lost since.
            shown = {(each.block, each.block_hash) for each in found}
            for block, saved in [b for b in self._store.blocks(first) if b not in shown][-8:]:
                if not self._is_on_chain(block, saved, self.block):
                    self._go_back(block - 1)
                    return first
        self._save(self._own(found))
        return first

    def _read_to(self, head: Block, target: int) -> None:
        last = head if target == head.number else self._node.block(target)
        logs, end = self._read_ranges(target)
        if end == target:
            end_hash = last.hash
        else:
            end_hash = b"" if end < head.number - FINAL else self._node.block(end).hash
        # After the logs, so that a reorg that came while they were read is noticed.
        if not self._check_ancestry(last):
            return
        hashes = {(each.block, each.block_hash) for each in logs}
        if end_hash:
            hashes.add((end, end_hash))
        if len(dict(hashes)) < len(hashes) or (
            logs and end_hash and self._node.block(end).hash != end_hash
        ):
            raise NodeError(f"block {end} changed while its events were being read")
        self._save(logs + self._beside_settlements(logs, head), (end, end_hash))
        self._again_from = max(self.block, end - _OVERLAP) + 1
        self._again_at = clock.monotonic() + _OVERLAP_POLLS * self._pace.poll
        self.block, self._hash = end, end_hash
        if (width := self.reader.width.blocks) != self._saved_width:
            self._store.remember("width", width)
            self._saved_width = width

    def _read_ranges(self, target: int) -> tuple[list[Log], int]:
        # As much of the overlap as costs no further request.
        end = min(self.block, max(self._again_from - 1, target - self.reader.width.blocks))
        logs: list[Log] = []
        ranges = 0
        while end <= self.block or (
            end < target and ranges < self._ranges and len(logs) < _MOST_LOGS
        ):
            try:
                found, end = self.reader.read(end + 1, target)
            except Expired:
                if (oldest := self.reader.oldest(end + 1, target)) > target:
                    raise
                log.info("the node at %s has no events before block %d", self._node.name, oldest)
                found, end = [], oldest - 1
            logs += self._own(found)
            ranges += 1
        return logs, end

    def _beside_settlements(self, logs: list[Log], head: Block) -> list[Log]:
        """Read their receipts' logs: with its audit left out, a task would pass for paid."""
        start, recent = _SETTLED + self._topic, max(self.block, head.number - _RECEIPT_BLOCKS)
        settled = [s for s in logs if self._topic and s.block > recent and s.topics[:64] == start]
        found = []
        for each in settled[-_MOST_RECEIPTS:]:
            with suppress(NodeError), self._node.reading("receipt"):
                receipt = self._node.request("eth_getTransactionReceipt", to_hex(each.transaction))
                beside = self.reader.pick(receipt["logs"], each.block, each.block)
                # Some nodes number the logs of a receipt in another way.
                found += beside if each in beside else []
        return self._own(found)

    def _own(self, logs: list[Log]) -> list[Log]:
        return [each for each in logs if self._topic in each.topics]

    def _save(self, logs: list[Log], checkpoint: tuple[int, bytes] | None = None) -> None:
        if missed := self._store.add(logs, self.block, checkpoint):
            log.info("the node at %s had left out events: found %d", self._node.name, missed)

    def _bear_with(self, head: Block) -> bool:
        """`head` is older than the checkpoint: the node lags, or its chain was set back."""
        self._node.require_same_chain()
        with suppress(NoBlock, RpcError):
            if self._node.block(self.block).hash == self._hash:
                self._behind_since = math.inf
                return False
        self._node.prefer_next()
        self._behind_since = min(self._behind_since, clock.monotonic())
        if clock.monotonic() < self._behind_since + _BEHIND_POLLS * self._pace.poll:
            return False
        if self._node.chain_id not in LOCAL_CHAIN_IDS:
            if not self._pace.poll:
                return False
            raise NodeError(
                f"the node at {self._node.name} has not reached block {self.block}, which was"
                " read before: waiting for it to catch up"
            )
        self._rewind(head)
        return True

    def _check_ancestry(self, head: Block) -> bool:
        """Say whether the checkpoint leads to `head`. If not, go back to where one does."""
        if self._hash in (b"", head.hash, head.parent):
            return True
        if self._is_on_chain(self.block, self._hash, head.number):
            return True
        self._node.require_same_chain()
        self._rewind(head)
        return False

    def _rewind(self, head: Block) -> None:
        blocks = self._store.blocks()
        kept = bisect_left(
            blocks, True, key=lambda b: not self._is_on_chain(b[0], b[1], head.number)
        )
        lost = min(self.block, head.number, *(block for block, _ in blocks[kept : kept + 1]))
        last_kept = blocks[kept - 1][0] if kept else self._escrow.first_block - 1
        self._go_back(max(last_kept, lost - FINAL))

    def _go_back(self, block: int) -> None:
        if self._pace.poll:  # Otherwise nobody acts on what is read.
            warn("a reorg undid confirmed blocks: consider more --confirmations")
        self._store.drop_after(block)
        self.block, self._hash, self._checked_head = block, b"", b""
        self._again_from, self._again_at = block + 1, math.inf

    def _is_on_chain(self, block: int, block_hash: bytes, head: int) -> bool:
        try:
            return block <= head and self._node.block(block).hash == block_hash
        except (NoBlock, RpcError) as error:
            # A node drops only blocks that are final.
            if error.is_expired if isinstance(error, RpcError) else block < head - FINAL:
                return True
            raise


AT_ONCE = Pace(confirmations=0, poll=0.0)
"""This pace is for one reading up to the latest block, which waits for nothing."""


def read_events(escrow: Escrow, account: str | None = None) -> Iterator[tuple[Log, Event]]:
    """Yield every event so far, or those that name `account`. None is checked or kept."""
    with closing(open_database(None, SCHEMA)) as database:
        store, head = LogStore(database), escrow.node.up_to_date(escrow.node.block)
        follower = Follower(escrow, store, AT_ONCE, account)
        while follower.advance(head):
            pass
        for page in store.pages():
            yield from ((each, decode_event(each)) for each in page)
