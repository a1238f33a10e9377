"""A party that holds the inputs of open tasks, runs them, and keeps what comes of it."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Sequence
from concurrent.futures import Future
from typing import NamedTuple

from bondwork._auditor import audit_table
from bondwork._base import clock
from bondwork._base.errors import BondworkError
from bondwork._base.log import log, warn
from bondwork._chain.escrow import Escrow
from bondwork._chain.following import follower
from bondwork._chain.wallet import Wallet, disk_trouble
from bondwork._config.settings import Settings
from bondwork._daemon.computing.computing import Computing, Finished, Submits
from bondwork._daemon.gas_money import GasMoney
from bondwork._daemon.held import HeldTask, is_overdue
from bondwork._daemon.storage import chunks, task_table
from bondwork._daemon.storage.disk import Disk
from bondwork._daemon.storage.packed_inputs import is_sound
from bondwork._daemon.storage.quota import Quota
from bondwork._daemon.storage.uploads import Uploads
from bondwork._party.party import Party, state_file
from bondwork._protocol import structs
from bondwork._protocol.bundles import AnyWork
from bondwork._protocol.events import Event, Log, Outcome, Submitted
from bondwork._protocol.ledger import Ending, Entry
from bondwork._server import allowed_auditors
from bondwork._store import works
from bondwork._store.database import Schema, transaction
from bondwork._work.blobs import DamagedBlob
from bondwork._work.spec import MissingBlob, Output, Work

USUAL = Settings.only()
_SWEEP = (chunks.SWEEP, *audit_table.SWEEP)
_TIDY_SECONDS, _FAILING_SECONDS = 1.0, 10.0
_OVERDUE_SECONDS = 600
"""A release or a verdict that was mined just in time is surely seen by then."""


class Space(NamedTuple):
    """How many bytes a party stores in all, and for one sender's open tasks."""

    total: int = USUAL.max_storage
    for_sender: int = USUAL.sender_storage


class Figures(NamedTuple):
    computing: int
    computed: int
    nearest_deadline: int | None
    stored_bytes: int | None


class Holder(Party, ABC):
    """`lock` guards all that it holds. What is in memory is rebuilt from the disk at a start."""

    schema = Schema(
        (
            (follower.VERSION_1, works.VERSION_1, task_table.VERSION_1),
            (
                *(follower.VERSION_2, works.VERSION_2, task_table.VERSION_2),
                *(chunks.VERSION_2, audit_table.VERSION_2, allowed_auditors.VERSION_2),
            ),
        )
    )

    _ranks_across_clients = True

    def __init__(self, wallet: Wallet, escrow: Escrow, runner: Submits, space: Space) -> None:
        super().__init__(wallet, escrow, self.role, self.schema, self)
        self._space = space
        self._blobs = works.blob_folder(state_file(wallet, escrow, self.role))
        self._works = works.WorkStore(self.database, self._blobs)
        self._tasks, self._chunks = task_table.Tasks(self.database), chunks.Chunks(self.database)
        self._uploads, self._quota = Uploads(self._blobs), Quota(space.for_sender)
        self._disk = Disk(self.database, (self._blobs.folder, self._uploads.staging), self._evict)
        self._held: dict[bytes, HeldTask] = {}
        self._lost: dict[bytes, float] = {}
        """The tasks whose input was found damaged, and when."""
        self._refused: dict[bytes, str] = {}
        self._crowded_out: set[bytes] = set()
        """The tasks whose input found no room."""
        self._unsaved: tuple[str, float] | None = None
        self._tidy_at = 0.0
        self.gas_money = GasMoney(wallet)
        self.outcomes = Counter[Outcome]()
        """Of the tasks that have ended since this start."""
        self._computing = Computing(runner, self.lock, self, self._ranks_across_clients)

    def close(self) -> None:
        self._computing.close()
        with self.lock:
            self.is_current = False
            super().close()

    @property
    def failing(self) -> str | None:
        """What is wrong with this machine, if anything has been just now."""
        if self._unsaved and clock.monotonic() < self._unsaved[1] + _FAILING_SECONDS:
            return self._unsaved[0]
        return "its workers fail at the simplest task" if self._computing.is_failing else None

    def figures(self) -> Figures:
        with self.lock:
            computed = sum(held.output is not None for held in self._held.values())
            deadline = min(self._deadlines(), default=None)
            stored = self._disk.used if self.is_current else None
            return Figures(len(self._computing), computed, deadline, stored)

    # For `Computing`

    def save(self, finished: Sequence[Finished]) -> None:
        finished = [one for one in finished if one.task in self._held]
        plain = [one for one in finished if not self._held[one.task].is_bundle]
        of_bundles = [one for one in finished if self._held[one.task].is_bundle]
        with transaction(self.database):
            hashes = [self._works.put(one.outputs[0]) for one in plain]
            for one, digest in zip(plain, hashes, strict=True):
                self._tasks.set_output(one.task, digest, len(one.outputs[0]))
            self._save_items(of_bundles)
        for one, digest in zip(plain, hashes, strict=True):
            self._held[one.task].output_size = len(one.outputs[0])
            self._computed(self._held[one.task], digest)
        self._saved_items(of_bundles)

    def cannot_save(self, error: Exception) -> None:
        self._unsaved = disk_trouble(self.wallet.folder, error), clock.monotonic()
        warn(self._unsaved[0])

    def cannot_run(self, task: bytes, error: BondworkError, is_to_blame: bool) -> None:
        if isinstance(error, DamagedBlob) or (
            isinstance(error, MissingBlob) and not is_sound(self._blobs, error.blob)
        ):
            self._lose(task, error)
        elif is_to_blame:
            self._task_fails(self._held[task], error)

    # What each role decides

    @abstractmethod
    def _charge(self, held: HeldTask, anyway: bool = False) -> bool:
        """Count what the task stores against its sender. Says whether that fits."""

    @abstractmethod
    def _begin(self, held: HeldTask, work: AnyWork) -> None:
        """Do what is left to do for a task that is now held."""

    @abstractmethod
    def _saved_items(self, finished: Sequence[Finished]) -> None:
        """Take note of some outputs of bundles."""

    @abstractmethod
    def _deadlines(self) -> Iterable[int]:
        """By when this party must act on each of its open tasks."""

    @abstractmethod
    def _do_duties(self) -> None:
        """Send the role's transactions."""

    def _share_of(self, entry: Entry) -> str:
        """Whose share of the workers' time the task uses."""
        return entry.parties.client

    def _save_items(self, finished: Sequence[Finished]) -> None:
        """Write them, in the caller's transaction."""

    def _task_fails(self, held: HeldTask, error: BondworkError) -> None:
        """The task itself seems to be why it cannot be run."""

    # Holding tasks

    def _hold(self, held: HeldTask, work: AnyWork) -> None:
        task = held.entry.id
        self._held[task] = held
        for known in (self._lost, self._refused):
            known.pop(task, None)
        self._uploads.forget(task)
        stored = self._tasks.get(task)
        if stored and stored.output:
            try:
                held.output_size = len(self._works.get(stored.output))
            except DamagedBlob as error:
                warn(str(error))
            else:
                self._computed(held, stored.output)
        self._charge(held, anyway=True)
        try:
            self._begin(held, work)
        except BaseException:
            self._drop(task)
            raise

    def _hold_again(self, entry: Entry) -> None:
        """If its input is stored. Call in a transaction."""
        if not self._is_mine(entry) or self._tasks.get(entry.id) is None:
            return
        self._tasks.reopen(entry.id)
        try:
            work = self._works.work(entry.task.work)
        except BondworkError as error:
            self._lose(entry.id, error)
        else:
            self._hold(HeldTask.of(entry, work), work)

    def _drop(self, task: bytes) -> None:
        """From memory. What is stored stays until it is swept."""
        self._computing.drop(task)
        self._quota.drop(task)
        self._uploads.forget(task)
        self._crowded_out.discard(task)
        for known in (self._held, self._lost, self._refused):
            known.pop(task, None)

    def _is_long_overdue(self, entry: Entry) -> bool:
        return is_overdue(entry, self.clock.now - _OVERDUE_SECONDS)

    def _forget(self, tasks: Sequence[bytes]) -> None:
        """From the disk too, though the chain still shows them as open."""
        if tasks:
            with transaction(self.database):
                self._tasks.remove(tasks)
            for task in tasks:
                self._drop(task)
            self._drop_unused()

    def _lose(self, task: bytes, error: BondworkError) -> None:
        warn(f"{error}: asking for the input of task {task.hex()[:16]} again")
        self._drop(task)
        self._lost[task] = clock.monotonic()

    def _run_plain(self, held: HeldTask, rank: int, deadline: float) -> None:
        def start(runner: Submits, _: range) -> Future[Output]:
            work = self._works.work(held.entry.task.work)
            assert isinstance(work, Work)
            return runner.submit(work)

        computation = held.computation(self._share_of(held.entry), rank, deadline, [range(1)])
        computation.start = start
        self._computing.add(computation)

    def _computed(self, held: HeldTask, output: bytes) -> None:
        held.output, held.since = output, clock.monotonic()
        self._charge(held, anyway=True)

    def _run_again(self, task: bytes, error: DamagedBlob) -> None:
        """Its stored output is damaged."""
        warn(str(error))
        if task in self._held and task not in self._computing:
            with transaction(self.database):
                self._hold_again(self._held[task].entry)

    def _page(self, task: bytes, first: int) -> bytes:
        try:
            return self._chunks.page(task, first)
        except DamagedBlob as error:
            self._run_again(task, error)
            return b""

    # The turn

    def act(self) -> None:
        self._computing.check()
        if not self.is_current:
            return
        self._do_duties()
        self.gas_money.keep_track(is_busy=bool(self._held) or self.is_sending())
        if clock.monotonic() >= self._tidy_at:
            self._tidy_at = clock.monotonic() + _TIDY_SECONDS
            with self.lock:
                self._tidy()

    def _tidy(self) -> None:
        self._works.sweep(*_SWEEP)
        self._disk.room(self._space.total, 0)
        if self._uploads.staging.exists():
            self._uploads.drop_staged(
                {who for e in self.ledger.tasks.values() for who in e.parties}
            )

    def _evict(self) -> bool:
        before = self._disk.used
        for task in self._uploads.stalled(clock.monotonic()):
            self._uploads.forget(task)
            if task not in self._held:
                self._quota.drop(task)
        self._drop_unused()
        if self._disk.measure() < before:
            return True
        with transaction(self.database):
            return self._tasks.evict()

    def _drop_unused(self) -> None:
        with transaction(self.database):
            self._works.drop_unused()
            for statement in _SWEEP:
                self.database.execute(statement)
        self._uploads.drop_unused(self._works.files_in_use())

    def restore(self) -> None:
        for task in [*self._held, *self._lost, *self._refused, *self._crowded_out]:
            self._drop(task)
        self._uploads.clear()
        self._quota = Quota(self._space.for_sender)
        with transaction(self.database):
            self._tasks.end_others(self.ledger.tasks)
            for entry in self.ledger.tasks.values():
                self._hold_again(entry)

    def note(self, event: Event, endings: list[Ending], found: Log) -> None:
        if self.is_current and isinstance(event, Submitted):
            # After a reorg, the same batch may be mined again.
            for index in range(len(event.tasks)):
                self._hold_again(self.ledger.tasks[structs.task_id(event.batch, index)])
        for ending in endings:
            self._drop(ending.entry.id)
            is_news = self._tasks.end(ending)
            if is_news or (self.is_current and self._is_mine(ending.entry)):
                self.outcomes[ending.outcome] += 1
            if is_news and ending.outcome not in ("paid", "refunded"):
                log.info("audit of task %s: %s", ending.entry.id.hex()[:16], ending.outcome)

    def _is_mine(self, entry: Entry) -> bool:
        return bool(getattr(entry.parties, self.role) == self.address)
