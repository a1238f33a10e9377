"""Ask a node about its chain, or the first of several nodes that answers."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import count, pairwise
from typing import Any, TypeVar

from bondwork._base import clock
from bondwork._base.errors import BondworkError
from bondwork._base.forks import cached_property
from bondwork._base.log import warn
from bondwork._chain.endpoint import BadGateway, Dropped, Endpoint, Throttled
from bondwork._chain.errors import ChainReplaced, NoBlock, NodeError, RpcError, Unavailable
from bondwork._chain.last_write import LastWrite
from bondwork._chain.pace import LOCAL_CHAIN_IDS, Block

__all__ = ["Block", "ChainReplaced", "Node", "NodeError", "RpcError", "to_hex", "unhex"]

Found = TypeVar("Found")
_PAUSES = (0.1, 0.3, 1.0, 3.0)
_FALLBACK_SECONDS = 300
"""A fallback stays in use for so long before the first node is tried again."""
_LONGEST_INTERVAL = 600
_MOST_LOCAL_LAG = 2
"""A local chain that is more blocks than this behind a write was reverted, and does not lag."""


def unhex(text: str) -> bytes:
    return bytes.fromhex(text.removeprefix("0x"))


def to_hex(data: bytes) -> str:
    return "0x" + data.hex()


def tag_of(block: int | str) -> str:
    return hex(block) if isinstance(block, int) else block


class Node:
    def __init__(self, url: str, fallbacks: Sequence[str] = ()) -> None:
        self._endpoints = [Endpoint(url, "the node's URL")]
        self._endpoints += [Endpoint(other, "a fallback node's URL") for other in fallbacks]
        self.url = self._endpoints[0].url
        self.names = " ".join(endpoint.name for endpoint in self._endpoints)
        self._first, self._first_until = 0, 0.0
        self._interval = (b"", 0)
        self.last_write = LastWrite()

    @property
    def name(self) -> str:
        """Return the host that is in use."""
        return self._endpoints[self._first].name

    @cached_property
    def chain_id(self) -> int:
        if len(self._endpoints) == 1:
            return self.number("eth_chainId")
        # All of them, so that a wrong fallback is found before the day when it is needed.
        failures, answered = [], []
        for endpoint in self._endpoints:
            try:
                self._identify(endpoint)
                answered.append(endpoint)
            except NodeError as failure:
                failures.append(failure)
                endpoint.down_until = clock.monotonic() + _FALLBACK_SECONDS
        if not answered:
            raise failures[0]
        for other in answered:
            if other.chain_id != answered[0].chain_id:
                raise BondworkError(_other_chain(other, answered[0].chain_id))
        for problem in failures:
            warn(f"using the node at {answered[0].name}, since {problem}")
        self._prefer(answered[0])
        return self._identify(answered[0])

    @cached_property
    def genesis(self) -> bytes | None:
        """Return the hash of block 0, unless the node has dropped that block."""
        return self._read_genesis()

    def require_same_chain(self) -> None:
        """A local chain that is started again keeps its id, and often its addresses too."""
        same = self.number("eth_chainId") == self.chain_id
        if not same or (self.genesis and self._read_genesis() not in (None, self.genesis)):
            raise ChainReplaced(
                f"the node at {self.name} now has another chain, as after a reset, and nothing"
                " of the old one holds there: start again with an escrow on the new chain"
            )

    def prefer_next(self) -> None:
        """Turn to another node, if there is one: this one answers, but seems to be wrong."""
        if others := [e for e in self._in_order()[1:] if clock.monotonic() > e.down_until]:
            self._prefer(others[0])

    def request(self, method: str, *params: object) -> Any:
        """Ask each node until one answers, and a few times if there is hope in that.

        An `RpcError` for a transaction means that no node has taken it.
        """
        unsure: NodeError | None = None
        for tries in count():
            failures: list[NodeError] = []
            for endpoint in self._in_order():
                refused = any(isinstance(failure, RpcError) for failure in failures)
                if refused and clock.monotonic() < endpoint.down_until:
                    continue  # A second opinion is not worth a time-out.
                try:
                    return self._ask(endpoint, method, list(params), failures)
                except RpcError as refusal:
                    if refusal.is_revert and not unsure:
                        raise
                    failures.append(refusal)
                except NodeError as failure:
                    failures.append(failure)
                    endpoint.down_until = clock.monotonic() + _FALLBACK_SECONDS
                    if method.startswith("eth_send") and not isinstance(failure, Unavailable):
                        unsure = failure
                    # What the node signs would be signed twice.
                    if unsure and method == "eth_sendTransaction":
                        raise
            if tries >= max(map(_worth_retries, failures)):
                break
            clock.sleep(_PAUSES[tries])
        raise unsure or min(failures, key=lambda found: isinstance(found, Unavailable))

    @contextmanager
    def reading(self, what: str) -> Iterator[None]:
        """Turn whatever a malformed answer breaks into one error."""
        try:
            yield
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError):
            raise NodeError(f"the node at {self.name} gave a malformed {what}") from None

    def number(self, method: str, *params: object) -> int:
        answer = self.request(method, *params)
        try:
            return int(answer, 16)
        except (TypeError, ValueError):
            raise NodeError(f"{self.name} answered {method} with no number") from None

    def block(self, which: int | str = "latest") -> Block:
        tag = tag_of(which)
        found = self.request("eth_getBlockByNumber", tag, False)
        if found is None and isinstance(which, int) and which > 0:
            clock.sleep(_PAUSES[0])  # One of the nodes behind a URL may lag.
            found = self.request("eth_getBlockByNumber", tag, False)
        if found is None:
            raise NoBlock(f"the node at {self.name} has no block {which}")
        with self.reading("block"):
            base_fee = found.get("baseFeePerGas")
            if which == "pending":  # It need have no number or hash yet.
                found = {**found, "number": found.get("number") or "0", "hash": ""}
            return Block(
                number=int(found["number"], 16),
                hash=unhex(found["hash"]),
                parent=unhex(found["parentHash"]),
                timestamp=int(found["timestamp"], 16),
                base_fee=int(base_fee, 16) if base_fee else None,
                gas_limit=int(found["gasLimit"], 16),
                amsterdam=bool(found.get("blockAccessListHash")),
            )

    def block_interval(self, head: Block) -> int:
        """Return the seconds between recent blocks, which are next to none if mined on demand."""
        if self._interval[0] != head.hash:
            earlier = range(head.number - 1, max(head.number - 5, -1), -1)
            times = [head.timestamp, *(self.block(number).timestamp for number in earlier)]
            shortest = min((later - sooner for later, sooner in pairwise(times)), default=0)
            self._interval = (head.hash, min(shortest, _LONGEST_INTERVAL))
        return self._interval[1]

    def up_to_date(self, read: Callable[[int | str], Found]) -> Found:
        """Call `read` with the latest block, or with that of the last write if the node lags.

        The block is named by its number, so that a backend without it fails and is asked again.
        """
        if (written := self.last_write.block()) is not None:
            head = self.number("eth_blockNumber")
            is_reverted = written - head > _MOST_LOCAL_LAG and self.chain_id in LOCAL_CHAIN_IDS
            for pause in () if is_reverted else (*_PAUSES, _PAUSES[-1], 0):
                try:
                    return read(max(head, written))
                except (RpcError, NoBlock) as error:
                    if isinstance(error, RpcError) and error.is_revert:
                        raise
                    if isinstance(error, RpcError) and not error.is_lagging and head >= written:
                        break
                clock.sleep(pause)
            else:
                self.last_write.forget()  # A reorg or a revert has left the chain shorter.
        return read("latest")

    def coins(self, address: str) -> int:
        return self.up_to_date(lambda block: self.number("eth_getBalance", address, tag_of(block)))

    def nonce(self, address: str, block: int | str) -> int:
        return self.number("eth_getTransactionCount", address, tag_of(block))

    def next_nonce(self, address: str) -> int:
        """Count the transactions that are mined or wait in the node's pool."""
        pending = self.nonce(address, "pending")
        if self.last_write.block() is None:
            return pending
        return max(pending, self.up_to_date(partial(self.nonce, address)))

    def estimate(self, call: dict[str, str], block: int | str = "latest") -> int:
        """Unless a block is named, the node chooses one, and with it the time of the call."""
        return self.number("eth_estimateGas", call, *([] if block == "latest" else [tag_of(block)]))

    def code(self, address: str) -> bytes:
        return self.up_to_date(lambda block: self._bytes("eth_getCode", address, tag_of(block)))

    def call(self, address: str, data: bytes, block: int | None = None) -> bytes:
        def read(block: int | str) -> bytes:
            return self._bytes("eth_call", {"to": address, "data": to_hex(data)}, tag_of(block))

        return self.up_to_date(read) if block is None else read(block)

    def _bytes(self, method: str, *params: object) -> bytes:
        answer = self.request(method, *params)
        with self.reading(f"answer to {method}"):
            return unhex(answer)

    def _ask(
        self, endpoint: Endpoint, method: str, params: list[object], failures: list[NodeError]
    ) -> Any:
        if len(self._endpoints) > 1 and self.chain_id != self._identify(endpoint):
            warn(message := _other_chain(endpoint, self.chain_id))
            raise Unavailable(message)
        try:
            answer = endpoint.ask(method, params)
        except Dropped as dropped:
            if method == "eth_sendTransaction":
                raise
            try:
                answer = endpoint.ask(method, params)
            except (RpcError, Unavailable) as failure:
                raise dropped if method == "eth_sendRawTransaction" else failure from None
        if failures:
            warn(f"using the node at {endpoint.name}, since {failures[0]}")
            self._prefer(endpoint)
        return answer

    def _identify(self, endpoint: Endpoint) -> int:
        if endpoint.chain_id is None:
            with self.reading("chain id"):
                endpoint.chain_id = int(endpoint.ask("eth_chainId", []), 16)
        return endpoint.chain_id

    def _in_order(self) -> list[Endpoint]:
        if clock.monotonic() > self._first_until:
            self._first = 0
        first = self._first
        return self._endpoints[first:] + self._endpoints[:first]

    def _prefer(self, endpoint: Endpoint) -> None:
        self._first = self._endpoints.index(endpoint)
        self._first_until = clock.monotonic() + _FALLBACK_SECONDS

    def _read_genesis(self) -> bytes | None:
        for _ in range(2):
            with suppress(NodeError):
                return self.block(0).hash
            # Nodes say in many ways that they lack it, but they all have the latest.
            self.block()
        return None


def _worth_retries(failure: NodeError) -> int:
    if isinstance(failure, Throttled | BadGateway):
        return len(_PAUSES)
    return len(_PAUSES) // 2 if isinstance(failure, RpcError) and failure.is_lagging else 0


def _other_chain(endpoint: Endpoint, chain_id: int | None) -> str:
    return f"the node at {endpoint.name} is on chain {endpoint.chain_id}, not on chain {chain_id}"
