"""A test controls this local chain: its unlocked accounts, its snapshots and its clock.

It speaks JSON-RPC over one open connection, since the long runs make hundreds of thousands of
requests, and Brownie and web3.py spend longer on each than the node does.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from http.client import HTTPConnection, HTTPSConnection, RemoteDisconnected
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from eth_utils.address import to_checksum_address

from bondwork._chain.following.follower import parse_log
from bondwork._chain.node import Node, RpcError, tag_of, to_hex, unhex
from bondwork._protocol.events import Log

GAS_LIMIT = 16_000_000
"""Every transaction has it, so that whatever passes here fits under Ethereum's cap of 2^24."""


class Receipt(NamedTuple):
    gas: int
    logs: list[tuple[str, Log]]
    """Each has the address, in lower case, of the contract that emitted it."""
    created: str


class Reverted(Exception):
    def __init__(self, data: bytes) -> None:
        super().__init__(to_hex(data))
        self.data = data


class DevChain:
    def __init__(self, url: str, node: Node | None = None) -> None:
        """With a `node` at the same URL, neither reads a state older than the last write."""
        self._node = node
        self.url, parts = url, urlsplit(url)
        connection = HTTPSConnection if parts.scheme == "https" else HTTPConnection
        self._connection, self._path = connection(parts.netloc, timeout=300), parts.path or "/"
        self.is_anvil = self.request("web3_clientVersion").startswith("anvil")
        self.accounts: list[str] = [to_checksum_address(a) for a in self.request("eth_accounts")]

    def close(self) -> None:
        self._connection.close()

    def request(self, method: str, *params: object) -> Any:
        body = json.dumps({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}).encode()
        try:
            reply = self._post(body)
        except (RemoteDisconnected, BrokenPipeError, ConnectionResetError):
            # Ganache closes a connection that has been idle.
            reply = self._post(body)
        if "error" in reply:
            raise RpcError(method, reply["error"])
        return reply["result"]

    def send(self, sender: str, to: str | None, data: bytes = b"", value: int = 0) -> Receipt:
        """Mine one transaction. If it fails, raise `Reverted`."""
        call = {"from": sender, "data": to_hex(data), "value": hex(value), "gas": hex(GAS_LIMIT)}
        if to:
            call["to"] = to
        try:
            sent = self.request("eth_sendTransaction", call)
        except RpcError as error:
            if error.revert_data:  # Hardhat answers so.
                raise Reverted(error.revert_data) from None
            raise
        if self.is_anvil:
            self.request("evm_mine")
        while (receipt := self.request("eth_getTransactionReceipt", sent)) is None:
            self.request("evm_mine")
        if self._node:
            self._node.last_write.note(int(receipt["blockNumber"], 16))
        if not int(receipt["status"], 16):
            # A receipt gives no reason. State and time are as they were, so a call finds it.
            try:
                self._read("eth_call", call)
            except RpcError as error:
                raise Reverted(error.revert_data) from None
            raise RuntimeError("a transaction failed that succeeds as a call: is the clock moving?")
        logs = [(log["address"].lower(), parse_log(log)) for log in receipt["logs"]]
        created = "" if to else to_checksum_address(receipt["contractAddress"])
        return Receipt(int(receipt["gasUsed"], 16), logs, created)

    def call(self, to: str, data: bytes, sender: str | None = None) -> bytes:
        call = {"from": sender or self.accounts[0], "to": to, "data": to_hex(data)}
        return unhex(self._read("eth_call", call))

    def coins(self, account: str) -> int:
        return int(self._read("eth_getBalance", account), 16)

    def now(self) -> int:
        """Return the last block's timestamp. If the clock stands still, the next has it too."""
        return int(self.request("eth_getBlockByNumber", "latest", False)["timestamp"], 16)

    def warp(self, timestamp: int) -> None:
        self.request("evm_mine", timestamp)

    def mine_unasked(self, on: bool) -> None:
        """This is for transactions that do not go through `send`. Ganache always does."""
        if self.is_anvil:
            self.request("evm_setAutomine", on)

    def set_code(self, address: str, code: bytes) -> None:
        method = "anvil_setCode" if self.is_anvil else "evm_setAccountCode"
        self.request(method, address, to_hex(code))

    @contextmanager
    def undone(self) -> Iterator[None]:
        """Whatever happens on the chain inside the block is undone after it."""
        snapshot = self.request("evm_snapshot")
        try:
            yield
        finally:
            self.request("evm_revert", snapshot)

    def _read(self, method: str, subject: object) -> Any:
        def read(block: int | str) -> Any:
            return self.request(method, subject, tag_of(block))

        return self._node.up_to_date(read) if self._node else read("latest")

    def _post(self, body: bytes) -> Any:
        try:
            self._connection.request("POST", self._path, body, {"Content-Type": "application/json"})
            return json.load(self._connection.getresponse())
        except BaseException:
            # Also on Ctrl-C: the clean-up that follows needs a connection that is not mid-request.
            self._connection.close()
            raise
