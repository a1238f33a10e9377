"""Sign and send a key's transactions: one in flight for each action, each with its own nonce.

All processes that use a key share its outbox. A transaction is saved before it is broadcast and
stays until its nonce is used at the caller's confirmed block, whether by itself, by a replacement
or by a stranger to the outbox. A lost reply, a crash and a shallow reorg are then all the same
case: a saved transaction that the chain does not show yet.
"""

import json
import math
import re
import sqlite3
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from eth_account import Account
from eth_account.signers.local import LocalAccount

from bondwork._base import clock
from bondwork._base.disk.locks import locked, try_lock
from bondwork._base.errors import BondworkError
from bondwork._base.log import log, warn
from bondwork._chain.errors import NodeError, RpcError
from bondwork._chain.escrow import Asset, Call
from bondwork._chain.gas import GasRules, require_fit
from bondwork._chain.node import Block, Node, to_hex
from bondwork._chain.pace import GANACHE_CHAIN_ID, Fee, Pace, capped, replacement
from bondwork._protocol.abi import ESCROW
from bondwork._protocol.signing import key_of
from bondwork._store.database import Schema, open_database, passes_check, transaction

WALLET_LANE = "wallet"
"""The commands that send once use this lane, and hold the lock of this name while they wait."""
_VERSION_1 = "CREATE TABLE flights (nonce INTEGER PRIMARY KEY, lane TEXT, flight TEXT)"
_SCHEMA = Schema(((_VERSION_1,),))
_SENDING = "sends a transaction with the same key"
_RETRY_SECONDS = 1.0
_RECEIPT_SECONDS, _RECEIPT_POLLS = 3.0, 20
# Errors after which the node may have the transaction, or may take it later or for a higher fee.
_UNDECIDED = re.compile(
    r"\bknown|already|nonce|underpriced|fee|price|is full|internal|time.?out|timed out",
    re.IGNORECASE,
)
_TAKEN = re.compile(r"\bknown|already|nonce", re.IGNORECASE)
_REFUSED = re.compile(
    r"insufficient funds|exceeds the configured cap|fee cap exceeded", re.IGNORECASE
)


class Reverted(BondworkError):
    """The call would fail, so it was not sent."""


class NoGas(BondworkError):
    """The key cannot pay for the call, so it was not sent."""


class Landing(NamedTuple):
    """A landing ends a flight. It has no receipt if a transaction from outside took the nonce."""

    action: str
    receipt: dict[str, Any] | None

    @property
    def problem(self) -> str | None:
        if self.receipt is None:
            return "was replaced by another transaction from the same key"
        if int(self.receipt["status"], 16) == 0:
            return f"failed in transaction {self.receipt['transactionHash']}"
        return None


@dataclass
class _Flight:
    """`transaction` lacks only its fee. `hashes` has one entry for each fee that was signed."""

    action: str
    note: Any
    transaction: dict[str, Any]
    most: int
    tip: int
    signed_at: float
    retry_at: float | None = 0.0
    hashes: list[str] = field(default_factory=list)


def never_sent(action: str) -> str:
    return f"an earlier {action} never reached the chain, and will not be sent"


def market_fee(node: Node, head: Block) -> Fee:
    """Return a fee that still gets a transaction mined if the base fee doubles."""
    if head.base_fee is None:
        raise NodeError(f"the chain at {node.name} is too old: it has no base fee")
    tip = max(node.number("eth_gasPrice") - head.base_fee, 1)
    return Fee(2 * head.base_fee + tip, tip)


class Outbox:
    """This is one lane of a key's outbox. It hurries any flight along, but lands only its own."""

    def __init__(
        self, node: Node, account: LocalAccount, pace: Pace, folder: Path, lane: str
    ) -> None:
        self._node, self._account, self._pace, self._lane = node, account, pace, lane
        self.path = folder / "outbox.sqlite"
        self._database = open_database(self.path, _SCHEMA)
        self._lock, self._chain_lock = folder / "outbox.lock", folder.parent / "ganache.lock"
        self._unexplained: dict[int, float] = {}
        self._landed = -1
        self.in_flight: dict[str, Any] = {f.action: f.note for f in self._flights(lane).values()}
        """It holds this lane's actions, each with the note that it was sent with."""

    def close(self) -> None:
        self._database.close()

    def send(self, action: str, call: Call, note: Any = None) -> None:
        """Start `call`, unless `action` is in flight already."""
        if action in self.in_flight:
            return
        head = self._node.block()
        transaction = self._draft(call, head)
        fee = capped(market_fee(self._node, head), self._pace.max_fee)
        self._require_coins(call.name, call.value + transaction["gas"] * fee.most)
        with locked(self._lock, _SENDING):
            self._drop_abandoned()
            nonce = self._free_nonce()
            flight = _Flight(action, note, {**transaction, "nonce": nonce}, *fee, clock.wall())
            refusal = self._broadcast(flight, self._lane)
            if refusal and not self._is_known(flight):
                # Kept, it would be sent later after all, and hold up every later nonce till then.
                self._land(nonce, action)
                raise refusal

    def drop_unsent(self, keep: str) -> list[str]:
        """Forget this lane's actions but `keep` whose nonce the node has seen no use of."""
        if not self.in_flight.keys() - {keep}:
            return []
        with locked(self._lock, _SENDING):
            return self._drop(
                {n: f for n, f in self._flights(self._lane).items() if f.action != keep}
            )

    def is_damaged(self) -> bool:
        try:
            return not passes_check(self._database)
        except sqlite3.DatabaseError:
            return True

    def tend(self, confirmed_block: int) -> list[Landing]:
        """Land what is final at `confirmed_block`; repeat or replace what is not yet mined."""
        if not self.in_flight:
            return []
        with locked(self._lock, _SENDING):
            # A command's later flight holds up none of ours. Left alone, it is neither sent for
            # a command that gave it up, nor forgotten on the word of a node that lags.
            last = max(self._flights(self._lane), default=-1)
            self._drop_abandoned(before=last)
            later = {nonce for nonce in self._flights(WALLET_LANE) if nonce > last}
            try:
                final = self._node.nonce(self._account.address, confirmed_block)
            except RpcError:
                # The node keeps no state that old. Each receipt says whether it is confirmed.
                final = self._node.nonce(self._account.address, "latest")
            self._hurry({n: f for n, f in self._flights().items() if n >= final and n not in later})
            found = {
                nonce: self._landing(nonce, flight, confirmed_block)
                for nonce, flight in self._flights(self._lane).items()
                if nonce < final
            }
            landings = {nonce: landing for nonce, landing in found.items() if landing}
            for nonce, landing in landings.items():
                self._land(nonce, landing.action)
                self._landed = max(self._landed, nonce)
            return list(landings.values())

    def _drop(self, flights: dict[int, _Flight]) -> list[str]:
        free = self._node.next_nonce(self._account.address)
        unsent = {n: f.action for n, f in flights.items() if n >= free and not self._is_known(f)}
        for nonce, action in unsent.items():
            self._land(nonce, action)
        return list(unsent.values())

    def _drop_abandoned(self, before: float = math.inf) -> None:
        """What a command gave up on, and the node does not have, must not be sent for it later."""
        flights = {} if self._lane == WALLET_LANE else self._flights(WALLET_LANE)
        left = {nonce: f for nonce, f in flights.items() if self._landed < nonce < before}
        if left and (claim := try_lock(self._lock.with_stem(WALLET_LANE))):
            with claim:
                for action in self._drop(left):
                    warn(never_sent(action))

    def _free_nonce(self) -> int:
        nonce = self._node.next_nonce(self._account.address)
        self._landed, taken = min(self._landed, nonce - 1), self._flights()
        while nonce in taken:
            nonce += 1
        return nonce

    def _is_known(self, flight: _Flight) -> bool:
        """Say whether the node shows any sign of having taken the flight."""
        with suppress(NodeError):
            return any(self._node.request("eth_getTransactionByHash", h) for h in flight.hashes)
        # While geth builds its index, it answers with an error for whatever is not in its pool.
        with suppress(NodeError):
            used = self._node.nonce(self._account.address, "pending")
            return bool(used > flight.transaction["nonce"])
        return False

    def _draft(self, call: Call, head: Block) -> dict[str, Any]:
        require_fit(call)
        fields = {"data": to_hex(call.data), **({"to": call.to} if call.to else {})}
        try:
            asked = {"from": self._account.address, "value": hex(call.value), **fields}
            estimate = partial(self._node.estimate, asked)
            with self._taking_turns():
                # A party's call may be valid only at the next block's time, and is tried again.
                is_once = self._lane == WALLET_LANE
                gas = self._node.up_to_date(estimate) if is_once else estimate()
        except RpcError as error:
            self._require_coins(call.name, max(call.value, 1))
            reason = ESCROW.describe_error(error.revert_data) or error.reason
            raise Reverted(f"{call.name} would fail: {reason}") from None
        if call.data:
            gas = GasRules.at(head).limit_for(gas)
        return {**fields, "value": call.value, "gas": gas, "chainId": self._node.chain_id}

    def _require_coins(self, name: str, needed: int) -> None:
        held = self._node.coins(self._account.address)
        if held < needed:
            raise NoGas(
                f"{self._account.address} holds {Asset().format(held)}:"
                f" too little for {name} and its gas"
            )

    def _landing(self, nonce: int, flight: _Flight, confirmed_block: int) -> Landing | None:
        refusal = None
        for sent in reversed(flight.hashes):
            try:
                receipt = self._node.request("eth_getTransactionReceipt", sent)
            except RpcError as error:
                receipt, refusal = None, error
            if receipt:
                with self._node.reading("receipt"):
                    int(receipt["status"], 16), receipt["transactionHash"]
                    block = int(receipt["blockNumber"], 16)
                if block > confirmed_block:
                    return None
                self._node.last_write.note(block)
                return Landing(flight.action, receipt)
        # A node may show the nonce before the receipt, and a fund that seems lost gets sent again.
        waited = clock.monotonic() - self._unexplained.setdefault(nonce, clock.monotonic())
        patience = max(_RECEIPT_SECONDS, _RECEIPT_POLLS * self._pace.poll)
        if waited > patience and refusal:
            warn(f"cannot tell yet what became of {flight.action}: {refusal}")
        return Landing(flight.action, None) if waited > patience and not refusal else None

    def _land(self, nonce: int, action: str) -> None:
        with transaction(self._database):
            self._database.execute("DELETE FROM flights WHERE nonce = ?", (nonce,))
        self._unexplained.pop(nonce, None)
        self.in_flight.pop(action, None)

    def _hurry(self, flights: dict[int, _Flight]) -> None:
        now = clock.wall()
        stale = {n for n, f in flights.items() if now - f.signed_at > self._pace.replace_after}
        unsent = {n for n, f in flights.items() if f.retry_at is not None and now > f.retry_at}
        if not stale and not unsent:
            return
        mined = self._node.nonce(self._account.address, "latest")
        head = self._node.block()
        if any(nonce >= mined for nonce in stale):
            # On a chain of slow blocks, it may not have had its chance yet.
            patience = 2 * self._node.block_interval(head)
            stale = {nonce for nonce in stale if now - flights[nonce].signed_at > patience}
        if stale and mined not in self._flights() and max(stale) > mined:
            # No fee of ours would help while a nonce that is not ours comes first.
            self._clear_the_way(mined, head)
            stale = set()
        for nonce in sorted(n for n in stale | unsent if n >= mined):
            flight = flights[nonce]
            fee = flight.most, flight.tip
            if nonce in stale:
                self._raise_fee(flight, market_fee(self._node, head))
            if refusal := self._broadcast(flight):
                warn(f"{flight.action} is held up: {refusal}")
                if fee != (flight.most, flight.tip):
                    # A fee never falls, so one that the node will not take must not be built on.
                    flight.most, flight.tip = fee
                    self._broadcast(flight)

    def _raise_fee(self, flight: _Flight, market: Fee) -> None:
        flight.signed_at = clock.wall()
        spare = self._node.coins(self._account.address) - flight.transaction["value"]
        cap = min(self._pace.max_fee, spare // flight.transaction["gas"])
        fee = replacement(Fee(flight.most, flight.tip), market, cap)
        if fee is None and cap < self._pace.max_fee:
            warn(f"{flight.action} is not mined, and the wallet cannot pay a higher fee")
        elif fee is None:
            warn(f"{flight.action} is not mined, and its fee is at the cap: see --max-fee")
        else:
            flight.most, flight.tip = fee
            log.info("%s is not mined yet: raising its fee to %d wei", flight.action, fee.most)

    def _clear_the_way(self, nonce: int, head: Block) -> None:
        """A reorg can drop a transaction that had landed, and all later nonces wait for its one."""
        if self._node.nonce(self._account.address, "pending") > nonce:
            warn(f"waiting for another program's transaction from this key, with nonce {nonce}")
            return
        action = f"filler {nonce}"
        try:
            transaction = {**self._draft(Call(action, self._account.address), head), "nonce": nonce}
        except (NoGas, Reverted) as error:
            warn(str(error))
            return
        fee = capped(market_fee(self._node, head), self._pace.max_fee)
        self._broadcast(_Flight(action, None, transaction, *fee, clock.wall()), self._lane)

    def _broadcast(self, flight: _Flight, lane: str | None = None) -> RpcError | None:
        """Sign, save, then send. Return the node's refusal, unless time or a fee will mend it."""
        fee = {"maxFeePerGas": flight.most, "maxPriorityFeePerGas": flight.tip}
        signed = Account.sign_transaction({**flight.transaction, **fee}, key_of(self._account))
        if to_hex(bytes(signed.hash)) not in flight.hashes:
            flight.hashes.append(to_hex(bytes(signed.hash)))
        flight.retry_at = clock.wall() + _RETRY_SECONDS
        self._save(flight, lane)
        if lane:
            self.in_flight[flight.action] = flight.note
        try:
            with self._taking_turns():
                self._node.request("eth_sendRawTransaction", to_hex(bytes(signed.raw_transaction)))
        except RpcError as error:
            if _REFUSED.search(error.reason) or not _UNDECIDED.search(error.reason):
                return error
            if not _TAKEN.search(error.reason):
                warn(f"{flight.action} will be offered again, since {error}")
        except NodeError as error:
            warn(f"{flight.action} will be offered again, since {error}")
            return None
        flight.retry_at = None
        self._save(flight)
        return None

    def _taking_turns(self) -> AbstractContextManager[object]:
        """Ganache may never answer a transaction or an estimate that arrives while it is mining.

        It answers a transaction once that is mined, so the keys of a state folder take turns.
        """
        is_ganache = self._node.chain_id == GANACHE_CHAIN_ID
        return locked(self._chain_lock, "waits for Ganache") if is_ganache else nullcontext()

    def _save(self, flight: _Flight, lane: str | None = None) -> None:
        with transaction(self._database):
            self._database.execute(
                "INSERT INTO flights VALUES (?, ?, ?)"
                " ON CONFLICT (nonce) DO UPDATE SET flight = excluded.flight",
                (flight.transaction["nonce"], lane, json.dumps(asdict(flight))),
            )

    def _flights(self, lane: str | None = None) -> dict[int, _Flight]:
        rows = self._database.execute(
            "SELECT nonce, flight FROM flights WHERE :lane IS NULL OR lane = :lane", {"lane": lane}
        )
        return {nonce: _Flight(**json.loads(flight)) for nonce, flight in rows}
