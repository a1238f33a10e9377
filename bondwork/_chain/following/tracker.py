"""Keep a ledger equal to the escrow: follow the chain, check the result and repair it.

A start loads a snapshot and applies only the logs after it. When the ledger and the escrow's views
differ, old blocks are read again, a few in each call, so that the owner goes on working meanwhile.
Until the missed events turn up, the account's balance is the one that the escrow gives.
"""

import math
from collections.abc import Callable
from dataclasses import asdict
from hashlib import sha256

from eth_abi.exceptions import DecodingError

from bondwork._base import clock
from bondwork._base.log import warn
from bondwork._chain.errors import NodeError
from bondwork._chain.escrow import Escrow
from bondwork._chain.following.follower import FINAL, Follower
from bondwork._chain.following.log_store import LogStore
from bondwork._chain.following.search import Search
from bondwork._chain.node import Block
from bondwork._chain.pace import Pace, default_pace
from bondwork._chain.views import Comparison, Question, answer
from bondwork._protocol import snapshots
from bondwork._protocol.events import Event, Log, decode_event
from bondwork._protocol.ledger import Ending, Ledger

_SNAPSHOT_AFTER = 200
"""A snapshot is due after so many events and ended tasks, or as many as there are open tasks."""
_REQUESTS_A_CALL = 25
_ROUND_POLLS, _ONLOOKER_ROUND_POLLS = 10, 100
_DOUBT_POLLS, _LONGEST_DOUBT_POLLS, _FRESH_POLLS = 10, 100, 1200
_FAILURES_TO_WARN = 5


class Tracker:
    """`note` gets each event in a transaction of the store, and `reset` precedes a new ledger.

    Both are called under the store's lock. Without `resume`, every new ledger starts from the
    first event.
    """

    def __init__(
        self,
        escrow: Escrow,
        store: LogStore,
        pace: Pace,
        account: str | None,
        note: Callable[[Event, list[Ending], Log], None] = lambda *_: None,
        reset: Callable[[], None] = lambda: None,
        resume: bool = True,
    ) -> None:
        self._escrow, self._store, self._pace, self._account = escrow, store, pace, account
        self._note, self._reset, self._resume = note, reset, resume
        self._follower = Follower(escrow, store, pace, account)
        self.ledger = Ledger()
        self._applied: int | None = None
        """The ledger is at this block, or must be built anew if that is None."""
        self._unsaved = 0
        self._comparison = self._new_comparison()
        self._balanced_at: int | None = None
        self._failures = 0
        self._search = Search(**store.recall("search") or {})
        self._subject, self._subject_since = "", 0.0
        self._doubted = self._warned = False
        self._doubt_at, self._doubts = 0.0, 0

    @property
    def block(self) -> int:
        return self._follower.block

    @property
    def is_whole(self) -> bool:
        """Say whether no event is known to be missing."""
        return self.ledger.is_whole and not self.is_refuted

    @property
    def is_refuted(self) -> bool:
        """Say whether the escrow denies a step that the ledger shows as open."""
        return bool(self._comparison.wrong)

    @property
    def is_searching(self) -> bool:
        """Say whether events are missing, and some blocks have yet to be read again for them."""
        return not self.is_whole and not self._search.has_covered(self._subject)

    @property
    def is_checked(self) -> bool:
        """Say whether the escrow's balance was compared at the last block that was read."""
        return self._balanced_at == self.block

    @property
    def problem(self) -> str | None:
        if self.is_whole:
            return None
        return (
            f"the node at {self._escrow.node.name} leaves out some of the escrow's events, so the"
            " tasks that they concern may be missing or out of date: use a node that has them all"
        )

    def warn_if_unchecked(self, consequence: str = "") -> None:
        if not self.is_checked:
            warn(
                f"the node at {self._escrow.node.name} did not let its events be checked against"
                f" the escrow{consequence}"
            )

    def doubt(self) -> None:
        """Read the newest blocks again soon: someone speaks of an event that the ledger lacks."""
        self._doubted = True

    def catch_up(self, head: Block) -> None:
        """Bring the ledger up to the confirmed block. After a failure, another call carries on."""
        self._follow(head)
        self._try(self._compare_and_repair)
        if self._store.changed_from < math.inf:
            self._follow(head)
            self._try(self._compare)
        if self._pace.poll and self.problem and not self._warned:
            warn(self.problem)
        self._warned = not self.is_whole

    def finish_search(self, head: Block) -> None:
        """Go on until it is time for the search to rest, for a caller that cannot come back."""
        while not self.is_whole and not self._failures and self._next_block() is not None:
            self.catch_up(head)

    def save(self) -> None:
        """Let the next start begin from here."""
        with self._store.lock:
            at = self._applied
            if self._resume and self._unsaved and at is not None and at < self._store.changed_from:
                self._store.save_snapshot(at, snapshots.encode(self.ledger))
                self._unsaved = 0

    def _follow(self, head: Block) -> None:
        more = True
        while more:
            more = self._follower.advance(head)
            self._apply()

    def _try(self, step: Callable[[], None]) -> None:
        """An unchecked ledger meets more deadlines than none, so a failure stops nothing."""
        try:
            step()
            self._failures = 0
        except NodeError as error:
            self._failures += 1
            if self._failures == _FAILURES_TO_WARN:
                warn(f"cannot check the events against the escrow: {error}")

    def _apply(self) -> None:
        store = self._store
        if self._applied is not None and store.changed_from <= self._applied:
            self._applied = None
        store.changed_from = math.inf
        if self._applied == self.block:
            return
        after, self._applied = self._start() if self._applied is None else self._applied, None
        for page in store.pages(after):
            with store.lock:
                try:
                    with store.transaction():
                        for log in page:
                            self._absorb(log)
                except BaseException:
                    self._reset()
                    raise
        self._applied = self.block
        if self._unsaved >= max(_SNAPSHOT_AFTER, len(self.ledger.tasks)):
            self.save()

    def _start(self) -> int:
        """Begin a new ledger, and return the block that it is at."""
        block, saved = (self._resume and self._store.snapshot()) or (-1, b"")
        ledger = snapshots.decode(saved) if saved else None
        with self._store.lock:
            self._reset()
            self.ledger = ledger or Ledger()
        self._comparison, self._balanced_at, self._unsaved = self._new_comparison(), None, 0
        return block if ledger else -1

    def _absorb(self, log: Log) -> None:
        self._unsaved += 1
        try:
            event = decode_event(log)
        except (LookupError, ValueError, TypeError, DecodingError):
            event = None
        if event is None or not self.ledger.can_apply(event):
            self.ledger.skipped += 1
            return
        endings = self.ledger.apply(event, log.block)
        self._unsaved += len(endings)
        self._note(event, endings, log)

    def _new_comparison(self) -> Comparison:
        polls = _ROUND_POLLS if self._account else _ONLOOKER_ROUND_POLLS
        return Comparison(self._escrow, polls * self._pace.poll, self._account is None)

    def _compare_and_repair(self) -> None:
        try:
            self._compare()
        except NodeError:
            # A node may lack the state to compare with, and still have the events that are missing.
            self._note_subject()
            self._repair()
            raise
        self._repair()

    def _compare(self) -> None:
        if self.block < self._escrow.first_block:
            self._balanced_at = self.block
            return
        if self._account and not self.is_checked:
            question, free = Question("balanceOf", self._account), self.ledger.free[self._account]
            balance = answer(self._escrow, question, self.block, free)
            with self._store.lock:
                self.ledger.correct(self._account, balance)
        self._balanced_at = self.block
        self._comparison.go_on(self.ledger, self.block)
        self._note_subject()

    def _note_subject(self) -> None:
        if (subject := "" if self.is_whole else self._describe()) != self._subject:
            self._subject, self._subject_since = subject, clock.monotonic()
            if subject:
                self._doubt_at, self._doubts = 0.0, 0

    def _repair(self) -> None:
        now = clock.monotonic()
        fresh = self._subject and now - self._subject_since <= _FRESH_POLLS * self._pace.poll
        if (self._doubted or fresh) and now >= self._doubt_at:
            self._read_newest_again(now)
        if self._subject and self._store.changed_from == math.inf:
            self._search_on()
        if not self._subject and self._search != Search():
            self._search = Search()
            self._store.remember("search", None)

    def _read_newest_again(self, now: float) -> None:
        poll = self._pace.poll
        if now > self._doubt_at + _LONGEST_DOUBT_POLLS * poll:
            self._doubts = 0
        polls = min(_DOUBT_POLLS << min(self._doubts, 10), _LONGEST_DOUBT_POLLS)
        self._doubted, self._doubt_at, self._doubts = False, now + polls * poll, self._doubts + 1
        if self._doubts > 1:
            self._escrow.node.prefer_next()
        self._follower.read_again(self.block - FINAL + 1, self.block)
        if not self.is_whole and self._store.changed_from == math.inf:
            self._balanced_at = None  # It may be the view that was out of date.
            self._compare()

    def _search_on(self) -> None:
        search, reader, oldest = self._search, self._follower.reader, self._escrow.first_block
        enough = reader.requests + _REQUESTS_A_CALL
        while reader.requests < enough and (last := self._next_block()) is not None:
            width = min(reader.width.blocks, search.widest(self.block - oldest + 1))
            first, before = max(last - width + 1, oldest), reader.requests
            reached = self._follower.read_again(first, last)
            search.block = first - 1
            search.requests += reader.requests - before
            if first == oldest or reached > first:
                # Paced for the chain, whatever this caller's poll: the rest outlasts the process.
                search.end_pass(clock.wall(), 3 * default_pace(self._escrow.chain_id).poll)
                self._escrow.node.prefer_next()
            self._store.remember("search", asdict(search))
            if search.block is None and self._store.changed_from < math.inf:
                return

    def _next_block(self) -> int | None:
        return self._search.next_block(self._subject, self.block, clock.wall())

    def _describe(self) -> str:
        wrong = sorted(map(repr, self._comparison.wrong))
        facts = (self._escrow.node.names, self.ledger.skipped, self.ledger.unexplained, wrong)
        return sha256(repr(facts).encode()).hexdigest()[:16]
