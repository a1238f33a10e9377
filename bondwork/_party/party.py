"""What every party does: follow the chain, see its transactions through, trigger its timeouts."""

import sqlite3
import threading
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import Any, Protocol, Self

from bondwork._base import clock
from bondwork._base.disk.locks import holder, try_lock
from bondwork._base.errors import BondworkError
from bondwork._base.log import log, warn
from bondwork._base.text import moment
from bondwork._chain.escrow import Call, Escrow
from bondwork._chain.following import follower
from bondwork._chain.following.log_store import LogStore
from bondwork._chain.following.tracker import Tracker
from bondwork._chain.gas import GasRules
from bondwork._chain.node import Block, NodeError, RpcError
from bondwork._chain.outbox import NoGas, Reverted
from bondwork._chain.pace import LOCAL_CHAIN_IDS, ChainClock
from bondwork._chain.wallet import Wallet, disk_trouble
from bondwork._party.retry import Retries
from bondwork._party.timeouts import Timeout, deadlines, timeouts
from bondwork._protocol.events import Event, Log
from bondwork._protocol.ledger import Ending, Ledger
from bondwork._store.database import Schema, open_database

_NUDGE = "wake the chain"
_STALE_SECONDS = 30
"""After a catching up that took so long, the chain has moved on."""
_RECOVERY_SECONDS, _OUT_OF_SYNC_SECONDS = 5, 300
_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class Taken(BondworkError):
    """Another process plays this role with this key."""


def state_file(wallet: Wallet, escrow: Escrow, role: str) -> Path:
    return wallet.folder / f"{escrow.address}-{role}.sqlite"


class Duties(Protocol):
    """A party calls these on the thread that takes its turns, the first two under its lock."""

    def restore(self) -> None:
        """Rebuild what is derived from the ledger, which was built anew."""

    def note(self, event: Event, endings: list[Ending], found: Log) -> None:
        """Record an event, in the party's transaction. It may have been recorded before."""

    def act(self) -> None:
        """Do what the ledger and the database leave undone."""


class Party:
    """A party takes the turns for a role. With no `duties`, it only triggers timeouts.

    One thread takes the turns, and only that one changes the ledger. `lock` guards the ledger and
    the database against other threads, and is never held during a request to the node.
    """

    def __init__(
        self,
        wallet: Wallet,
        escrow: Escrow,
        role: str = "recovery",
        schema: Schema = follower.SCHEMA,
        duties: Duties | None = None,
        waits_for_gas: bool = True,
    ) -> None:
        self.role, self._duties, self._waits_for_gas = role, duties, waits_for_gas
        self.path = path = state_file(wallet, escrow, role)
        claim = try_lock(lock := path.with_suffix(".lock"), f"runs the {role} of this key")
        if claim is None:
            raise Taken(f"another {role} is running with the key {wallet.address}: {holder(lock)}")
        self.wallet, self.escrow, self.address = wallet, escrow, wallet.address
        self.lock = threading.RLock()
        self.clock = ChainClock()
        with ExitStack() as stack:
            stack.enter_context(claim)
            self.database = stack.enter_context(closing(open_database(path, schema)))
            self.outbox = stack.enter_context(
                closing(wallet.outbox(f"{escrow.address} {self.role}"))
            )
            self._files = stack.pop_all()
        store = LogStore(self.database, self.lock)
        note = duties.note if duties else lambda *_: None
        self.tracker = Tracker(escrow, store, wallet.pace, self.address, note, self._reset)
        self._retries: Retries[str] = Retries(first=1.0, longest=15.0)
        self.head = Block(0, b"", b"", 0, None)
        self._hint_at = self._looked_at = self._trouble_since = self._warned_of = 0.0
        self.wake = threading.Event()
        self.is_woken = False
        """If this is set, the chain is looked at soon, though nothing is open."""
        self.is_current = False
        """It says whether the ledger is built, has caught up, and was shown to `restore`."""
        self.last_turn = self.caught_up_at = 0.0
        """The first is on the wall clock, and the second on the monotonic one."""
        self.trouble: str | None = None
        """This stopped the last turn."""

    @property
    def ledger(self) -> Ledger:
        return self.tracker.ledger

    @property
    def gas_rules(self) -> GasRules:
        """They are those of the last block that was seen."""
        return GasRules.at(self.head)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with self.lock:
            self.is_current = False
            # A snapshot only saves time.
            with suppress(sqlite3.Error, OSError):
                self.tracker.save()
            self._files.close()

    def step(self) -> None:
        """Take one turn. A failure loses nothing: the next turn starts from what is saved."""
        self.catch_up()
        try:
            landings = self.outbox.tend(self.tracker.block)
        except NodeError:
            # The ledger is current, and its deadlines do not wait for earlier transactions.
            self._finish_turn()
            raise
        for landing in landings:
            if landing.problem:
                self._retries.failed(landing.action)
                warn(f"{landing.action} {landing.problem}")
        if self.wallet.pace.confirmations and self.is_sending() and self._has_stalled():
            warn("the chain makes no blocks, so nothing gets its --confirmations")
        self._warn_if_out_of_sync()
        self._finish_turn()

    def start(self) -> None:
        """Take the first complete turn, however long the node or the disk keeps us waiting."""
        while not self._try(self.step):
            clock.sleep(self.wallet.pace.poll)

    def turn(self) -> None:
        """Take one turn whatever the node's or the disk's troubles, then rest a moment.

        With nothing open, most turns do without the node.
        """
        if self.wake.is_set():
            self.wake.clear()
            self.is_woken = True
        self.clock.tick(clock.wall())
        pause = self.wallet.pace.pause(self._is_busy(), self.is_woken)
        if clock.monotonic() >= self._looked_at + pause:
            self.is_woken = False
            self._try(self.step)
        else:
            self._try(self._finish_turn)
        self.wake.wait(self.wallet.pace.rest(clock.wall() - self.clock.moved_at))

    def stop_waiting(self) -> None:
        """End the rest between two turns, and have the chain looked at soon."""
        self.wake.set()

    def doubt(self) -> None:
        """A peer speaks of a task that the ledger lacks. Any thread may call this, and often."""
        self.tracker.doubt()
        self.wake.set()

    def catch_up(self) -> None:
        while True:
            self._looked_at = clock.monotonic()
            self.head = self.escrow.node.block()
            self._read_clock()
            before = self.tracker.block
            self.tracker.catch_up(self.head)
            long = self.tracker.block > before + follower.FINAL
            if not long or clock.monotonic() < self._looked_at + _STALE_SECONDS:
                break
        if not self.is_current:
            with self.lock:
                if self._duties:
                    self._duties.restore()
                self.is_current = True
        self.caught_up_at = clock.monotonic()

    def due(self) -> list[Timeout]:
        """The deadlines of these timeouts have passed, by the chain's clock as best it is known."""
        now = self.clock.now
        return [due for due in timeouts(self.ledger, self.address) if now >= due.deadline + 1]

    def is_sending(self) -> bool:
        return bool(self.outbox.in_flight)

    def send(self, action: str, call: Callable[[], Call], note: Any = None) -> bool:
        """Start an action, unless it is in flight or has just failed. Say whether it started."""
        if action in self.outbox.in_flight or not self._retries.ready(action):
            return False
        try:
            self.outbox.send(action, call(), note)
        except BondworkError as error:
            if isinstance(error, NodeError) and not isinstance(error, RpcError):
                raise
            if isinstance(error, NoGas) and not self._waits_for_gas:
                raise
            # One revert is common: another party got there first, in a block not yet confirmed.
            if self._retries.failed(action) > 3 or not isinstance(error, Reverted):
                warn(f"cannot {action}: {error}")
            return False
        log.info("the %s sent a transaction: %s", self.role, action)
        self.wake.set()
        return True

    def is_history(self, deadline: int) -> bool:
        """Whether the ledger has all that happened by `deadline`, which no clock can vouch for."""
        if self.head.timestamp <= deadline:
            self._nudge()
            return False
        if self.tracker.is_searching:
            return False
        return self.escrow.node.block(max(self.tracker.block, 0)).timestamp > deadline

    def _finish_turn(self) -> None:
        self._trigger_timeouts()
        if self._duties:
            self._duties.act()
        self.last_turn = clock.wall()

    def _try(self, step: Callable[[], None]) -> bool:
        """What these errors stop may go on by itself. Any other error is fatal."""
        try:
            step()
        except NodeError as error:
            trouble = str(error)
        except (sqlite3.Error, OSError) as error:
            if getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGED:
                path = self.outbox.path if self.outbox.is_damaged() else self.path
                raise BondworkError(
                    f"{path} is damaged ({error}): restore it from a copy"
                ) from None
            trouble = disk_trouble(self.wallet.folder, error)
        else:
            if self.trouble and clock.monotonic() > self._trouble_since + _RECOVERY_SECONDS:
                log.info("working again")
            self.trouble = None
            return True
        if self.trouble is None:
            self._trouble_since = clock.monotonic()
        if trouble != self.trouble:
            warn(trouble)
        self.trouble = trouble
        return False

    def _is_busy(self) -> bool:
        """Whether anything may happen on the chain that nobody would wake this party for."""
        if self.trouble or not self.is_current or self.is_sending() or self.tracker.is_searching:
            return True
        # What others have left overdue for good must not keep us asking for good.
        lately = self.clock.now - self.wallet.pace.idle_poll
        return any(deadline > lately for deadline in deadlines(self.ledger)) or bool(self.due())

    def _read_clock(self) -> None:
        self.clock.observe(self.head, wall := clock.wall())
        pace = self.wallet.pace
        quiet = self.clock.now - self.head.timestamp > pace.idle_after
        if not self._hint_at or (quiet and wall > self._hint_at):
            self._hint_at = wall + pace.idle_after
            # Some nodes tell here how far their clock was set ahead.
            with suppress(NodeError):
                self.clock.hint(self.escrow.node.block("pending"), clock.wall())
            self.clock.observe(self.head, clock.wall())
            if quiet:
                self.escrow.node.prefer_next()  # It may be the node that stands still.

    def _has_stalled(self) -> bool:
        """Whether a block is long overdue, as on a chain that mines only on demand."""
        if self.escrow.chain_id in LOCAL_CHAIN_IDS:
            waited = self.clock.now - self.head.timestamp
        else:  # Whatever our clock says of the block's age: it may be wrong.
            waited = clock.wall() - self.clock.moved_at
        least = self.wallet.pace.idle_after
        return waited > least and waited > least + 2 * self.escrow.node.block_interval(self.head)

    def _warn_if_out_of_sync(self) -> None:
        moved_at = self.clock.moved_at
        if self.escrow.chain_id in LOCAL_CHAIN_IDS or moved_at == self._warned_of:
            return
        if clock.wall() > moved_at + _OUT_OF_SYNC_SECONDS and self._has_stalled():
            self._warned_of = moved_at
            warn(
                f"the node at {self.escrow.node.name} has shown no new block since"
                f" {moment(int(moved_at))}: is it still in sync?"
            )

    def _nudge(self) -> None:
        """A node judges a call by its last block, and an idle chain makes no new one."""
        if self._has_stalled():
            self.send(_NUDGE, lambda: Call(_NUDGE, self.address))

    def _reset(self) -> None:
        self.is_current = False

    def _trigger_timeouts(self) -> None:
        for due in self.due():
            if self.head.timestamp > due.deadline:
                self.send(due.action, partial(due.call, self.escrow))
            else:
                self._nudge()
