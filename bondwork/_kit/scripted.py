"""On this escrow a test plays client, server and auditor itself, one step at a time."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import NamedTuple, Self

from eth_abi.abi import encode

from bondwork._base.amounts import parse_amount
from bondwork._base.errors import BondworkError
from bondwork._base.limits import least_budget
from bondwork._chain.escrow import Escrow
from bondwork._chain.node import Node
from bondwork._kit.devchain import DevChain
from bondwork._kit.driver import HOUR, Driver
from bondwork._kit.onlooker import Onlooker, State
from bondwork._protocol import structs
from bondwork._protocol.abi import ESCROW, TOKEN
from bondwork._protocol.events import Released
from bondwork._protocol.ledger import Entry, Ledger


@dataclass(frozen=True)
class ScriptedTask:
    """This is a task that `ScriptedEscrow.submit` put on the chain."""

    id: bytes
    cost: int
    audit_cost: int
    budget: int


class Gains(NamedTuple):
    """Each party has so much more free in the escrow than it had at the start."""

    client: int
    server: int
    auditor: int


Which = bool | ScriptedTask | Iterable[ScriptedTask]
"""It picks some of a release's tasks. True is all of them, and False is none."""


class ScriptedEscrow(Onlooker):
    """No party runs and no program is computed. Each step is mined by the time it returns.

    The parties are the node's first three unlocked accounts, and the client and the server each
    put `balance` into the escrow. That is a new one, of a new token if `token` is set, unless
    `address` names yours. Amounts are wei, or text such as `"1 ether"`. A step that the contract
    rejects raises `Refused`.
    """

    def __init__(
        self,
        rpc: str,
        *,
        token: bool = False,
        address: str | None = None,
        balance: int | str = "100 ether",
    ) -> None:
        node = Node(rpc)
        if len(node.request("eth_accounts")) < 3:
            raise BondworkError(f"the node at {node.name} needs three unlocked accounts")
        with ExitStack() as stack:
            self._chain = chain = stack.enter_context(closing(DevChain(node.url, node)))
            parties = structs.Parties(*chain.accounts[:3])
            self.client: str = parties.client
            self.server: str = parties.server
            self.auditor: str = parties.auditor
            super().__init__(Escrow(node, address or self._deploy(token)))
            # Each of several on one escrow must have secrets of its own.
            self._driver = Driver(chain, self.address, parties, seed=node.block().number)
            if amount := _wei(balance):
                self._fund(self.client, amount)
                self._fund(self.server, amount)
            self._start = [self.balance(party) for party in parties]
            stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._chain.close()

    def submit(
        self,
        *,
        cost: int | str = "0.01 ether",
        audit_cost: int | str = "0.03 ether",
        budget: int | str | None = None,
    ) -> ScriptedTask:
        """The client submits a task, by default with the least budget. Each window is an hour."""
        price = _wei(cost), _wei(audit_cost)
        task = self._driver.task(*price, least_budget(*price) if budget is None else _wei(budget))
        terms = self._driver.terms()._replace(
            release_by=self._now() + HOUR, reveal_window=HOUR, audit_window=HOUR
        )
        batch = self._driver.submit([task], terms)
        return ScriptedTask(structs.task_id(batch.batch, 0), *price, task.budget)

    def release(
        self,
        *tasks: ScriptedTask,
        wage: int | str | None = None,
        deposit: int | str | None = None,
        wrong: Which = False,
        drawn: Which = False,
    ) -> None:
        """The server commits to the results of `tasks`, as one lot with one deposit.

        The results of `wrong` are made up, and the draw will pick `drawn` and no other. By default
        each task's wage is its cost, and the deposit is the sum of the costs and audit costs.
        """
        ledger = self._require("submitted", *tasks)
        offer = self._driver.offer(
            [(ledger.tasks[task.id].batch, [0]) for task in tasks],
            [task.cost if wage is None else _wei(wage) for task in tasks],
            [0] * len(tasks),
            [sum(t.cost + t.audit_cost for t in tasks) if deposit is None else _wei(deposit)],
            cheats=_positions(wrong, [task.id for task in tasks]),
        )
        # First, so that an offer which the escrow refuses is not taken for an unlikely draw.
        self._driver.rehearse(self.server, "release", *offer.arguments(self._driver.parties))
        chosen = _positions(drawn, [task.id for task in tasks])
        self._driver.release(self._driver.steer(offer, chosen))

    def reveal(self, task: ScriptedTask, *, challenge: Which = False) -> None:
        """The client reveals the draw of the release that `task` is in, and may challenge."""
        released = _release_of(self._require("released", task), task)
        ids = [claim.task for claim in released.release.claims]
        self._driver.reveal(released, _positions(challenge, ids))

    def verdict(self, task: ScriptedTask) -> None:
        """The auditor reports the task's right result."""
        self._driver.verdict(self._require("in_audit", task).audits[task.id])

    def refund(self, task: ScriptedTask) -> None:
        """The server gives up a task that it has not released."""
        self._driver.refund(self.server, self._require("submitted", task).tasks[task.id].batch)

    def expire(self, task: ScriptedTask) -> None:
        """Whoever is next to act stays silent: pass their deadline, and trigger its timeout."""
        ledger, states = self._read()
        entry: Entry | None = ledger.tasks.get(task.id)
        if entry is None:
            raise BondworkError(f"the task has no deadline left: it is {_last(states, task)}")
        if entry.audit:
            self._pass(entry.audit.verdict_by)
            self._driver.expire_audit(self.client, entry.audit)
        elif entry.claim:
            released = _release_of(ledger, task)
            self._pass(released.reveal_by)
            self._driver.expire_release(self.server, released)
        else:
            self._pass(entry.batch.terms.release_by)
            self._driver.refund(self.client, entry.batch)

    def advance(self, seconds: int) -> None:
        """Move the chain's clock forward. No timeout is triggered."""
        if seconds < 0:
            raise ValueError(f"time moves only forward, not by {seconds} s")
        self._pass(self._now() + seconds - 1)

    def state(self, task: ScriptedTask) -> State:
        """Return `submitted`, `released` or `in_audit`, or how the task ended."""
        return _last(self._read()[1], task)

    def gains(self) -> Gains:
        """Money that is still locked counts as lost. Gas is paid from outside the escrow."""
        balances = map(self.balance, self._driver.parties)
        return Gains(*(now - start for now, start in zip(balances, self._start, strict=True)))

    def _deploy(self, token: bool) -> str:
        send, asset = self._chain.send, structs.NO_ADDRESS
        if token:
            asset = send(self.client, None, TOKEN.bytecode).created
        return send(self.client, None, ESCROW.bytecode + encode(["address"], [asset])).created

    def _fund(self, account: str, amount: int) -> None:
        if self.token:
            send = self._chain.send
            send(self.client, self.token, TOKEN.encode_call("transfer", account, amount))
            send(account, self.token, TOKEN.encode_call("approve", self.address, amount))
        self._driver.send(account, "fund", amount, value=0 if self.token else amount)

    def _now(self) -> int:
        """Make a new block to tell the time, since the last one of an idle chain may be old."""
        self._chain.request("evm_mine")
        return self._chain.now()

    def _pass(self, deadline: int) -> None:
        if self._now() <= deadline:
            self._chain.warp(deadline + 1)

    def _require(self, state: State, *tasks: ScriptedTask) -> Ledger:
        if not tasks:
            raise ValueError("give at least one task")
        ledger, states = self._read()
        for task in tasks:
            if (found := _last(states, task)) != state:
                raise BondworkError(f"this step needs a task that is {state}, and it is {found}")
        return ledger


def _wei(amount: int | str) -> int:
    return parse_amount(str(amount))


def _last(states: dict[bytes, list[State]], task: ScriptedTask) -> State:
    if task.id not in states:
        raise BondworkError("the task is not one of this escrow's")
    return states[task.id][-1]


def _release_of(ledger: Ledger, task: ScriptedTask) -> Released:
    releases = ledger.releases.values()
    return next(r for r in releases if any(claim.task == task.id for claim in r.release.claims))


def _positions(which: Which, tasks: Sequence[bytes]) -> list[int]:
    if isinstance(which, bool):
        return list(range(len(tasks))) if which else []
    named = {task.id for task in ([which] if isinstance(which, ScriptedTask) else which)}
    if not named <= set(tasks):
        raise ValueError("a task is named that is not in this release")
    return [position for position, task in enumerate(tasks) if task in named]
