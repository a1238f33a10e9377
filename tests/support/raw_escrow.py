"""Drives an escrow on Anvil with raw transactions, to bring about any history quickly."""

import random
import time
from collections.abc import Sequence
from typing import Any, TypeVar

from eth_utils.address import to_checksum_address

from bondwork._chain.escrow import Escrow
from bondwork._chain.following.follower import parse_log
from bondwork._chain.node import Node, to_hex, unhex
from bondwork._protocol import structs
from bondwork._protocol.abi import ESCROW, TOKEN
from bondwork._protocol.events import AuditOpened, Event, Released, Submitted, decode_event

HOUR = 3600
RIGHT, WRONG = b"\1" * 32, b"\2" * 32
"""Output hashes. A server always commits to `RIGHT`, so the verdict `WRONG` slashes it."""
_SYMBOL_SLOT = 4
_E = TypeVar("_E", bound=Event)


class RawEscrow:
    """A new escrow: of the native coin, or of a token with 6 decimals and this `symbol`."""

    def __init__(self, url: str, symbol: str | None = None) -> None:
        self.node = Node(url)
        self.accounts: list[str] = [*map(to_checksum_address, self.node.request("eth_accounts"))]
        self.parties = structs.Parties(*self.accounts[:3])
        self.transactions: list[str] = []
        self.random = random.Random(0)
        self._secrets: dict[bytes, bytes] = {}
        token = structs.NO_ADDRESS if symbol is None else self._deploy_token(symbol.encode())
        code = ESCROW.bytecode + unhex(token).rjust(32, b"\0")
        self.escrow = Escrow(self.node, self._send(self.accounts[0], None, code)["contractAddress"])

    def call(self, sender: str, function: str, *args: object, value: int = 0) -> list[Event]:
        data = self.escrow.call(function, *args).data
        logs = self._send(sender, self.escrow.address, data, value)["logs"]
        return [
            decode_event(parse_log(x))
            for x in logs
            if x["address"].lower() == self.escrow.address.lower()
        ]

    def fund(self, account: str, amount: int) -> None:
        if token := self.escrow.asset.token:
            self._send(self.accounts[0], token, TOKEN.encode_call("transfer", account, amount))
            self._send(account, token, TOKEN.encode_call("approve", self.escrow.address, amount))
        self.call(account, "fund", amount, value=0 if token else amount)

    def submit(self, prices: Sequence[tuple[int, int, int]], window: int = HOUR) -> Submitted:
        """A task for each cost, audit cost and budget."""
        client, server, auditor = self.parties
        tasks = []
        for price in prices:
            secret = self.random.randbytes(32)
            seal = structs.seal(self.escrow.domain, client, secret)
            self._secrets[seal] = secret
            tasks.append(structs.Task(self.random.randbytes(32), seal, *price))
        terms = structs.Terms(self.node.block().timestamp + window, window, window, 128)
        return _only(Submitted, self.call(client, "submit", server, auditor, terms, tasks))[0]

    def release(self, batch: Submitted, wages: Sequence[int], deposits: Sequence[int]) -> Released:
        """The whole batch, dealt into as many lots as there are deposits."""
        client, server, auditor = batch.parties
        results = [
            (structs.commitment(structs.task_id(batch.batch, i), RIGHT), wage, i % len(deposits))
            for i, wage in enumerate(wages)
        ]
        args = ([_whole(batch)], results, deposits, self.random.randbytes(32))
        return _only(Released, self.call(server, "release", client, auditor, *args))[0]

    def reveal(self, released: Released, challenges: int = 0) -> list[AuditOpened]:
        secrets = [self._secrets[lot.seal] for lot in released.release.lots]
        args = (released.parties, released.release, secrets, challenges)
        return _only(AuditOpened, self.call(released.parties.client, "reveal", *args))

    def verdict(self, opened: AuditOpened, output_hash: bytes) -> None:
        self.call(opened.parties.auditor, "verdict", opened.parties, opened.audit, output_hash)

    def refund(self, batch: Submitted) -> None:
        self.call(batch.parties.server, "refund", batch.parties, _whole(batch))

    def expire_release(self, released: Released) -> list[AuditOpened]:
        events = self.call(self.accounts[0], "expireRelease", released.parties, released.release)
        return _only(AuditOpened, events)

    def expire_audit(self, opened: AuditOpened) -> None:
        self.call(self.accounts[0], "expireAudit", opened.parties, opened.audit)

    def wait(self, seconds: int) -> None:
        self.node.request("evm_increaseTime", seconds)
        self.node.request("evm_mine")

    def crowd(self, tasks: int, batch_size: int = 100) -> None:
        """Three clients' ordinary work, with a rare slash. The last two batches stay open."""
        *clients, server, auditor = self.accounts[3:8]
        ether = 10**18
        for account in (*clients, server):
            self.fund(account, ether * (batch_size * 2 + tasks // 50))
        for left in reversed(range(tasks // batch_size)):
            self.parties = structs.Parties(self.random.choice(clients), server, auditor)
            costs = [self.random.randrange(ether // 500, ether // 50) for _ in range(batch_size)]
            batch = self.submit([(cost, 3 * cost, 3 * cost) for cost in costs])
            if left == 0:
                break
            released = self.release(batch, [2 * c for c in costs], [40 * c for c in costs])
            for opened in self.reveal(released) if left > 1 else []:
                self.verdict(opened, WRONG if self.random.random() < 0.05 else RIGHT)

    def _deploy_token(self, symbol: bytes) -> str:
        token: str = self._send(self.accounts[0], None, TOKEN.bytecode)["contractAddress"]
        word = symbol.ljust(31, b"\0") + bytes([2 * len(symbol)])
        self.node.request("anvil_setStorageAt", token, hex(_SYMBOL_SLOT), to_hex(word))
        return token

    def _send(self, sender: str, to: str | None, data: bytes, value: int = 0) -> Any:
        fields = {"from": sender, "to": to, "data": to_hex(data), "value": hex(value)}
        sent = self.node.request("eth_sendTransaction", fields | {"gas": hex(16_000_000)})
        while not (receipt := self.node.request("eth_getTransactionReceipt", sent)):
            time.sleep(0.002)
        assert receipt["status"] == "0x1", f"transaction {len(self.transactions)} reverted"
        self.transactions.append(sent)
        return receipt


def _only(kind: type[_E], events: list[Event]) -> list[_E]:
    return [event for event in events if isinstance(event, kind)]


def _whole(batch: Submitted) -> structs.Selection:
    return structs.select(batch.terms, batch.tasks, range(len(batch.tasks)))
