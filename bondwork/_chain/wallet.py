"""A wallet is a key on a chain, with the transactions it sends once: deploy, fund, withdraw."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

from eth_abi.abi import encode
from eth_account.signers.local import LocalAccount
from eth_utils.address import to_checksum_address

from bondwork._base import clock
from bondwork._base.disk.locks import locked
from bondwork._base.errors import BondworkError
from bondwork._base.log import warn
from bondwork._chain.checks import require_our_code
from bondwork._chain.escrow import Call, Escrow, NoEscrow, read_asset
from bondwork._chain.naming import key_folder, share_last_write
from bondwork._chain.node import Node, NodeError
from bondwork._chain.outbox import WALLET_LANE, Landing, Outbox, market_fee, never_sent
from bondwork._chain.pace import Pace
from bondwork._protocol import structs
from bondwork._protocol.abi import ESCROW, TOKEN

_WAIT_SECONDS = 900
_SHOW_POLLS = 5
_UNDECIDED = "may still go through: run the same command to finish it"


def disk_trouble(folder: Path, error: Exception) -> str:
    return f"cannot save the state in {folder} ({error}): is its disk full or read-only?"


class Wallet:
    def __init__(self, node: Node, account: LocalAccount, pace: Pace, state_dir: Path) -> None:
        self.node, self.account, self.pace = node, account, pace
        self.address: str = account.address
        self.state_dir = state_dir
        self.folder = key_folder(node, state_dir, self.address)
        """This key's state on this chain is kept there."""
        share_last_write(node, state_dir)

    def outbox(self, lane: str) -> Outbox:
        return Outbox(self.node, self.account, self.pace, self.folder, lane)

    def coins_for(self, gas: int) -> int:
        """Return what the wallet must hold to send transactions of so much gas in all."""
        return gas * min(market_fee(self.node, self.node.block()).most, self.pace.max_fee)

    def deploy(self, token: str | None = None) -> Escrow:
        """Deploy an escrow for `token`, or for the native coin, and read it back."""
        if token:
            read_asset(self.node, token)
        code = ESCROW.bytecode + encode(["address"], [token or structs.NO_ADDRESS])
        address = self.create(code)
        try:
            # A backend that lacks the block may answer as if the address had no code.
            for _ in range(_SHOW_POLLS):
                with suppress(NodeError, NoEscrow):
                    return read_back(self.node, address, token)
                clock.sleep(self.pace.poll)
            return read_back(self.node, address, token)
        except (NodeError, NoEscrow, KeyboardInterrupt) as error:
            reason = str(error) or "interrupted"
            raise BondworkError(
                f"the escrow is deployed at {address}, but could not be checked: {reason}"
            ) from None

    def create(self, code: bytes) -> str:
        return to_checksum_address(self.transact(Call("deploy", None, code))["contractAddress"])

    def fund(self, escrow: Escrow, amount: int) -> int | None:
        """Return the balance afterwards, if the node tells: the money is in either way."""
        require_our_code(escrow)
        token = escrow.asset.token
        call = escrow.call("fund", amount, value=0 if token else amount)
        # In one piece, or another `fund` could spend or reset the allowance.
        with self._own_lane() as outbox:
            if token and _action(call) not in outbox.in_flight:
                self._approve(outbox, escrow, token, amount)
            self._transact(outbox, call)
        # Ctrl-C too: whoever takes this run for a failed one would pay again.
        with suppress(NodeError, KeyboardInterrupt):
            return escrow.balance(self.address)
        return None

    def withdraw(self, escrow: Escrow, amount: int, receiver: str | None = None) -> None:
        receiver = receiver or self.address
        with self._own_lane() as outbox:
            self._transact(outbox, escrow.call("withdraw", amount, receiver), {"amount": amount})

    def unfinished_withdrawals(self, escrow: Escrow, receiver: str | None = None) -> list[int]:
        """Return the amounts that interrupted runs sent for, which the balance may not show."""
        receiver = receiver or self.address
        with self._own_lane() as outbox:
            return [
                note["amount"]
                for action, note in outbox.in_flight.items()
                if note and action == _action(escrow.call("withdraw", note["amount"], receiver))
            ]

    def transact(self, call: Call) -> dict[str, Any]:
        """Send `call` and wait for its receipt. If a run that was cut short sent it, only wait."""
        with self._own_lane() as outbox:
            return self._transact(outbox, call)

    @contextmanager
    def _own_lane(self) -> Iterator[Outbox]:
        with (
            locked(self.folder / f"{WALLET_LANE}.lock", "deploys, funds or withdraws with the key"),
            closing(self.outbox(WALLET_LANE)) as outbox,
        ):
            yield outbox

    def _transact(self, outbox: Outbox, call: Call, note: object = None) -> dict[str, Any]:
        action = _action(call)
        if action in outbox.in_flight:
            warn(f"an interrupted run had sent this {call.name}: finishing it, not sending two")
        # Whoever runs another command after one that did not end well wants it in that one's place.
        for dropped in outbox.drop_unsent(keep=action):
            warn(never_sent(dropped))
        try:
            outbox.send(action, call, note)
            landing = self._wait(outbox, action)
        except (sqlite3.Error, OSError) as error:
            sent = f" The {call.name} {_UNDECIDED}" if action in outbox.in_flight else ""
            raise BondworkError(disk_trouble(self.folder, error) + sent) from None
        if landing.problem or landing.receipt is None:
            raise BondworkError(f"{call.name} {landing.problem}")
        return landing.receipt

    def _wait(self, outbox: Outbox, action: str) -> Landing:
        give_up = clock.monotonic() + _WAIT_SECONDS
        troubled = False
        while clock.monotonic() < give_up:
            try:
                if troubled:
                    self.node.require_same_chain()
                landings = outbox.tend(self.node.number("eth_blockNumber"))
                troubled = False
            except NodeError as error:
                warn(str(error))
                landings, troubled = [], True
            for other in (landing for landing in landings if landing.action != action):
                # Once landed it is forgotten, so the same command would now send a second one.
                warn(f"an earlier {other.action} {other.problem or 'has gone through'}")
            if own := [landing for landing in landings if landing.action == action]:
                return own[0]
            clock.sleep(self.pace.poll)
        raise BondworkError(f"{action} is not mined yet, but {_UNDECIDED}")

    def _approve(self, outbox: Outbox, escrow: Escrow, token: str, amount: int) -> None:
        held = escrow.wallet(self.address)
        if held < amount:
            raise BondworkError(f"{self.address} holds only {escrow.asset.format(held)}")
        allowed = escrow.allowance(token, self.address)
        if allowed < amount:
            # Some tokens change an allowance only by way of zero.
            for step in (0, amount) if allowed else (amount,):
                data = TOKEN.encode_call("approve", escrow.address, step)
                self._transact(outbox, Call("approve", token, data))


def read_back(node: Node, address: str, token: str | None) -> Escrow:
    """Check that `address` holds this release's escrow, for `token` and for this chain."""
    escrow = Escrow(node, address)
    for what, agrees in (
        ("code", escrow.has_our_code),
        ("asset", escrow.asset.token == token),
        ("domain", escrow.domain == structs.domain(escrow.chain_id, escrow.address)),
    ):
        if not agrees:
            raise BondworkError(f"the escrow at {escrow.address} has the wrong {what}")
    return escrow


def _action(call: Call) -> str:
    return f"{call.name} {sha256(repr(call).encode()).hexdigest()[:12]}"
