"""Ask a node for an escrow's logs, in ranges of blocks as wide as it will answer."""

from collections.abc import Sequence
from typing import Any

from bondwork._chain.endpoint import Throttled
from bondwork._chain.errors import NodeError, RpcError, Unavailable
from bondwork._chain.escrow import Escrow
from bondwork._chain.node import to_hex, unhex
from bondwork._protocol.events import Log

WIDEST, _CHEAP = 10_000, 100
_MAYBE_CUT = 1000
"""An answer of so many logs may have been cut off at the node's limit."""


class Expired(NodeError):
    """The node has dropped the first block that was asked for."""


class Width:
    """It finds how many blocks to ask for at once, closing in on a node's cap by halves."""

    def __init__(self, blocks: int = WIDEST) -> None:
        self.blocks = blocks
        self._good, self._bad = 0, WIDEST + 1
        self._calm, self._patience = 0, 8

    def answered(self, blocks: int) -> None:
        self._good = max(self._good, blocks)
        if blocks < self.blocks:
            return
        self._calm += 1
        if self._calm >= self._patience:
            # The refusal may have been a passing one, and a short range could never catch up.
            self._bad, self._calm, self._patience = WIDEST + 1, 0, min(self._patience * 4, 512)
        self._choose()

    def failed(self, blocks: int, slowly: bool = False) -> None:
        """A time-out is dear, so after one the range shrinks faster."""
        self._bad, self._calm = blocks, 0
        if self._good >= blocks:
            self._good, self._patience = 0, 8
        if not self._good:
            self.blocks = max(blocks // (4 if slowly else 2), 1)
        elif slowly:
            self._bad, self.blocks = self._good + 1, self._good
        else:
            self._choose()

    def _choose(self) -> None:
        if self._bad > WIDEST:
            self.blocks = min(2 * self._good, WIDEST)
        elif self._bad - self._good > self._good // 16:
            self.blocks = (self._good + self._bad) // 2
        else:
            self.blocks = self._good


class LogReader:
    """`topics` narrows the query on the node; None stands for any value."""

    def __init__(self, escrow: Escrow, topics: Sequence[bytes | None] = ()) -> None:
        self._node, self._address = escrow.node, escrow.address.lower()
        self._query: dict[str, object] = {"address": escrow.address}
        if topics:
            self._query["topics"] = [topic and to_hex(topic) for topic in topics]
        self.width = Width()
        self.requests = 0

    def read(self, first: int, last: int) -> tuple[list[Log], int]:
        """Return the logs from block `first` on, and the block that they reach: `last` at most."""
        before = self.width.blocks
        while True:
            end = min(last, first + self.width.blocks - 1)
            try:
                found = self._ask(first, end)
                break
            except Unavailable as error:
                # Some providers charge a query by its width, and refuse what they cannot afford.
                if isinstance(error, Throttled) and end - first >= _CHEAP:
                    self.width.failed(end - first + 1, slowly=True)
                raise
            except NodeError as error:
                # Providers cap the range or the answer, each in its own words, or they time out.
                refused = isinstance(error, RpcError)
                if isinstance(error, RpcError) and error.is_expired and self._is_expired(first):
                    raise Expired(str(error)) from None
                if end == first or (isinstance(error, RpcError) and error.is_lagging):
                    self.width = Width(before)  # It was not the range, then.
                    raise
                self.width.failed(end - first + 1, slowly=not refused)
        self.width.answered(end - first + 1)
        logs = self.pick(found, first, end)
        if len(logs) >= _MAYBE_CUT and logs[-1].block > first:
            end = logs[-1].block - 1
        return [log for log in logs if log.block <= end], end

    def read_closely(self, first: int, last: int) -> list[Log]:
        """Read all logs of the range, asking again from each answer's last in case it was cut."""
        found: set[Log] = set()
        while first <= last:
            logs, end = self.read(first, last)
            found.update(logs)
            first = max(logs[-1].block, first + 1) if logs else end + 1
        return sorted(found)

    def oldest(self, first: int, last: int) -> int:
        """Find the range's first block whose logs the node still has, or the one after `last`."""
        while first <= last:
            middle = (first + last) // 2
            first, last = (middle + 1, last) if self._is_expired(middle) else (first, middle - 1)
        return first

    def pick(self, found: Any, first: int, last: int) -> list[Log]:
        """Return the logs that were asked for, once each: providers repeat logs, and add others."""
        with self._node.reading("list of events"):
            if not isinstance(found, list):
                raise TypeError
            unique = {
                parse_log(log)
                for log in found
                if not log.get("removed") and log["address"].lower() == self._address
            }
            logs = sorted(log for log in unique if first <= log.block <= last)
            if len({(log.block, log.position) for log in logs}) < len(logs):
                raise ValueError
        return logs

    def _is_expired(self, block: int) -> bool:
        try:
            self._ask(block, block)
        except RpcError as error:
            if not error.is_expired:
                raise
            return True
        return False

    def _ask(self, first: int, last: int) -> Any:
        self.requests += 1
        blocks = {"fromBlock": hex(first), "toBlock": hex(last)}
        return self._node.request("eth_getLogs", self._query | blocks)


def parse_log(log: dict[str, Any]) -> Log:
    return Log(
        block=int(log["blockNumber"], 16),
        position=int(log["transactionIndex"], 16) << 32 | int(log["logIndex"], 16),
        block_hash=unhex(log["blockHash"]),
        transaction=unhex(log["transactionHash"]),
        topics=b"".join(map(unhex, log["topics"])),
        data=unhex(log["data"]),
    )


def topic_of(account: str) -> bytes:
    return unhex(account).rjust(32, b"\0")
