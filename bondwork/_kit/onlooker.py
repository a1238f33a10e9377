"""Both kinds of test escrow offer these ways to look at the chain."""

from typing import Literal

from web3 import HTTPProvider, Web3
from web3.contract import Contract

from bondwork._base.forks import cached_property
from bondwork._base.network.sessions import session_for
from bondwork._chain.escrow import Escrow
from bondwork._chain.following.follower import read_events
from bondwork._protocol.events import Outcome
from bondwork._protocol.ledger import Entry, Ledger

State = Literal["submitted", "released", "in_audit"] | Outcome
"""A state is the step that a task is at, or how it ended."""


class Onlooker:
    def __init__(self, escrow: Escrow) -> None:
        self._escrow = escrow
        self.rpc: str = escrow.node.url
        """This is the node's URL."""
        self.address: str = escrow.address
        """This is the escrow's address."""
        self.token: str | None = escrow.asset.token
        """The escrow holds the token at this address, or the native coin if it is None."""

    def balance(self, address: str) -> int:
        """Return what `address` has free in the escrow."""
        return self._escrow.balance(address)

    @cached_property
    def contract(self) -> Contract:
        """This is the escrow as a contract of web3.py, for its views, events and your own calls."""
        web3 = Web3(HTTPProvider(self.rpc, session=session_for(self.rpc)))
        address = Web3.to_checksum_address(self.address)
        return web3.eth.contract(address, abi=self._escrow.artifact.abi)

    def _read(self) -> tuple[Ledger, dict[bytes, list[State]]]:
        """Return what is open, and for each task every state that it has been in, in order."""
        ledger = Ledger()
        ended = [end for _, event in read_events(self._escrow) for end in ledger.apply(event)]
        states = {end.entry.id: [*_steps(end.entry), end.outcome] for end in ended}
        return ledger, states | {task: _steps(entry) for task, entry in ledger.tasks.items()}


def _steps(entry: Entry) -> list[State]:
    steps: list[State] = ["submitted", "released", "in_audit"]
    return steps[: 1 + bool(entry.claim) + bool(entry.audit)]
